"""Filling records: the values and their error bars, against the truth and plain baselines."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import RBFInterpolator
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter
from scipy.special import expit

from covnet import CovNet, fill
from covnet._fit.timeline import make_record
from covnet._io.formats import on_domain
from covnet.climate import load_anomalies

QUICK = {"architecture": "multiscale"}
PLACES = np.random.default_rng(0).uniform(0, 5, (12, 2)) + [45, 5]


def weather(n, memory=0.0, reach=8.0, seed=1):
    """Series (n, 12) of unit variance that are correlated between PLACES."""
    root = np.linalg.cholesky(np.exp(-np.linalg.norm(PLACES[:, None] - PLACES, axis=2) / reach))
    shocks = np.random.default_rng(seed).normal(size=(n + 400, 12)) @ root.T
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks, axis=0)[400:]


def holes(n, share=0.15, length=1, seed=2):
    return np.repeat(np.random.default_rng(seed).random((n, 12)) < share, length, axis=0)[:n]


def stations(values, gaps=False, freq="D", calendar="standard", **attrs):
    time = xr.date_range("2020", periods=len(values), freq=freq, calendar=calendar)
    coords = {"time": time, "lat": ("station", PLACES[:, 0]), "lon": ("station", PLACES[:, 1])}
    return xr.DataArray(np.where(gaps, np.nan, values), coords, ("time", "station"), "x", attrs)


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


def error(result, truth, gaps):
    return rms((np.asarray(result.values) - truth)[gaps])


def inside(result, truth):
    low, high = np.asarray(result.quantile([0.025, 0.975]))
    return (low <= truth) & (truth <= high)


@pytest.fixture(scope="module")
def slow():
    """A record with a long memory: its truth, its gaps, and the result."""
    truth, gaps = weather(300, 0.98, reach=1), holes(300, length=4)
    return truth, gaps, fill(stations(truth, gaps), **QUICK)


def test_slow_series_match_a_straight_line_and_know_their_error(slow):
    truth, gaps, result = slow
    line = stations(truth, gaps).interpolate_na("time").values
    both, real = gaps & np.isfinite(line), error(result, truth, gaps)
    assert error(result, truth, both) < 1.02 * rms((line - truth)[both])
    assert_allclose([rms(result.std.values[gaps]), result.validation["rmse"]], real, rtol=0.25)
    assert_allclose(result.validation["line_rmse"], rms((line - truth)[both]), rtol=0.3)
    assert 0.91 < inside(result, truth)[gaps].mean() < 0.99


def test_draws_have_the_stated_law_and_are_correlated_in_time(slow):
    _, gaps, result = slow
    scores = (result.sample(30, random_state=0) - result.values).values[:, gaps]
    scores = scores / result.std.values[gaps]
    assert abs(scores.mean()) < 0.05
    assert_allclose(scores.std(), 1, rtol=0.15)
    whole = np.full((30, *gaps.shape), np.nan)
    whole[:, gaps] = scores
    assert np.nanmean(whole[:, 1:] * whole[:, :-1]) > 0.4


def test_impute_and_the_same_seed_give_the_same(slow):
    truth, gaps, result = slow
    model = CovNet(**QUICK).fit(X := stations(truth, gaps))
    assert_array_equal(model.impute(X, return_std=True), [result.values, result.std])
    first, again, other = (result.sample(random_state=seed) for seed in (3, 3, 4))
    assert first.equals(again) and not first.equals(other)


def test_time_false_ignores_the_memory_and_true_learns_it_from_complete_fields(slow):
    truth, gaps, result = slow
    best, X = error(result, truth, gaps), stations(truth, gaps)
    assert error(fill(X, time=False, **QUICK), truth, gaps) > 2 * best
    for time in True, "auto":
        model = CovNet(time=time, **QUICK).fit(stations(weather(600, 0.98, reach=1, seed=5)))
        assert error(fill(X, model=model), truth, gaps) < 1.15 * best


@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_units_do_not_matter(slow, factor):
    truth, gaps, result = slow
    scaled = fill(stations(factor * truth, gaps), **QUICK)
    assert_allclose(scaled.values / factor, result.values, atol=0.02 * rms(result.std.values))
    assert_allclose(scaled.std / factor, result.std, rtol=0.02)
    assert_allclose(scaled.validation["rmse"] / factor, result.validation["rmse"], rtol=0.02)


def test_dates_out_of_order_or_twice_change_nothing(slow):
    truth, gaps, result = slow
    order = np.random.default_rng(0).permutation(np.r_[:300, 40:60])
    mixed = fill(stations(truth, gaps)[order], **QUICK)
    assert_allclose(mixed.values, result.values[order], atol=1e-6)
    assert_allclose(mixed.std, result.std[order], atol=1e-6)


def test_absent_dates_are_time_that_passes():
    truth, days = weather(3000, 0.9), np.flatnonzero(np.arange(3000) % 20 < 5)
    X = stations(truth)[days]
    X[4::10] = X[7::10] = np.nan  # the last day of a burst, and the middle of one
    std = fill(X, **QUICK).std.values
    assert_allclose(rms(std[4::10]), np.sqrt(1 - 0.81), rtol=0.35)
    assert rms(std[4::10]) > 1.25 * rms(std[7::10])
    assert_allclose(rms(std[7::10]), np.sqrt((1 - 0.81) / (1 + 0.81)), rtol=0.25)


@pytest.mark.parametrize("given", [False, True])
def test_a_forecast_fades_to_the_mean(given):
    series = weather(800, 0.8)
    peak = 379 + series[379:780].mean(axis=1).argmax()
    truth = 10 + series[peak - 379 : peak + 21]
    X = stations(truth, holes(400, 0.05) | (np.arange(400) >= 380)[:, None])
    X[379] = truth[379]
    result = fill(X, model=CovNet(**QUICK).fit(X[:380])) if given else fill(X, **QUICK)
    fading = 0.8 ** np.arange(1, 21)
    assert_allclose(
        result.values[380:].mean("station"), 10 + series[peak].mean() * fading, atol=0.4
    )
    assert_allclose(result.std[380:].mean("station"), np.sqrt(1 - fading**2), rtol=0.3)


def test_an_outage_keeps_the_daily_cycle():
    truth = weather(400, 0.8) + 15 + 5 * np.sin(np.pi * np.arange(400) / 12)[:, None]
    gaps = np.zeros(truth.shape, bool)
    gaps[200:248] = True
    result = fill(stations(truth, gaps, "h"), **QUICK)
    assert error(result, truth, gaps) < 1.3
    assert inside(result, truth)[gaps].mean() > 0.85


@pytest.mark.parametrize(("calendar", "year"), [("360_day", 360), ("noleap", 365)])
def test_a_station_of_one_summer_gets_winters(calendar, year):
    days = 5 * np.arange(220)
    truth = 10 - 10 * np.cos(2 * np.pi * days / year)[:, None] + 2 * weather(220, reach=15)
    gaps = np.zeros(truth.shape, bool)
    gaps[:30, 3] = gaps[48:, 3] = True
    with pytest.warns(UserWarning, match="poorly known"):
        result = fill(stations(truth, gaps, "5D", calendar), **QUICK)
    others = np.delete(truth, 3, axis=1).mean(axis=1)
    offset = (truth[:, 3] - others)[30:48].mean()
    assert error(result, truth, gaps) < 1.5 * rms(others + offset - truth[:, 3])
    assert inside(result, truth)[gaps].mean() > 0.85


def test_error_bars_follow_the_seasons():
    winter = np.cos(2 * np.pi * np.arange(730) / 365)
    truth, gaps = weather(730, reach=3) * (2 + winter[:, None]), holes(730, 0.2)
    result = fill(stations(truth, gaps), **QUICK)
    for season in winter > 0.7, winter < -0.7:
        assert 0.9 < inside(result, truth)[season][gaps[season]].mean() < 0.99


def test_a_short_cloudy_record_is_filled_as_well_through_its_anomalies():
    truth = weather(36) + 15 + 3 * np.cos(np.arange(36) * np.pi / 6)[:, None]
    X = stations(truth, gaps := holes(36, 0.3), "MS")
    with pytest.warns(UserWarning, match="climatology"):
        model = CovNet(**QUICK).fit(load_anomalies(X))
    assert_allclose(model.impute(X, return_std=True), CovNet(**QUICK).fit(X).impute(X, True), 1e-5)
    assert inside(fill(X, model=model), truth)[gaps].mean() > 0.85


def test_sparse_fields_are_filled_as_well_as_by_interpolation():
    rng, cells = np.random.default_rng(0), np.argwhere(np.ones((16, 16)))
    truth = gaussian_filter(rng.normal(size=(60, 16, 16)), (0, 2.5, 2.5), mode="wrap")
    gaps = rng.random(truth.shape) < 0.9
    with pytest.warns(UserWarning):
        result = fill(np.where(gaps, np.nan, truth), **QUICK)
    gaps &= np.isfinite(result.values)
    plain = [
        RBFInterpolator(cells[~g.ravel()], x[~g], kernel="linear")(cells).reshape(16, 16)
        for x, g in zip(truth, gaps, strict=True)
    ]
    assert error(result, truth, gaps) < 1.25 * rms((plain - truth)[gaps])
    assert "held_out_score" not in result.model.selection_


def test_a_location_in_other_units_is_named():
    truth = weather(80) * np.where(np.arange(12) == 4, 1e6, 1)
    with pytest.warns(UserWarning, match="location"):
        fill(stations(truth, holes(80)), **QUICK)


def test_rain_is_never_negative_and_wet_days_get_wide_bars():
    truth, gaps = 4 * np.maximum(weather(700, reach=4), 0) ** 2, holes(700, 0.2)
    result = fill(stations(truth, gaps), **QUICK)
    values, std = result.values.values[gaps], result.std.values[gaps]
    wet, dry = values > np.quantile(values, 0.9), values < np.quantile(values, 0.3)
    assert result.link == "sqrt"
    assert result.quantile(0.01).min() == result.sample(2, random_state=0).min() == 0
    assert inside(result, truth)[gaps][wet].mean() > 0.85
    assert rms(std[wet]) > 5 * rms(std[dry])


def test_north_winds_are_filled_as_well_as_south_winds():
    errors, gaps = [], holes(200)
    for centre in 0, 180:
        truth = (centre + 25 * weather(200, reach=20)) % 360
        result = fill(stations(truth, gaps, standard_name="wind_from_direction"), **QUICK)
        assert result.link == "angle" and 0 <= result.values.min() <= result.values.max() <= 360
        errors.append(rms((result.values.values - truth + 180)[gaps] % 360 - 180))
        assert_allclose([result.validation["rmse"], rms(result.std.values[gaps])], errors[-1], 0.3)
    assert_allclose(*errors, rtol=1e-3)
    assert errors[0] < 10


@pytest.mark.parametrize(
    ("link", "inverse", "bounds"),
    [
        ("identity", lambda z: z, (-np.inf, np.inf)),
        ("sqrt", lambda z: np.maximum(z + 0.5, 0) ** 2, (0, np.inf)),
        ("log", np.exp, (0, np.inf)),
        ("logit", lambda z: expit(2 * z), (0, 1)),
        ("logit", lambda z: np.clip(50 + 60 * z, 0, 100), (0, 100)),
        ("angle", lambda z: (z / 2 + 2 * np.pi) % (2 * np.pi) - np.pi, (-np.pi, np.pi)),
        ("auto", lambda z: np.maximum(3 * z, -1.8), (-1.8, np.inf)),
        ("auto", lambda z: np.minimum(z, 0.5), (-np.inf, 0.5)),
    ],
)
def test_links_keep_their_bounds_and_cover(link, inverse, bounds):
    truth, gaps = inverse(weather(200)), holes(200)
    result = fill(stations(truth, gaps), link=link, **QUICK)
    assert link in ("auto", result.link)
    for part in result.values, result.quantile([0.001, 0.999]), result.sample(random_state=0):
        assert bounds[0] <= part.min() and part.max() <= bounds[1]
    low, high = result.quantile([0.025, 0.975]).values
    around = (truth - low) % (2 * np.pi) <= (high - low) % (2 * np.pi)
    assert 0.9 < (around if link == "angle" else inside(result, truth))[gaps].mean() < 0.995


def test_members_are_separate_series():
    truth = np.stack([weather(40, 0.95, seed=seed) for seed in range(6)])
    X = xr.concat([stations(part) for part in truth], "member")
    X[:, [0, 20]] = np.nan
    result = fill(X, **QUICK)
    # Had the last field of one member led to the first of the next, these would be far off.
    assert rms(result.values[:, 0] - truth[:, 0]) < 1.15 * rms(truth[:, 1] - truth[:, 0])
    assert_allclose(rms(result.std[:, 0]), np.sqrt(1 - 0.95**2), rtol=0.3)
    timeline = make_record(on_domain(X, result.model.domain_))[1]
    assert_array_equal(timeline.lags[:, 0], np.tile([np.inf] + [1] * 39, 6))


def test_max_gap_counts_steps_or_time(slow):
    truth, _, result = slow
    X = stations(truth)
    X[10:13, 0] = X[20:24, 0] = X[:4, 1] = X[50, 2] = np.nan
    X = X.drop_isel(time=[51, 52, 53])  # so that last gap is four days long
    for length in 3, "3D", "72h", pd.Timedelta(days=3), np.timedelta64(3, "D"):
        short = fill(X, model=result.model, max_gap=length)
        assert_array_equal(np.argwhere(short.filled.values), [[10, 0], [11, 0], [12, 0]])
        for part in short.values, short.std, short.quantile(0.9), short.sample()[0]:
            assert_array_equal(part.isnull(), X.isnull() & ~short.filled)
    assert not fill(X, model=result.model, max_gap=0).filled.any()
    assert fill(X, model=result.model, max_gap=4).values.notnull().all()


def test_valid_range_limits_every_result(slow):
    truth, gaps, result = slow
    held = fill(stations(truth, gaps), model=result.model, valid_range=(-0.5, None))
    assert_array_equal(held.values, np.where(gaps, np.maximum(result.values, -0.5), truth))
    assert held.quantile(0.1).values[gaps].min() == held.sample()[0].values[gaps].min() == -0.5


def test_without_gaps_nothing_changes():
    result = fill(X := stations(weather(150)), **QUICK)
    for part in result.values, result.quantile(0.9), result.sample()[0]:
        assert_array_equal(part, X)
    assert not result.std.any() and not result.filled.any()
    assert result.validation["n_hidden"] == 0 and "Filled 0 of 1,800" in repr(result)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("n", "size"), [(3, 12), (4, 12), (60, 2), (5, 3)])
def test_the_smallest_records(n, size):
    truth = weather(n, reach=500)[:, :size]
    X = truth.copy()
    X[1, 0] = np.nan
    result = fill(X, locations=PLACES[:size], **QUICK)
    low, high = result.quantile([0.001, 0.999])[:, 1, 0]
    assert low < truth[1, 0] < high and high - low < 20
    assert np.isfinite(result.sample()).all() and "Filled 1 of" in repr(result)


def test_one_field_with_a_given_model():
    truth = weather(201, reach=20)
    X = stations(truth, holes(201))
    X[200] = np.where(np.arange(12) < 3, np.nan, truth[200])
    for fitted in X[:200], stations(truth)[:200]:
        result = fill(X[200], model=CovNet(**QUICK).fit(fitted))
        assert result.values.dims == result.std.dims == result.filled.dims == ("station",)
        assert (abs(result.values - truth[200]) <= 3 * result.std).all()
        assert 0.1 < result.std.max() < 0.6 and "no trial" in repr(result)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_constant_station_stays_constant():
    truth, gaps = weather(120), holes(120)
    truth[:, 5] = 3
    result = fill(stations(truth, gaps), **QUICK)
    assert_allclose(result.values[:, 5], 3, atol=0.05)
    assert error(result, truth, gaps) < 0.55


@pytest.mark.parametrize("seed", [10, 23])
def test_the_memory_of_weak_modes_belongs_to_modes_that_are_kept(seed):
    rng = np.random.default_rng(seed)
    modes = rng.normal(size=(6, 40)) * rng.uniform(0.04, 0.25, (6, 1))
    slow = lfilter([1], [1, -0.95], rng.normal(size=(150, 6)), axis=0)[50:] @ modes
    truth = slow + rng.normal(size=(100, 40))
    gaps = rng.random(truth.shape) < 0.2
    result = fill(np.where(gaps, np.nan, truth), locations=rng.random((40, 2)), verbose=False)
    assert rms((result.values - truth)[gaps]) < truth.std(axis=0).mean()


def test_a_fit_through_isolated_gaps_is_that_of_complete_fields_and_still_fills_in_time():
    truth, gaps = weather(600), holes(600, 0.008)
    model, complete = (CovNet(**QUICK).fit(stations(truth, g)) for g in (gaps, False))
    assert_allclose(model.eigenvalues_[:3], complete.eigenvalues_[:3], rtol=0.02)

    truth = weather(600, 0.98, reach=1)
    model = CovNet(**QUICK).fit(X := stations(truth, gaps))
    X[:] = 0  # the record is learned later, but not from the caller's array
    at_once = CovNet(**QUICK, time=True).fit(X := stations(truth, gaps)).impute(X)
    for later in pickle.loads(pickle.dumps(model)), model:
        assert_allclose(later.impute(X), at_once, atol=0.05 * truth.std())
    assert rms((at_once.values - truth)[gaps]) < 0.25 * truth.std()


def test_isolated_gaps_do_not_hide_a_regression():
    rng = np.random.default_rng(0)
    fields = gaussian_filter(rng.normal(size=(60, 14, 14)), (0, 1, 1)).reshape(60, -1)
    basis = np.linalg.qr(np.c_[np.ones(60), np.arange(60), rng.normal(size=(60, 18))]).Q
    cleaned = (fields - basis @ basis.T @ fields).reshape(60, 14, 14)
    cleaned[rng.random(cleaned.shape) < 0.005] = np.nan
    assert CovNet(**QUICK).fit(cleaned).degrees_of_freedom_ == 60 - 20


def test_a_program_that_ends_holding_a_large_fill_exits_cleanly():
    program = (
        "import numpy as np, covnet, covnet._gauss.triangle as triangle\n"
        "X = np.random.default_rng(0).normal(size=(22, 55, 55)).cumsum(axis=1).cumsum(axis=2)\n"
        "model = covnet.CovNet('multiscale', residual='local').fit(X[:20])\n"
        "X[20, :30], X[21, :, :30] = np.nan, np.nan\n"
        "result = covnet.fill(X[20:], model=model)\n"
        "assert triangle._kept\n"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0 and "Exception" not in done.stderr, done.stderr
