"""Filling records: every form of input, saved models, mistakes and the command."""

import json
import pickle
from copy import copy
from pathlib import Path

import dask.array as da
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from nibabel.cifti2 import BrainModelAxis, SeriesAxis
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter
from scipy.spatial import Delaunay

from covnet import CovNet, domain, fill, load
from covnet._fit.timeline import make_record
from covnet._io.formats import on_domain
from covnet.cli import main
from covnet.climate import load_anomalies
from covnet.fmri import load_bold

QUICK = {"architecture": "multiscale"}
COMMAND = "fill in.nc -o out.nc --architecture multiscale"
DATES = pd.date_range("2001", periods=72, freq="MS", name="time")


def record(seed=0, n=72):
    smooth, rough = np.random.default_rng(seed).normal(size=(2, n + 30, 4, 5))
    shocks = gaussian_filter(smooth, (0, 1, 1)) + 0.1 * rough
    return 100 + 3 * lfilter([1], [1, -0.8], shocks, axis=0)[30:]


def grid(values):
    coords = {"time": DATES, "lat": np.arange(4.0), "lon": np.arange(5.0)}
    return xr.DataArray(values, coords, name="sst", attrs={"units": "K"})


def image(values):
    return nib.Nifti1Image(np.moveaxis(values, 0, -1)[:, :, None], np.eye(4))


def scans(X):
    return np.moveaxis(X.get_fdata()[:, :, 0], -1, 0)


def surface(values):
    vertices = BrainModelAxis.from_surface(np.arange(20), 20, "CortexLeft")
    return nib.Cifti2Image(values.reshape(-1, 20), (SeriesAxis(0, 2.0, len(values)), vertices))


def mesh():
    points = np.argwhere(np.ones((4, 5, 1))).astype("f4")
    nib.freesurfer.write_geometry("lh.white", points, Delaunay(points[:, :2]).simplices)
    return "lh.white"


def path(values):
    grid(values).to_netcdf("in.nc")
    return "in.nc"


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


TRUTH = record()
SHORT = np.random.default_rng(1).random(TRUTH.shape) < 0.1
LONG = np.zeros(TRUTH.shape, bool)
LONG[30:38, 1, 2], SHORT[29:39, 1, 2] = True, False
GAPS = SHORT | LONG
GAPPY = np.where(GAPS, np.nan, TRUTH)

# How to make each form, how to get its values back, and how to fit it.
FORMS = {
    "array": (np.copy, np.asarray, None),
    "masked array": (np.ma.masked_invalid, lambda X: np.ma.filled(X, np.nan), None),
    "Dask": (lambda x: da.from_array(x, (20, -1, -1)), np.asarray, None),
    "DataArray": (lambda x: grid(x).T, lambda X: X.transpose("time", "lat", "lon"), None),
    "Dataset": (
        lambda x: xr.Dataset({"sst": grid(x), "v": 1e3 * grid(record(5))}),
        lambda X: X["sst"],
        lambda X: CovNet(**QUICK).fit(X, var=["sst", "v"]),
    ),
    "wide": (lambda x: pd.DataFrame(x.reshape(72, 20), DATES).add_prefix("s"), np.asarray, None),
    "long": (lambda x: grid(x).to_dataframe().reset_index(), lambda X: X["sst"], None),
    "image": (image, scans, None),
    "surface": (
        surface,
        lambda X: X.get_fdata(),
        lambda X: CovNet(**QUICK).fit(X, locations=mesh()),
    ),
    "path": (path, np.asarray, None),
    "anomalies": (grid, np.asarray, lambda X: CovNet(**QUICK).fit(load_anomalies(X))),
    "cleaned runs": (
        image,
        scans,
        lambda X: CovNet(**QUICK).fit(load_bold(image(TRUTH), np.ones((4, 5, 1)), detrend=1)),
    ),
}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def fitted():
    return fill(grid(GAPPY), **QUICK)


