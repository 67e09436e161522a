"""Figures for papers: the options for colours, maps in any form, and the width of one column."""

from functools import cache
from itertools import combinations

import matplotlib.pyplot as plt
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from nilearn.surface import InMemoryMesh, SurfaceImage
from numpy.testing import assert_allclose
from scipy.spatial import ConvexHull

from covnet import CovNet, mca, plots, rotate
from covnet._draw.given_maps import read_map
from covnet.fmri import load_bold, seed_map
from covnet.readers import as_fields

RNG = np.random.default_rng(0)
CUBE = RNG.normal(size=(30, 8, 9, 7)).cumsum(axis=1).cumsum(axis=2)
SHEET = xr.DataArray(
    np.where(np.indices((8, 9)).sum(axis=0) > 2, CUBE[..., 0], np.nan),
    {"lat": np.arange(8.0), "lon": np.arange(9.0)}, ("time", "lat", "lon"), "t", {"units": "K"},
)  # fmt: skip
SITES = pd.DataFrame(
    np.indices((3, 3)).reshape(2, -1).T * 4.0 + RNG.uniform(-0.2, 0.2, (9, 2)),
    list("abcdefghi"),
    ["lon", "lat"],
)
BALL = RNG.normal(size=(72, 3))
BALL *= 50 / np.linalg.norm(BALL, axis=1, keepdims=True)


def scan(sides=(3, 3, 3)):
    """A run, in a mask that leaves out a rim."""
    affine, inside = (
        np.diag([*sides, 1]),
        np.pad(np.ones((6, 7, 7), "u1"), [(1, 1), (1, 1), (0, 0)]),
    )
    run = nib.Nifti1Image(800 + np.moveaxis(CUBE, 0, -1).astype("f4"), affine)
    return load_bold(run, nib.Nifti1Image(inside, affine))


INPUTS = {
    "line": lambda: as_fields(CUBE[:, :, 0, 0]),
    "plane": lambda: as_fields(CUBE[..., 0]),
    "map": lambda: as_fields(SHEET),
    "variables": lambda: as_fields(
        xr.Dataset({"t": SHEET, "p": 9 * SHEET.copy(data=CUBE[..., 3])}), var=["t", "p"]
    ),
    "stations": lambda: as_fields(
        pd.DataFrame(CUBE[:, 0, :, 0], columns=SITES.index), locations=SITES
    ),
    "volume": scan,
    "surface": lambda: as_fields(
        SurfaceImage(
            {"left": InMemoryMesh(BALL, ConvexHull(BALL).simplices)},
            {"left": CUBE[..., 0].reshape(30, -1).T},
        )
    ),
}
LAYOUTS = [(kind, {}) for kind in INPUTS] + [("volume", {"background": "mean"})]


@cache
def fitted(kind):
    return CovNet("multiscale", residual="white").fit(INPUTS[kind]())


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def column():
    return Figure(figsize=(3.4, 2.6), layout="constrained").add_subplot()


def pixels(ax):
    (canvas := FigureCanvasAgg(ax.figure)).draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].astype(int)


@pytest.mark.parametrize(("kind", "options"), LAYOUTS)
def test_levels_and_threshold_decide_the_colours(kind, options):
    places = (domain := fitted(kind).domain_).locations[:, -1]
    values = np.interp(places, np.quantile(places, [0, 1]), [-1.9, 1.9])
    bands = ListedColormap(["#00f", "#f0f", "#0f0", "#f00"])
    style = {"cmap": bands, "levels": [-2, -0.6, 0.6, 2, 3], "threshold": 0.6, "colorbar": False}
    red, green, blue = pixels(plots.field(domain, values, column(), **style, **options)).T
    assert (blue > np.maximum(red, green) + 120).any() and (
        green > np.maximum(red, blue) + 120
    ).any()
    assert not ((red > green + 100) & (blue < 30)).any()  # no value reaches the last band
    assert not ((red > green + 100) & (blue > green + 100)).any()  # the second is too faint


@pytest.mark.parametrize(("kind", "options"), LAYOUTS)
def test_text_fits_one_column_and_covers_nothing(kind, options):
    ax = plots.eigenfunction(fitted(kind), 0, column(), vmin=-1, vmax=2, **options)
    ax.figure.draw_without_rendering()
    assert (-1, 2) in (ax.figure.axes[-1].get_xlim(), ax.figure.axes[-1].get_ylim())
    texts = [text for own in ax.figure.axes for text in (own.title, *own.texts)]
    texts += [axis.label for own in ax.figure.axes if own.axison for axis in (own.xaxis, own.yaxis)]
    boxes = [text.get_window_extent() for text in texts if text.get_text()]
    assert all(ax.figure.bbox.contains(*x) for box in boxes for x in box.get_points())
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))
    assert not any(ax.title.get_window_extent().overlaps(own.bbox) for own in ax.figure.axes)
    if kind == "volume":
        rows, columns = np.nonzero(~ax.images[-1].get_array().mask)
        painted = ax.transData.transform(np.c_[columns, rows])
        assert not any(box.count_contains(painted) for box in boxes)


