"""Maps and rotations, against other libraries and on every kind of domain."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import kurtosis
from sklearn.exceptions import NotFittedError

from covnet import CovNet, rotate

METHODS = pytest.mark.parametrize("method", ["varimax", "ica"])


def mixed(sources, n=200, seed=0, noise=0.1):
    rng = np.random.default_rng(seed)
    courses = rng.normal(size=(n, len(sources))) * np.linspace(2, 1, len(sources))
    return courses @ sources + noise * rng.normal(size=(n, sources.shape[1]))


SPARSE = np.random.default_rng(1).laplace(size=(4, 120)) ** 3 / 20
CUBE = mixed(SPARSE).reshape(200, 10, 12)
FORMS = {
    "array": CUBE,
    "table": pd.DataFrame(CUBE.reshape(200, 120)).add_prefix("s"),
    "DataArray": xr.DataArray(
        CUBE, {"time": range(200), "lat": np.linspace(0, 80, 10), "lon": range(12)}
    ),
    "image": nib.Nifti1Image(np.moveaxis(CUBE, 0, -1).reshape(10, 4, 3, 200), np.eye(4)),
}


@pytest.fixture(scope="module", params=FORMS)
def fitted(request):
    return FORMS[request.param], CovNet("multiscale").fit(FORMS[request.param])


def rows(maps):
    values = np.moveaxis(maps.get_fdata(), -1, 0) if hasattr(maps, "affine") else np.asarray(maps)
    return values.reshape(len(values), -1)


@METHODS
def test_maps_and_scores_come_in_the_form_of_the_input(fitted, method):
    X, model = fitted
    turned = rotate(model, 4, method)
    scores, maps = turned.transform(X), turned.maps()
    assert type(maps) is type(X) is type(model.maps(2))
    assert type(scores) is type(model.transform(X))
    assert_allclose(rows(maps), turned.components_, atol=1e-5)
    assert_allclose(turned.components_**2 @ model.weights_, 1, rtol=1e-6)
    if method == "ica":
        assert ((turned.components_**3).sum(axis=1) > 0).all()
    else:
        assert_array_equal(turned.components_.argmax(1), abs(turned.components_).argmax(1))
    assert (np.diff(turned.explained_variance_ratio_) <= 0).all()
    assert_array_equal(rotate(model, 4, method).components_, turned.components_)

    values, scores = CUBE.reshape(200, 120), np.asarray(scores)
    assert_allclose(scores.var(axis=0), turned.explained_variance_, rtol=0.15)
    by_hand = np.corrcoef(scores.T, values.T)[:4, 4:]
    assert_allclose(rows(turned.maps(scale="correlation")), by_hand, atol=0.15)
    if isinstance(X, xr.DataArray):
        assert_allclose(model.maps().sel(mode=1).values.ravel(), model.components_[0])
        assert list(maps.mode) == [1, 2, 3, 4]


def test_varimax_equals_that_of_xeofs(fitted):
    theirs = pytest.importorskip("xeofs.linalg._numpy._rotation")
    model = fitted[1]
    loadings = rows(model.maps(4, "data")).T
    expected = theirs._varimax(loadings, rtol=1e-12)[0].T
    expected = expected[np.argsort(-(expected**2 @ model.weights_))]
    found = rows(rotate(model, 4).maps(scale="data"))
    expected *= np.sign((expected * found).sum(axis=1, keepdims=True))
    assert_allclose(found, expected, atol=1e-4 * abs(expected).max())


@pytest.mark.parametrize("kind", ["laplace", "exponential", "uniform", "with a shared signal"])
def test_ica_recovers_planted_sources(kind):
    rng = np.random.default_rng(2)
    sources = getattr(rng, kind, rng.laplace)(size=(4, 2000))
    planted = np.vstack([sources, np.ones(2000)]) if " " in kind else sources
    model = CovNet("multiscale").fit(mixed(planted, 100))
    found = rotate(model, len(planted), "ica").components_
    assert abs(np.corrcoef(sources, found)[:4, 4:]).max(axis=1).min() > 0.98


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(4))
def test_ica_settles_on_more_networks_than_modes(seed):
    rng = np.random.default_rng(seed)
    blobs = np.exp(-(((np.linspace(0, 1, 1500) - rng.random((14, 1))) / 0.06) ** 2))
    model = CovNet("multiscale", residual="white").fit(mixed(rng.normal(size=(14, 6)).T @ blobs))
    patterns = rotate(model, 6, "ica").components_
    assert kurtosis(patterns.T).mean() > kurtosis(model.components_[:6].T).mean()


@METHODS
def test_one_mode_stays_as_it_is_and_units_do_not_matter(method):
    model, scaled = (CovNet("multiscale").fit(CUBE * unit) for unit in (1, 1e-9))
    assert_allclose(rotate(model, 1, method).components_, model.components_[:1], atol=1e-9)
    turned = [rotate(fit, 4, method).components_ for fit in (model, scaled)]
    assert_allclose(*turned, atol=1e-4)


def test_bad_arguments_are_named():
    model = CovNet("multiscale").fit(CUBE)
    with pytest.raises(ValueError, match="n_modes must be .* from 1 to"):
        rotate(model, 500)
    with pytest.raises(ValueError, match="'varimax' or 'ica'"):
        rotate(model, 2, "promax")
    with pytest.raises(NotFittedError):
        rotate(CovNet(), 2)
