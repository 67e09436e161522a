"""scikit-learn's contract, and the guards that stop a fit before it starts."""

import numpy as np
import pandas as pd
import pytest
import sklearn
import torch
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from covnet import CovNet, CovNetCV

RNG = np.random.default_rng(0)
X, POINTS = RNG.normal(size=(30, 12)).cumsum(axis=1), RNG.random((12, 2))
QUICK = {"architecture": ["multiscale"], "residual": ["white"]}
EXCEPTIONS = {
    "check_fit2d_predict1d": "a flat array is one field",
    "check_transformer_n_iter": "the multiscale basis is found without steps, so n_iter_ is 0",
}


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks(
    [CovNet("multiscale"), CovNetCV(QUICK, cv=2)],
    expected_failed_checks=lambda estimator: EXCEPTIONS,
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_metadata_are_routed():
    with sklearn.config_context(enable_metadata_routing=True):
        model = CovNet("multiscale").set_fit_request(locations=True)
        search = GridSearchCV(model, {"residual": ["white"]}, cv=2).fit(X, locations=POINTS)
        assert_array_equal(search.best_estimator_.locations_, POINTS)

        model = CovNetCV(QUICK, cv=GroupKFold(3)).set_fit_request(locations=True, groups=True)
        make_pipeline(model).fit(X, locations=POINTS, groups=np.arange(30) % 3)
        assert_array_equal(model.locations_, POINTS)


def test_scores_name_their_modes():
    model = CovNet("multiscale", residual="white").fit(data := xr.DataArray(X, dims=("time", "x")))
    scores = model.transform(data)
    expected = model.mean_ + np.outer(scores[:, 1], model.components_[1])
    table = model.set_output(transform="pandas").transform(X)
    mode = pd.Series(scores[:, 1], name="mode_2")
    for second in (table.iloc[:, [1]], table.iloc[:, 1], mode, scores[:, 1], scores[:, [1]].T):
        assert_allclose(model.inverse_transform(second), expected)


@pytest.mark.parametrize(
    "options",
    [
        {"architecture": "shallow", "n_basis": 10**7},
        {"architecture": "deep", "n_basis": 20_000},
        {"architecture": "deepshared", "n_basis": 5, "width": 10**6},
    ],
)
def test_a_network_that_cannot_fit_is_refused(options):
    with pytest.raises(MemoryError, match="network.*Lower n_basis"):
        CovNet(**options).fit(X)


def test_a_limit_on_the_address_space_counts(monkeypatch):
    monkeypatch.setattr(pytest.importorskip("resource"), "getrlimit", lambda kind: (10**8, -1))
    with pytest.raises(MemoryError, match="0.1 GB"):
        CovNet().fit(np.broadcast_to(np.int32(1), (10**4, 10**4)))


def test_a_device_without_float64_is_refused_before_anything_is_read(monkeypatch):
    def zeros(*shape, dtype, device):
        raise TypeError("Cannot convert a MPS Tensor to float64 dtype")

    monkeypatch.setattr(torch, "zeros", zeros)
    with pytest.raises(ValueError, match="'mps'.*float64"):
        CovNet(device="mps").fit("no such file.npy")
