"""Scrubbing and filtering beside nilearn, and what cleaning must not do in silence."""

import json
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn import signal
from nilearn.interfaces.fmriprep import load_confounds_strategy
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter
from scipy.signal import butter, lfilter, sosfiltfilt

from covnet import CovNet, load, rotate
from covnet.cli import main
from covnet.fmri import connectome, load_bold
from covnet.readers import on_domain

RNG, T, SHAPE = np.random.default_rng(0), 120, (5, 4, 3)
MOTION = RNG.normal(size=(T, 3)).cumsum(axis=0)
ROWS = 100 + RNG.normal(size=(T, 60)) + RNG.normal(size=(T, 1)) + MOTION @ RNG.random((3, 60)) / 3
ROWS += RNG.normal(size=(T, 1)) * (np.arange(60) < 20)
ROWS = ROWS.astype("f4").astype(float)
KEPT, ALL = np.setdiff1d(np.arange(T), [0, 1, 2, 40, 41, 77, T - 1]), np.ones(SHAPE)
BANDS = [{}, {"low_pass": 0.1}, {"high_pass": 0.01}, {"low_pass": 0.1, "high_pass": 0.01}]
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def image(rows=ROWS, step=2.0, unit="sec"):
    result = nib.Nifti1Image(rows.T.reshape(*SHAPE, -1), np.diag([3.0, 3, 3, 1]))
    result.header.set_zooms((3, 3, 3, step))
    result.header.set_xyzt_units("mm", unit)
    return result


def by_nilearn(rows, **options):
    cleaned = signal.clean(rows, t_r=2.0, standardize="zscore_sample", **options)
    return cleaned * np.sqrt(len(cleaned) / (len(cleaned) - 1))


@pytest.mark.parametrize("band", BANDS)
@pytest.mark.parametrize("detrend", [None, 1])
@pytest.mark.parametrize("confounds", [None, MOTION])
def test_cleaning_equals_that_of_nilearn(band, detrend, confounds):
    found = load_bold(image(), ALL, detrend, confounds=confounds, **band)
    expected = by_nilearn(ROWS, detrend=bool(detrend), confounds=confounds, **band)
    assert_allclose(found.values, expected, atol=1e-5)
    if detrend:
        found = load_bold(image(), ALL, 1, False, confounds=confounds, **band)
        expected = signal.clean(ROWS, standardize=None, confounds=confounds, t_r=2.0, **band)
        assert_allclose(found.values, expected, atol=1e-5)


@pytest.mark.parametrize("band", BANDS)
@pytest.mark.parametrize("lazy", [False, True])
def test_scrubbed_scans_have_no_effect(band, lazy):
    scrubbed = ~np.isin(np.arange(T), KEPT)[:, None]
    spoiled = [np.where(scrubbed, bad, x) for bad, x in ((np.inf, ROWS), (np.nan, MOTION))]
    options = {"sample_mask": KEPT, "lazy": lazy} | band
    found = load_bold(image(spoiled[0]), ALL, 1, confounds=spoiled[1], **options)
    assert_array_equal(found.values, load_bold(image(), ALL, 1, confounds=MOTION, **options).values)
    assert_array_equal(found.labels, KEPT)
    assert found.dropped == {"scrubbed fields": T - len(KEPT)}

    # nilearn can leave scrubbed values in its filter, and counts time by the scans that are left.
    # So it is given the bridged series, or the true times.
    if band:
        span = np.arange(KEPT[0], KEPT[-1] + 1)
        rows, motion = (CubicSpline(KEPT, x[KEPT])(span) for x in (ROWS, MOTION))
        expected = by_nilearn(rows, confounds=motion, sample_mask=KEPT - KEPT[0], **band)
    else:
        regressors = np.c_[MOTION, np.arange(T)]
        expected = by_nilearn(ROWS, detrend=False, confounds=regressors, sample_mask=KEPT.copy())
    assert_allclose(found.values, expected, atol=1e-5)


