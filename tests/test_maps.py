"""Maps with and without cartopy, and the plots of a climate model."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.collections import QuadMesh
from numpy.testing import assert_allclose

from covnet import CovNet, plots, rotate
from covnet.readers import as_fields

cartopy = pytest.importorskip("cartopy")
RNG = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def offline(tmp_path, monkeypatch):
    """No coastline files, and an error for any attempt to fetch some."""
    import cartopy.io

    for key in ("data_dir", "pre_existing_data_dir"):
        monkeypatch.setitem(cartopy.config, key, tmp_path)
    monkeypatch.setattr(cartopy.io.Downloader, "path", lambda *_: pytest.fail("a download"))
    yield
    plt.close("all")


@pytest.fixture
def coasts(tmp_path):
    import shapefile

    (folder := tmp_path / "shapefiles/natural_earth/physical").mkdir(parents=True)
    with shapefile.Writer(folder / "ne_110m_coastline") as file:
        file.field("id", "N")
        file.line([[[-170, 10], [-160, 40], [0, 55]]])
        file.record(1)


def grid(lat, lon, n=4):
    time = xr.date_range("2000", periods=n, freq="MS", calendar="noleap")
    values = RNG.normal(size=(n, len(lat), len(lon))).cumsum(axis=1).cumsum(axis=2)
    return xr.DataArray(
        values, {"time": time, "lat": lat, "lon": lon}, name="t", attrs={"units": "K"}
    )


PACIFIC = grid(np.arange(-20.0, 41, 10), (np.arange(150.0, 241, 10) + 180) % 360 - 180, 60)
CASES = {
    "EqualEarth": grid(np.arange(-90.0, 91, 30), np.arange(0.0, 360, 30)),
    "SouthPolarStereo": grid(np.arange(-90.0, -49, 10), np.arange(-180.0, 180, 30)),
    "PlateCarree": PACIFIC,
    "LambertAzimuthalEqualArea": grid([50.0, 52, 55], [-9.0, -4, 1]).stack(site=["lat", "lon"]),
}


@pytest.mark.parametrize("name", CASES)
def test_a_map_shows_each_value_at_its_place(name, coasts):
    fields = as_fields(CASES[name])
    spot = len(fields.domain.index) // 2 + 1
    north, east = fields.domain.locations[spot]
    ax = plots.field(fields, np.arange(len(fields.domain.index)) == spot, limit=1)
    assert type(ax.projection).__name__ == name
    assert any(type(artist).__name__ == "FeatureArtist" for artist in ax.get_children())

    ax.figure.canvas.draw()
    x, y = ax.transData.transform(
        ax.projection.transform_point(east, north, cartopy.crs.PlateCarree())
    )
    picture = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]
    assert_allclose(
        picture[int(y) + 2, int(x) + 2], plt.get_cmap("RdBu_r")(1.0, bytes=True), atol=30
    )


@pytest.mark.parametrize("installed", [True, False])
def test_without_coastlines_the_map_is_plain(installed, monkeypatch):
    if not installed:
        monkeypatch.setitem(sys.modules, "cartopy", None)
    ax = plots.field(fields := as_fields(PACIFIC), fields.values[0])
    ax.figure.draw_without_rendering()
    assert plots.projection(fields) is None and ax.get_xlabel() == "lon"


def test_axes_of_ones_own_keep_their_degrees(coasts):
    ax = plots.field(fields := as_fields(PACIFIC), fields.values[0], plt.subplots()[1])
    assert_allclose(np.array(ax.get_xlim()) % 360, [145, 245])
    assert any(np.allclose(line[0] % 360, [190, 10]) for line in ax.collections[1].get_segments())


def test_each_variable_has_a_panel_in_its_units(coasts):
    data = xr.Dataset(
        {"t": PACIFIC, "p": (-100 * PACIFIC[:, ::-1].values + 0 * PACIFIC).assign_attrs(units="Pa")}
    )
    model = CovNet("multiscale", residual="white").fit(data, var=["t", "p"])
    for modes in (model, rotate(model, 2)):
        axes = plots.eigenfunction(modes, 1).figure.axes
        meshes = [
            c
            for ax in axes
            if hasattr(ax, "projection")
            for c in ax.collections
            if isinstance(c, QuadMesh)
        ]
        for mesh, expected in zip(
            meshes, modes.maps(scale="data").sel(mode=2).values(), strict=True
        ):
            assert_allclose(mesh.get_array(), expected)
        assert [ax.get_ylabel().split()[-1] for ax in axes if ax.get_ylabel()] == ["(K)", "(Pa)"]
    assert plots.variance(model, var="p").figure.axes[1].get_ylabel() == "p variance (Pa²)"


def test_the_scree_plot_marks_modes_that_cannot_be_told_apart():
    patterns = np.cos(np.outer([1, 2, 3, 4], np.pi * (np.arange(30) + 0.5) / 30))
    scores = np.linalg.qr(RNG.normal(size=(200, 4)))[0] * [9, 4, 3.95, 1]
    model = CovNet("multiscale", 4, calibrate=False, residual="white").fit(scores @ patterns)
    ax = plots.scree(model)
    errors = [np.ptp(bar[:, 1]) / 2 for bar in ax.containers[1][2][0].get_segments()]
    assert_allclose(errors, 100 * model.explained_variance_ratio_ * np.sqrt(2 / 199))
    (band,) = ax.patches[4:]
    assert 1 < band.get_x() < 2 and 3 < band.get_x() + band.get_width() < 4


@pytest.mark.parametrize(
    "time", [PACIFIC.time.values, pd.date_range("2000", periods=60, freq="MS").strftime("%d.%m.%Y")]
)
def test_scores_have_a_calendar_axis(time):
    ax = plots.scores(pd.DataFrame(RNG.normal(size=(60, 2)), time))
    ax.figure.draw_without_rendering()
    assert "2003" in [tick.get_text() for tick in ax.get_xticklabels()]


def test_scores_from_the_year_one_have_an_axis_of_years():
    time = xr.date_range("0001", periods=60, freq="MS", calendar="noleap")
    ax = plots.scores(pd.DataFrame(RNG.normal(size=(60, 2)), time))
    ax.figure.draw_without_rendering()
    assert ax.get_xlabel() == "year" and "3" in [tick.get_text() for tick in ax.get_xticklabels()]


@pytest.mark.parametrize(
    ("units", "label"),
    [("m**2 s**-2", "m² s⁻²"), ("kg m-2", "kg m⁻²"), ("m3/s", "m³/s"), ("1e-3 CO2", "1e-3 CO2")],
)
def test_powers_in_units_are_raised(units, label):
    ax = plots.field(fields := as_fields(PACIFIC), fields.values[0], units=units)
    assert ax.figure.axes[1].get_ylabel() == label


def test_a_very_wide_map_has_a_colour_bar_that_can_be_read(coasts):
    fields = as_fields(grid([-4.0, 0, 4], np.arange(0.0, 360, 10)))
    figure = plots.field(fields, fields.values[0]).figure
    figure.draw_without_rendering()
    width, height = figure.axes[1].bbox.size * 72 / figure.dpi
    assert width > 150 and 6 < height < 12


def test_kriging_between_stations_west_of_greenwich(coasts):
    sites = pd.DataFrame({"lat": RNG.uniform(51, 55, 12), "lon": RNG.uniform(-10, -6, 12)})
    days = RNG.normal(size=(40, 12)) + RNG.normal(size=(40, 1))
    model = CovNet("multiscale").fit(days, locations=sites)
    ax, _ = plots.kriging(model, days[0], sites)
    assert_allclose(ax.get_extent(cartopy.crs.PlateCarree()), [-10, -6, 51, 55], atol=1.5)
