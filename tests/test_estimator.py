"""The estimator's contract: options, scikit-learn, awkward data and bad input."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV

from covnet import CovNet, bootstrap
from covnet.domain import grid_domain
from covnet.kernels import brownian_sheet, matern
from covnet.simulation import simulate

GRID = grid_domain((8, 8)).locations
X = simulate(brownian_sheet, GRID, 60).reshape(60, 8, 8)
EMPIRICAL = np.cov(X.reshape(60, -1).T, bias=True)


def distance(estimate, truth):
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


@pytest.fixture(scope="module")
def model():
    return CovNet().fit(X)


@pytest.mark.parametrize(
    "options",
    [
        {"architecture": "multiscale"},
        {"architecture": "shallow", "n_basis": 20},
        {"architecture": "deep", "n_basis": 8, "width": [6, 4]},
        {"architecture": "deepshared", "depth": 3},
        {"architecture": "deepshared", "activation": "relu"},
        {"architecture": "deepshared", "activation": "tanh", "fit_mean": "joint", "n_basis": 16},
    ],
)
def test_plain_estimator_is_close_to_the_empirical_covariance(options):
    fitted = CovNet(calibrate=False, fit_noise=False, max_iter=100, **options).fit(X)
    covariance = fitted.covariance(GRID)
    assert distance(covariance, EMPIRICAL) < 0.1
    assert fitted.noise_variance_ == 0
    assert_allclose(fitted.score(X), 1 - distance(covariance, EMPIRICAL) ** 2, rtol=1e-3)
    dense = np.linalg.eigvalsh(covariance / 64)[::-1]
    assert_allclose(fitted.eigenvalues_[:3], dense[:3], rtol=1e-6)


@pytest.mark.parametrize("calibrate", [False, True])
def test_paper_solver(calibrate):
    fitted = CovNet(solver="paper", n_basis=8, max_iter=300, calibrate=calibrate).fit(X)
    assert (fitted.architecture_, fitted.n_iter_) == ("deepshared", 300)
    assert distance(fitted.covariance(GRID), EMPIRICAL) < 0.3


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("solver", ["profile", "paper"])
def test_joint_mean_has_the_right_sign(solver, sign):
    def mean(u):
        return sign * (1 + u[:, 0])

    options = {"n_basis": 10, "max_iter": 300, "calibrate": False}
    fitted = CovNet(solver=solver, fit_mean="joint", **options).fit(X + mean(GRID).reshape(8, 8))
    between = np.random.default_rng(0).uniform(0.1, 0.9, (50, 2))
    assert distance(fitted.mean(between), mean(between)) < 0.15
    assert_allclose(fitted.mean(GRID), fitted.mean_, rtol=1e-8)


def test_threshold_caps_the_eigenvalues_of_lambda():
    plain = CovNet("shallow", n_basis=6, max_iter=20).fit(X)
    values, vectors = np.linalg.eigh(plain.operator_.coefficients.numpy())
    capped = clone(plain).set_params(threshold=values[-3]).fit(X)
    expected = vectors * np.minimum(values, values[-3]) @ vectors.T
    assert distance(capped.operator_.coefficients.numpy(), expected) < 1e-6


@pytest.mark.parametrize("architecture", ["multiscale", "deepshared"])
def test_noise_is_separated(architecture):
    grid = grid_domain((15, 15)).locations
    noisy = simulate(matern(2.5), grid, 150, noise=0.7)
    fitted = CovNet(architecture).fit(noisy, locations=grid)
    clean = simulate(matern(2.5), grid, 150)
    assert_allclose(fitted.noise_variance_, 0.49, rtol=0.05)
    assert_allclose(fitted.variance(grid).mean(), clean.var(axis=0).mean(), rtol=0.05)


def test_calibration_does_no_harm_with_few_or_many_fields():
    grid = grid_domain((6, 6)).locations
    truth = brownian_sheet(grid[:, None], grid)
    for n_fields, repeats in [(4, 30), (1000, 3)]:
        errors = np.zeros(2)
        for seed in range(repeats):
            fields = simulate(brownian_sheet, grid, n_fields, random_state=seed)
            for calibrate in (0, 1):
                fitted = CovNet("multiscale", calibrate=calibrate).fit(fields, locations=grid)
                errors[calibrate] += distance(fitted.covariance(grid), truth)
        assert errors[1] < 1.05 * errors[0]


def test_auto_compares_a_network_on_smooth_noisy_fields():
    rng = np.random.default_rng(0)
    fields = rng.normal(size=(100, 1, 1)) + 3 * rng.normal(size=(100, 14, 14))
    selection = CovNet().fit(fields).selection_
    assert set(selection["candidates"]) == {"multiscale", "deepshared"}
    assert selection["held_out_score"] == selection["candidates"][selection["architecture"]]


def test_detrending_does_not_leak_into_the_eigenvalues():
    noise = np.random.default_rng(0).normal(size=(60, 4000))
    trends = np.linalg.qr(np.vander(np.linspace(-1, 1, 60), 4)).Q
    fitted = CovNet("multiscale", n_basis=50).fit(noise - trends @ trends.T @ noise)
    assert fitted.explained_variance_ratio_.sum() < 0.01


AWKWARD = {
    "three fields": X[:3],
    "two fields equal": X[[0, 0, 1]],
    "rank one": X[:, :1, -1:] * np.ones((8, 8)),
    "one outlier among zeros": X * (np.arange(60) == 7)[:, None, None],
    "white noise": np.random.default_rng(0).normal(size=(30, 6, 6)),
    "two locations": X[:, -1, -2:],
    "a flat axis": X[:, -1:, :],
    "four dimensions": X.reshape(60, 2, 2, 4, 4),
    "six dimensions": X.reshape(60, 2, 2, 2, 2, 2, 2),
    "far from zero in float32": (1e3 + X).astype("float32"),
    "tiny in float32": (1e-25 * X).astype("float32"),
    "huge in float32": (1e25 * X).astype("float32"),
    "more fields than the folds keep": np.tile(X[:, :3, :3], (15, 1, 1)),
}


@pytest.mark.filterwarnings(
    "error", "ignore:1 of 60 fields .7. are outliers", "ignore:The held-out score"
)
@pytest.mark.parametrize("architecture", ["auto", "shallow"])
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_data(name, architecture):
    fields = AWKWARD[name]
    fitted = CovNet(architecture, max_iter=10).fit(fields)
    assert_allclose(fitted.total_variance_, fields.var(axis=0, dtype=float).mean(), rtol=1e-4)
    assert (fitted.eigenvalues_ > 0).all() and fitted.explained_variance_ratio_.sum() <= 1
    products = fitted.components_ * fitted.weights_ @ fitted.components_.T
    assert_allclose(products, np.eye(len(products)), atol=1e-5)
    at = fitted.locations_[:2].mean(axis=0)
    mean, std = fitted.krige(fields[0].ravel()[:2], fitted.locations_[:2], at)
    assert np.isfinite([mean, std, fitted.score_samples(fields)[:1]]).all()


def test_repeated_locations_share_their_eigenfunctions():
    twice = np.vstack([GRID, GRID[:20]])
    fitted = CovNet("multiscale").fit(
        simulate(brownian_sheet, twice, 60, noise=0.1), locations=twice
    )
    assert_allclose(fitted.eigenfunctions(twice).T, fitted.components_, atol=1e-8)


def test_eigensystem_over_a_box_matches_a_fine_grid(model):
    fine = grid_domain((30, 30)).locations
    dense = np.linalg.eigvalsh(model.covariance(fine) / 900)[::-1]
    eigenvalues, eigenfunctions = model.eigensystem(n_points=4096)
    assert_allclose(eigenvalues[:3], dense[:3], rtol=0.02)
    assert_allclose(np.square(eigenfunctions(fine)[:, :3]).mean(axis=0), 1, rtol=0.02)


def test_transform_round_trip_and_conditional_scores(model):
    scores = model.transform(X)
    assert distance(model.unmask(model.inverse_transform(scores)), X) < 0.15
    gappy = X.copy()
    gappy[:, 2:5, 3:6] = np.nan
    assert_allclose(model.transform(gappy), model.transform(model.impute(gappy)), atol=1e-12)


def test_fit_with_gaps():
    gappy = np.where(np.random.default_rng(0).uniform(size=X.shape) < 0.2, np.nan, X)
    before = gappy.copy()
    fitted = CovNet().fit(gappy)
    assert fitted.missing_share_ == np.isnan(gappy).mean()
    assert distance(fitted.covariance(GRID), EMPIRICAL) < 0.1
    filled, std = fitted.impute(gappy, return_std=True)
    assert_array_equal(gappy, before)
    assert_array_equal(filled[std == 0], X[~np.isnan(gappy)])
    assert 0.88 < (np.abs(filled - X) < 1.96 * std)[std > 0].mean() < 0.99


def test_a_location_that_is_seldom_seen_keeps_its_variance_and_draws_a_warning():
    at, totals, seen = [0.7, 0.5], [], []
    for seed in range(8):
        gappy = simulate(brownian_sheet, grid_domain((5, 5)).locations, 200, random_state=seed)
        gappy = gappy.reshape(200, 5, 5)
        gappy[30:, 3, 2] = np.nan
        with pytest.warns(UserWarning, match="as few as 30") as caught:
            fitted = CovNet("multiscale").fit(gappy)
        assert caught[0].filename == __file__
        totals.append(fitted.variance(at) + fitted.residual_variance(at))
        seen.append(gappy[:30, 3, 2].var())
        assert totals[-1] >= 0.999 * seen[-1]
    # By chance these values vary a quarter less than the truth, so they are the reference.
    assert np.mean(seen) <= np.mean(totals) <= 1.2 * np.mean(seen)


def test_labels_are_read_by_name():
    coords = {"time": np.arange(60), "lat": np.arange(8.0), "lon": np.arange(100.0, 108)}
    data = xr.DataArray(X, coords)
    fitted = CovNet("multiscale").fit(data)
    table = pd.DataFrame({"Longitude": [103.5], "lat": [2.0]})
    assert_array_equal(fitted.variance(table), fitted.variance([2, 103.5]))
    scores = fitted.transform(data).sel(mode=[2, 3])
    expected = fitted.mean_ + scores.to_numpy() @ fitted.components_[1:3]
    for labelled in (scores, pd.DataFrame(scores.to_numpy(), columns=["mode_2", "mode_3"])):
        assert_allclose(fitted.inverse_transform(labelled), expected, rtol=1e-12)


def test_bootstrap_with_few_fields(model):
    result = bootstrap(CovNet().fit(X[:8]), X[:8])
    assert (result.lower < result.eigenvalues).all() and (result.upper < 1e3 * result.lower)[0]
    with pytest.raises(ValueError, match="Pass the 60"):
        bootstrap(model, X[:8])


def test_likelihood_finds_an_outlying_field(model):
    fields = X.copy()
    fields[17] = fields[17, ::-1]
    assert model.score_samples(fields).argmin() == 17


def test_kriging_warns_outside_the_domain(model):
    with pytest.warns(UserWarning, match="1 of 2 locations in `at` lie outside") as caught:
        model.krige([0.3], GRID[:1], [[0.5, 0.5], [3, 0.5]])
    assert caught[0].filename == __file__


def test_grid_search_and_pickle():
    search = GridSearchCV(CovNet("multiscale"), {"n_basis": [1, 8]}, cv=2).fit(X)
    assert search.best_params_ == {"n_basis": 8}
    assert_array_equal(pickle.loads(pickle.dumps(search)).transform(X), search.transform(X))


def test_seeds_and_global_state():
    before = torch.get_rng_state(), pickle.dumps(np.random.get_state())  # noqa: NPY002
    threads = torch.get_num_threads()
    first, second, other = (
        CovNet("deepshared", max_iter=10, random_state=seed).fit(X) for seed in (1, 1, 2)
    )
    assert_array_equal(first.components_, second.components_)
    assert first.eigenvalues_[0] != other.eigenvalues_[0]
    assert torch.equal(torch.get_rng_state(), before[0]) and torch.get_num_threads() == threads
    assert pickle.dumps(np.random.get_state()) == before[1]  # noqa: NPY002
    assert torch.get_default_dtype() == torch.float32


@pytest.mark.parametrize(
    "options", [{}, {"architecture": "deep", "fit_mean": "joint"}, {"solver": "paper"}]
)
def test_no_tensor_falls_back_on_the_default_device(options, monkeypatch):
    def step(optimiser, own=torch.optim.Adam.step):  # torch 2.4 puts its own counter there
        with torch.device("cpu"):
            own(optimiser)

    monkeypatch.setattr(torch.optim.Adam, "step", step)
    # Meta tensors hold no data, so one that missed `device` would break the fit.
    estimator = CovNet(n_basis=4, max_iter=4, threshold=1e-3, device="cpu", **options)
    expected = clone(estimator).fit(X).covariance(GRID + 0.01)
    with torch.device("meta"), torch.no_grad():
        assert_array_equal(estimator.fit(X).covariance(GRID + 0.01), expected)


def test_the_number_of_threads_does_not_change_a_fit(monkeypatch):
    rng = np.random.default_rng(0)
    fields = gaussian_filter(rng.normal(size=(25, 200, 190)), (0, 3, 3))
    fields += 0.1 * rng.normal(size=fields.shape)
    fits = []
    for n_threads in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda n=n_threads: n)
        fits.append(CovNet(residual="local").fit(fields))
    assert fits[0].selection_["smoothing"] > 0
    assert_array_equal(fits[0].components_, fits[1].components_)
    assert_array_equal(fits[0].operator_.local.patterns, fits[1].operator_.local.patterns)
    assert_array_equal(fits[0].operator_.residual_values, fits[1].operator_.residual_values)


def test_a_fit_through_gaps_does_not_depend_on_the_signs_of_eigenvectors(monkeypatch):
    gappy = np.where(np.random.default_rng(0).uniform(size=X.shape) < 0.1, np.nan, X)
    estimator, eigh = CovNet("multiscale", residual="white"), np.linalg.eigh
    expected = clone(estimator).fit(gappy).eigenvalues_
    monkeypatch.setattr(np.linalg, "eigh", lambda a: (eigh(a)[0], -eigh(a)[1]))
    assert_allclose(estimator.fit(gappy).eigenvalues_, expected, rtol=1e-8)


@pytest.mark.parametrize("architecture", ["multiscale", "shallow"])
def test_progress_bar(architecture, capsys):
    for verbose in (True, False):
        CovNet(architecture, max_iter=3, verbose=verbose).fit(X)
        assert ("CovNet" in capsys.readouterr().err) == verbose


@pytest.mark.parametrize(
    "options",
    [
        {"architecture": "wide"},
        {"n_basis": 0},
        {"depth": 1.5},
        {"width": [3]},
        {"activation": "step"},
        {"solver": "lbfgs"},
        {"fit_mean": True},
        {"threshold": -1},
        {"max_iter": 0},
        {"random_state": -1},
        {"device": "abacus"},
        {"solver": "paper", "architecture": "multiscale"},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        CovNet(**options).fit(X)


def test_bad_calls(model):
    with pytest.raises(NotFittedError):
        CovNet().covariance(GRID)
    for call, message in [
        (lambda: model.covariance(np.zeros((4, 3))), r"shape \(m, 2\)"),
        (lambda: model.variance([[np.nan, 0]]), "NaN"),
        (lambda: model.covariance(GRID, GRID[:3], paired=True), "as many"),
        (lambda: model.krige([1, 2], GRID[:3], GRID), "3 locations"),
        (lambda: model.sample(2, values=[1.0]), "locations"),
        (lambda: model.solve(np.ones(5)), "64"),
        (lambda: model.inverse_transform(np.ones((2, 500))), "scores"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(MemoryError, match="paired=True"):
        model.covariance(np.zeros((2_000_000, 2)))


def test_import_loads_nothing_heavy():
    code = "import covnet, sys; assert not {'torch', 'numpy', 'sklearn'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
