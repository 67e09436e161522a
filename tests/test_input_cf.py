"""The CF conventions on every route, parts that must belong together, and other kinds of file."""

import gzip
import sys
from pathlib import Path

import dask.array as da
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import netcdf_file

from covnet._io.formats import format_of
from covnet.readers import as_fields, on_domain
from covnet.writers import label_scores, like, refill, unmask

RNG = np.random.default_rng(0)
LAT, LON, TIME = (
    np.array([0.0, 20, 40, 60]),
    np.arange(5.0, 55, 10),
    pd.date_range("2000", periods=8),
)
VALUES = RNG.integers(10, 100, (8, 4, 5)).astype(float)
T = xr.DataArray(VALUES, {"time": TIME, "lat": LAT, "lon": LON}, name="t", attrs={"units": "K"})
ROWS, COSINES = VALUES.reshape(8, 20), np.repeat(np.cos(np.radians(LAT)), 5)


def saved(data, path, **options):
    data.to_netcdf(path, **options)
    return path


def stored(path, dtype, values, form="NETCDF4", fill=None, **attrs):
    """A file with these raw values, and two more steps that were never written."""
    with netCDF4.Dataset(path, "w", format=form) as file:
        for name, size in zip(("time", "y", "x"), (10, 4, 5), strict=True):
            file.createDimension(name, size)
        variable = file.createVariable("t", dtype, ("time", "y", "x"), fill_value=fill)
        variable.setncatts(attrs)
        variable.set_auto_maskandscale(False)
        variable[:8] = values
    return path


def check_routes(path, expected):
    with netCDF4.Dataset(path) as file, xr.open_dataset(path) as opened:
        lazy, raw = opened.chunk(time=3), xr.open_dataset(path, mask_and_scale=False)
        for X in (path, opened, opened.t, lazy, raw, raw.chunk(), file, file["t"]):
            assert_allclose(np.asarray(as_fields(X).values), expected, rtol=1e-6)
        assert file["t"].mask and file["t"].scale


@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "f4", "f8"])
@pytest.mark.parametrize(
    "packing", [{}, {"scale_factor": np.float32(0.01), "add_offset": np.float32(280)}]
)
def test_the_default_fill_of_each_type(dtype, packing, tmp_path):
    expected = ROWS * packing.get("scale_factor", 1) + packing.get("add_offset", 0)
    check_routes(stored(tmp_path / "a.nc", dtype, VALUES, **packing), expected)


@pytest.mark.parametrize(
    ("dtype", "attrs", "scale"),
    [
        ("f4", {"valid_range": np.float32([12, 97])}, 1),
        ("f8", {"valid_min": 12.0, "valid_max": 97.0}, 1),
        ("i2", {"valid_range": np.int16([12, 97]), "scale_factor": 0.1}, 0.1),
        ("i2", {"valid_min": np.int16(12), "valid_max": np.int16(97), "scale_factor": -0.1}, -0.1),
        ("i2", {"valid_range": np.float32([1.2, 9.7]), "scale_factor": np.float32(0.1)}, 0.1),
        ("i2", {"missing_value": np.int16([10, 11, 98, 99])}, 1),
    ],
)
@pytest.mark.filterwarnings("ignore:.*multiple fill values")
def test_values_outside_the_valid_range(dtype, attrs, scale, tmp_path):
    path = stored(tmp_path / "a.nc", dtype, VALUES, **attrs)
    expected = np.where((ROWS < 12) | (ROWS > 97), np.nan, ROWS) * scale
    check_routes(path, expected)
    domain = as_fields(path).domain
    if "missing_value" not in attrs:
        assert_allclose(domain.meta["valid_range"], sorted([12 * scale, 97 * scale]), rtol=1e-6)

    filled = refill(path, domain, np.full((10, 20), 50.5 * scale))
    format_of(path).output.write(filled, None, path, tmp_path / "b.nc", False)
    with netCDF4.Dataset(tmp_path / "b.nc") as file:
        assert {key for key in attrs if "valid" in key} <= set(file["t"].ncattrs())
        values = file["t"][:8].filled(np.nan).reshape(8, 20)
    assert_allclose(values, np.nan_to_num(expected, nan=50.5 * scale), rtol=1e-6)
    assert not any("valid" in key for key in like(path, domain, np.ones((10, 20))).attrs)


def test_bytes_use_all_their_values(tmp_path):
    values = np.where(VALUES > 95, 255, VALUES)
    check_routes(stored(tmp_path / "a.nc", "u1", values), values.reshape(8, 20))
    attrs = {"_Unsigned": "true", "valid_range": np.uint8([0, 250]).view("i1")}
    path = stored(
        tmp_path / "b.nc",
        "i1",
        (values + 100 * (values < 99)).astype("u1").view("i1"),
        "NETCDF3_CLASSIC",
        -1,
        **attrs,
    )
    check_routes(path, np.where(ROWS > 95, np.nan, ROWS + 100))


