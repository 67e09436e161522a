"""What is missing, where a value is, and what a dimension or a variable stands for."""

import gzip
import unicodedata

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from covnet import CovNet, fill, load
from covnet._base.dates import as_dates
from covnet.cli import main
from covnet.readers import as_fields, on_domain
from covnet.writers import refill

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(0)
DAYS = pd.date_range("2020-06-01", periods=24)
GRID = {"lat": np.arange(0.0, 90, 15), "lon": np.arange(0.0, 80, 10)}
VALUES = RNG.integers(0, 90, (24, 6, 8)).astype(float)
CUBE = xr.DataArray(VALUES, {"time": DAYS} | GRID, name="t")
QUALITY = CUBE.copy(data=RNG.choice([5, 4, 1], VALUES.shape, p=[0.6, 0.3, 0.1])).rename("quality")
BAD = (QUALITY == 1).values
GAPPY = np.where(BAD, np.nan, VALUES).reshape(24, 48)


def saved(data, path, **options):
    data.to_netcdf(path, **options)
    return path


@pytest.mark.parametrize("scale", [1, 0.5])
def test_flags_among_the_values(scale, tmp_path):
    attrs = {"flag_values": np.uint8([0, 250]), "flag_meanings": "no_snow cloud"}
    snow = CUBE.where(~BAD, 250).astype("u1").assign_attrs(attrs, scale_factor=scale)
    for X in (snow, snow.chunk(time=5), saved(snow, tmp_path / "a.nc")):
        with pytest.warns(UserWarning, match=r"gaps: 250 \(cloud\)\."):
            assert_array_equal(as_fields(X).values, GAPPY * scale)
    classes = QUALITY.assign_attrs(flag_values=[1, 4, 5])
    assert_array_equal(as_fields(classes).values, QUALITY.values.reshape(24, 48))


@pytest.mark.parametrize("code", [-9999, 1e20, -3.4e38, 32767])
def test_codes_that_a_grid_does_not_declare(code, tmp_path):
    coded = CUBE.where(~BAD, code).astype("f4")
    np.save(tmp_path / "a.npy", coded)
    for X in (coded, coded.chunk(time=5), saved(coded, tmp_path / "a.nc"), tmp_path / "a.npy"):
        with pytest.warns(UserWarning, match=f"{BAD.sum()} cells hold codes"):
            assert_array_equal(as_fields(X).values, GAPPY)


@pytest.mark.parametrize(
    "where",
    [
        "quality >= 4",
        "quality in [4, 5]",
        "quality not in (1, 2)",
        "quality & 0b100 != 0",
        "quality==5 or quality == 4 and t > -1",
        "not quality < 4",
    ],
)
def test_values_that_fail_a_condition_are_gaps(where, tmp_path):
    data = xr.merge([CUBE, QUALITY])
    table = data.to_dataframe().reset_index()
    table.to_csv(tmp_path / "a.csv", index=False)
    for X in (data, data.chunk(time=5), saved(data, tmp_path / "a.nc"), table, tmp_path / "a.csv"):
        fields = as_fields(X, where=where, var="t" if " t " in where else None)
        assert_array_equal(fields.values, GAPPY)
        assert_array_equal(on_domain(X, fields.domain).values, GAPPY)


def test_a_model_remembers_its_condition(tmp_path):
    data = xr.merge([CUBE, QUALITY]).assign(cloud=QUALITY == 1)
    model = CovNet("multiscale", residual="white").fit(data, var="t", where="not cloud")
    model.save(tmp_path / "model.npz")
    filled = load(tmp_path / "model.npz").impute(data)
    assert_array_equal(filled.t != CUBE, BAD)
    with pytest.warns(UserWarning, match="not applied.*'cloud'"):
        assert_array_equal(model.impute(CUBE), CUBE)


def test_fill_takes_a_condition():
    result = fill(xr.merge([CUBE, QUALITY]), where="quality >= 4", architecture="multiscale")
    assert_array_equal(result.values.t != CUBE, BAD)
    assert_array_equal(result.filled, BAD)


def test_a_condition_on_the_command_line(tmp_path):
    source = saved(xr.merge([CUBE, QUALITY]), tmp_path / "a.nc")
    options = ["--where", "quality >= 4", "--architecture", "multiscale", "--residual", "white"]
    assert main(["fill", str(source), "-o", str(tmp_path / "b.nc"), *options]) == 0
    assert_array_equal(xr.load_dataset(tmp_path / "b.nc").t.values != VALUES, BAD)


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("quality", "which values are good"),
        ("level > 3", "'level'.*'quality'"),
        ("quality > 1 & t < 3", "cannot test"),
        ("quality > print(1)", "cannot test"),
        ("quality > 'good'", "cannot test"),
        (QUALITY > 1, "must be text"),
    ],
)
def test_what_is_no_condition(where, message):
    with pytest.raises(ValueError, match=message):
        as_fields(xr.merge([CUBE, QUALITY]), var="t", where=where)


