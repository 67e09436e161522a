"""Each form of input through a fit, a saved model and back out."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from covnet import CovNet, load
from covnet.fmri import load_bold

RNG = np.random.default_rng(0)
LAT, LON = np.linspace(90, -10, 6), np.arange(0.0, 360, 45)
WAVES = np.cos(np.radians(LAT))[:, None] * np.sin(np.radians(LON) + np.arange(2)[:, None, None])
CUBE = (
    np.tensordot(RNG.normal(size=(40, 2)), WAVES, 1) + RNG.normal(0, 0.05, (40, 6, 8)) + 9
).astype("f4")
GAPS = RNG.random(CUBE.shape) < 0.1


def image(cube):
    return nib.Nifti1Image(np.moveaxis(cube, 0, -1)[:, :, None], np.diag([-2.0, 3, 4, 1]))


def labelled(cube):
    time = xr.date_range("2000", periods=len(cube), calendar="noleap")
    return xr.DataArray(cube, {"time": time, "lat": LAT, "lon": LON}, name="sst")


def table(cube):
    return pd.DataFrame(cube.reshape(len(cube), -1)).add_prefix("station ")


def as_cube(result):
    if isinstance(result, nib.Nifti1Image):
        result = np.moveaxis(result.get_fdata(), -1, 0)
    return np.asarray(result).reshape(-1, 6, 8)


@pytest.mark.parametrize(
    ("form", "read"), [(image, None), (image, load_bold), (labelled, None), (table, None)]
)
def test_a_loaded_model_answers_in_the_form_of_the_input(form, read, tmp_path):
    fitted = CovNet().fit(read(form(CUBE)) if read else form(CUBE))
    fitted.save(tmp_path / "model.npz")
    model, holed = load(tmp_path / "model.npz"), form(np.where(GAPS, np.nan, CUBE))

    assert_allclose(model.transform(holed), fitted.transform(holed), atol=1e-6)
    maps = as_cube(model.unmask(model.components_))
    assert_allclose(maps, fitted.components_.reshape(-1, 6, 8), rtol=1e-6)
    filled = model.impute(holed)
    assert type(filled) is type(holed)
    assert_array_equal(as_cube(filled)[~GAPS], CUBE[~GAPS])
    error = (as_cube(filled) - CUBE)[GAPS]
    assert np.sqrt(np.mean(error**2)) < 0.4 * CUBE.std()


def test_a_global_field_has_no_seam():
    data = labelled(CUBE)
    turned = data.assign_coords(lon=(LON + 180) % 360 - 180).sortby("lon")
    places = np.array([[30, -0.001], [30, 0.001], [30, 179.999], [30, -179.999], [10, 70]])
    first, second = (CovNet().fit(X).covariance(places) for X in (data, turned))
    assert_allclose(first[[0, 2]], first[[1, 3]], atol=1e-3 * first.max())
    assert_allclose(second, first, atol=0.02 * first.max())


def test_axes_in_different_units_do_not_starve_one_another():
    data = labelled(CUBE).rename(lat="depth", lon="x")
    stretched = data.assign_coords(depth=1e4 * LAT, x=LON / 1e4)
    first, second = (CovNet().fit(X) for X in (data, stretched))
    assert_allclose(second.eigenvalues_[:2], first.eigenvalues_[:2], rtol=1e-3)
    between = np.array([[40, 100.0], [5, 200]])
    assert_allclose(second.covariance(between * [1e4, 1e-4]), first.covariance(between), rtol=1e-2)


def test_names_win_over_order_in_kriging_and_queries():
    data = table(CUBE).iloc[:, 8:20]
    sites = pd.DataFrame(RNG.uniform(40, 50, (12, 2)), data.columns, ["Lat (N)", "long"])
    model = CovNet("multiscale", residual="white").fit(data, locations=sites[::-1])
    expected = model.krige(data.to_numpy()[0], sites.to_numpy(), [[44, 47]])
    turned = sites.set_axis(["latitude", "lng"], axis=1).iloc[::-1, ::-1]
    for places in (turned, turned.reset_index(names="station"), model.locations_):
        found = model.krige(
            data.iloc[0].sample(frac=1, random_state=0), places, {"lon": 47, "lat": 44}
        )
        assert_allclose(found, expected)
    with pytest.raises(ValueError, match="under its name"):
        model.variance(pd.DataFrame({"lon": [47], "height": [44]}))
