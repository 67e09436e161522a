"""Whitening and denoising, in each form of input and in raw units."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from nilearn.connectome import ConnectivityMeasure
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter
from sklearn.pipeline import make_pipeline

import covnet
from covnet import CovNet
from covnet.climate import load_anomalies
from covnet.fmri import load_bold

RNG, SHAPE = np.random.default_rng(0), (6, 6, 4)
SCALE, MAPS = np.exp(RNG.normal(2, 0.5, 144)), RNG.normal(size=(2, 144))
SIGNAL = RNG.normal(size=(120, 2)) @ MAPS * SCALE
ROWS = 900 + SIGNAL + RNG.normal(size=(120, 144)) * SCALE


def image(rows):
    result = nib.Nifti1Image(np.float32(rows.T.reshape(*SHAPE, -1)), np.eye(4))
    result.header["pixdim"][4], result.header["descrip"] = 2.5, b"ours"
    result.header.set_xyzt_units("mm", "sec")
    return result


def rows_of(run):
    return run.get_fdata().reshape(144, -1).T


@pytest.fixture(scope="module")
def model():
    return CovNet("multiscale").fit(load_bold(image(ROWS), np.ones(SHAPE), detrend=0))


def test_raw_maps_are_scaled_as_the_run_was_and_not_cleaned(model, tmp_path):
    betas = np.random.default_rng(1).normal(size=(10, 144)) * SCALE / 3 + np.arange(10)[:, None]
    scaled = betas / ROWS.std(axis=0)
    model.save(tmp_path / "model.npz")
    loaded = covnet.load(tmp_path / "model.npz")
    volumes = model.whiten(nib.four_to_three(image(betas)))
    forms = model.whiten(betas), rows_of(loaded.whiten(image(betas)))
    for white in (*forms, rows_of(nib.concat_images(volumes))):
        assert_allclose(white @ white.T, scaled @ model.solve(scaled).T, rtol=1e-3, atol=1e-2)


def test_a_run_is_whitened_alike_in_every_form(model):
    fields = load_bold(image(ROWS), np.ones(SHAPE), detrend=0)
    expected = model.whiten(fields).values
    assert_allclose(expected.std(), 1, rtol=0.05)
    assert_allclose(rows_of(model.whiten(image(ROWS))), expected, atol=1e-4)
    assert_allclose(model.whiten(fields.values), expected, atol=1e-4)


def test_maps_are_refused_if_the_scale_is_unknown():
    pytest.importorskip("dask")
    fields = load_bold([image(ROWS)] * 2, np.ones(SHAPE), lazy=True)
    with pytest.raises(ValueError, match="scale of its raw runs"):
        CovNet("multiscale", residual="white").fit(fields).whiten(image(SIGNAL[:4]))


def test_a_large_field_is_whitened_in_place_and_keeps_its_gaps():
    noise = gaussian_filter(np.random.default_rng(0).normal(size=(70, 52, 52)), (0, 0.7, 0.7))
    model, new = CovNet("multiscale", n_basis=2).fit(noise[:60]), noise[60:]
    new[0, 3, 4] = np.nan
    white = model.whiten(new)
    assert np.array_equal(np.isnan(white), np.isnan(new))
    assert np.corrcoef(white[1:].ravel(), new[1:].ravel())[0, 1] > 0.6
    assert abs(np.mean(white[1:, 1:] * white[1:, :-1])) < 0.1
    assert np.mean((kept := model.whiten(new[1:], local=False))[:, 1:] * kept[:, :-1]) > 0.4


def test_a_weak_local_correlation_is_left_unless_asked_for():
    noise = gaussian_filter(np.random.default_rng(0).normal(size=(150, 14, 14)), (0, 0.44, 0.44))
    model, rows = CovNet("multiscale", 2).fit(noise), noise[:5].reshape(5, -1)
    assert model.residual_ == "local"
    assert_allclose(model.whiten(rows), model.whiten(rows, local=False))
    white, centred = model.whiten(rows, local=True), rows - model.mean_
    assert_allclose(white @ white.T, centred @ model.precision_ @ centred.T, atol=1e-2)


def test_dense_matrices_serve_nilearn_and_respect_memory(model, monkeypatch):
    assert_allclose(model.covariance_, model.apply(np.eye(144)), atol=1e-5)
    measure = ConnectivityMeasure(CovNet("multiscale"), kind="precision", standardize=False)
    expected = CovNet("multiscale").fit(ROWS[:, :20]).precision_
    assert_allclose(measure.fit_transform([ROWS[:, :20]])[0], expected, rtol=1e-4, atol=1e-9)
    assert not hasattr(CovNet(), "covariance_")
    monkeypatch.setattr("covnet.domain.memory_limit", lambda: 1e5)
    with pytest.raises(MemoryError, match="144 x 144"):
        _ = model.precision_
    assert "CovNet" in make_pipeline(model)._repr_html_()  # which reads all that dir lists


def test_a_denoised_file_stands_in_for_the_run(model, tmp_path):
    nib.save(image(ROWS), tmp_path / "run.nii.gz")
    quiet = model.denoise(tmp_path / "run.nii.gz", 2)
    assert quiet.header.get_zooms()[3] == 2.5 and quiet.header.get_xyzt_units() == ("mm", "sec")
    assert quiet.header["descrip"] == b"ours"
    assert_allclose(rows_of(quiet).mean(axis=0), ROWS.mean(axis=0), rtol=1e-5)
    assert np.std((rows_of(quiet) - 900 - SIGNAL) / SCALE) < 0.25


def test_denoising_does_not_put_back_what_a_filter_took():
    model = CovNet("multiscale").fit(load_bold(image(ROWS), np.ones(SHAPE), 0, low_pass=0.05))
    quiet = rows_of(model.denoise(image(ROWS)))
    assert np.diff(quiet, axis=0).std() < 0.25 * np.diff(ROWS, axis=0).std()
    assert_allclose(quiet.mean(axis=0), ROWS.mean(axis=0), rtol=1e-4)


def test_rotated_modes_are_taken_out_and_the_rest_stays(model):
    turned, run = covnet.rotate(model, 2), image(ROWS)
    assert_allclose(rows_of(turned.denoise(run, remove=[])), ROWS, rtol=1e-5)
    part = np.outer(turned.transform(run)[:, 1], turned.components_[1]) * ROWS.std(axis=0)
    assert_allclose(rows_of(turned.denoise(run, remove=[2])), ROWS - part, rtol=1e-5)
    with pytest.raises(ValueError, match="from 1 to 2"):
        turned.denoise(run, remove=[0])


def test_a_record_keeps_its_climatology_and_its_labels():
    time = pd.date_range("2000", periods=120, freq="MS")
    cycle = 280 + 9 * np.cos(np.arange(120) * np.pi / 6)[:, None, None]
    coords = {"time": time, "lat": np.arange(12.0), "lon": np.arange(12.0)}
    values = cycle + ((ROWS - 900) / SCALE).reshape(120, 12, 12)
    record = xr.DataArray(values, coords, name="tas", attrs={"units": "K"})
    model = CovNet("multiscale").fit(load_anomalies(record))
    quiet, white = model.denoise(record, 2), model.whiten(record)
    assert quiet.units == "K" and not white.attrs and white.dims == quiet.dims == record.dims
    assert np.std(quiet.values - cycle - (SIGNAL / SCALE).reshape(120, 12, 12)) < 0.4
    assert_allclose(white.std(), 1, rtol=0.1)
