"""The posterior given observations: dense formulas, new places, covariates and memory."""

import tracemalloc
import warnings
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import qr
from scipy.spatial.distance import cdist

from covnet import CovNet, CovNetCV, load
from covnet._gauss import factors, places
from covnet.domain import grid_domain

pytestmark = pytest.mark.filterwarnings("ignore:.*lie outside the fitted domain")
RNG = np.random.default_rng(0)
GRID, STATIONS, NEW = grid_domain((10, 10)).locations, RNG.random((40, 2)), RNG.random((30, 2))


def draw(covariance, n_fields, seed=0):
    root = np.linalg.cholesky(covariance + 1e-10 * np.eye(len(covariance)))
    return np.random.default_rng(seed).normal(size=(n_fields, len(root))) @ root.T


def rough(points):
    return np.exp(-cdist(points, points) / 0.4)


def smooth(points):
    return np.exp(-((cdist(points, points) / 0.45) ** 2))


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


@cache
def fitted(name):
    if name == "stations":
        return CovNet("multiscale").fit(draw(rough(STATIONS), 200) + 5, locations=STATIONS)
    if name == "network":
        return CovNet("shallow", 8, max_iter=30).fit(draw(rough(GRID), 80).reshape(80, 10, 10))
    wave = np.cos(3 * GRID[:, 0])
    white = np.outer(wave, wave) + np.outer(GRID[:, 1], GRID[:, 1]) + 0.3 * np.eye(100)
    truth = {"white": white, "smooth": smooth(GRID), "local": smooth(3 * GRID) + 0.2 * white}[name]
    model = CovNet("multiscale").fit(draw(truth, 80).reshape(80, 10, 10))
    assert name == "smooth" or model.residual_ == name
    return model


KINDS = pytest.mark.parametrize("name", ["stations", "white", "local", "network"])


@KINDS
@pytest.mark.parametrize("sparse", [False, True])
def test_every_answer_equals_the_dense_formula(name, sparse, monkeypatch):
    model, rng = fitted(name), np.random.default_rng(1)
    if sparse:
        monkeypatch.setattr(factors, "EXACT", 0)
        monkeypatch.setattr(factors, "_FEW", 0)
    at = np.vstack([NEW, model.locations_[:30]])
    dense, prior, seen = model.covariance(at, residual=True), model.mean(at), np.arange(20, 42)
    values, errors = prior[seen] + rng.normal(size=22), rng.uniform(0.01, 0.3, 22)
    gain = np.linalg.solve(dense[seen][:, seen] + np.diag(errors), dense[seen])
    mean, doubt = prior + (values - prior[seen]) @ gain, dense - dense[:, seen] @ gain

    given, weights = model.condition(values, at[seen], error_variance=errors), rng.random(60)
    tolerance, weights = 0.06 if sparse else 1e-6, weights / weights.sum()
    found, std = given.predict(at)
    assert rms(found - mean) < tolerance * rms(mean - prior)
    assert_allclose(std, doubt.diagonal() ** 0.5, rtol=2 * tolerance)
    average, spread = given.average(weights, at)
    assert_allclose(spread, (weights @ doubt @ weights) ** 0.5, rtol=tolerance)
    assert abs(average - weights @ mean) < tolerance * spread
    draws = given.sample(20_000, at, 0)
    assert np.linalg.norm(np.cov(draws.T) - doubt) < 0.06 * np.linalg.norm(doubt)

    chosen = []
    for _ in range(3):
        worth = weights @ doubt**2 / (doubt.diagonal() + 0.1)
        chosen.append(best := np.where(np.isin(range(60), chosen), -1, worth).argmax())
        doubt = doubt - np.outer(doubt[best], doubt[best]) / (doubt[best, best] + 0.1)
    assert given._posterior.design(3, at, np.full(60, 0.1), at, weights).tolist() == chosen