@pytest.fixture
def no_fit(monkeypatch):
    monkeypatch.setattr("covnet.estimator.train", lambda *_: pytest.fail("the fit began"))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("form", FORMS)
def test_every_result_has_the_form_and_the_units_of_the_input(form):
    make, back, fit = FORMS[form]
    X = make(GAPPY)
    result = fill(X, model=fit(X)) if fit else fill(X, **QUICK)

    def plain(part):
        return np.asarray(back(part), float).reshape(TRUTH.shape)

    values, std = plain(result.values), plain(result.std)
    low, high = (plain(result.quantile(q)) for q in (0.025, 0.975))
    draws = result.sample(2, random_state=0)
    draw = plain(draws.isel(draw=1) if form == "Dataset" else draws[1])
    for part in values, low, high, draw:
        assert_allclose(part[~GAPS], TRUTH[~GAPS], rtol=1e-7)
    assert_array_equal([plain(result.filled) == 1, std > 0], [GAPS, GAPS])
    error = rms((values - TRUTH)[GAPS])
    assert error < 0.5 * TRUTH.std()
    stated = result.validation.get("variables", {"sst": result.validation})["sst"]["rmse"]
    assert_allclose([rms(std[GAPS]), rms((draw - values)[GAPS]), stated], error, rtol=0.45)
    assert_allclose(high - low, 2 * 1.96 * std, rtol=0.02)
    assert_allclose(plain(result.model.impute(X)), values)

    copy = pickle.loads(pickle.dumps(result))
    assert_array_equal(plain(copy.quantile(0.025)), low)
    again = copy.sample(2, random_state=0)
    assert_allclose(plain(again.isel(draw=1) if form == "Dataset" else again[1]), draw)

    short = fill(X, model=result.model, max_gap=5)
    assert_allclose(plain(short.values), np.where(LONG, np.nan, values))
    assert_array_equal(np.isnan(plain(short.std)), LONG)
    assert_array_equal(plain(short.filled) == 1, SHORT)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_cells_of_a_mask_that_were_never_seen():
    X = grid(GAPPY.copy())
    X[:, 2, 2] = np.nan
    result = fill(X, mask=np.ones((4, 5)), **QUICK)
    assert result.filled.equals(X.isnull())
    error = rms(result.values[:, 2, 2] - TRUTH[:, 2, 2])
    assert error < 0.5 * TRUTH.std() and 0.5 < rms(result.std[:, 2, 2]) / error < 3
    assert (result.quantile(0.9) > result.values)[:, 2, 2].all()
    assert (result.sample()[0] != result.values)[:, 2, 2].all()
    assert fill(X, model=result.model, max_gap=20).values[:, 2, 2].isnull().all()


@pytest.mark.parametrize("cleaned", [False, True])
def test_runs_are_separate_series(cleaned):
    truth = np.stack([record(seed, 40) for seed in range(4)])
    gappy = np.where(np.random.default_rng(0).random(truth.shape) < 0.1, np.nan, truth)
    gappy[:, 0, :3] = np.nan
    whole = [image(record(seed, 40)) for seed in range(4, 8)]
    model = CovNet(time=True, **QUICK).fit(
        load_bold(whole, np.ones((4, 5, 1))) if cleaned else whole
    )
    runs = [image(run) for run in gappy]
    timeline = make_record(on_domain(runs, model.domain_))[1]
    assert_array_equal(timeline.lags[:, 0], np.tile([np.inf] + [1] * 39, 4))
    forwards, backwards = (
        np.array([scans(run) for run in fill(X, model=model).values]) for X in (runs, runs[::-1])
    )
    # Only the scales of the fields are smoothed from one run into the next.
    assert rms((forwards - backwards[::-1])[:, 0, :3]) < 0.15 * rms((forwards - truth)[:, 0, :3])


