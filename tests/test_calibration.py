"""Numbers that must hold on awkward series: drift, memory, heavy tails, cleaning and bad fields."""

import warnings
from unittest.mock import patch

import dask.array as da
import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter
from sklearn.model_selection import KFold

from covnet import CovNet, CovNetCV, Fields, bootstrap, load
from covnet._app.report import report_html
from covnet._fit.paper_solver import fit_paper
from covnet.domain import grid_domain
from covnet.fmri import load_bold

GRID = grid_domain((14, 14))
PATTERNS = gaussian_filter(np.random.default_rng(0).normal(size=(8, 14, 14)), (0, 2, 2)).reshape(
    8, -1
)
PATTERNS /= PATTERNS.std(axis=1, keepdims=True)


def remember(shocks, rho):
    return lfilter([(1 - rho**2) ** 0.5], [1, -rho], shocks, axis=0)


def clean(X, n_confounds, rng):
    design = np.c_[np.vander(np.linspace(-1, 1, len(X)), 2), rng.normal(size=(len(X), n_confounds))]
    basis = np.linalg.qr(design).Q
    return Fields(X - basis @ (basis.T @ X), GRID, removed=(basis,))


def fit(X, architecture="multiscale", **options):
    with warnings.catch_warnings(action="ignore"):
        return CovNet(architecture, **options).fit(X)


def assert_within_total(model):
    assert model.eigenvalues_.sum() + model.noise_variance_ <= model.total_variance_


COURSES = {
    "trend": lambda t, rng: t,
    "late rise": lambda t, rng: t**6,
    "one cycle": lambda t, rng: np.sin(2 * np.pi * t),
    "many cycles": lambda t, rng: np.sin(2 * np.pi * np.arange(len(t)) / 12),
    "shift": lambda t, rng: 1.0 * (t > rng.uniform(0.2, 0.8)),
    "late shift": lambda t, rng: 1.0 * (t > 0.84),
    "random walk": lambda t, rng: rng.normal(size=len(t)).cumsum(),
    "heavy tails": lambda t, rng: rng.standard_t(3, len(t)),
}


@pytest.mark.parametrize("course", COURSES)
@pytest.mark.parametrize(("n_fields", "memory"), [(20, 0), (60, 0.8), (150, 0), (800, 0.5)])
def test_a_dominant_mode_keeps_its_share(course, n_fields, memory):
    rng = np.random.default_rng([n_fields, len(course)])
    signal = COURSES[course](np.linspace(0, 1, n_fields), rng)
    rest = 0.3 * rng.normal(size=(n_fields, 7)) @ PATTERNS[1:] + rng.normal(size=(n_fields, 196))
    X = 2 * np.outer(signal / signal.std(), PATTERNS[0]) + remember(rest, memory)
    model, squares = fit(Fields(X, GRID)), np.linalg.svd(X - X.mean(axis=0), compute_uv=False) ** 2
    assert_within_total(model)
    assert_allclose(model.total_variance_, X.var(axis=0).mean(), rtol=1e-10)
    assert_allclose(model.explained_variance_ratio_[0], squares[0] / squares.sum(), rtol=0.15)


@pytest.mark.parametrize("n_runs", [2, 3, 5])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"calibrate": False},
        {"fit_noise": False},
        {"architecture": "deepshared", "max_iter": 20},
        {"architecture": "shallow", "solver": "paper", "max_iter": 10, "calibrate": False},
    ],
)
def test_joined_raw_runs_hold_no_more_than_their_variance(n_runs, options):
    rng = np.random.default_rng(n_runs)
    X = np.repeat(5 * PATTERNS[:n_runs], 30, axis=0) + rng.normal(size=(30 * n_runs, 196))
    model = fit(Fields(X, GRID), **options)
    assert_within_total(model)
    if not options:
        assert model.explained_variance_ratio_.sum() > 0.95 * (1 - 1 / model.total_variance_)