@pytest.mark.parametrize("band", BANDS)
def test_the_removed_directions_are_those_left_with_little_power(band):
    noise = nib.Nifti1Image(RNG.normal(size=(20, 20, 10, T)), np.eye(4))
    options = {"confounds": MOTION, "sample_mask": KEPT, "t_r": 2} | band
    fields = load_bold(noise, np.ones((20, 20, 10)), 3, False, **options)
    (removed,), values = fields.removed, fields.values
    assert_allclose(removed.T @ removed, np.eye(removed.shape[1]), atol=1e-10)
    assert np.square(removed.T @ values).mean(axis=1).max() < 0.55
    powers = np.linalg.eigvalsh(values @ values.T / 4000)
    assert abs((powers < 0.5).sum() - removed.shape[1]) <= 1
    assert band or removed.shape[1] == 7


def test_the_repetition_time_comes_from_each_header():
    expected = load_bold(image(), ALL, low_pass=0.1).values
    assert_array_equal(load_bold(image(step=2000, unit="msec"), ALL, low_pass=0.1).values, expected)
    assert_array_equal(load_bold(image(step=9), ALL, low_pass=0.1, t_r=2).values, expected)
    both = load_bold([image(), image(step=1)], ALL, low_pass=0.1)
    assert_array_equal(both.values[:T], expected)
    assert_array_equal(both.values[T:], load_bold(image(), ALL, low_pass=0.1, t_r=1).values)
    assert_array_equal(on_domain(image(), both.domain).values, expected)


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (image(step=1, unit=None), {"low_pass": 0.1}, "repetition time.*t_r="),
        (image(step=2000), {"low_pass": 0.1}, "repetition time.*t_r="),
        (image(), {"low_pass": 0.3}, "Nyquist"),
        (image(), {"high_pass": 128}, "Nyquist"),
        (image(), {"low_pass": 0.01, "high_pass": 0.1}, "nothing through"),
        (image(), {"t_r": -2}, "t_r must be"),
        (image(ROWS[:20]), BANDS[3], "Too few scans"),
        (image(), {"low_pass": 0.02, "confounds": RNG.normal(size=(T, 30))}, "degrees of freedom"),
        (image(), {"sample_mask": np.ones(T - 1, bool)}, "sample_mask.*120 scans"),
        (image(), {"sample_mask": np.arange(1, T + 1)}, "names scan 120"),
        (image(), {"sample_mask": [5, 4, 9]}, "rising"),
        (image(), {"sample_mask": np.zeros(T, bool)}, "keeps no scan"),
        ([image()] * 2, {"sample_mask": KEPT}, "2 runs"),
        (image(), {"locations": "lh.pial"}, "does not apply to volumes"),
    ],
)
def test_bad_cleaning_names_its_cause(X, options, message):
    with pytest.raises(ValueError, match=message):
        load_bold(X, ALL, **options)


@pytest.mark.parametrize("level", [0, 7, np.nan])
@pytest.mark.parametrize("band", BANDS[::3])
def test_constant_and_blank_scans_never_touch_the_regression(level, band):
    censored = image(np.where(np.isin(np.arange(T), KEPT)[:, None], ROWS, level))
    found = load_bold(censored, ALL, **band)
    assert_array_equal(found.values, load_bold(image(), ALL, sample_mask=KEPT, **band).values)
    assert found.dropped == {"all-missing fields" if level != level else "constant fields": 7}
    if level == level:
        with pytest.warns(UserWarning, match=r"scans \[0, 1, 2, 40.*constant"):
            later = on_domain(censored, found.domain).values
        assert_array_equal(later[KEPT], found.values)
        assert np.isnan(later[40]).all()


@pytest.mark.parametrize("lazy", [False, True])
def test_a_run_that_lacks_half_of_the_mask_is_named(lazy):
    half = image(ROWS * (np.arange(60) < 30))
    with pytest.warns(UserWarning, match="30 of the mask's 60.*run 3 of 3"):
        fields = load_bold([image(), image(), half], ALL, lazy=lazy)
    assert fields.values.shape == (3 * T, 30 if lazy else 60)
    assert lazy or np.isnan(fields.values[2 * T :, 30:]).all()
    assert np.isfinite(fields.values[: 2 * T]).all()