@pytest.mark.parametrize("form", ["array", "DataArray", "Dataset"])
def test_the_input_may_be_changed_afterwards(fitted, form):
    make, back, _ = FORMS[form]
    result = fill(X := make(GAPPY.copy()), model=fitted.model)
    np.asarray(back(X))[...] = 0
    assert_array_equal(np.asarray(back(result.quantile(0.9)))[~GAPS], TRUTH[~GAPS])
    assert_array_equal(back(result.quantile(0.9)) > back(result.values), GAPS)


def test_the_model_may_be_fitted_again_afterwards(fitted):
    model = copy(fitted.model)
    early, late = (fill(GAPPY, model=model) for _ in range(2))
    expected = early.sample(1, random_state=0)
    model.fit(np.random.default_rng(0).normal(size=(20, 3)))
    assert_array_equal(late.sample(1, random_state=0), expected)


def test_only_the_filled_variables_of_a_dataset_are_drawn(fitted):
    X = xr.Dataset({"sst": grid(GAPPY), "depth": ("lat", np.arange(4))})
    result = fill(X, model=fitted.model)
    for parts in result.sample(2), result.quantile([0.1, 0.9]):
        assert parts["sst"].shape == (2, *TRUTH.shape) and parts["depth"].equals(X["depth"])


def test_a_condition_on_quality(fitted):
    data = xr.Dataset({"sst": grid(np.where(GAPS, 90, TRUTH)), "good": grid(1 * ~GAPS)})
    assert_allclose(fill(data, var="sst", where="good", **QUICK).values["sst"], fitted.values)
    later = fill(data, model=fitted.model, where="good == 1")
    assert_allclose(later.values["sst"], fitted.values)
    assert_array_equal(later.filled, GAPS)
    assert not fill(data, model=fitted.model).filled.any()
    with pytest.raises(ValueError, match="quality"):
        fill(data, model=fitted.model, where="quality > 3")

    data.to_netcdf("in.nc"), fitted.model.save("model.npz")
    assert main(["fill", "in.nc", "-o", "out.nc", "--model", "model.npz", "--where", "good"]) == 0
    assert_allclose((copy := xr.load_dataset("out.nc"))["sst"], fitted.values)
    assert_array_equal(copy["sst_fill_flag"], GAPS)


@pytest.mark.parametrize("link", ["auto", "log", "angle"])
def test_a_saved_model_gives_the_same_fills(link):
    model = CovNet(link=link, **QUICK).fit(grid(GAPPY))
    model.save("model.npz")
    for X in grid(GAPPY), grid(np.where(GAPS, np.nan, record(3))):
        before, after = fill(X, model=model), fill(X, model=load("model.npz"))
        assert_array_equal([before.values, before.std], [after.values, after.std])
        assert_array_equal(before.sample(random_state=0), after.sample(random_state=0))
        assert before.validation == after.validation


@pytest.mark.parametrize("damage", ["lost", "cut"])
def test_a_damaged_model_of_a_record_is_refused(fitted, damage):
    fitted.model.save("model.npz")
    arrays = dict(np.load("model.npz"))
    metadata = json.loads(arrays["metadata"].tobytes())
    del metadata["checksums"]  # so that the parts have to speak for themselves
    arrays["metadata"] = np.frombuffer(json.dumps(metadata).encode(), np.uint8)
    for name in (name for name in arrays if name.startswith("fills.")):
        others = {key: arrays[key] for key in arrays if key != name}
        cut = np.ravel(arrays[name])[:-1] if arrays[name].size else np.ones(3)
        np.savez("damaged.npz", **others, **({name: cut} if damage == "cut" else {}))
        with pytest.raises(ValueError, match="damaged"):
            load("damaged.npz")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"link": "probit"}, "link must be"),
        ({"max_gap": -1}, "max_gap must be"),
        ({"max_gap": "soon"}, "max_gap must be"),
        ({"max_gap": "3D"}, "no dates"),
        ({"valid_range": (3, 1)}, "valid_range must be"),
        ({"valid_range": {"other": (0, 1)}}, "valid_range must be"),
        ({"time": "yes"}, "time must be"),
    ],
)
def test_bad_options_are_refused_before_the_fit(no_fit, options, message):
    with pytest.raises(ValueError, match=message):
        fill(GAPPY, **options)