@pytest.mark.parametrize("kind", INPUTS)
def test_field_takes_the_maps_that_a_model_gives(kind):
    model = fitted(kind)
    first, scales = model.components_[0], model.domain_.scales
    for given in (model.maps(1), model.unmask(first)):
        assert_allclose(read_map(model, given).values, first * scales, rtol=1e-5)
    turned = rotate(model, 2)
    found = read_map(turned, turned.maps(1)).values
    assert_allclose(found, turned.components_[0] * scales, rtol=1e-5)
    with pytest.raises(ValueError, match="holds 2 maps"):
        plots.field(model, model.maps(2))


def test_field_matches_by_label_and_shows_the_units_of_the_map():
    stations, model = fitted("stations"), fitted("map")
    backwards = stations.maps(1).iloc[0, ::-1]
    assert_allclose(read_map(stations, backwards).values, stations.components_[0])
    assert plots.field(stations, backwards[:4]).collections[0].get_array().count() == 4
    slope = model.maps(1)[0].rename("slope").assign_attrs(units="K/year")
    ax = plots.field(model, slope.T)
    assert_allclose(ax.collections[0].get_array().filled(np.nan), slope)
    assert ax.figure.axes[1].get_ylabel() == "K/year"


def test_field_takes_results_on_other_grids():
    given = fitted("stations").condition(CUBE[0, 0, :, 0], SITES)
    mean, _ = given.predict(SHEET[0])
    pair = mca(SHEET, SHEET[:, 2:].rename("u") ** 3, 1)
    one = fitted("variables").maps(1)["p"]
    for where, result in [(given, mean), (pair, pair.maps()[1]), (fitted("variables"), one)]:
        drawn = plots.field(where, result).collections[0].get_array()
        assert_allclose(drawn.compressed(), result.values[np.isfinite(result.values)])


def test_a_seed_is_drawn_as_it_is_written():
    model = fitted("volume")
    seed, places = model.locations_[40], model.domain_.index
    drawn = plots.seed_correlation(model, seed, radius=4, slices=7).images[0].get_array()
    written = seed_map(model, seed, radius=4).get_fdata().ravel()[places]
    assert_allclose(np.sort(drawn.compressed()), np.sort(written), atol=1e-6)


@pytest.mark.parametrize("background", [None, "mean"])
def test_thin_slices_have_labels_of_their_own(background):
    fields = scan((0.2, 0.2, 0.04))
    ax = plots.field(fields, fields.values[0], background=background)
    assert len({text.get_text() for text in ax.texts if text.get_text().startswith("z")}) == 6


def test_nothing_is_painted_outside_the_brain():
    picture = plots.variance(fitted("volume"), background="mean", slices=[9]).images[-1].get_array()
    rows, columns = np.nonzero(~picture.mask)
    assert picture.count() == (np.ptp(rows) + 1) * (np.ptp(columns) + 1) < picture.size
    assert_allclose((np.ptp(columns) + 1) / (np.ptp(rows) + 1), 6 / 7, rtol=0.02)


def test_scores_can_be_read_off_their_scale():
    values = RNG.normal(size=(50, 2)) * [300, 0.02]
    ax = plots.scores(values)
    ticks = ax.child_axes[0].get_yticklabels()
    for k in (0, 1):
        own = ticks[2 * k : 2 * k + 2]
        numbers = [float(tick.get_text().replace("−", "-")) for tick in own]
        line = np.polyfit([tick.get_position()[1] for tick in own], numbers, 1)
        assert_allclose(np.polyval(line, ax.lines[2 * k + 1].get_ydata()), values[:, k])


def test_kriging_and_connectomes_take_the_options():
    model, style = fitted("plane"), {"cmap": "magma", "vmin": -9, "vmax": 7}
    mean, std = plots.kriging(model, [1.0, 2], model.locations_[:2], **style)
    matrix = plots.connectome(pd.DataFrame(np.eye(3)), **style)
    for drawn in (mean.collections[0], matrix.images[0]):
        assert drawn.get_clim() == (-9, 7) and drawn.get_cmap() == colormaps["magma"]
    assert std.collections[0].get_clim()[0] >= 0
