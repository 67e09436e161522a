"""DataArrays and NetCDF files in every form."""

import json
import sys

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from covnet.readers import as_fields, on_domain
from covnet.writers import label_scores, like, refill, unmask

LAT, LON = np.arange(-90.0, 91, 30), np.arange(0.0, 360, 45)
COORDS = {"time": pd.date_range("2000", periods=6, freq="YS"), "lat": LAT, "lon": LON}
VALUES = np.random.default_rng(0).integers(-400, 400, (6, 7, 8)) / 4
VALUES[:, 2:4, 1] = np.nan
SST = xr.DataArray(VALUES, COORDS, dims=list(COORDS), name="sst", attrs={"units": "K"})
CLEAN = as_fields(SST)


def saved(data, tmp, name="x.nc", format=None, **encoding):
    data.to_netcdf(tmp / name, format=format, encoding={"sst": encoding})
    return tmp / name


def canonical(fields):
    """Places, weights and values, in one order of locations."""
    domain = fields.domain
    places = domain.locations[:, [domain.meta["latitude"], domain.longitude]]
    places[:, 1] %= 360
    return np.vstack([places.T, domain.weights, fields.values])[:, np.lexsort(places.T)]


def with_bounds():
    data = SST.to_dataset().assign(
        time_bnds=(("time", "two"), np.ones((6, 2))),
        edges=(("lat", "two"), np.ones((7, 2))),
        land=SST[0].isnull().drop_vars("time"),
        crs=0,
    )
    return data.assign_coords(lat=data.lat.assign_attrs(bounds="edges"))


def unwritten(tmp):
    return saved(SST.fillna(netCDF4.default_fillvals["f8"]), tmp, _FillValue=None)


def loose_marker(tmp):
    path = saved(SST.fillna(1e20).astype("f4"), tmp, _FillValue=None)
    with netCDF4.Dataset(path, "a") as file:
        file["sst"].setncatts({"missing_value": 1e20})
    return path


def calendar(name):
    return SST.assign_coords(time=xr.date_range("2000", periods=6, freq="YS", calendar=name))


SAME_NAMES = {
    "file": lambda tmp: str(saved(SST, tmp)),
    "classic file": lambda tmp: saved(SST, tmp, "X.CDF", "NETCDF3_CLASSIC"),
    "two files": lambda tmp: [saved(SST[i : i + 3], tmp, f"{i}.nc") for i in (0, 3)],
    "list of fields": lambda tmp: list(SST),
    "time last": lambda tmp: SST.transpose("lon", "lat", "time"),
    "time in the middle": lambda tmp: SST.transpose("lat", "time", "lon"),
    "member": lambda tmp: SST.drop_vars("time").rename(time="Member"),
    "dates of any name": lambda tmp: SST.rename(time="when"),
    "singleton level": lambda tmp: SST.expand_dims(depth=[5.0], axis=1),
    "bounds": lambda tmp: saved(with_bounds(), tmp),
    "dataset": lambda tmp: with_bounds(),
    "_FillValue": lambda tmp: saved(SST, tmp, _FillValue=-999.0),
    "missing_value": lambda tmp: saved(SST, tmp, missing_value=1e20, _FillValue=None),
    "default fill value": unwritten,
    "marker of another precision": loose_marker,
    "packed": lambda tmp: saved(
        SST, tmp, dtype="i2", scale_factor=0.25, add_offset=10.0, _FillValue=-32767
    ),
    "not decoded": lambda tmp: (
        (4 * SST).fillna(999).assign_attrs(_FillValue=999, scale_factor=0.25)
    ),
    "360_day": lambda tmp: saved(calendar("360_day"), tmp),
    "noleap": lambda tmp: saved(calendar("noleap"), tmp),
    "months since": lambda tmp: saved(
        SST.assign_coords(time=("time", np.arange(6), {"units": "months since 1960-01-01"})), tmp
    ),
    "masked array": lambda tmp: SST.copy(data=np.ma.masked_invalid(VALUES)),
    "north first": lambda tmp: SST[:, ::-1],
    "-180 to 180": lambda tmp: SST.assign_coords(lon=(LON + 180) % 360 - 180).sortby("lon"),
    "20 to 380": lambda tmp: SST.assign_coords(lon=(LON - 20) % 360 + 20).sortby("lon"),
    "Dask": lambda tmp: SST.chunk(time=2, lon=3),
}
OTHER_NAMES = {
    "upper case": lambda tmp: SST.rename(time="TIME", lat="Latitude", lon="LON"),
    "CF attributes": lambda tmp: SST.rename(lat="j", lon="i").assign_coords(
        j=("j", LAT, {"units": "degrees_N"}), i=("i", LON, {"standard_name": "longitude"})
    ),
    "plain variables": lambda tmp: xr.Dataset(
        {"sst": (("t", "y", "x"), VALUES), "lat": ("y", LAT), "lon": ("x", LON)}
    ),
}


