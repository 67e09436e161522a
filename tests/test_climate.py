"""Anomalies, several variables and ensembles."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from covnet import CovNet, load
from covnet._io.results import mode_maps
from covnet.climate import load_anomalies
from covnet.readers import as_fields, on_domain
from covnet.writers import label_scores, like, refill

LAT, LON = np.linspace(10, 60, 6), np.linspace(0, 70, 8)
X, Y = np.meshgrid(np.pi * LON / 70, np.pi * (LAT - 10) / 50)
U, V = (
    np.stack([np.sin(X), np.cos(Y), np.cos(2 * X)]),
    np.stack([-np.cos(X), np.sin(Y), np.cos(X + Y)]),
)
AREA = np.cos(np.radians(LAT))[:, None] * np.ones(8)


def weather(time, patterns=U, seed=0, noise=0.05):
    scores = np.random.default_rng(seed).normal(size=(len(time), 3)) * [3, 1.5, 0.7]
    jitter = np.random.default_rng([seed, int(abs(patterns).sum())]).normal(size=(len(time), 6, 8))
    values = np.tensordot(scores, patterns, 1) + noise * jitter
    return xr.DataArray(
        values, {"time": time, "lat": LAT, "lon": LON}, name="t", attrs={"units": "K"}
    )


def record(freq="MS", periods=120, calendar="standard"):
    time = xr.date_range("1990", periods=periods, freq=freq, calendar=calendar)
    data = weather(time)
    season = np.cos(2 * np.pi * (data.time.dt.dayofyear - 1) / 365) * data.lat / 4
    return data.copy(data=data + 280 - season + 3 * np.sin(data.time.dt.hour * np.pi / 12))


def holed(data, share=0.2):
    return data.where(np.random.default_rng(1).random(data.shape) > share)


def rows(data):
    return data.values.reshape(-1, 48)


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day", "julian"])
@pytest.mark.parametrize(
    ("freq", "periods", "cycle", "key"),
    [
        ("MS", 125, "auto", "month"),
        ("QS-DEC", 40, "auto", "month"),
        ("5D", 200, "monthly", "month"),
        ("3h", 100, "diurnal", "hour"),
        ("h", 200, "diurnal", "hour"),
    ],
)
def test_anomalies_are_those_of_groupby(calendar, freq, periods, cycle, key):
    for data in (full := record(freq, periods, calendar), holed(full), holed(full).chunk(time=37)):
        groups = data.compute().groupby(f"time.{key}")
        fields = load_anomalies(data, cycle=cycle)
        assert hasattr(fields.values, "dask") == (data.chunks is not None)
        assert_allclose(np.asarray(fields.values), rows(groups - groups.mean()), atol=1e-8)


def test_a_trend_is_fitted_with_the_cycle_and_scaled_away():
    data = holed(record() + 0.02 * np.arange(120)[:, None, None])
    days = (data.time - data.time[0]).dt.days.values
    design = np.c_[np.eye(12)[np.arange(120) % 12], days]
    seen = np.isfinite(series := rows(data)[:, 5])
    left = series - design @ np.linalg.lstsq(design[seen], series[seen])[0]
    for form in (data, data.chunk(time=50)):
        fields = load_anomalies(form, detrend=1, standardize=True)
        assert_allclose(np.asarray(fields.values)[:, 5], left / np.nanstd(left), atol=1e-3)
    assert_allclose(
        fields.removed[0] @ fields.removed[0].T @ design[:, :12], design[:, :12], atol=1e-9
    )


def test_daily_data_lose_a_smooth_cycle_and_yearly_data_their_mean():
    data = record("D", 1100, "noleap")
    angles = 2 * np.pi * np.outer(np.arange(1100) / 365, [1, 2, 3, 4])
    design = np.c_[np.ones(1100), np.cos(angles), np.sin(angles)]
    left = rows(data) - design @ np.linalg.lstsq(design, rows(data))[0]
    assert_allclose(load_anomalies(data).values, left, atol=1e-8)
    yearly = record("YS", 9)
    assert_allclose(load_anomalies(yearly).values, rows(yearly - yearly.mean("time")), atol=1e-9)


@pytest.mark.parametrize(("freq", "periods", "error"), [("MS", 240, 1.5), ("3D", 720, 6)])
def test_a_season_that_a_cell_never_saw_is_interpolated(freq, periods, error):
    data = record(freq, periods)
    gappy = data.where(~data.time.dt.month.isin([4, 5]) | (data.lon > 0))
    fields = load_anomalies(gappy)
    filled = refill(gappy, fields.domain, np.zeros((periods, 48)))
    assert abs((filled - data).groupby("time.month").mean()).max() < error


def test_a_cell_that_no_field_saw_borrows_its_neighbours_climatology():
    data = record().copy()
    data[:, 2, 3] = np.nan
    domain = load_anomalies(data, mask=np.ones((6, 8))).domain
    assert list(domain.arrays["unseen.index"]) == [19]
    assert_allclose(domain.arrays["climatology"][0, 19], 280, atol=1)


def test_dates_in_tables_and_months_since(tmp_path):
    data = record()
    table = pd.DataFrame(rows(data), data.indexes["time"]).add_prefix("s")
    table.to_csv(tmp_path / "a.csv", date_format="%d.%m.%Y")
    months = ("time", np.arange(120) + 0.5, {"units": "months since 1990-01-01", "calendar": "360"})
    data.assign_coords(time=months).to_netcdf(tmp_path / "a.nc")
    for form in (table, table.to_period(), tmp_path / "a.csv", tmp_path / "a.nc"):
        assert_allclose(load_anomalies(form).values, load_anomalies(data).values, atol=1e-8)
    assert_allclose(
        on_domain(table[7:8], load_anomalies(table).domain).values[0],
        load_anomalies(data).values[7],
    )


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (record()[:20], {}, "too short for a seasonal cycle.*cycle=None"),
        (record("D", 400), {}, "too short for a seasonal cycle"),
        (record("h", 30), {}, "too short for a daily cycle"),
        (record().drop_vars("time"), {}, "need a date"),
        (record().values, {}, "need a date"),
        (record(), {"cycle": "weekly"}, "cycle must be"),
        (record(), {"detrend": -1}, "detrend must be"),
        (record("YS", 4), {"detrend": 3}, "too short for 4 terms"),
    ],
)
def test_what_cannot_be_done_names_its_cause(data, options, message):
    with pytest.raises(ValueError, match=message):
        load_anomalies(data, **options)


def test_a_month_of_hours_loses_its_daily_cycle_and_says_so():
    with pytest.warns(UserWarning, match="only the daily cycle"):
        load_anomalies(record("h", 200))


def test_a_saved_model_treats_later_data_as_the_fitted_one_did(tmp_path):
    data = record(periods=150)
    early, later = data[:120], data[125:] + 2
    fitted = CovNet("multiscale").fit(load_anomalies(early, standardize=True))
    fitted.save(tmp_path / "model.npz")
    model = load(tmp_path / "model.npz")

    months = early.groupby("time.month")
    expected = (later.groupby("time.month") - months.mean()) / (months - months.mean()).std("time")
    assert_allclose(on_domain(later, model.domain_).values, rows(expected), atol=1e-8)
    assert_allclose(model.transform(later), fitted.transform(rows(expected)), atol=1e-6)
    filled, std = model.impute(gappy := holed(data[125:]), return_std=True)
    xr.testing.assert_allclose(filled, fitted.impute(gappy))
    errors = (filled - data[125:]).where(gappy.isnull())
    assert errors.std() < 0.5 and 0.5 < (errors / std).std() < 2 and filled.units == "K"

    for raw in (later.values, rows(later), later.drop_vars("time")):
        with pytest.raises(ValueError, match="need a date"):
            model.transform(raw)
    with pytest.raises(ValueError, match="Pass the raw data"):
        model.transform(as_fields(later))
    with pytest.raises(ValueError, match="does not cover the month"):
        on_domain(later, load_anomalies(early[early.time.dt.month < 4]).domain)


def test_filled_values_keep_to_the_valid_range_of_the_raw_data():
    rain = holed((record() - 280).clip(min=0)).assign_attrs(valid_min=0.0)
    assert CovNet("multiscale").fit(load_anomalies(rain)).impute(rain).min() == 0


TIME = pd.date_range("1990", periods=200, freq="MS")
PAIR = xr.Dataset(
    {"u": weather(TIME), "p": (1e5 + 300 * weather(TIME, V)).assign_attrs(units="Pa")}
)


def leading_modes(parts):
    """Three area-weighted EOFs of variables that are scaled to the same variance."""
    centred = [
        rows(part - part.mean([d for d in part.dims if d not in ("lat", "lon")]))
        * np.sqrt(AREA).ravel()
        for part in parts
    ]
    scales = [part.std() for part in centred]
    modes = np.linalg.svd(np.hstack([c / s for c, s in zip(centred, scales, strict=True)]), False)[
        2
    ]
    return modes[:3], scales


def test_joint_modes_are_those_of_the_scaled_variables(tmp_path):
    CovNet().fit(PAIR, var=["u", "p"]).save(tmp_path / "model.npz")
    model = load(tmp_path / "model.npz")
    expected, scales = leading_modes(PAIR.values())
    maps = mode_maps(
        model.domain_, model.components_[:3] * np.sqrt(model.eigenvalues_[:3, None]), "data"
    )
    ours = np.hstack(
        [rows(maps[name] * np.sqrt(AREA)) / s for name, s in zip(PAIR, scales, strict=True)]
    )
    assert (abs((ours * expected).sum(axis=1)) > 0.99 * np.linalg.norm(ours, axis=1)).all()
    assert (maps.u.units, maps.p.units) == ("K", "Pa")
    assert_allclose((maps.p**2).sum("mode").mean(), PAIR.p.var("time").mean(), rtol=0.1)
    xr.testing.assert_allclose(model.unmask(model.mean_), PAIR.mean("time"), rtol=1e-4, atol=0.05)
    assert model.transform(PAIR).dims == ("time", "mode")
    query = pd.DataFrame({"lon": LON[2], "lat": LAT[1], "variable": ["p", "u"]})
    assert_allclose(model.mean(query), model.mean_[[58, 10]])
    between = model.mean(query.assign(lon=LON[2] + 3)) / model.mean_[[58, 10]]
    assert_allclose(between[0], 1, rtol=1e-3)
    assert abs(between[1] * model.mean_[10]) < 0.3  # nothing of the pressure's mean leaks in


def test_one_variable_helps_to_fill_another():
    cloud = (PAIR.time.dt.month % 2 == 0) & (PAIR.lon > 5)
    cloudy = PAIR.assign(u=PAIR.u.where(~cloud), other=PAIR.u * 2)
    errors = []
    for var in ("u", ["u", "p"]):
        filled = CovNet("multiscale").fit(cloudy, var=var).impute(cloudy)
        xr.testing.assert_identical(filled.drop_vars("u"), cloudy.drop_vars("u"))
        errors.append((filled - PAIR).u.where(cloud).std())
    assert errors[1] < 0.5 * errors[0]


def test_variables_from_their_own_files_with_their_own_masks(tmp_path):
    PAIR.u.where(PAIR.lon > 0).assign_coords(height=10).to_netcdf(tmp_path / "u.nc")
    PAIR.p[:, ::-1].expand_dims(height=[2], axis=1).to_netcdf(tmp_path / "p.nc")
    paths = [tmp_path / "p.nc", tmp_path / "u.nc"]
    fields = load_anomalies(paths, ["u", "p"])
    same = load_anomalies(PAIR.assign(u=PAIR.u.where(PAIR.lon > 0)).chunk(time=70), ["u", "p"])
    assert_allclose(fields.values, np.asarray(same.values), atol=1e-9)
    assert_allclose(
        np.bincount(fields.domain.index // 48, fields.values.var(0) * fields.domain.weights), 0.5
    )
    assert_allclose(on_domain(paths, fields.domain).values, fields.values, atol=1e-9)
    spread = like(PAIR, fields.domain, np.ones((200, 90)))
    assert_allclose(spread.p.mean() / spread.u.mean(), 300, rtol=0.3)
    halves = load_anomalies(PAIR.assign(p=PAIR.p * 2), ["u", "p"])
    with pytest.warns(UserWarning, match="their own climatology"):
        later = on_domain(halves, fields.domain)
    assert_allclose(later.values[:, 42:], 2 * fields.values[:, 42:], atol=1e-8)


def test_weights_for_the_variables_replace_their_scaling():
    fields = as_fields(PAIR, var=["u", "p"], weights={"u": 1, "p": 1})
    assert_array_equal(fields.values, np.hstack([rows(PAIR.u), rows(PAIR.p)]))
    fields = as_fields(PAIR, var=["u", "p"], weights={"u": 9, "p": 1})
    assert_allclose(
        fields.values[0, [0, 48]] / [PAIR.u[0, 0, 0], PAIR.p[0, 0, 0]], np.sqrt([1.8, 0.2])
    )


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (
            PAIR.assign(p=PAIR.p.rename(lon="lon_p").assign_coords(lon_p=LON + 5)),
            {},
            "different grids.*Regrid",
        ),
        (PAIR.assign(p=PAIR.p.expand_dims(level=2)), {}, "different grids"),
        ([PAIR.u, PAIR.p[1:]], {}, "different times"),
        (PAIR.assign(p=0 * PAIR.p), {}, "'p' has no variance"),
        (PAIR, {"weights": {"u": 1}}, "one positive number for each"),
        (PAIR.u, {}, "no variable 'p'"),
    ],
)
def test_variables_that_do_not_belong_together(data, options, message):
    with pytest.raises(ValueError, match=message):
        as_fields(data, var=["u", "p"], **options)


ENSEMBLE = xr.concat(
    [weather(TIME[:40], seed=seed) for seed in range(4)], pd.Index([7, 3, 5, 1], name="member")
)


def test_the_scores_of_an_ensemble_have_its_dimensions(tmp_path):
    model = CovNet("multiscale").fit(ENSEMBLE, sample_dim=["member", "time"])
    ours = model.components_[:3] * np.sqrt(model.weights_)
    assert (abs((ours * leading_modes([ENSEMBLE])[0]).sum(axis=1)) > 0.99).all()
    scores = model.transform(ENSEMBLE.transpose("lat", "time", "member", "lon"))
    assert scores.dims == ("member", "time", "mode") and list(scores.member) == [7, 3, 5, 1]
    assert_allclose(scores.sel(member=5), model.transform(ENSEMBLE.sel(member=5)))
    stacked = model.transform(ENSEMBLE.stack(run=["time", "member"]))
    assert_allclose(
        stacked.unstack("run").sel(member=scores.member).transpose(*scores.dims), scores
    )
    for member in range(4):
        ENSEMBLE[[member]].to_netcdf(tmp_path / f"{member}.nc")
    xr.testing.assert_allclose(model.transform(f"{tmp_path}/*.nc"), scores)
    assert abs(model.impute(holed(ENSEMBLE)) - ENSEMBLE).max() < 1


def test_members_share_a_climatology():
    months = ENSEMBLE.groupby("time.month")
    expected = (months - months.mean(["member", "time"])).transpose("member", ...)
    assert_allclose((fields := load_anomalies(ENSEMBLE)).values, rows(expected), atol=1e-9)
    assert_allclose(
        on_domain(ENSEMBLE[:, 5], fields.domain).values, rows(expected[:, 5]), atol=1e-9
    )


@pytest.mark.filterwarnings("error")
def test_members_that_come_one_by_one():
    fields = as_fields(list(ENSEMBLE))
    assert fields.domain.meta["sample_dims"] == ["member", "time"]
    assert_array_equal(fields.values, rows(ENSEMBLE))
    halves = [part for member in ENSEMBLE for part in (member[:20], member[20:])]
    assert_array_equal(as_fields(halves).values, rows(ENSEMBLE))


def test_later_anomalies_are_pointed_out():
    domain = load_anomalies(data := record()).domain
    with pytest.warns(UserWarning, match="look like anomalies"):
        on_domain(data.copy(data=data - data.mean("time")), domain)
    with pytest.warns(UserWarning, match="their own climatology"):
        on_domain(load_anomalies(data[60:]), domain)


@pytest.mark.parametrize(
    "name", ["member", "number", "realization", "member_id", "ens_mem", "nens"]
)
def test_members_are_never_places(name):
    data = ENSEMBLE.rename(member=name)
    assert_array_equal(as_fields(data).values, rows(ENSEMBLE))
    with pytest.warns(UserWarning, match="counts fields too"):
        assert_array_equal(as_fields(data, sample_dim="time").values, rows(ENSEMBLE))


def test_the_versions_of_an_era5_download_are_merged(tmp_path):
    from covnet._io.formats import format_of

    data = holed(ENSEMBLE[0].drop_vars("member"))
    parts = [data.where(data.time < TIME[37]), data.where(data.time >= TIME[37])]
    (split := xr.concat(parts, pd.Index([1, 5], name="expver"))).to_netcdf(
        path := tmp_path / "a.nc"
    )
    assert_array_equal((fields := as_fields(path)).values, rows(data))
    assert label_scores(split, fields, rows(data)[:, :2]).dims == ("time", "mode")
    format_of(path).output.write(
        refill(path, fields.domain, np.zeros((40, 48))), None, path, tmp_path / "b.nc", False
    )
    expected = split.fillna(0).where(split.notnull().any(["lat", "lon"]))
    xr.testing.assert_equal(
        xr.load_dataarray(tmp_path / "b.nc").drop_vars(f"{data.name}_fill_flag"), expected
    )


def test_a_short_record_with_gaps_should_be_filled_before_its_anomalies():
    rng, time = np.random.default_rng(0), pd.date_range("2000-01", periods=48, freq="MS")
    data = xr.DataArray(rng.normal(size=(48, 20)), {"time": time}, ("time", "x"))
    with pytest.warns(UserWarning, match="about 3[0-4] values.*12 terms.*raw fields first"):
        load_anomalies(data.where(rng.uniform(size=data.shape) > 1 / 3))