@pytest.mark.parametrize("X", [VALUES, pd.DataFrame(GAPPY)])
def test_a_condition_needs_something_to_ask(X):
    with pytest.raises(ValueError, match="where="):
        as_fields(X, where="quality > 1")


def test_a_grid_that_comes_as_a_list(tmp_path):
    land = RNG.random((6, 8)) < 0.8
    land[2], land[:, 3] = False, False
    whole, cells = as_fields(CUBE, mask=land), np.flatnonzero(land)
    stacked = CUBE.stack(cell=("lat", "lon"))[:, cells]
    coords = {"time": DAYS, "land": ("land", cells, {"compress": "lat lon"})} | GRID
    gathered = xr.Dataset({"t": (("time", "land"), stacked.values)}, coords)
    table = CUBE.where(land).to_dataframe().dropna().reset_index()
    for X in (stacked, gathered, saved(gathered, tmp_path / "a.nc"), table):
        assert_array_equal((fields := as_fields(X)).values, whole.values)
        assert_array_equal(fields.domain.locations, whole.domain.locations)
        assert_allclose(fields.domain.weights, whole.domain.weights)


def test_a_reduced_gaussian_grid():
    sines, areas = np.polynomial.legendre.leggauss(16)
    counts = 20 + 4 * np.r_[0:8, 7:-1:-1]
    coords = {
        "lat": ("values", np.degrees(np.arcsin(sines)).repeat(counts)),
        "lon": ("values", np.concatenate([np.arange(n) * 360 / n for n in counts])),
    }
    data = xr.DataArray(RNG.normal(size=(3, counts.sum())), coords, ("time", "values"))
    assert_allclose(as_fields(data).domain.weights, (areas / counts / 2).repeat(counts), rtol=0.07)


def test_a_mesh_in_a_file_of_its_own(tmp_path):
    data, places = xr.DataArray(GAPPY, dims=("time", "nCells")), RNG.uniform(0, 1, (3, 48))
    radians = {"units": "radians"}
    mesh = {
        "latEdge": ("nEdges", np.zeros(9), radians),
        "lonEdge": ("nEdges", np.zeros(9), radians),
        "lonCell": ("nCells", places[1], radians),
        "latCell": ("nCells", places[0], radians),
        "areaCell": ("nCells", places[2]),
    }
    domain = as_fields(data, locations=saved(xr.Dataset(mesh), tmp_path / "grid.nc")).domain
    assert_allclose(domain.locations, np.degrees(places[:2].T))
    assert_allclose(domain.weights, places[2] / places[2].sum())
    with pytest.warns(UserWarning, match="'nCells'.*stands for its position"):
        as_fields(data)


@pytest.mark.parametrize("names", [("x", "y", "z"), ("lat", "lon", "depth")])
def test_a_long_table_in_three_dimensions(names):
    points = np.indices((4, 4, 3)).reshape(3, -1).T if names[0] == "lat" else RNG.random((48, 3))
    table = pd.DataFrame(np.tile(points, (24, 1)), columns=names)
    fields = as_fields(table.assign(subject=np.arange(24).repeat(48), value=VALUES.ravel()))
    assert_array_equal(fields.domain.locations, points)
    assert_array_equal(fields.values, VALUES.reshape(24, 48))


def test_z_may_be_the_value():
    table = CUBE.rename("z", lat="y", lon="x").to_dataframe().reset_index()
    assert_array_equal(as_fields(table).values, VALUES.reshape(24, 48))


