"""Maximum covariance analysis: against xeofs, on labelled records, and with bad input."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import covnet
from covnet.climate import load_anomalies


def records(n=120, seed=0):
    """Monthly fields on two grids that share a signal, stamped on the 1st and on the 15th."""
    rng, time = np.random.default_rng(seed), pd.date_range("1990", periods=n, freq="MS")
    signal, pair = rng.normal(size=(n, 1, 1)), []
    for name, shape, shift in (("sst", (5, 7), 0), ("z", (6, 4), 14)):
        coords = {"time": time + pd.Timedelta(days=shift), "lat": np.linspace(0, 70, shape[0])}
        coords["lon"] = np.linspace(0, 50, shape[1])
        values = 280 + signal * rng.normal(size=shape) + 0.5 * rng.normal(size=(n, *shape))
        pair.append(xr.DataArray(values, coords, name=name, attrs={"units": "K"}))
    return pair


def test_plain_mca_is_that_of_xeofs(monkeypatch):
    xeofs, (X, Y) = pytest.importorskip("xeofs"), records()
    monkeypatch.setattr(xeofs.cross.MCA, "extra_modules", [])  # statsmodels, for p-values only
    ours = covnet.mca(X, Y, 3, calibrate=False)
    with warnings.catch_warnings(action="ignore"):
        theirs = xeofs.cross.MCA(3, use_coslat=True, use_pca=False, solver="full")
        theirs.fit(X, Y.assign_coords(time=X.time), "time")
    areas = [np.cos(np.radians(one.lat)).broadcast_like(one[0]) for one in (X, Y)]
    scale = 119 / 120 / np.sqrt(float(areas[0].sum() * areas[1].sum()))
    assert_allclose(ours.singular_values_, scale * theirs.data["singular_values"], rtol=1e-6)
    for a, b in zip(ours.transform(X, Y), theirs.scores(), strict=True):
        assert_allclose(abs(xr.corr(a, b.assign_coords(time=a.time), "time")), 1, rtol=1e-6)


def test_records_are_matched_by_date_in_any_order_and_calendar():
    X, Y = records()
    expected = covnet.mca(X[20:100].values, Y[20:100].values, 2, calibrate=False)
    options = {"calibrate": False, "weights": ("uniform", "uniform")}
    for other in (Y[20:], Y[20:][::-1], Y[20:].convert_calendar("noleap")):
        found = covnet.mca(X[:100], other, 2, **options)
        assert found.n_fields_ == 80
        assert_allclose(found.singular_values_, expected.singular_values_, rtol=1e-9)


def test_a_lost_field_does_not_shift_the_others():
    X, Y = (one.values for one in records())
    X[7] = np.nan
    expected = covnet.mca(np.delete(X, 7, 0), np.delete(Y, 7, 0), 2)
    assert_allclose(covnet.mca(X, Y, 2).singular_values_, expected.singular_values_)


def test_unrelated_fields_with_memory_get_nearly_nothing():
    rng, ratios = np.random.default_rng(0), []
    for _ in range(10):
        X, Y = lfilter([1], [1, -0.6], rng.normal(size=(2, 100, 30)).cumsum(axis=2), axis=1)
        values = [covnet.mca(X, Y, 3, calibrate=c).singular_values_ for c in (True, False)]
        assert (np.diff(values[0]) <= 0).all() and values[0].min() >= 0
        ratios.append(values[0][0] / values[1][0])
    assert np.mean(ratios) < 0.35


def test_results_follow_units_and_locations():
    rng, (X, Y) = np.random.default_rng(0), (one.values.reshape(120, -1) for one in records())
    pair = covnet.mca(X, Y, 2)
    places = rng.uniform(size=(35, 2)), rng.uniform(size=(24, 3))
    scaled = covnet.mca(1e-6 * X, 1e3 * Y, 2, locations=places)
    assert_allclose(scaled.singular_values_, 1e-3 * pair.singular_values_, rtol=1e-6)
    assert_allclose(scaled.predict(1e-6 * X), 1e3 * pair.predict(X), rtol=1e-6)


def test_a_prediction_has_the_grid_and_units_of_y_and_the_dates_of_x():
    X, Y = records(240)
    Y = Y + (10 * np.cos(Y.time.dt.month * np.pi / 6)).values[:, None, None]
    pair = covnet.mca(load_anomalies(X[:200]), load_anomalies(Y[:200]), 2)
    found = pair.predict(X[200:])
    assert found.dims == Y.dims and found.name == "z" and found.units == "K"
    assert_array_equal(found.time, X.time[200:])
    assert np.sqrt(np.mean((found.values - Y.values[200:]) ** 2)) < 0.6
    assert abs(pair.predict(load_anomalies(X[:200])).mean()) < 0.01
    assert [one.shape for one in pair.maps()] == [(2, 5, 7), (2, 6, 4)]


def test_bad_pairs_are_refused_with_the_cause():
    X, Y = records()
    cases = {
        "share 0 fields": (X[:50], Y[60:], 2),
        "no dates": (X.values, Y.values[1:], 2),
        "gaps": (X.where(X < 282), Y, 2),
        "n_modes": (X, Y, 25),
    }
    for message, arguments in cases.items():
        with pytest.raises(ValueError, match=message):
            covnet.mca(*arguments)
    with pytest.raises(ValueError, match="locations must be a pair"):
        covnet.mca(X, Y, 2, locations=np.zeros((35, 2)))
    with pytest.warns(UserWarning, match="every 31 days"):
        covnet.mca(X, Y[::3], 2)