@pytest.mark.parametrize("told", [True, False])
@pytest.mark.parametrize(("n_fields", "n_confounds"), [(30, 0), (30, 12), (180, 36), (180, 140)])
def test_cleaned_noise_is_noise(n_fields, n_confounds, told):
    rng = np.random.default_rng(n_confounds)
    fields = clean(rng.normal(size=(n_fields, 196)), n_confounds, rng)
    model = fit(fields if told else fields.values.reshape(-1, 14, 14))
    assert (model.n_regressors_, model.degrees_of_freedom_) == (
        n_confounds + 2,
        n_fields - n_confounds - 2,
    )
    assert abs(model.selection_["held_out_score"]) < 0.03
    assert_allclose(model.noise_variance_, fields.values.var(), rtol=0.03)
    assert_within_total(model)


@pytest.mark.parametrize("n_confounds", [0, 36, 120])
def test_the_held_out_score_is_that_on_another_run(n_confounds):
    rng, scores = np.random.default_rng(n_confounds), []
    for _ in range(6):
        signals = 0.2 * rng.normal(size=(2, 240, 8)) @ PATTERNS + rng.normal(size=(2, 240, 196))
        first, second = (clean(remember(X, 0.3), n_confounds, rng) for X in signals)
        model = fit(first)
        scores.append([model.selection_["held_out_score"], model.score(second)])
    assert_allclose(*np.mean(scores, axis=0), rtol=0.1)


def test_cleaned_runs_keep_their_covariance_in_memory_and_on_dask():
    rng = np.random.default_rng(0)
    runs = [clean(rng.normal(size=(40, 8)) @ PATTERNS, 9, rng) for _ in range(3)]
    X, removed = np.vstack([run.values for run in runs]), tuple(run.removed[0] for run in runs)
    for values in (X, da.from_array(X, (40, -1))):
        model = fit(
            Fields(values, GRID, removed=removed), n_basis=8, calibrate=False, fit_noise=False
        )
        assert model.degrees_of_freedom_ == 120 - 33
        assert_allclose(model.eigenvalues_, model.transform(X).var(axis=0), rtol=1e-8)


def test_a_search_does_not_score_the_regression():
    rng = np.random.default_rng(0)
    search = CovNetCV({"architecture": ["multiscale"]}).fit(
        clean(rng.normal(size=(90, 196)), 50, rng)
    )
    assert abs(search.best_score_) < 0.03 and search.degrees_of_freedom_ == 38


def test_without_decorrelation_the_solver_sees_the_fields_themselves(tmp_path):
    rng = np.random.default_rng(0)
    fields = clean(rng.normal(size=(40, 196)), 20, rng)
    options = {"solver": "paper", "max_iter": 2, "calibrate": False, "fit_noise": False}
    for decorrelate, n_rows in (True, 18), (False, 40):
        with patch("covnet._fit.training.fit_paper", wraps=fit_paper) as solver:
            model = fit(fields, "shallow", decorrelate=decorrelate, **options)
        assert len(seen := solver.call_args.args[0]) == n_rows
    assert_allclose(seen, fields.values)
    model.save(tmp_path / "model.npz")
    loaded = load(tmp_path / "model.npz")
    assert (loaded.decorrelate, loaded.degrees_of_freedom_) == (False, 39)


def test_a_search_without_decorrelation_folds_the_fields_themselves():
    rng = np.random.default_rng(0)
    fields = clean(rng.normal(size=(40, 196)), 20, rng)
    grid = {"architecture": ["multiscale"], "residual": ["white"], "decorrelate": [False]}
    found, given = (CovNetCV(grid, cv).fit(fields).best_score_ for cv in (2, KFold(2)))
    assert_allclose(found, given)
    with pytest.raises(ValueError, match="differ in decorrelate"):
        CovNetCV({"decorrelate": [True, False]}).fit(fields)