def test_subjects_that_share_no_point():
    table = pd.DataFrame(RNG.random((60, 3)), columns=["x", "y", "value"])
    with pytest.raises(ValueError, match="No location has more than one value"):
        as_fields(table.assign(subject=np.arange(60) // 6), var="value")


@pytest.mark.parametrize("odd", ["ÎLE NORD", unicodedata.normalize("NFD", "Île Nord"), "Île-Nord"])
def test_a_station_that_is_spelled_in_two_ways(odd):
    table = pd.DataFrame({"date": DAYS.repeat(2), "station": ["Île Nord", "Sud"] * 24})
    table.loc[10, "station"] = odd
    with pytest.warns(UserWarning, match=f"'Île Nord', '{odd}'"):
        as_fields(table.assign(value=VALUES[0].ravel()))


def test_a_space_that_does_not_break_is_a_space():
    table = pd.DataFrame({"date": DAYS.repeat(2), "station": ["Site 1", "Site 2"] * 24})
    table.loc[10, "station"] = "Site\xa01"
    assert as_fields(table.assign(value=VALUES[0].ravel())).values.shape == (24, 2)


def test_a_dimension_of_unknown_meaning():
    data = xr.concat([CUBE, -CUBE], "M")
    with pytest.warns(UserWarning, match="'M' is taken for an axis of space"):
        as_fields(data)
    assert as_fields(data, sample_dim=["M", "time"]).values.shape == (48, 48)
    assert as_fields(data, sample_dim="time").values.shape == (24, 96)
    assert as_fields(data.rename(M="plev")).values.shape == (24, 96)


def test_running_totals():
    rain = CUBE.assign_attrs(long_name="Total precipitation")
    assert_array_equal(as_fields(rain).values, VALUES.reshape(24, 48))
    with pytest.warns(UserWarning, match="accumulates along 'time'"):
        as_fields(rain.cumsum("time", keep_attrs=True))


def grib(path, messages):
    """A file with a field of VALUES for each start and set of keys."""
    codes = pytest.importorskip("eccodes")
    grid = {"Ni": 8, "Nj": 6, "iDirectionIncrementInDegrees": 1, "jDirectionIncrementInDegrees": 1}
    for axis, ends in {"latitude": (50, 45), "longitude": (0, 7)}.items():
        grid |= zip(
            (f"{axis}Of{x}GridPointInDegrees" for x in ("First", "Last")), ends, strict=True
        )
    with path.open("wb") as file:
        for (start, keys), field in zip(messages, VALUES, strict=False):
            message = codes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            stamp = {"dataDate": int(f"{start:%Y%m%d}"), "dataTime": 100 * start.hour}
            for key, value in (grid | stamp | keys).items():
                codes.codes_set(message, key, value)
            codes.codes_set_values(message, field.ravel())
            codes.codes_write(message, file)
            codes.codes_release(message)
    return path


def test_grib_forecasts_are_dated_by_their_valid_time(tmp_path):
    one_lead = grib(tmp_path / "a.grib", [(day, {"step": 24}) for day in DAYS[:4]])
    by_step = [grib(tmp_path / f"s{k}.grib", [(DAYS[0], {"step": 24 * k})]) for k in range(1, 5)]
    by_start = [
        grib(tmp_path / f"t{k}.grib", [(DAYS[k], {"step": 24}), (DAYS[k], {"step": 48})])
        for k in (0, 2)
    ]
    domain = as_fields(one_lead).domain
    for X in (one_lead, by_step, by_start):
        assert sorted(as_dates(on_domain(X, domain).labels)) == list(DAYS[1:5])


def test_a_message_that_grib_lacks_stays_empty(tmp_path):
    slots = [(day, {"step": k}) for day in DAYS[:3] for k in (6, 12, 18)]
    path = grib(tmp_path / "a.grib", slots[1:-1])
    domain = as_fields(path, sample_dim=["time", "step"]).domain
    counts = refill(path, domain, np.zeros((9, 48))).count(["latitude", "longitude"])
    assert_array_equal(counts.values.ravel(), [0, *[48] * 7, 0])


def test_an_instant_and_an_average_have_names_of_their_own(tmp_path):
    rate = {"centre": "kwbc", "parameterCategory": 1, "parameterNumber": 7}
    mean = {"productDefinitionTemplateNumber": 8} | rate | {"typeOfStatisticalProcessing": 0}
    kinds = rate | {"step": 6}, mean | {"stepRange": "0-6"}
    path = grib(tmp_path / "a.grib", [(day, keys) for keys in kinds for day in DAYS[:3]])
    for kind, expected in {"instant": VALUES[:3], "avg": VALUES[3:6]}.items():
        found = as_fields(path, var=f"surface/{kind}/prate").values
        assert_allclose(found, expected.reshape(3, 48), atol=0.01)


def test_a_gzipped_table_is_judged_by_its_unpacked_size(tmp_path, monkeypatch):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"1.5,2.5\n" * 10**6))
    monkeypatch.setattr("covnet.domain.memory_limit", lambda: 10**7)
    with pytest.raises(MemoryError, match="a.csv.gz as text would take"):
        as_fields(tmp_path / "a.csv.gz")