@KINDS
@pytest.mark.parametrize("whole", [500, 0])
def test_one_valid_and_continuous_covariance(name, whole, monkeypatch, tmp_path):
    monkeypatch.setattr(places, "WHOLE", whole)  # at 0, neighbours fade in and out
    fitted(name).save(tmp_path / "model")
    model = load(tmp_path / "model")
    at = np.vstack([NEW, NEW + 1e-3, model.locations_])
    residual = model.covariance(at, residual=True) - model.covariance(at)
    assert np.linalg.eigvalsh(residual).min() > -1e-9
    assert_allclose(residual.diagonal(), model.residual_variance(at), rtol=1e-5, atol=1e-9)
    if name == "white":
        assert_allclose(residual[:60, 60:], 0, atol=1e-9)

    here, others = model.locations_[:9], np.vstack([NEW, model.locations_[9:]])
    for of in (
        lambda u: model.covariance(u, others, residual=True),
        lambda u: model.covariance(u, u, paired=True, residual=True),
        model.mean,
    ):
        assert rms(of(here + 2e-4) - of(here)) < 0.03 * rms(of(here))

    def along(line):
        return np.array(model.krige(model.mean_ + 1, model.locations_, line))

    # A seam would be the sharpest bend of a line, and would not shrink when looked at closely.
    line = np.linspace([0.21, 0.33], [0.77, 0.52], 1000)
    for i, coarse in enumerate(along(line)):
        worst = (bends := abs(np.diff(coarse, 2))).argmax()
        close = along(np.linspace(line[worst], line[worst + 2], 200))[i]
        assert abs(np.diff(close, 2)).max() < 0.1 * bends.max()


def test_an_area_mean_between_stations_has_the_right_error():
    region = 0.3 + 0.4 * grid_domain((12, 12)).locations
    fields = draw(rough(np.vstack([STATIONS, region])), 400, seed=3) + 5
    mean, std = fitted("stations").condition(fields[:, :40], STATIONS).average(at=region)
    assert 0.65 < rms((mean - fields[:, 40:].mean(axis=1)) / std) < 1.1


def test_an_error_that_was_not_stated_is_found():
    model, seen = fitted("smooth"), np.random.default_rng(2).choice(100, 30, replace=False)
    fields = draw(smooth(GRID), 20, seed=4)
    noisy = fields[:, seen] + np.random.default_rng(5).normal(0, 0.3, (20, 30))
    with pytest.warns(UserWarning, match="do not fit.*common error") as caught:
        given = model.condition(noisy, GRID[seen])
    assert caught[0].filename == __file__
    assert_allclose(given.estimated_error_variance, 0.09, rtol=0.2)
    mean, std = given.predict(GRID)
    assert rms(mean - fields) < 0.5 * rms(model.krige(noisy, GRID[seen], GRID, 0)[0] - fields)
    assert 0.8 < rms((mean - fields) / std) < 1.2
    with warnings.catch_warnings(action="error"):
        assert model.condition(fields[:, seen], GRID[seen]).estimated_error_variance == 0
    with pytest.warns(UserWarning, match="too few to estimate"):
        model.condition([1, -1, 1, -1], GRID[:4])


def test_fields_with_their_own_gaps_and_errors_are_answered_one_by_one():
    model, rng = fitted("local"), np.random.default_rng(6)
    values = np.where(rng.random((4, 25)) < 0.3, np.nan, rng.normal(size=(4, 25)))
    values[3], errors = np.nan, np.where(np.isnan(values), np.nan, rng.random((4, 25)))
    together = model.condition(values, GRID[::4], error_variance=errors)
    for i in range(4):
        alone = model.condition(values[i], GRID[::4], error_variance=errors[i])
        assert_allclose(np.array(together.predict(NEW))[:, i], alone.predict(NEW))
        assert_allclose(np.array(together.average())[:, i], alone.average())
    assert_allclose(together.predict(NEW)[0][3], model.mean(NEW))
    assert together.sample(5, NEW).shape == (5, 4, 30)


def test_chosen_sensors_beat_random_ones_and_pivoting():
    model, truth = fitted("local"), smooth(3 * GRID) + 0.06 * np.eye(100)
    truth += 0.2 * (np.outer(*[np.cos(3 * GRID[:, 0])] * 2) + np.outer(GRID[:, 1], GRID[:, 1]))
    fields, nothing = draw(truth, 300, seed=7), model.condition([], GRID[:0])

    def error(sensors, region=slice(None)):
        seen = cdist(sensors, GRID).argmin(axis=1)
        return rms((model.krige(fields[:, seen], sensors, GRID, 0)[0] - fields)[:, region])

    chosen, rng = nothing.design(10), np.random.default_rng(0)
    assert error(chosen) < error(GRID[qr(model.components_[:10], pivoting=True)[2][:10]])
    assert error(chosen) < min(error(rng.permutation(GRID)[:10]) for _ in range(10))
    corner = (GRID < 0.4).all(axis=1)
    assert error(nothing.design(3, target=corner), corner) < 0.8 * error(chosen[:3], corner)
    given = model.condition(fields[0, :4], chosen[:4], error_variance=0)
    assert_array_equal(given.design(6), chosen[4:])