def test_other_mistakes(fitted):
    for link in "sqrt", "log", "logit":
        with pytest.raises(ValueError, match="lower bound"):
            fill(GAPPY - 100, link=link)
    with pytest.raises(ValueError, match="one variable"):
        fill(FORMS["Dataset"][0](GAPPY), var=["sst", "v"], link="angle")
    for options in {"link": "log"}, {"time": False}:
        with pytest.raises(ValueError, match="no effect"):
            fill(GAPPY, model=fitted.model, **options)
    with pytest.raises(TypeError, match="covnet.load"):
        fill(GAPPY, model="model.npz")
    with pytest.raises(ValueError, match="between 0 and 1"):
        fitted.quantile(97.5)
    with pytest.raises(ValueError, match="at least 1"):
        fitted.sample(0)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (DATES.where(np.arange(72) != 9), "field 9 has none"),
        ([f"{i % 12 + 1:02}/{i * 5 % 6 + 1:02}/{2001 + i % 7}" for i in range(72)], "month first"),
    ],
)
def test_dates_that_cannot_be_put_in_order(labels, message):
    table = pd.DataFrame(GAPPY.reshape(72, 20), labels)
    with pytest.raises(ValueError, match=f"{message}.*time=False"):
        fill(table, **QUICK)
    assert fill(table, time=False, **QUICK).values.notna().all(axis=None)


def test_the_command_gives_what_python_gives_and_states_its_accuracy(fitted, capsys):
    path(GAPPY)
    assert main(f"{COMMAND} --std".split()) == 0
    assert capsys.readouterr().out == f"{fitted}\nWrote out.nc and out_std.nc\n"
    assert f"{fitted.validation['rmse']:.3g} K" in repr(fitted)
    assert_array_equal(xr.load_dataarray("out.nc"), fitted.values)
    assert_array_equal(xr.load_dataarray("out_std.nc"), fitted.std)


def test_the_options_of_the_command(capsys):
    path(GAPPY - 100)
    options = "-q --no-time --link identity --max-gap 160d --valid-range -1e-1 none"
    assert main(f"{COMMAND} {options}".split()) == 0
    assert capsys.readouterr() == ("Wrote out.nc\n", "")
    values = CovNet(time=False, link="identity", **QUICK).fit("in.nc").impute("in.nc")
    copy = xr.load_dataarray("out.nc")
    assert_array_equal(copy, np.where(SHORT, np.maximum(values, -0.1), GAPPY - 100))
    assert_array_equal(copy["sst_fill_flag"], SHORT + 2 * LONG)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--valid-range 3 -inf", "low <= high"),
        ("--valid-range 0 high", "neither a number"),
        ("--max-gap long", "max_gap must be"),
        ("--link probit", "invalid choice"),
    ],
)
def test_the_command_refuses_bad_options_before_the_fit(no_fit, capsys, options, message):
    path(GAPPY)
    assert main(f"{COMMAND} {options}".split()) != 0
    assert message in capsys.readouterr().err and not Path("out.nc").exists()


def test_progress_is_shown_with_a_given_model_too(fitted, capsys):
    for verbose in True, False:
        fill(grid(GAPPY + 1), model=fitted.model, verbose=verbose)
        assert ("gaps" in capsys.readouterr().err.lower()) == verbose


@pytest.mark.parametrize("given", [False, True])
def test_over_the_memory_limit_nothing_is_written(fitted, monkeypatch, capsys, given):
    path(GAPPY + 1), fitted.model.save("model.npz")
    monkeypatch.setattr(domain, "memory_limit", lambda: 400_000)
    assert main(["fill", "in.nc", "-o", "out.nc"] + ["--model", "model.npz"] * given) == 1
    assert "Fill a shorter stretch" in capsys.readouterr().err
    assert {file.name for file in Path().iterdir()} == {"in.nc", "model.npz"}