@pytest.mark.filterwarnings("ignore:.*missing_value")
@pytest.mark.parametrize("form", SAME_NAMES | OTHER_NAMES)
def test_each_form_gives_the_clean_values(form, tmp_path):
    X = (SAME_NAMES | OTHER_NAMES)[form](tmp_path)
    fields = as_fields(X)
    assert_allclose(canonical(fields), canonical(CLEAN), rtol=1e-12)
    assert fields.dropped == {"all-missing locations": 2}
    assert_array_equal(on_domain(X, fields.domain).values, fields.values)
    if form in SAME_NAMES:
        assert_array_equal(on_domain(X, CLEAN.domain).values, CLEAN.values)

    json.dumps(fields.domain.meta, allow_nan=False)
    assert not any(array.dtype.hasobject for array in fields.domain.arrays.values())
    unmask(fields.domain, fields.values).to_netcdf(tmp_path / "out.nc")
    assert_array_equal(on_domain(tmp_path / "out.nc", fields.domain).values, fields.values)


def test_weights_are_cell_areas_unless_turned_off():
    full = SST.fillna(SST.lat)
    bands = np.diff(np.sin(np.radians([-90, -75, -45, -15, 15, 45, 75, 90]))) / 2
    assert_allclose(as_fields(full).domain.weights, np.repeat(bands / 8, 8))
    assert_allclose(as_fields(full, weights="uniform").domain.weights, 1 / 56)
    own = as_fields(full, weights=(100 + SST.lat)[::-1]).domain.weights
    assert_allclose(own, np.repeat(100 + LAT, 8) / 5600)


def test_a_region_across_the_date_line_has_even_weights():
    region = SST[:, 4:5, :4].assign_coords(lon=[-175, -165, 165, 175])
    domain = as_fields(region).domain
    assert_array_equal(domain.locations[:, domain.longitude], region.lon)
    assert_allclose(domain.weights, 0.25)


def test_curvilinear_coordinates():
    lat, lon = np.meshgrid(np.arange(40.0, 54, 2), (np.arange(352.0, 368, 2)) % 360, indexing="ij")
    ocean = SST.copy()
    ocean[:, 2:4, 0] = np.nan
    regular = as_fields(ocean.assign_coords(lat=lat[:, 0], lon=lon[0]))
    lat[2:4, :2] = np.nan
    coords = {"nav_lat": (("y", "x"), lat), "nav_lon": (("x", "y"), lon.T)}
    data = xr.DataArray(ocean.values, coords, ("time", "y", "x"))
    fields = as_fields(data)
    assert_array_equal(fields.domain.locations, regular.domain.locations)
    assert_allclose(fields.domain.weights, regular.domain.weights, rtol=1e-3)
    xr.testing.assert_equal(unmask(fields.domain, fields.values[0]), data[0])
    with pytest.raises(ValueError, match="another grid"):
        on_domain(data.assign_coords(nav_lat=data.nav_lat + 1), fields.domain)


def test_stations_are_matched_by_name():
    coords = {"site": list("abcdefg"), "lat": ("site", LAT), "lon": ("site", LON[:7])}
    data = xr.DataArray(VALUES[:, :, 0], coords, ("time", "site"))
    domain = as_fields(data).domain
    assert_array_equal(domain.locations, np.column_stack([LAT, LON[:7]]))
    assert_allclose(domain.weights, 1 / 7)
    assert_array_equal(on_domain(data[:, ::-1], domain).values, VALUES[:, :, 0])


@pytest.mark.parametrize("name", ["standard", "360_day"])
def test_time_can_be_an_axis(name):
    data = calendar(name).fillna(0).rename(lon="member").assign_coords(member=np.arange(8))
    assert len(as_fields(data).values) == 48
    fields = as_fields(data, sample_dim="member")
    assert fields.domain.meta["axes"] == ["time", "lat"]
    assert fields.domain.locations[0, 0] == {"standard": 10957, "360_day": 10800}[name]
    first = unmask(fields.domain, on_domain(data, fields.domain).values[0])
    xr.testing.assert_equal(first, data[..., 0].drop_vars("member"))


def test_several_variables_are_listed(tmp_path):
    path = saved(xr.Dataset({"wind": -SST, "sst": SST}), tmp_path)
    for var in (None, "rain"):
        with pytest.raises(ValueError, match="wind.*sst.*var="):
            as_fields(path, var=var)
    assert_array_equal(on_domain(path, as_fields(path, var="sst").domain).values, CLEAN.values)


