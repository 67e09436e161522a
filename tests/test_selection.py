"""CovNetCV against scikit-learn's own search, with other inputs, in parallel and on bad input."""

import os
import pickle

import dask.array as da
import nibabel as nib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import FitFailedWarning, NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from covnet import CovNet, CovNetCV, Fields, load
from covnet._base.tasks import run_tasks
from covnet.domain import grid_domain

GRID = {"architecture": ["shallow"], "n_basis": [1, 4], "max_iter": [3], "calibrate": [False]}
X = np.random.default_rng(0).standard_normal((40, 4, 5)).cumsum(1).cumsum(2)


@pytest.fixture(scope="module")
def search():
    return CovNetCV(GRID, cv=2).fit(X)


def scores(search):
    return search.cv_results_["mean_test_score"]


def test_results_equal_those_of_grid_search():
    groups = np.arange(40) % 4
    ours = CovNetCV(GRID, GroupKFold(2)).fit(X, groups=groups)
    theirs = GridSearchCV(CovNet(), GRID, cv=GroupKFold(2)).fit(X, groups=groups)
    assert ours.cv_results_.keys() == theirs.cv_results_.keys()
    for key, column in theirs.cv_results_.items():
        if key.endswith("test_score"):
            assert_allclose(ours.cv_results_[key], column, rtol=1e-5)
    assert ours.best_params_ == theirs.best_params_


def test_groups_and_indices_count_the_all_missing_fields():
    gappy, groups, rows = np.insert(X, 3, np.nan, axis=0), np.arange(41) // 21, np.arange(41)
    expected = CovNetCV(GRID, 2).fit(X)
    for cv in (2, GroupKFold(2), [(rows[21:], rows[:21]), (rows[:21], rows[21:])]):
        search = CovNetCV(GRID, cv).fit(
            gappy, rows, groups=groups if hasattr(cv, "split") else None
        )
        assert_allclose(scores(search), scores(expected), rtol=1e-5)


def test_pandas_output(search):
    table = CovNetCV(GRID, cv=2).set_output(transform="pandas").fit_transform(X)
    assert list(table) == list(search.get_feature_names_out())
    assert_allclose(table, search.transform(X))


def test_it_acts_as_its_best_estimator(search, tmp_path):
    best, points = search.best_estimator_, search.locations_[:3]
    search.save(tmp_path / "model.npz")
    for model in (search, pickle.loads(pickle.dumps(search)), load(tmp_path / "model.npz")):
        assert_allclose(model.covariance(points), best.covariance(points))
    assert {"krige", "eigenvalues_"} <= set(dir(search))
    piped = make_pipeline(clone(search), StandardScaler(with_std=False)).fit_transform(X)
    assert_allclose(piped, best.transform(X), atol=1e-5)
    with pytest.raises(NotFittedError):
        clone(search).covariance(points)


def test_an_image_file_with_a_mask_and_gaps(tmp_path):
    volumes = np.moveaxis(X.reshape(40, 2, 2, 5), 0, -1).copy()
    volumes[0, 0, 1, :3] = np.nan
    nib.save(nib.Nifti1Image(volumes, np.eye(4)), tmp_path / "run.nii")
    mask = nib.Nifti1Image((np.arange(20) > 0).reshape(2, 2, 5).astype(np.uint8), np.eye(4))
    search = CovNetCV(GRID, cv=2).fit(tmp_path / "run.nii", mask=mask)
    assert np.isfinite(scores(search)).all()
    assert search.unmask(search.mean_).shape == (2, 2, 5)
    assert len(search.locations_) == 19


def test_processes_give_the_same_scores_and_share_the_cores(search, monkeypatch):
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    assert_allclose(scores(CovNetCV(GRID, 2, n_jobs=2).fit(X)), scores(search), rtol=1e-5)
    threads = run_tasks(lambda: __import__("torch").get_num_threads(), [(), ()], 2, False)
    assert max(threads) <= max(1, os.cpu_count() // 2)


def test_an_active_cluster_is_used_for_arrays_and_lazy_fields(search):
    lazy = Fields(da.from_array(X.reshape(40, 20), chunks=(10, 20)), grid_domain((4, 5)))
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **options) as cluster,
        Client(cluster),
    ):
        assert_allclose(scores(CovNetCV(GRID, 2).fit(X)), scores(search), rtol=1e-5)
        assert cluster.workers[0].state.executed_count >= 4
        assert_allclose(scores(CovNetCV(GRID, 2).fit(lazy)), scores(search), rtol=1e-3)


def test_progress_is_shown_on_request(capsys):
    CovNetCV(GRID, 2).fit(X)
    assert capsys.readouterr().err == ""
    CovNetCV(GRID, 2, verbose=True).fit(X)
    assert "4/4" in capsys.readouterr().err


def test_a_failing_candidate_is_ranked_last():
    with pytest.warns(FitFailedWarning, match="2 of 4"):
        search = CovNetCV(GRID | {"n_basis": [-1, 2]}, cv=2).fit(X)
    assert_array_equal(search.cv_results_["rank_test_score"], [2, 1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"param_grid": {"n_bases": [2]}}, "n_bases"),
        ({"param_grid": {"architecture": ["wide"]}}, "No candidate.*wide"),
        ({"param_grid": []}, "no candidates"),
        ({"cv": [([0, 1], [2, 3])]}, "fewer folds"),
    ],
)
def test_bad_settings_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        CovNetCV(**options).fit(X)