def test_a_variable_that_scipy_opened(tmp_path):
    path = stored(tmp_path / "a.nc", "i2", VALUES, "NETCDF3_CLASSIC", scale_factor=0.5)
    with netcdf_file(path, mmap=False) as file:
        assert_allclose(as_fields(file.variables["t"]).values, ROWS / 2)


def test_the_users_array_is_left_alone():
    data = T.where(T > 20, -999).assign_attrs(valid_min=0)
    before = data.copy()
    assert np.isnan(as_fields(data).values).sum() == (VALUES <= 20).sum()
    xr.testing.assert_identical(data, before)


def stations(order=slice(None), **coords):
    places = {"lat": ("site", RNG_PLACES[0]), "lon": ("site", RNG_PLACES[1]), "time": TIME}
    coords = {name: ("site", values) for name, values in coords.items()}
    return xr.DataArray(ROWS, places | coords, ("time", "site"), "t")[:, order]


RNG_PLACES, SHUFFLE = RNG.uniform(-20, 20, (2, 20)), RNG.permutation(20)
IDS = [f"S{i * 7}" for i in range(20)]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (stations(), stations(SHUFFLE)),
        (stations(site=range(20)), stations(SHUFFLE).assign_coords(site=range(20))),
        (stations(site=IDS), stations(SHUFFLE)),
        (stations(), stations(SHUFFLE).rename(site="station", lat="latitude")),
        (stations(), stations(SHUFFLE, lon=RNG_PLACES[1].round(3) % 360)),
        (
            stations(name=IDS, lat=np.zeros(20), lon=np.arange(20) // 2),
            stations(SHUFFLE, name=IDS, lat=np.zeros(20), lon=np.arange(20) // 2),
        ),
        (
            stations(name=IDS).drop_vars(["lat", "lon"]),
            stations(SHUFFLE, name=np.array(IDS, "S")).drop_vars(["lat", "lon"]),
        ),
        (
            stations(site=np.arange(20) * 7).drop_vars(["lat", "lon"]),
            stations(SHUFFLE, site=np.arange(20) * 7).drop_vars(["lat", "lon"]),
        ),
        (T, T[:, ::-1].rename(lat="latitude", lon="longitude").T.assign_attrs(units="kelvin")),
        (T, T.assign_coords(lat=(LAT + 1e-6).astype("f4"))),
    ],
)
def test_cells_are_matched_in_any_order(first, second, tmp_path):
    domain = as_fields(first).domain
    assert_array_equal(on_domain(second, domain).values, ROWS)
    for parts in (
        [first, second],
        [saved(first, tmp_path / "a.nc"), saved(second, tmp_path / "b.nc")],
    ):
        joined = as_fields(parts)
        assert_array_equal(joined.values, np.vstack([ROWS, ROWS]))
        assert_array_equal(joined.domain.locations, domain.locations)


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (T, T.assign_attrs(units="degC"), "units 'degC'"),
        (T, T.rename("pr"), "variable 'pr'"),
        (T.assign_coords(level=500), T.assign_coords(level=850), "level is 850"),
        (T.expand_dims(level=[500]), T.assign_coords(pressure_level=850), "level is 850"),
        (T, T.assign_coords(lon=LON + 2), "their lon"),
        (stations(), stations(lat=RNG_PLACES[0] + (np.arange(20) == 3)), "their lat"),
        (stations(site=IDS), stations(site=IDS[::-1]), "their lat"),
        (stations(), stations(slice(1, 20)), "sizes"),
        (stations(site=IDS).drop_vars(["lat", "lon"]), stations(site=["X", *IDS[1:]]), "lacks"),
    ],
)
def test_parts_that_differ_are_refused(first, second, message):
    with pytest.raises(ValueError, match=message):
        on_domain(second, as_fields(first).domain)
    with pytest.raises(ValueError, match=f"cannot be joined.*{message}"):
        as_fields([first, second])


def test_parts_that_overlap_are_pointed_out():
    with pytest.warns(UserWarning, match="2 of their times"):
        as_fields([T[:5], T[3:]])


def test_calendars_are_not_mixed():
    with pytest.raises(ValueError, match="calendars differ"):
        as_fields([T, T.convert_calendar("noleap")])


NORTH, EAST = np.meshgrid(LAT, LON, indexing="ij")


@pytest.mark.parametrize(
    "names", [("TLAT", "TLONG"), ("latitude", "longitude"), ("geolat", "geolon")]
)
def test_real_coordinates_win_over_indices(names):
    real = {
        name: (("lat", "lon"), values) for name, values in zip(names, (NORTH, EAST), strict=True)
    }
    data = T.assign_coords(lat=range(4), lon=range(1, 6)).to_dataset().assign(real)
    assert_array_equal(as_fields(data).domain.locations, as_fields(T).domain.locations)