@pytest.mark.parametrize("read", [lambda X: X, lambda X: load_bold(X, ALL)])
def test_a_later_run_has_gaps_where_it_is_empty(read):
    model, seen = CovNet("multiscale").fit(read(image())), np.arange(60) < 30
    with pytest.warns(UserWarning, match="30 of the model's 60"):
        scores = model.transform(image(ROWS * seen))
    assert_allclose(scores, model.transform(image(np.where(seen, ROWS, np.nan))), atol=1e-6)


def test_later_runs_that_are_cleaned_otherwise_say_so():
    with pytest.warns(UserWarning, match="only 20 scans.*whole run"):
        on_domain(image(ROWS[:20]), load_bold(image(), ALL).domain)
    on_domain(image(ROWS[:20]), load_bold(image(ROWS[20:40]), ALL).domain)
    with pytest.warns(UserWarning, match="sample_mask="):
        on_domain(image(), load_bold(image(), ALL, sample_mask=KEPT).domain)


def test_a_trend_across_maps_gets_a_warning():
    maps, statistics = list(map(image, ROWS[:20, None])), image()
    maps = [nib.Nifti1Image(one.get_fdata()[..., 0], one.affine) for one in maps]
    statistics.header.set_intent("z score")
    for X in (maps, statistics):
        with pytest.warns(UserWarning, match="detrend=None"):
            load_bold(X, ALL)
        load_bold(X, ALL, None)
    load_bold(maps, ALL, t_r=2)


def test_a_mask_that_may_hold_air_gets_a_warning():
    with pytest.warns(UserWarning, match="air.*mask="):
        load_bold(image((ROWS - ROWS.mean(axis=0)) / ROWS.std(axis=0)))


def test_masks_and_atlases_are_resampled_on_request():
    fine = np.kron(labels := RNG.integers(0, 4, SHAPE), np.ones((3, 3, 3)))
    atlas = nib.Nifti1Image(fine, nib.affines.from_matvec(np.eye(3), [-1, -1, -1]))
    with pytest.raises(ValueError, match="resample=True"):
        load_bold(image(), atlas)
    fields = load_bold(image(), atlas, resample=True)
    assert_array_equal(fields.domain.index, np.flatnonzero(labels))

    model = CovNet("multiscale").fit(fields)
    found = connectome(model, atlas, names={2: "two"}, resample=True, shrink=True)
    means = labels[labels > 0] == np.c_[1:4]
    dense = means @ model.covariance(model.locations_, residual=True) @ means.T
    assert list(found) == [1, "two", 3]
    assert_allclose(found, dense / np.sqrt(np.outer(*[dense.diagonal()] * 2)), atol=1e-4)
    with pytest.raises(ValueError, match="fractions"):
        connectome(model, labels / 2)
    with pytest.raises(ValueError, match="same space"):
        load_bold(image(), nib.Nifti1Image(fine, np.eye(4) + 90 * np.eye(4, k=3)), resample=True)


