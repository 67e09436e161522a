"""Identities that hold for any data, on seeded random domains."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from covnet import CovNet, load

ARCHITECTURES = ["multiscale", "shallow", "deep", "deepshared"]


def assert_near(first, second, tolerance):
    assert np.linalg.norm(first - second) <= tolerance * np.linalg.norm(second)


@pytest.fixture(scope="module", params=range(8))
def case(request):
    """A fitted model, with its data and some new locations."""
    rng = np.random.default_rng(request.param)
    n_dims, n_fields, n_locations = rng.integers(1, 4), rng.integers(8, 50), rng.integers(30, 90)
    locations, weights = rng.uniform(size=(n_locations, n_dims)), rng.uniform(1, 3, n_locations)
    waves = np.cos(3 * rng.normal(size=(6, n_dims)) @ locations.T + rng.uniform(0, 6, (6, 1)))
    values = rng.normal(size=(n_fields, 6)) / np.arange(1, 7) @ waves
    values += rng.normal(2, 0.1, values.shape)
    model = CovNet(ARCHITECTURES[request.param % 4], n_basis=6, max_iter=10)
    model.fit(values, locations=locations, weights=weights)
    return model, values, locations, weights, rng.uniform(size=(25, n_dims))


def test_symmetric_and_positive_semi_definite(case):
    model, *_, at = case
    covariance = model.covariance(at)
    assert_near(model.covariance(at[:5], at), model.covariance(at, at[:5]).T, 1e-12)
    assert np.linalg.eigvalsh(covariance).min() > -1e-12 * covariance.max()
    assert_allclose(model.variance(at), np.diag(covariance), rtol=1e-10)
    roots = np.sqrt(np.diag(covariance))
    assert_near(model.correlation(at), covariance / np.outer(roots, roots), 1e-10)


def test_orthonormal_eigenfunctions(case):
    model, _, locations, weights, _ = case
    components, eigenvalues = model.components_, model.eigenvalues_
    assert_allclose(model.weights_, weights / weights.sum(), rtol=1e-12)
    assert_near(components * model.weights_ @ components.T, np.eye(len(components)), 1e-6)
    applied = components * model.weights_ @ model.covariance(locations)
    assert_near(applied, eigenvalues[:, None] * components, 1e-6)
    assert (np.diff(eigenvalues) <= 0).all() and eigenvalues[-1] > 0
    assert (components.max(axis=1) >= -components.min(axis=1)).all()


def test_change_of_units(case):
    model, values, locations, weights, at = case
    stretch = 10.0 ** np.arange(-2, 7, 3)[: locations.shape[1]]
    other = clone(model).fit(1e6 * values - 5, locations=locations * stretch + 40, weights=weights)
    assert_near(other.covariance(at * stretch + 40), 1e12 * model.covariance(at), 1e-3)
    assert_allclose(other.noise_variance_, 1e12 * model.noise_variance_, rtol=1e-3)


def test_order_of_locations(case):
    model, values, locations, weights, at = case
    order = np.random.default_rng(0).permutation(len(locations))
    other = clone(model).fit(values[:, order], locations=locations[order], weights=weights[order])
    assert_near(other.covariance(at), model.covariance(at), 1e-3)
    assert_near(other.components_[0], model.components_[0, order], 1e-3)


def test_save_and_load(case, tmp_path):
    model, values, locations, _, at = case
    model.save(tmp_path / "model.npz")
    loaded = load(tmp_path / "model.npz")
    assert loaded.get_params() == model.get_params()
    assert (loaded.selection_, loaded.history_) == (model.selection_, model.history_)
    for result in [
        lambda m: m.covariance(at),
        lambda m: m.transform(values),
        lambda m: m.unmask(m.components_),
        lambda m: np.stack(m.krige(values[0, :9], locations[:9], locations)),
        lambda m: m.sample(2, random_state=0, noise=True),
    ]:
        assert_near(result(loaded), result(model), 1e-12)