def test_intervals_count_the_degrees_of_freedom():
    rng = np.random.default_rng(0)
    fields = clean(rng.normal(size=(400, 1)) * PATTERNS[0] + rng.normal(size=(400, 196)), 298, rng)
    result = bootstrap(fit(fields), fields, n_components=1)
    assert_allclose(np.log(result.upper / result.lower), 2 * 1.96 * (2 / 100) ** 0.5, rtol=0.25)


def scans(seed=0):
    return 1000 + 10 * np.random.default_rng(seed).normal(size=(6, 6, 6, 80))


def test_bad_scans_are_named_in_a_warning_and_the_report(tmp_path):
    X = scans()
    X[..., [11, 47]] *= 1.3
    with pytest.warns(UserWarning, match=r"2 of 80 fields \(11, 47\).*sample_mask") as caught:
        CovNet().fit(load_bold(nib.Nifti1Image(X, np.eye(4)), np.ones((6, 6, 6)))).save(
            tmp_path / "m"
        )
    assert caught[0].filename == __file__
    assert "2 of 80 fields (11, 47)" in report_html(load(tmp_path / "m"), n=1)


def test_fields_keep_their_numbers_when_others_are_dropped():
    X = np.random.default_rng(0).normal(size=(50, 30))
    X[3], X[20] = np.nan, 40
    with pytest.warns(UserWarning, match=r"1 of 49 fields \(20\)"):
        CovNet().fit(X)


def test_censored_volumes_are_dropped_and_counted():
    X = scans()
    X[..., [5, 6, 30]] = 0
    image, rest = (nib.Nifti1Image(x, np.eye(4)) for x in (X, np.delete(X, [5, 6, 30], axis=3)))
    model = fit(image)
    assert model.dropped_ == {"constant fields": 3}
    assert_allclose(model.noise_variance_, fit(rest).noise_variance_, rtol=1e-10)
    halves = [(np.arange(40), np.arange(40, 80))]
    search = CovNetCV({"architecture": ["multiscale"]}, cv=halves).fit(image)
    assert_allclose(
        search.best_score_, fit(rest.slicer[..., :37]).score(rest.slicer[..., 37:]), atol=1e-6
    )


def test_a_score_far_below_zero_is_reported():
    X = np.outer(np.random.default_rng(0).normal(size=40), PATTERNS[0])
    X[:1] = 30 * PATTERNS[0]
    with pytest.warns(UserWarning) as caught:
        model = CovNet("multiscale").fit(X)
    assert model.selection_["held_out_score"] < -0.1
    assert any("worse than that of a covariance of zero" in str(item.message) for item in caught)


@pytest.mark.parametrize(
    "method",
    ["covariance", "correlation", "variance", "residual_variance", "mean", "eigenfunctions"],
)
def test_a_query_far_outside_warns(method):
    model = fit(np.random.default_rng(0).normal(size=(20, 6, 6)).cumsum(axis=1))
    with warnings.catch_warnings(action="error"):
        getattr(model, method)([[0, 0], [1, 1]])
    with pytest.warns(UserWarning, match="1 of 2 locations lie outside") as caught:
        getattr(model, method)([[0.5, 0.5], [0.5, 9]])
    assert caught[0].filename == __file__


@pytest.mark.parametrize("reach", [2, 0.1], ids=["one mode", "many modes"])
def test_the_error_of_the_held_out_score_is_its_scatter_between_samples(reach):
    rng, line = np.random.default_rng(0), np.linspace(0, 1, 20)
    covariance = np.exp(-abs(line[:, None] - line) / reach)
    samples = rng.multivariate_normal(np.zeros(20), covariance, (16, 150))
    found = [CovNet("multiscale", residual="white").fit(X).selection_ for X in samples]
    stated = np.sqrt(np.mean([own["held_out_error"] ** 2 for own in found]))
    assert 0.5 < stated / np.std([own["held_out_score"] for own in found], ddof=1) < 2
