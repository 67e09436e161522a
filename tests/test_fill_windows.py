"""A record that Dask fills in windows is filled as in memory."""

import pickle
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

from covnet import fill
from covnet._analysis import filled
from covnet._fit.windows import Room
from covnet.cli import main

QUICK = {"architecture": "multiscale", "residual": "white", "verbose": False}
WINDOW = 50


def record(n_fields, side, seed=0):
    """Daily fields with a yearly cycle and a long memory, and the same under clouds."""
    rng, shape = np.random.default_rng(seed), (n_fields, side, side)
    shocks, clouds = (gaussian_filter(rng.normal(size=shape), s) for s in [(0, 2, 2), 1])
    values = lfilter([1], [1, -0.9], shocks / shocks.std() + 0.3 * rng.normal(size=shape), axis=0)
    values += 5 * np.cos(np.arange(n_fields) / 58.13)[:, None, None] * rng.uniform(1, 2, shape[1:])
    axes = {"time": pd.date_range("2001", periods=n_fields), "lat": range(side), "lon": range(side)}
    truth = xr.DataArray(values, axes, name="sst", attrs={"units": "degC"})
    return truth, truth.where(clouds < np.quantile(clouds, 0.7))


def rms(x):
    return float(np.sqrt(np.nanmean(np.square(x))))


TRUTH, GAPPY = record(1000, 4)
GAPPY[290:310] = GAPPY[80:125, 0, 0] = np.nan  # across an edge, and far longer than a margin
GAPPY[:, 3, 3] = np.nan  # land
GAPS = (GAPPY.isnull() & GAPPY.notnull().any("time")).values
SHORT = GAPPY[:201]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def whole():
    return fill(GAPPY, **QUICK)


@pytest.fixture(scope="module")
def model():
    return fill(record(300, 4, seed=0)[1].where(GAPPY.notnull().any("time")), **QUICK).model


@pytest.fixture
def solutions(monkeypatch):
    calls, solve = [], filled.fill_with
    monkeypatch.setattr(filled, "fill_with", lambda *x: calls.append(len(x[1])) or solve(*x))
    return calls


def test_windows_fill_as_well_as_memory_and_leave_no_seam(whole, solutions, monkeypatch):
    monkeypatch.setattr("covnet._fit.windows._FIELDS", 0)  # the sample is then four windows long
    result = fill(GAPPY.chunk(time=70), window=100, **QUICK)
    assert 0.5 < result.validation["rmse"] / whole.validation["rmse"] < 2
    assert len(solutions) == 2  # the trial, with its correction and without
    lazy = result.values, result.std, result.filled, result.quantile([0.025, 0.975])
    solutions.clear()
    assert all(part.chunksizes["time"] == (100,) * 10 for part in lazy)
    values, std, mask, (low, high) = dask.compute(*lazy)
    assert len(solutions) == 10
    xr.testing.assert_identical(values.where(~GAPS), GAPPY)
    assert_array_equal(mask, GAPS)
    assert_array_equal(std > 0, GAPS)
    assert 0.92 < ((low < TRUTH) & (high > TRUTH)).values[GAPS].mean() < 0.98

    error, best = ((part - TRUTH).where(GAPS) for part in (values, whole.values))
    edges = np.isin(np.arange(1000) % 100, [0, 1, 98, 99])
    assert rms(error) < 1.03 * rms(best) and rms(error[edges]) < 1.1 * rms(best[edges])
    steps = (values - whole.values).where(GAPS).diff("time")
    assert rms(steps[99::100]) < 2 * rms(steps)


def test_draws_meet_at_the_edges_and_long_gaps_stay_empty(model):
    gappy = SHORT.copy()
    gappy[45:55] = np.nan
    result = fill(gappy.chunk(time=30), model=model, window=WINDOW, max_gap="40D")
    draws, mask = dask.compute(result.sample(6, random_state=0), result.filled)
    assert_array_equal(mask, fill(gappy, model=model, max_gap="40D").filled)
    assert not mask[80:125, 0, 0].any() and mask[45:55, 0, 0].all()
    steps = draws.diff("time")
    assert 0.6 < rms(steps[:, 49]) / rms(steps[:, [47, 48, 50, 51]]) < 1.4


