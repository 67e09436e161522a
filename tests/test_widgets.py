"""The explorers on labelled data, and what they refuse."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError

from covnet import CovNet, CovNetCV, rotate
from covnet.fmri import seed_map
from covnet.widgets import eigenfunction_explorer, seed_explorer


def sheets(seed):
    return np.random.default_rng(seed).normal(size=(40, 6, 6)).cumsum(axis=1).cumsum(axis=2)


@pytest.fixture(scope="module")
def model():
    return CovNet("multiscale", verbose=False).fit(sheets(0))


@pytest.mark.parametrize("explorer", [eigenfunction_explorer, seed_explorer])
@pytest.mark.parametrize("unfitted", [CovNet(), CovNetCV()], ids=["model", "search"])
def test_an_unfitted_model_is_told_to_fit(explorer, unfitted):
    with pytest.raises(NotFittedError, match="Call 'fit'"):
        explorer(unfitted)


@pytest.mark.parametrize("explorer", [eigenfunction_explorer, seed_explorer])
def test_a_square_is_drawn_square(model, explorer):
    box = explorer(model).figure.axes[0].get_window_extent()
    assert_allclose(box.width, box.height, rtol=0.02)


@pytest.mark.parametrize("residual", [True, False])
def test_the_seed_map_of_rotated_modes_is_the_models(model, residual):
    explorer = seed_explorer(rotate(model, 3), residual=residual)
    explorer.controls["coordinate 1"].value, explorer.controls["coordinate 2"].value = 0.26, 0.6
    expected = seed_map(model, [1.5 / 6, 3.5 / 6], residual=residual)
    assert_allclose(explorer.figure.axes[0].collections[0].get_array().T, expected, atol=1e-6)


def test_a_variable_is_chosen_by_name_and_keeps_the_seed():
    dims, line = ("time", "y", "x"), np.arange(6.0)
    data = xr.Dataset({"u": (dims, sheets(0)), "v": (dims, sheets(1))}, {"y": line, "x": line})
    data["v"] = data["v"].where(data["x"] + data["y"] < 2)  # far from the seed, where u is near
    explorer = seed_explorer(CovNet("multiscale", verbose=False).fit(data, var=["u", "v"]))
    explorer.controls["y"].value, explorer.controls["x"].value = 4, 5
    explorer.controls["variable"].label = "v"
    assert explorer.figure.get_suptitle().startswith("Seed at (v, 0, 1)")
