"""The baselines with masks, weights, images and bad input."""

import pickle

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError

from covnet import CovNet
from covnet.baselines import BestSeparable, Empirical, MarginalSeparable
from covnet.fmri import load_bold
from covnet.simulation import paper_grid

BASELINES = [Empirical, BestSeparable, MarginalSeparable]


@pytest.fixture
def fields():
    return np.random.default_rng(0).standard_normal((40, 4, 5)).cumsum(1).cumsum(2) + 3


def dense_score(model, values):
    weights = np.outer(model.weights_, model.weights_)
    empirical = (values - model.mean_).T @ (values - model.mean_) / len(values)
    residual = empirical - model.covariance(model.locations_)
    return 1 - np.sum(weights * residual**2) / np.sum(weights * empirical**2)


@pytest.mark.parametrize(
    "model",
    [*(baseline() for baseline in BASELINES), CovNet("shallow", 3, max_iter=5, calibrate=False)],
    ids=lambda model: type(model).__name__,
)
def test_score_with_mask_and_weights_is_the_dense_one(model, fields):
    rng = np.random.default_rng(1)
    mask, weights = rng.random((4, 5)) < 0.7, 0.5 + rng.random((4, 5))
    model.fit(fields[:25], mask=mask, weights=weights)
    assert_allclose(model.score(fields[25:]), dense_score(model, fields[25:, mask]), rtol=1e-5)


@pytest.mark.parametrize("baseline", BASELINES)
def test_weighted_components_are_orthonormal_and_rebuild_the_covariance(baseline, fields):
    model = baseline(None).fit(fields, weights=np.arange(1.0, 21).reshape(4, 5))
    components = model.components_
    assert_allclose(components * model.weights_ @ components.T, np.eye(20), atol=1e-10)
    rebuilt = components.T * model.eigenvalues_ @ components
    assert_allclose(rebuilt, model.covariance(model.locations_), rtol=1e-6)


@pytest.mark.parametrize("baseline", BASELINES)
def test_order_of_points_and_units_do_not_matter(baseline, fields):
    on_grid = baseline().fit(fields)
    order = np.random.default_rng(2).permutation(20)
    points = on_grid.locations_[order]
    shuffled = baseline().fit(1e-6 * fields.reshape(40, 20)[:, order], locations=points)
    shuffled = pickle.loads(pickle.dumps(shuffled))
    assert_allclose(shuffled.covariance(points), 1e-12 * on_grid.covariance(points), rtol=1e-6)
    assert_allclose(shuffled.mean(points), 1e-6 * fields.mean(0).ravel()[order])


def test_marginal_model_of_a_masked_image_keeps_the_total_variance():
    rng = np.random.default_rng(3)
    affine = np.array([[2, 0.3, 0, -9], [-0.3, 2, 0, 4], [0, 0, 3, 1], [0, 0, 0, 1]])
    ball = np.sum((np.indices((9, 9, 9)) - 4) ** 2, axis=0) <= 9
    run = nib.Nifti1Image(100 + rng.standard_normal((9, 9, 9, 30)), affine)
    bold = load_bold(run, mask=nib.Nifti1Image(ball.astype(np.uint8), affine))
    model = MarginalSeparable(3).fit(bold)
    assert len(model.eigenvalues_) == 7**3
    assert_allclose(model.explained_variance_ratio_.sum(), 1)
    assert model.unmask(model.components_).shape == (9, 9, 9, 3)
    assert_allclose(model.score(bold), dense_score(model, bold.values), rtol=1e-5)


def test_bad_input_names_its_cause(fields):
    scattered = np.random.default_rng(4).random((20, 2))
    with pytest.raises(ValueError, match="on a grid"):
        BestSeparable().fit(fields.reshape(40, 20), locations=scattered)
    with pytest.raises(ValueError, match="axis must be"):
        BestSeparable(axis=2).fit(fields)
    with pytest.raises(NotFittedError):
        Empirical().covariance(scattered)
    model = Empirical().fit(fields)
    with pytest.raises(ValueError, match=r"\(m, 2\)"):
        model.covariance(paper_grid(2, 3))
    with pytest.raises(ValueError, match="as many"):
        model.covariance(scattered, scattered[:3], paired=True)
    with pytest.raises(ValueError, match="fitted mean"):
        model.score(model.unmask(model.mean_[None]))
    fields[0, 0, 0] = np.nan
    with pytest.raises(ValueError, match="gaps"):
        Empirical().fit(fields)
