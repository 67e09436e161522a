"""When a field is, whoever says so and however, and stations that keep different clocks."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from covnet._base.dates import as_dates
from covnet.climate import load_anomalies
from covnet.readers import as_fields, on_domain
from covnet.writers import like, refill

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(0)
PLACE = {"lat": [50.0, 49, 48], "lon": [0.0, 1, 2, 3]}
VALUES = RNG.normal(size=(36, 3, 4)).round(3)
ROWS = VALUES.reshape(36, 12)
EDGES = pd.date_range("2001", periods=37, freq="MS")
HOURS = pd.date_range("2021-03-27", periods=36, freq="h")  # the clocks change on the 28th
CUBE = xr.DataArray(VALUES, {"time": EDGES[:-1]} | PLACE, name="t")
SITES = pd.DataFrame(RNG.uniform([46, 6], [48, 10], (12, 2)).round(3), columns=["lat", "lon"])


def dates(X, **options):
    return list(as_dates(as_fields(X, **options).labels))


def saved(data, path):
    data.to_netcdf(path)
    return path


@pytest.mark.parametrize(
    "texts",
    [
        ["2021-06-01 23:00", "2021-06-01 24:00"],
        ["2021060123", "2021060124"],
        ["01.06.2021 23:00:00", "01.06.2021 24:00:00"],
        ["2021-06-02T01:00+02:00", "2021-06-01T20:30:00-0330"],
        ["2021-06-01 22:30:00.000 -00:30", "2021-06-02 01:00:00+01"],
        ["20210601T230000Z", "20210602T000000Z"],
    ],
)
def test_hours_as_text(texts):
    assert list(as_dates(texts)) == list(pd.date_range("2021-06-01 23:00", periods=2, freq="h"))


def test_local_midnights_are_days():
    assert list(as_dates(EDGES[:-1].tz_localize("Europe/Paris"))) == list(EDGES[:-1])


def test_anomalies_do_not_depend_on_the_zone():
    hours = pd.date_range("2021-03-26", periods=144, freq="h", tz="UTC")
    table = pd.DataFrame(RNG.normal(size=(144, 3)) + hours.hour.values[:, None], hours)
    fitted = load_anomalies(table, cycle="diurnal")
    for part in (slice(None), slice(23, 24)):  # the second is a local midnight
        later = on_domain(table.tz_convert("Europe/Paris").iloc[part], fitted.domain)
        assert_allclose(later.values, fitted.values[part], atol=1e-9)


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d.%m.%Y", "%Y%m%d", "%Y-%m-%d %H:%M:%S", "parts"])
def test_a_table_from_a_year_of_360_days(form):
    days = xr.date_range("2003", periods=90, calendar="360_day")
    parts = {x: getattr(days, x) for x in ("year", "month", "day")}
    table = pd.DataFrame(parts if form == "parts" else {"date": days.strftime(form)})
    table[["a", "b"]] = RNG.normal(size=(90, 2))
    assert dates(table) == list(days)


def test_the_label_that_is_no_date_is_named():
    table = pd.DataFrame(ROWS, EDGES[:-1].strftime("%Y-%m-%d")).rename({"2002-04-01": "2002-04-31"})
    with pytest.raises(ValueError, match="2002-04-31"):
        load_anomalies(table)


def bounded(edges, stamps, **attrs):
    data = CUBE.assign_coords(time=("time", stamps, {"bounds": "b"})).assign_attrs(attrs)
    data.time.encoding["units"] = "days since 2001-01-01"
    return data.to_dataset().assign(b=(("time", "side"), np.c_[edges[:-1], edges[1:]]))


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_a_mean_stamped_at_its_end(calendar, tmp_path):
    edges = xr.date_range("2001", periods=37, freq="MS", calendar=calendar).values
    path = saved(data := bounded(edges, edges[1:]), tmp_path / "a.nc")
    for X in (data, path, xr.load_dataset(path, decode_times=False)):
        assert [date.month for date in dates(X)] == list(EDGES.month[:-1])
    xr.testing.assert_equal(refill(path, as_fields(path).domain, ROWS), data.t)
    points = bounded(edges, edges[1:], cell_methods="time: point")
    assert [date.month for date in dates(points)] == list(EDGES.month[1:])


def test_an_earlier_model_keeps_the_stamps_that_it_was_fitted_to():
    data = bounded(EDGES, EDGES[1:])
    fitted = load_anomalies(data.t)  # without the bounds
    terms = {k: v for k, v in fitted.domain.form.anomalies.items() if k != "instants"}
    assert_allclose(on_domain(data, fitted.domain.noting(anomalies=terms)).values, fitted.values)


def test_axes_that_xarray_does_not_decode(tmp_path):
    numbers = HOURS.strftime("%Y%m%d").astype(float) + HOURS.hour / 24
    absolute = CUBE.assign_coords(time=("time", numbers, {"units": "day as %Y%m%d.%f"}))
    assert dates(saved(absolute, tmp_path / "a.nc")) == list(HOURS)
    broken = CUBE.to_dataset().assign(made=("time", np.ones(36), {"units": "days since launch"}))
    assert dates(saved(broken, tmp_path / "b.nc")) == list(EDGES[:-1])


def test_forecasts_are_dated_by_their_valid_time():
    start = "time", HOURS, {"standard_name": "forecast_reference_time"}
    one = CUBE.assign_coords(time=start, step=((), 12, {"units": "hours"}))
    assert dates(one) == list(HOURS + pd.Timedelta(12, "h"))
    coords = {"time": HOURS[::12], "step": ("step", np.arange(12), {"units": "hours"})} | PLACE
    several = xr.DataArray(VALUES.reshape(3, 12, 3, 4), coords, list(coords))
    assert dates(several, sample_dim=["time", "step"]) == list(HOURS)


@pytest.mark.parametrize("form", ["%Y-%m-%d", "ndvi_%Y_%m_%d", "X%Y.%m.%d", "%b %Y"])
def test_dates_in_the_names_of_bands(form, tmp_path):
    pytest.importorskip("rioxarray")
    stack = xr.DataArray(VALUES, {"band": np.arange(36) + 1, "y": PLACE["lat"], "x": PLACE["lon"]})
    stack.assign_attrs(long_name=tuple(EDGES[:-1].strftime(form))).rio.to_raster(tmp_path / "a.tif")
    assert dates(tmp_path / "a.tif") == list(EDGES[:-1])


def test_a_file_for_each_day(tmp_path):
    days, spill = pd.date_range("2020-04-01", periods=4), pd.Timedelta(2, "h")
    for day, field in zip(days, CUBE.drop_vars("time"), strict=False):
        ends = {"start": day - spill, "end": day + 13 * spill}
        attrs = {f"time_coverage_{key}": f"{end:%Y%m%dT%H%M%SZ}" for key, end in ends.items()}
        field.to_dataset().assign_attrs(attrs).to_netcdf(tmp_path / f"{day:%j}.nc")
    assert dates(tmp_path / "*.nc") == list(days)
    assert_array_equal(as_fields(list(CUBE.drop_vars("time"))).values, ROWS)  # or undated


def long_table(times):
    table = SITES.iloc[np.tile(range(12), 36)].rename_axis("station").reset_index()
    return table.assign(station="S" + table.station.astype(str), time=times, value=ROWS.ravel())


@pytest.mark.parametrize(
    "seconds", [np.tile([0, 5], 216), np.tile(np.arange(12), 36), RNG.uniform(-20, 20, 432)]
)
def test_clocks_that_are_seconds_apart(seconds):
    table = long_table(HOURS.repeat(12) + pd.to_timedelta(seconds, "s"))
    assert_array_equal((fields := as_fields(table)).values, ROWS)
    assert list(as_dates(fields.labels)) == list(HOURS)
    pd.testing.assert_frame_equal(refill(table, fields.domain, ROWS), table)


def test_clocks_that_are_further_apart():
    table = long_table(HOURS.repeat(12) + pd.to_timedelta(np.tile([0, 20], 216), "min"))
    for X in (table, table.pivot(index="time", columns="station", values="value")):
        with pytest.warns(UserWarning, match="6 stations.*clocks"):
            as_fields(X)


def test_stations_in_different_zones():
    zones = np.tile(["UTC", "Europe/Paris", "Asia/Kolkata"], 144)
    times = list(map(pd.Timestamp.tz_convert, HOURS.tz_localize("UTC").repeat(12), map(str, zones)))
    for column in (times, [time.isoformat() for time in times]):
        assert_array_equal((fields := as_fields(long_table(column))).values, ROWS)
        assert_array_equal(as_dates(fields.labels), as_dates(HOURS))


@pytest.mark.parametrize("layout", ["incomplete", "contiguous", "indexed"])
def test_station_files_with_times_of_their_own(layout, tmp_path):
    rows, station = np.arange(12)[:, None] + np.arange(25), np.arange(12).repeat(25)
    values, times = ROWS[rows, station.reshape(12, 25)], HOURS.values[rows]
    values[3, 4] = np.nan
    data = xr.Dataset(coords={name: ("station", column) for name, column in SITES.items()})
    if layout == "incomplete":
        data["t"], data["time"] = (("station", "obs"), values), (("station", "obs"), times)
    else:
        data["t"], data["time"] = ("obs", values.ravel()), ("obs", times.ravel())
        data["link"] = "station", np.full(12, 25), {"sample_dimension": "obs"}
    if layout == "indexed":
        data = data.drop_vars("link").assign(of=("obs", station, {"instance_dimension": "station"}))
        data = data.isel(obs=RNG.permutation(300))
    expected = np.full((36, 12), np.nan)
    expected[rows.ravel(), station] = values.ravel()

    fields = as_fields(path := saved(data, tmp_path / "a.nc"))
    assert_array_equal(fields.values, expected)
    assert_array_equal(fields.labels, HOURS)
    assert_array_equal(fields.domain.locations, SITES)
    assert_array_equal(refill(path, fields.domain, ROWS), data.t.fillna(ROWS[7, 3]))
    assert like(data, fields.domain, ROWS).dims == data.t.dims
