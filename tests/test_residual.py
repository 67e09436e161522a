"""The local residual through the estimator: dense formulas, kinds of domain, new places, gaps."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

from covnet import CovNet
from covnet._gauss import factors
from covnet.domain import grid_domain
from covnet.kernels import brownian_sheet
from covnet.simulation import simulate

GRID = grid_domain((14, 14)).locations


def draw(covariance, n_fields, seed=0):
    root = np.linalg.cholesky(covariance + 1e-10 * np.eye(len(covariance)))
    return np.random.default_rng(seed).normal(size=(n_fields, len(root))) @ root.T


def patchy(points, reach):
    """One large pattern, structure of a short range, and a little noise."""
    wave = np.cos(np.pi * points[:, 0])
    return (
        np.outer(wave, wave)
        + np.exp(-((cdist(points, points) / reach) ** 2))
        + 0.02 * np.eye(len(points))
    )


def best_error(truth, seen):
    """The RMSE of kriging with the true covariance."""
    cross = truth[seen][:, ~seen]
    known = cross * np.linalg.solve(truth[seen][:, seen], cross)
    return np.sqrt(np.mean(truth.diagonal()[~seen] - known.sum(axis=0)))


def rmse(errors):
    return np.sqrt(np.mean(np.square(errors)))


def distance(estimate, truth):
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


FIELDS = draw(patchy(GRID, 0.15), 70)
X, NEW = FIELDS[:60].reshape(60, 14, 14), FIELDS[60:]
SEEN = np.random.default_rng(1).permutation(196) < 98


@pytest.mark.parametrize(("neighbours", "tolerance"), [(None, 1e-6), (196, 1e-6), (30, 0.02)])
def test_each_operation_equals_its_dense_formula(monkeypatch, neighbours, tolerance):
    model = CovNet("multiscale").fit(X)
    if neighbours:  # the sparse factor, which only large domains get by themselves
        for name, value in [("EXACT", 0), ("_FEW", 0), ("NEIGHBOURS", neighbours)]:
            monkeypatch.setattr(factors, name, value)
    dense, centred = model.covariance(GRID, residual=True), NEW - model.mean_
    inner, gappy = dense[SEEN][:, SEEN], np.where(SEEN, NEW, np.nan)
    gain = np.linalg.solve(inner, dense[SEEN][:, ~SEEN])
    mean, std = model.krige(NEW[:, SEEN], GRID[SEEN], GRID[~SEEN])
    expected = centred.copy()
    expected[:, ~SEEN] = shift = centred[:, SEEN] @ gain
    pairs = {
        "krige": (mean - model.mean_[~SEEN], shift),
        "impute": ((model.impute(gappy) - model.mean_)[:, ~SEEN], shift),
        "transform": (model.transform(gappy), expected @ model.components_.T / 196),
        "likelihood": (
            model.score_samples(gappy),
            multivariate_normal(cov=inner).logpdf(centred[:, SEEN]),
        ),
        "apply": (model.apply(centred), centred @ dense),
        "solve": (model.solve(centred), np.linalg.solve(dense, centred.T).T),
    }
    assert model.residual_ == "local"
    errors = {name: distance(*pair) for name, pair in pairs.items()}
    errors["solve"] /= 5  # an inverse magnifies the finest detail
    assert max(errors.values()) < tolerance, errors
    left = np.diag(dense[~SEEN][:, ~SEEN] - dense[~SEEN][:, SEEN] @ gain)
    assert distance(std[0], np.sqrt(left)) < (0.03 if neighbours else tolerance)  # from draws
    assert distance(np.cov(model.sample(8000, random_state=0, noise=True).T), dense) < 0.06


def test_the_choice_of_residual_leaves_the_global_part():
    local, white = CovNet().fit(X), CovNet(residual="white").fit(X)
    assert (local.residual_, white.residual_) == ("local", "white")
    assert_allclose(local.covariance(GRID), white.covariance(GRID), rtol=1e-12)
    assert local.score_samples(NEW).mean() > white.score_samples(NEW).mean()
    noisy = np.random.default_rng(0).normal(size=X.shape) + X.mean(axis=(1, 2), keepdims=True)
    assert CovNet("multiscale").fit(noisy).residual_ == "white"
    for asked, expected in [("auto", "white"), ("local", "local")]:
        assert CovNet("shallow", 6, max_iter=10, residual=asked).fit(X).residual_ == expected


def test_dask_gives_the_same_residual():
    lazy, eager = (CovNet("multiscale").fit(x) for x in (da.from_array(X, (20, 14, 14)), X))
    assert distance(*(m.covariance(GRID, residual=True) for m in (lazy, eager))) < 0.01


def test_the_sphere_has_no_seam_and_sound_poles():
    lat, lon = np.linspace(-90, 90, 13), np.arange(0.0, 360, 15)
    up, around = np.radians(np.meshgrid(lat, lon, indexing="ij")).reshape(2, -1)
    points = np.column_stack([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])
    truth = patchy(points, 0.45)
    fields = draw(truth, 160).reshape(160, 13, 24)
    data = xr.DataArray(fields, {"lat": lat, "lon": lon}, ("time", "lat", "lon"))
    model = CovNet("multiscale").fit(data[:60])
    assert model.residual_ == "local"
    across = model.correlation([[0, 345], [0, 165]], [[0, 0], [0, 180]], paired=True, residual=True)
    assert_allclose(across, truth[6 * 24, 7 * 24 - 1] / truth[6 * 24, 6 * 24], rtol=0.15)
    # The pole's 24 cells share one error, which 60 fields cannot bring as near the least possible.
    for hidden, slack in [(around == 0, 1.2), (up > 1.5, 2.2)]:
        values, at = fields[60:].reshape(100, -1), model.locations_
        mean, std = model.krige(values[:, ~hidden], at[~hidden], at[hidden])
        assert rmse(mean - values[:, hidden]) < slack * best_error(truth, ~hidden)
        assert 0.7 < rmse((mean - values[:, hidden]) / std) < 1.3


def stations():
    rng = np.random.default_rng(0)
    points = np.vstack([rng.uniform(size=(15, 2)), rng.uniform(0.35, 0.65, (20, 2))])
    return points, 15, np.exp(-cdist(points, points) / 0.7)


def between_the_rows():
    points = np.vstack([GRID, np.random.default_rng(0).uniform(0.1, 0.9, (40, 2))])
    return points, 196, brownian_sheet(points[:, None], points)


@pytest.mark.parametrize("case", [stations, between_the_rows])
def test_new_places_are_predicted_nearly_as_with_the_true_kernel(case):
    points, count, truth = case()
    train, test = np.split(draw(truth, 500), [300])
    model = CovNet("multiscale").fit(train[:, :count], locations=points[:count])
    mean, std = model.krige(test[:, :count], points[:count], points[count:])
    assert rmse(mean - test[:, count:]) < 1.1 * best_error(truth, np.arange(len(points)) < count)
    assert 0.9 < np.mean(abs(mean - test[:, count:]) < 1.96 * std) < 0.99


def test_a_cell_of_the_mask_that_no_field_saw_is_filled():
    gappy = X.copy()
    gappy[:, 7, 7] = np.nan
    model = CovNet("multiscale").fit(gappy, mask=np.ones((14, 14), bool))
    filled, std = model.impute(gappy, return_std=True)
    errors = (filled - X)[:, 7, 7]
    assert rmse(errors) < 1.3 * best_error(patchy(GRID, 0.15), np.arange(196) != 7 * 14 + 7)
    assert 0.5 < rmse(errors / std[:, 7, 7]) < 1.2


def test_a_blank_step_draws_on_its_neighbours_in_time():
    series = simulate(brownian_sheet, grid_domain((6, 6)).locations, 120).reshape(120, 6, 6)
    for step in range(1, 120):
        series[step] = 0.95 * series[step - 1] + np.sqrt(1 - 0.95**2) * series[step]
    model, gappy, blank = CovNet("multiscale").fit(series), series.copy(), np.arange(5, 115, 10)
    gappy[blank] = np.nan
    halfway = (series[blank - 1] + series[blank + 1]) / 2
    assert rmse((model.impute(gappy) - series)[blank]) < 1.1 * rmse(halfway - series[blank])


def test_filled_values_stay_within_a_valid_range():
    model, gappy = CovNet("multiscale").fit(X.clip(0)), np.where(SEEN, NEW.clip(0), np.nan)
    assert model.impute(gappy).min() == 0  # data that are never negative are filled so
    free = model.set_params(link="identity").impute(gappy)
    assert free.min() < 0
    assert_allclose(model.impute(gappy, valid_range=(0, None)), free.clip(0), rtol=1e-9)