def test_weights_follow_what_the_file_states(tmp_path):
    edges = np.array([[-2, 2], [2, 30], [30, 50], [50, 90]])
    bands = np.repeat(np.ptp(np.sin(np.radians(edges)), axis=1), 5)
    bounded = T.to_dataset().assign(edges=(("lat", "two"), edges))
    bounded["lat"].attrs["bounds"] = "edges"
    area = RNG.uniform(1, 2, (4, 5))
    measured = bounded.assign(t=T.assign_attrs(cell_measures="area: a"), a=(("lon", "lat"), area.T))
    rotated = T.copy()
    rotated["lat"].attrs["standard_name"], rotated["lon"].attrs["standard_name"] = (
        "grid_latitude",
        "grid_longitude",
    )
    corners = {
        "lat_vertices": (("site", "four"), NORTH.reshape(20, 1) + [-0.1, -0.1, 0.1, 0.1]),
        "lon_vertices": (("site", "four"), EAST.reshape(20, 1) + [-0.1, 0.1, 0.1, -0.1]),
    }
    mesh = stations(lat=NORTH.ravel(), lon=EAST.ravel()).to_dataset().assign(corners)
    mesh["lat"].attrs["bounds"], mesh["lon"].attrs["bounds"] = corners
    cases = [(bounded, bands), (measured, area.ravel()), (rotated, COSINES), (mesh, COSINES)]
    for i, (data, expected) in enumerate(cases):
        path = saved(data, tmp_path / f"{i}.nc")
        for X in (data, path, [path, path], xr.load_dataset(path, decode_coords="all")):
            assert_allclose(as_fields(X).domain.weights, expected / expected.sum(), rtol=1e-5)
    assert as_fields(rotated).domain.longitude is None


def test_dates_beside_the_dimension_reach_the_scores(tmp_path):
    bare = xr.DataArray(VALUES, dims=("Time", "y", "x"), name="t")
    text = TIME.strftime("%Y-%m-%d_%H:%M:%S").to_numpy().astype("S")
    forms = {
        "XTIME": bare.assign_coords(XTIME=("Time", TIME)),
        "Times": bare.to_dataset().assign(Times=("Time", text)),
        "when": bare.rename(Time="record").to_dataset().assign(when=("record", TIME)),
    }
    for name, data in forms.items():
        for X in (data, saved(data, tmp_path / "a.nc")):
            assert_array_equal((fields := as_fields(X)).labels, TIME)
            assert_array_equal(label_scores(X, fields, ROWS[:, :2])[name], TIME)


def test_a_mask_and_weights_in_the_datas_own_file(tmp_path):
    sea, area = (T.lon > 10) & (T.lat < 90), 100 + T.lat + T.lon
    data = xr.Dataset({"t": T, "sea_mask": sea.astype("i1"), "area": area.where(sea), "h": area})
    path, expected = saved(data, tmp_path / "a.nc"), as_fields(T, mask=sea, weights=area).domain
    np.savez(archive := tmp_path / "a.npz", t=VALUES, mask=sea.T, area=area)
    for X, mask, weights in [
        (path,) * 3,
        (data,) * 3,
        (path, Path("sea_mask"), "h"),
        (archive,) * 3,
    ]:
        domain = as_fields(X, var="t", mask=mask, weights=weights).domain
        assert_array_equal(domain.index, expected.index)
        assert_allclose(domain.weights, expected.weights)
    repeated = data.assign(sea_mask=data.sea_mask.expand_dims(time=TIME))
    assert_array_equal(as_fields(repeated, var="t", mask="sea_mask").domain.index, expected.index)
    with pytest.raises(ValueError, match="may be any of"):
        as_fields(T, mask=data.rename(sea_mask="sea"))


def test_a_copy_keeps_all_else(tmp_path):
    crs = {"grid_mapping_name": "lambert_conformal_conic", "standard_parallel": [30.0, 60.0]}
    data = xr.Dataset({"t": T.where(T > 20).assign_attrs(grid_mapping="crs"), "crs": ((), 0, crs)})
    data = data.assign(
        label=("lat", np.array(["a", "bb", "c", "d"], "S")), note=("lon", list("vwxyz"))
    )
    encoding = {"t": {"zlib": True, "_FillValue": -999.0}}
    path = saved(data, tmp_path / "a.nc", unlimited_dims=["time"], encoding=encoding)
    T[0].to_netcdf(path, "a", group="first/field")
    domain = as_fields(path, var="/t").domain
    format_of(path).output.write(refill(path, domain, ROWS), None, path, tmp_path / "b.nc", False)

    with netCDF4.Dataset(path) as old, netCDF4.Dataset(tmp_path / "b.nc") as new:
        assert str(old) == str(new).replace(", int8 t_fill_flag(time, lat, lon)", "")
        assert str(old["t"]) == "\n".join(
            x for x in str(new["t"]).split("\n") if "fill_flag" not in x
        )
        assert new["t"].filters()["zlib"]
        assert_array_equal(new["t"][:], VALUES)
        assert_array_equal(new["first/field/t"][:], VALUES[0])
    mean = unmask(domain, ROWS[0])
    assert mean.grid_mapping == "crs" and mean.crs.attrs == crs
    xr.testing.assert_identical(
        refill(data, as_fields(data).domain, ROWS), data.assign(t=data.t.fillna(T))
    )