def test_a_new_station_goes_into_the_largest_hole():
    cells = grid_domain((15, 15)).locations
    best = fitted("stations").condition(fitted("stations").mean_, STATIONS).design(1, cells)
    assert cdist(best, STATIONS).min() > np.quantile(cdist(cells, STATIONS).min(axis=1), 0.75)


def test_a_covariate_does_as_well_as_external_drift_and_a_useless_one_no_harm(tmp_path):
    rng, points = np.random.default_rng(8), np.vstack([STATIONS, NEW])
    height, kernel = rng.exponential(0.5, 70), rough(points) + 0.05 * np.eye(70)
    weather = draw(kernel, 400, seed=9)

    def error(fields, **covariates):
        model = CovNet("multiscale").fit(fields[:300, :40], locations=STATIONS, **covariates)
        model.save(tmp_path / "model")
        given = load(tmp_path / "model").condition(fields[300:, :40], STATIONS)
        mean, std = given.predict(NEW, height[40:] if covariates else None)
        assert 0.7 < rms((mean - fields[300:, 40:]) / std) < 1.1
        return rms(mean - fields[300:, 40:])

    fields, drift = weather + rng.normal(-6, 2, (400, 1)) * height, np.c_[np.ones(70), height]
    system = np.block([[kernel[:40, :40], drift[:40]], [drift[:40].T, np.zeros((2, 2))]])
    weights = np.linalg.solve(system, np.r_[kernel[:40, 40:], drift[40:].T])[:40]
    ideal = rms(fields[300:, :40] @ weights - fields[300:, 40:])  # it knows the true kernel
    assert error(fields, covariates=height[:40, None]) < 1.02 * ideal
    assert error(weather, covariates=height[:40]) < 1.02 * error(weather)


def test_a_search_keeps_the_covariates():
    search = CovNetCV({"architecture": ["multiscale"]}, cv=2)
    search.fit(draw(rough(STATIONS), 20), locations=STATIONS, covariates={"z": STATIONS[:, 0] ** 2})
    with pytest.raises(ValueError, match="covariate 'z'"):
        search.condition([], NEW[:0]).predict(NEW)


def test_a_map_is_made_in_blocks_and_one_that_cannot_fit_is_refused(monkeypatch):
    model, peaks = fitted("local"), []
    given = model.condition([1.0, 2.0], NEW[:2])
    for size in (4096, 12_288):
        at = np.random.default_rng(0).random((size, 2))
        tracemalloc.start()
        mean = given.predict(at)[0]
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 300 * 8192
    assert_allclose(mean[-5:], given.predict(at[-5:])[0])
    monkeypatch.setattr("covnet.domain.memory_limit", lambda: 10**5)
    for ask in (given.predict, lambda at: given.sample(1, at), lambda at: given.average(at=at)):
        with pytest.raises(MemoryError, match="would take"):
            ask(at)


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda m, g: m.condition([1, 2], NEW[:2], error_variance=-1), "not negative"),
        (lambda m, g: m.condition([1, 2], NEW[:2], error_variance=[1, np.nan]), "finite"),
        (lambda m, g: m.condition([1, 2], NEW[:2], error_variance=[1, 2, 3]), "each of the 2"),
        (lambda m, g: m.condition([1, np.inf], NEW[:2]), "infinities"),
        (lambda m, g: g.average(np.zeros(100)), "none of the places"),
        (lambda m, g: g.average(np.arange(100) - 3), "at least 0"),
        (lambda m, g: g.average(np.ones(7)), "shape"),
        (lambda m, g: g.design(31, NEW), "from 1 to 30"),
        (lambda m, g: g.sample(0), "at least 1"),
        (lambda m, g: g.predict(NEW, np.ones(30)), "without covariates"),
    ],
)
def test_bad_input_is_named(ask, cause):
    with pytest.raises(ValueError, match=cause):
        ask(fitted("white"), fitted("white").condition([1.0], NEW[:1]))