@pytest.fixture
def fit(tmp_path, monkeypatch, capsys):
    """Run `covnet fit` on an fMRIPrep folder. Gives the model and what went to stderr."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("covnet._app.report._picture", lambda *arguments: "")
    names = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"] + [
        "csf",
        "white_matter",
    ]
    ends = ["", "_derivative1", "_power2", "_derivative1_power2"]
    table = pd.DataFrame(RNG.normal(size=(T, 32)), columns=[a + b for a in names for b in ends])
    table["framewise_displacement"] = np.where(np.isin(np.arange(T), [40, 41, 77]), 0.9, 0.1)
    table["std_dvars"], table["cosine00"] = 1.0, np.cos(np.pi * np.arange(T) / T)
    table.iloc[0, -3:-1] = np.nan
    table.to_csv(TABLE, sep="\t", na_rep="n/a", index=False)
    Path(TABLE).with_suffix(".json").write_text(json.dumps({}))
    nib.save(image(), RUN)

    def fit(line):
        with warnings.catch_warnings(action="default"):
            status = main(f"fit {line} --architecture multiscale -o out".split())
        assert status == 0, capsys.readouterr().err
        return load("out/model.npz"), capsys.readouterr().err

    return fit


RUN = "sub-01_task-rest_space-MNI_desc-preproc_bold.nii.gz"
TABLE = "sub-01_task-rest_desc-confounds_timeseries.tsv"


def test_the_command_line_scrubs_filters_and_rotates(fit):
    cleaning = "--drop-first 3 --scrub 0.5 --low-pass 0.2 --confound-columns csf trans_?"
    model, _ = fit(f"{RUN} --confounds {TABLE} {cleaning} --rotate ica --n-modes 2 --maps data")
    kept, table = np.r_[KEPT, T - 1], pd.read_csv(TABLE, sep="\t")
    confounds = table[["trans_x", "trans_y", "trans_z", "csf"]]
    fields = load_bold(RUN, confounds=confounds, sample_mask=kept, low_pass=0.2)
    scores = pd.read_csv("out/scores.csv", index_col=0)
    assert_array_equal(scores.index, kept)
    assert_allclose(scores, model.transform(fields), atol=1e-5)
    for name, maps in (("scaled", model), ("rotated", rotate(model, 2, "ica"))):
        written = nib.load(f"out/{name}_maps.nii.gz").get_fdata()
        assert_allclose(written, maps.maps(2, "data").get_fdata(), atol=1e-5)
    assert_array_equal(
        np.flatnonzero(nib.load("out/computed_mask.nii.gz").dataobj), model.domain_.index
    )
    page = Path("out/report.html").read_text("utf-8")
    assert all(text in page for text in ("6 scans left out", "0.2 Hz", "trans_z, csf"))

    fit(f"--mask out/computed_mask.nii.gz {RUN}")
    assert not list(Path("out").glob("*_maps*")) and Path("out/computed_mask.nii.gz").exists()


def test_a_nilearn_strategy_goes_straight_in(fit):
    model, _ = fit(f"{RUN} --strategy scrubbing")
    with warnings.catch_warnings(action="ignore"):
        confounds, mask = load_confounds_strategy([RUN, RUN], "scrubbing")
    fields = load_bold([RUN, RUN], confounds=confounds, sample_mask=mask)
    scores = pd.read_csv("out/scores.csv", index_col=0)
    assert_array_equal(scores.index, mask[0])
    assert_allclose(scores, model.transform(fields)[: len(scores)], atol=1e-5)


@pytest.mark.parametrize("prefix", ["sub-", "map"])
def test_the_command_line_takes_no_trend_from_subjects_and_repeats_its_warnings(fit, prefix):
    for number, row in enumerate(ROWS[:30]):
        nib.save(nib.Nifti1Image(row.reshape(SHAPE), np.eye(4)), f"{prefix}{number}_con.nii")
    model, said = fit(f"{prefix}*_con.nii")
    assert model.domain_.meta["cleaning"]["detrend"] == (None if prefix == "sub-" else 3)
    for text in (said, Path("out/report.html").read_text("utf-8")):
        assert text.count("--detrend none") == (prefix == "map")
    assert all(line.startswith("covnet: warning: ") for line in said.splitlines())


@pytest.mark.parametrize("n_confounds", [0, 6])
def test_a_run_that_was_filtered_elsewhere_gets_honest_error_bars(n_confounds):
    rng = np.random.default_rng(0)
    noise = gaussian_filter(rng.normal(size=(700, 12, 12, 6)), (0, 1, 1, 1))
    scans = sosfiltfilt(butter(5, 0.2, output="sos"), noise, axis=0)
    train, new = np.moveaxis(scans[50:150], 0, -1), scans[200::10].reshape(50, -1)
    confounds = rng.normal(size=(100, n_confounds)) if n_confounds else None
    options = {"confounds": confounds, "detrend": None, "standardize": False}
    run = load_bold(nib.Nifti1Image(train, np.eye(4)), np.ones((12, 12, 6), bool), **options)
    model, seen = CovNet("multiscale").fit(run), rng.uniform(size=864) < 0.5
    assert 15 < model.degrees_of_freedom_ < 30
    mean, std = model.krige(new[:, seen], model.locations_[seen], model.locations_[~seen])
    assert 0.88 < np.mean(abs(mean - new[:, ~seen]) < 1.96 * std) < 0.99
    red = lfilter([1], [1, -0.98], noise[:100], axis=0)  # slow, but not filtered
    assert CovNet("multiscale", residual="white").fit(red).degrees_of_freedom_ == 99