def write_grib(data, path):
    import eccodes

    keys = {"Ni": 5, "Nj": 4, "jScansPositively": 1, "bitmapPresent": 1}
    keys |= {"iDirectionIncrementInDegrees": 10, "jDirectionIncrementInDegrees": 20}
    for name, ends in (("latitude", LAT), ("longitude", LON)):
        keys[f"{name}OfFirstGridPointInDegrees"] = ends[0]
        keys[f"{name}OfLastGridPointInDegrees"] = ends[-1]
    with path.open("wb") as file:
        for day, field in enumerate(data.fillna(9999).values):
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            for key, value in (keys | {"dataDate": 20000101 + day}).items():
                eccodes.codes_set(message, key, value)
            eccodes.codes_set_values(message, field.ravel())
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)


def write_geotiff(data, path):
    import rioxarray  # noqa: F401

    data.rename(lat="y", lon="x").rio.write_crs(4326).rio.write_nodata(-1).rio.to_raster(path)


WRITERS = {
    "zarr": lambda data, path: data.to_zarr(path, consolidated=False),
    "cfgrib": write_grib,
    "rioxarray": write_geotiff,
}


@pytest.mark.parametrize(
    ("engine", "name"), [("zarr", "a.zarr"), ("cfgrib", "a.grb"), ("rioxarray", "a.tif")]
)
def test_files_that_other_engines_open(engine, name, tmp_path, monkeypatch):
    pytest.importorskip(engine)
    WRITERS[engine](T.where(T > 20), tmp_path / name)
    path = (tmp_path / name).rename(tmp_path / "download")
    fields = as_fields(path)
    assert_allclose(fields.values, np.where(ROWS > 20, ROWS, np.nan), rtol=1e-4)
    assert_allclose(fields.domain.weights, COSINES / COSINES.sum())
    assert list(tmp_path.iterdir()) == [path]
    for target in [tmp_path / "b.nc"] + [tmp_path / "b.tif"] * (engine == "rioxarray"):
        format_of(path).output.write(refill(path, fields.domain, ROWS), None, path, target, False)
        assert_allclose(on_domain(target, fields.domain).values, ROWS, rtol=1e-4)
    monkeypatch.setitem(sys.modules, engine, None)
    with pytest.raises(ImportError, match=f"pip install {engine}"):
        as_fields(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"GRIB" + bytes(300), "as GRIB"),
        (b"II*\0" + bytes(300), "as GeoTIFF"),
        (b"PAR1" + bytes(9), "Parquet"),
        (b"MATLAB 5.0 MAT-file", "MATLAB"),
        (b"[[1, 2], [3, 4], [5, 7]]", "JSON"),
        (b"ncols 2\nnrows 3\n1 2\n3 4\n5 7", "ESRI"),
        (b"PK\3\4" + bytes(9), "archive"),
        (gzip.compress(b"CDF\1" + bytes(99), mtime=0), "gzipped NetCDF"),
        (gzip.compress(b"[[1, 2], [3, 4], [5, 7]]", mtime=0), "JSON"),
        (bytes(range(99)), "binary"),
    ],
)
def test_other_contents_are_refused_by_name(content, message, tmp_path):
    (tmp_path / "a.csv").write_bytes(content)
    with pytest.raises((OSError, ImportError), match=f"{message}|pip install"):
        as_fields(tmp_path / "a.csv")
    with pytest.raises(OSError, match="is a folder"):
        as_fields(tmp_path)


def test_a_home_folder_and_a_pattern(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    saved(T[:3], tmp_path / "t_9.nc"), saved(T[3:], tmp_path / "t_10.nc")
    for X in ("~/t_*.nc", ["~/t_?.nc", "~/t_1*"]):
        assert_array_equal((fields := as_fields(X)).values, ROWS)
        assert_array_equal(label_scores(X, fields, ROWS[:, :2]).time, TIME)
    with pytest.raises(FileNotFoundError, match="u_"):
        as_fields("~/u_*.nc")


def test_empty_dask_chunks():
    lazy = da.from_array(VALUES, ((0, 5, 0, 3), (4, 0), 5))
    for X in (lazy, T.copy(data=lazy)):
        assert_array_equal(as_fields(X).values, ROWS)