def test_an_empty_time_step_is_skipped_and_counted():
    fields = as_fields(SST.where(SST.time != SST.time[2]))
    assert fields.dropped["all-missing fields"] == 1
    assert_array_equal(fields.values, np.delete(CLEAN.values, 2, axis=0))
    assert_array_equal(fields.labels, np.delete(SST.time.values, 2))


def test_a_mask_is_matched_by_its_coordinates(tmp_path):
    mask = ((SST.lat > 0) & (SST.lon < 200)).rename("sst")
    expected = as_fields(SST.where(mask)).values
    for form in (mask.values, mask.T[::-1, ::-1], saved(mask[::-1], tmp_path)):
        assert_array_equal(as_fields(SST, mask=form).values, expected)


@pytest.mark.parametrize(
    "other",
    [SST[:, 1:], SST.assign_coords(lon=LON + 5), SST.expand_dims(depth=2), SST.rename(lat="y")],
)
def test_another_grid_is_refused(other):
    with pytest.raises(ValueError, match="another grid"):
        on_domain(other, CLEAN.domain)


def test_half_a_cell_is_another_grid_across_the_meridian():
    region = SST.assign_coords(lon=np.arange(-4, 4) / 4)
    domain = as_fields(region).domain
    rounded = region.assign_coords(lon=(region.lon % 360 + 1e-5).astype("f4"))
    assert_array_equal(on_domain(rounded, domain).values, CLEAN.values)
    with pytest.raises(ValueError, match="another grid"):
        on_domain(region.assign_coords(lon=region.lon + 0.125), domain)


def test_results_carry_the_labels_of_the_later_data(tmp_path):
    later = calendar("noleap")[3:, ::-1].T.expand_dims(depth=[5.0])
    for X in (later, later.to_dataset(), saved(later, tmp_path)):
        fields = on_domain(X, CLEAN.domain)
        scores = label_scores(X, fields, fields.values[:, :2])
        assert scores.dims == ("time", "mode")
        assert_array_equal(scores.time, later.time)
    one = on_domain(SST[4], CLEAN.domain)
    assert_array_equal(label_scores(SST[4], one, one.values[:, :2]).time, SST.time[4:5])

    xr.testing.assert_identical(refill(later.where(later < 0), CLEAN.domain, fields.values), later)
    xr.testing.assert_identical(like(later, CLEAN.domain, fields.values), later)
    filled = refill(with_bounds().assign(sst=SST.where(SST < 0)), CLEAN.domain, CLEAN.values)
    xr.testing.assert_equal(filled, with_bounds())


def test_a_dask_backed_array_stays_lazy():
    fields = as_fields(SST.chunk(time=2))
    assert fields.values.chunks == on_domain(SST.chunk(time=2), CLEAN.domain).values.chunks
    assert fields.values.chunks == ((2, 2, 2), (54,))


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("lost", [16, 1000])
def test_a_truncated_file_is_refused(format, lost, tmp_path):
    path = saved(SST, tmp_path, format=format)
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(OSError, match="x.nc"):
        as_fields(path)


def test_a_header_that_promises_too_much_is_refused(tmp_path):
    with netCDF4.Dataset(tmp_path / "big.nc", "w") as file:
        dims = [file.createDimension(name, 10**5) for name in ("time", "y", "x")]
        file.createVariable("sst", "f4", dims, chunksizes=(1, 10, 10))
    with pytest.raises(MemoryError, match="4,000,000.0 GB.*chunks"):
        as_fields(tmp_path / "big.nc")


def test_a_missing_extra_gives_its_command(tmp_path, monkeypatch):
    path = saved(SST, tmp_path)
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[netcdf\]"'):
        as_fields(path)


@pytest.mark.parametrize(("name", "attrs"), [("depth", {}), ("k", {"positive": "down"})])
def test_another_single_level_is_refused(name, attrs):
    def at(level, member):
        return SST.assign_coords({name: ((), level, attrs), "member": member})

    for fitted in (at(5.1, 1), at(5.1, 1).expand_dims(name)):
        domain = as_fields(fitted, mask=at(0.0, 1)[0].notnull()).domain
        for same in (SST, at(np.float32(5.1), 2), at(5.1, 1).expand_dims(name)):
            assert_array_equal(on_domain(same, domain).values, CLEAN.values)
        for other in (at(50.0, 1), at(50.0, 1).expand_dims(name)):
            with pytest.raises(ValueError, match=f"another grid: their {name}"):
                on_domain(other, domain)