FORMS = {
    "array": (lambda x: x.data, lambda x: x),
    "backwards": (lambda x: x[::-1].T, lambda x: x.T[::-1]),
    "Dataset": (lambda x: x.to_dataset().assign(note=("lat", list("abcd"))), lambda x: x.sst),
}


@pytest.mark.parametrize("form", FORMS)
def test_lazy_results_have_the_form_of_the_input_and_can_be_pickled(form, model):
    (make, back), expected = FORMS[form], fill(SHORT, model=model).values
    result = fill(make(SHORT.chunk(time=60, lon=2)), model=model, window=WINDOW)
    values = pickle.loads(pickle.dumps(result)).values
    assert dask.is_dask_collection(values)
    assert rms(np.asarray(back(values)) - expected) < 0.15 * rms(TRUTH[:201] - expected)


def test_a_small_chunked_record_is_filled_at_once(model):
    result = fill(SHORT.chunk(time=30), model=model)
    xr.testing.assert_identical(result.values, fill(SHORT, model=model).values)


def test_what_cannot_be_windowed_is_refused(model, monkeypatch):
    for X, window, message in [
        (SHORT, 20, "chunked DataArray"),
        (SHORT.chunk(), 2.5, "8 fields or more"),
        (SHORT.chunk() * np.nan, 20, "no value"),
        (SHORT.chunk() * np.inf, 20, "infinite"),
    ]:
        with pytest.raises(ValueError, match=message):
            fill(X, model=model, window=window)
    monkeypatch.setattr("covnet._fit.windows.memory_limit", lambda: 1e5)
    with pytest.raises(MemoryError, match="smaller region"):
        fill(SHORT.chunk(), model=model)


@pytest.mark.parametrize("name", ["in.nc", pytest.param("in.zarr", marks=pytest.mark.slow)])
def test_the_command_writes_a_file_that_outgrows_memory(name, model, solutions, monkeypatch):
    source = xr.Dataset({"sst": SHORT, "other": 2 * SHORT}, attrs={"title": "test"})
    if name == "in.zarr":
        pytest.importorskip("zarr")
        source.to_zarr(name, consolidated=False)
    else:
        source.to_netcdf(name, format="NETCDF3_64BIT", unlimited_dims=["time"])
    model.save("model.npz")
    monkeypatch.setattr("covnet._fit.windows.find_room", lambda: Room(1e6, 1e6))
    monkeypatch.setattr("covnet._io.xarray.netcdf._CHUNK", 1500)
    monkeypatch.setattr("covnet._io.xarray.netcdf_copy._SLAB", 2000)
    assert main(f"fill {name} --model model.npz --std -q -o out.nc --traceback".split()) == 0

    count, result = len(solutions), fill(name, model=model)
    assert count - 2 == result.values.data.npartitions > 2
    values, std = dask.compute(result.values, result.std)
    written = xr.load_dataset("out.nc")
    assert_allclose(written.sst, values)
    assert_allclose(xr.load_dataarray("out_std.nc"), std)
    assert_array_equal(written.sst_fill_flag, SHORT.isnull().astype(int) + values.isnull())
    xr.testing.assert_identical(written.drop_vars(["sst", "sst_fill_flag"]), source[["other"]])
    assert {path.name for path in Path().iterdir()} == {name, "model.npz", "out.nc", "out_std.nc"}


@pytest.mark.slow
def test_workers_with_little_memory_fill_a_file(capsys):
    truth, gappy = record(1500, 20)
    gappy.to_netcdf("in.nc")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=8e8, **options) as cluster:
        assert (
            main(f"fill in.nc -o out.nc --std --scheduler {cluster.scheduler_address}".split()) == 0
        )
    assert "windows" in capsys.readouterr().out
    error, std = (
        (xr.load_dataarray("out.nc") - truth).where(gappy.isnull()),
        xr.load_dataarray("out_std.nc"),
    )
    assert rms(error) < 1.03 * rms((fill(gappy).values - truth).where(gappy.isnull()))
    assert 0.93 < (abs(error) < 1.96 * std).values[gappy.isnull()].mean() < 0.97
