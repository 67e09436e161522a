"""A table or a dated cube reads back the same, in whichever supported form it is written."""

import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from covnet._base.dates import as_dates, days
from covnet.readers import as_fields

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NAMES = ["S{}", "Site {}", "Île Nord {}", "{} km east", "St. Anne, pier {}"]
DATES = {
    "MS": ["%Y-%m-%d", "%b %Y", "%Y-%m"],
    "D": ["%Y-%m-%d", "%d.%m.%Y", "%Y/%m/%d", "%d %b %Y"],
    "6h": ["%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%SZ", "%d.%m.%Y %H:%M"],
}


def draw(rng, options):
    return options[rng.integers(len(options))]


def record(rng, *shape):
    """Dates, a way to write them, and values with gaps."""
    step, count = draw(rng, list(DATES)), rng.integers(8, 30)
    dates = pd.date_range(str(rng.integers(1950, 2050)), periods=count, freq=step)
    values = (10 * rng.normal(size=(count, *shape)) + draw(rng, [0, 280])).round(2)
    values[np.arange(count), *rng.integers(0, shape, (count, len(shape))).T] = np.nan
    return dates, draw(rng, DATES[step]), values


@pytest.mark.parametrize("seed", range(60))
def test_a_table(seed, tmp_path):
    rng = np.random.default_rng(seed)
    count, pattern = rng.integers(4, 12), draw(rng, NAMES)
    dates, form, values = record(rng, count)
    names = pd.Index([pattern.format(j + 1) for j in range(count)], name="station")
    wide = pd.DataFrame(values, dates.strftime(form).rename("date"), names)
    sites = pd.DataFrame(rng.uniform([40, 0], [50, 9], (count, 2)).round(3), names, ["lat", "lon"])
    long = wide.melt(ignore_index=False).dropna().join(sites, on="station")
    table = draw(rng, [wide, sites.join(wide.T), long.sample(frac=1, random_state=seed)])
    separator = draw(rng, [",", ";", "\t", "|", " ", "workbook"])
    if separator == "workbook":
        table.to_excel(path := tmp_path / "table.xlsx")
    else:
        text = table.to_csv(
            sep=separator,
            decimal=draw(rng, ".,") if separator in ";\t" else ".",
            na_rep=draw(rng, ["NA", "NaN", *[""] * (separator != " ")]),
            lineterminator=draw(rng, ["\n", "\r\n"]),
        )
        raw = text.encode(draw(rng, ["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
        (path := tmp_path / "table.txt").write_bytes(draw(rng, [bytes, gzip.compress])(raw))

    fields = as_fields(path)
    order = pd.Index(fields.domain.form.names).get_indexer(names)
    assert sorted(order) == list(range(count))
    assert_array_equal(fields.values[:, order], values)
    assert_array_equal(days(as_dates(fields.labels)), days(as_dates(dates)))
    assert table is wide or np.array_equal(fields.domain.locations[order], sites)


def as_files(cube, rng, folder):
    for k, part in enumerate(np.array_split(range(cube.time.size), rng.integers(2, 5))):
        cube.isel(time=part).to_netcdf(folder / f"part{k}.nc")
    return folder / "part*.nc"


def as_daily_files(cube, rng, folder):
    for k, (date, field) in enumerate(
        zip(cube.indexes["time"], cube.drop_vars("time"), strict=True)
    ):
        stamp = {"time_coverage_start": date.isoformat()}
        field.to_dataset().assign_attrs(stamp).to_netcdf(folder / f"day{k}.nc")
    return folder / "day*.nc"


def as_netcdf(cube, rng, folder):
    packed = {"dtype": "i2", "scale_factor": 0.02, "_FillValue": -32768}
    encoding = {
        "t": draw(rng, [packed, {"_FillValue": -999.0}, {"dtype": "f4", "missing_value": 1e20}]),
        "time": {
            "units": draw(rng, ["hours since 1900-01-01", "days since 2000-1-1"]),
            "dtype": "f8",
        },
    }
    form = draw(rng, ["NETCDF4", "NETCDF3_CLASSIC"])
    cube.transpose(*rng.permutation(3).choose(cube.dims).tolist()).to_netcdf(
        folder / "cube.nc", format=form, encoding=encoding
    )
    return folder / "cube.nc"


def as_absolute(cube, rng, folder):
    dates = cube.indexes["time"]
    numbers = dates.strftime("%Y%m%d").astype(float) + dates.hour / 24
    return as_files(
        cube.assign_coords(time=("time", numbers, {"units": "day as %Y%m%d.%f"})), rng, folder
    )


def as_zarr(cube, rng, folder):
    pytest.importorskip("zarr")
    cube.to_zarr(folder / "cube.zarr", consolidated=False)
    return folder / "cube.zarr"


def as_geotiff(cube, rng, folder):
    pytest.importorskip("rioxarray")
    names = tuple(cube.indexes["time"].astype(str))
    stack = (
        cube.drop_vars("time").rename(time="band", lat="y", lon="x").assign_attrs(long_name=names)
    )
    stack.rio.write_crs(4326).rio.to_raster(folder / "cube.tif")
    return folder / "cube.tif"


def as_stacked(cube, rng, folder):
    return cube.stack(cell=("lat", "lon")).chunk(time=5)


def as_table(cube, rng, folder):
    cube.to_dataframe().to_csv(folder / "cube.csv")
    return folder / "cube.csv"


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "write",
    [as_files, as_daily_files, as_netcdf, as_absolute, as_zarr, as_geotiff, as_stacked, as_table],
)
def test_a_dated_cube(write, seed, tmp_path):
    rng = np.random.default_rng([seed, *write.__name__.encode()])
    n_rows, n_columns = rng.integers(3, 7, 2)
    dates, _, values = record(rng, n_rows, n_columns)
    lat, lon = (
        (5.0 + 12 * np.arange(n_rows))[:: draw(rng, [1, -1])],
        20.0 * np.arange(n_columns) - 30,
    )
    cube = xr.DataArray(values, {"time": dates, "lat": lat, "lon": lon}, name="t")

    fields = as_fields(write(cube, rng, tmp_path))
    north, east = fields.domain.locations[
        :, [fields.domain.form.latitude, fields.domain.longitude]
    ].T
    cells = cube.sel(
        lat=xr.DataArray(north), lon=xr.DataArray(east), method="nearest", tolerance=1e-9
    )
    assert len(set(zip(north, east, strict=True))) == n_rows * n_columns
    assert_allclose(fields.values, cells, atol=0.011)
    assert_array_equal(days(as_dates(fields.labels)), days(as_dates(dates)))
    areas = np.cos(np.radians(north))
    assert_allclose(fields.domain.weights, areas / areas.sum())
