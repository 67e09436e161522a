"""Observations and targets in every form, their units, and `covnet grid`."""

import matplotlib.pyplot as plt
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist

from covnet import CovNet, plots
from covnet.cli import main
from covnet.climate import load_anomalies
from covnet.fmri import load_bold

pytestmark = pytest.mark.filterwarnings("ignore:.*lie outside the fitted domain")
RNG, MONTHS = np.random.default_rng(0), pd.date_range("2001", periods=72, freq="MS")
CYCLE = 285 + 8 * np.cos(np.arange(72) * np.pi / 6)

WEATHER = 6 * gaussian_filter(RNG.normal(size=(72, 7, 9)), (0, 1.5, 1.5))
COORDS = {"time": MONTHS, "lat": np.arange(10.0, 80, 10), "lon": np.arange(-40.0, 50, 10)}
SST = xr.DataArray(CYCLE[:, None, None] + WEATHER, COORDS, name="sst", attrs={"units": "K"})
SST[:, 0, :2] = np.nan
BUOYS = xr.DataArray(RNG.random((7, 9)) < 0.3, SST[0].drop_vars("time").coords) & SST[0].notnull()

SITES = pd.DataFrame(
    RNG.random((30, 3)) * [5, 8, 1500] + [45, 5, 0], columns=["lat", "lon", "elevation"]
)
SITES.insert(0, "station", [f"S{chr(65 + i // 6)}{i}" for i in range(30)])
PLACES = SITES[["lat", "lon"]].to_numpy()
AIR = RNG.multivariate_normal(np.zeros(30), np.exp(-cdist(PLACES, PLACES) / 8), 72)
AIR += CYCLE[:, None] + RNG.normal(-6e-3, 1e-3, (72, 1)) * SITES["elevation"].to_numpy()
AIR = pd.DataFrame(AIR, MONTHS.rename("date"), SITES["station"].to_list())
RELIEF = {"longitude": np.linspace(7, 11, 5), "latitude": np.linspace(49, 46, 4)}
RELIEF = xr.DataArray(RNG.uniform(0, 1500, (5, 4)), RELIEF, name="elevation")
RELIEF[0, 0] = np.nan


def rms(x):
    return np.sqrt(np.nanmean(np.square(np.asarray(x))))


@pytest.fixture(scope="module")
def ocean():
    return CovNet("multiscale").fit(load_anomalies(SST[:60], standardize=True))


@pytest.fixture(scope="module")
def network():
    fields = load_anomalies(AIR.iloc[:, :22], locations=SITES[:22])
    return CovNet("multiscale").fit(fields, covariates=["elevation"])


def test_raw_dated_values_come_back_in_their_units_from_every_form(ocean):
    gappy = SST[60:63].where(BUOYS.drop_vars("time"))
    mean, std = (given := ocean.condition(gappy, error_variance=0.01)).predict()
    assert (
        mean.dims == SST.dims and mean.units == std.units == "K" and mean[:, 0, :2].isnull().all()
    )
    assert (
        rms(mean - SST[60:63]) < 0.6 * WEATHER.std() and 0.6 < rms((mean - SST[60:63]) / std) < 1.5
    )
    assert 0.08 < std.where(gappy.notnull()).max() < 0.1

    stations = gappy.stack(station=["lat", "lon"]).dropna("station").reset_index("station")
    table, errors = (
        pd.DataFrame({"lon": stations.lon, "lat": stations.lat}),
        xr.full_like(gappy, 0.01),
    )
    for values, locations, variance in [
        (gappy, None, errors),
        (stations, None, 0.01),
        (stations.to_dataframe().reset_index(), None, 0.01),
        (stations, table, np.full(len(table), 0.01)),
        (pd.DataFrame(stations.to_numpy(), MONTHS[60:63]), table, 0.01),
    ]:
        again = ocean.condition(values, locations, error_variance=variance).predict(SST)
        xr.testing.assert_allclose(again[0], mean)
        xr.testing.assert_allclose(again[1], std)
    for one in (gappy[1], stations[1]):
        xr.testing.assert_allclose(
            ocean.condition(one, error_variance=0.01).predict()[0].reset_coords(drop=True),
            mean[1].reset_coords(drop=True),
        )

    north = SST.lat > 35
    average, spread = given.average(north)
    areas = ocean.unmask(ocean.weights_).fillna(0)
    xr.testing.assert_allclose(average, mean.where(north).weighted(areas).mean(["lat", "lon"]))
    draws = given.sample(3000, random_state=0)
    assert draws.dims == ("draw", *SST.dims)
    assert_allclose(
        draws.where(north).weighted(areas).mean(["lat", "lon"]).std("draw"), spread, rtol=0.06
    )


def test_krige_takes_anomalies_or_raw_values_but_never_one_for_the_other(ocean):
    at, anomalies = ocean.locations_, load_anomalies(SST[:60], standardize=True).values[:2]
    raw = SST[:2].to_numpy().reshape(2, -1)[:, ocean.domain_.index]
    plain = ocean.krige(anomalies[:, ::2], at[::2], at[1::2])[0]
    dated, kelvins = (pd.DataFrame(x[:, ::2], MONTHS[:2]) for x in (anomalies, raw))
    assert_allclose(ocean.krige(dated, at[::2], at[1::2])[0], plain)
    assert rms(ocean.krige(kelvins, at[::2], at[1::2])[0] - raw[:, 1::2]) < 0.3 * WEATHER.std()
    with pytest.raises(ValueError, match="anomalies.*no dates"):
        ocean.krige(raw[:, ::2], at[::2], at[1::2])


def test_a_finer_grid_and_a_region_on_it(ocean):
    fine = xr.Dataset(coords={"x": np.arange(0.0, 21, 5), "latitude": np.arange(30.0, 51, 5)})
    given = ocean.condition(SST[65])
    mean, std = given.predict(fine)
    assert mean.dims == ("x", "latitude") and mean.name == "sst"
    assert_allclose(mean[::2, ::2].T, SST[65].sel(lat=[30, 40, 50], lon=[0, 10, 20]))
    assert (std[::2, ::2] == 0).all() and (std[1::2] > 0).all()
    west = (mean.x < 12).broadcast_like(mean)
    expected = mean.where(west).weighted(np.cos(np.radians(mean.latitude))).mean()
    assert_allclose([given.average(west)[0], given.average(west, fine)[0]], expected, rtol=1e-7)


def test_several_variables_come_back_as_a_dataset():
    both = xr.Dataset(
        {"a": SST - CYCLE[:, None, None], "b": 100 * (SST - CYCLE[:, None, None]).roll(lon=1)}
    )
    model = CovNet("multiscale").fit(both.isel(time=slice(60)), var=["a", "b"])
    truth = both.isel(time=70)
    given = model.condition(truth.assign(b=truth["b"] * np.nan))
    for mean, _ in (given.predict(), given.predict(SST)):
        assert rms(mean["b"] - truth["b"]) < 0.5 * rms(truth["b"])
        assert rms(mean["a"] - truth["a"]) < 1e-9


def test_images_give_images():
    volumes = 500 + 50 * gaussian_filter(RNG.normal(size=(6, 6, 5, 80)), (1.5, 1.5, 1.5, 0))
    affine, mask = np.diag([2.0, 2, 2, 1]), np.ones((6, 6, 5))
    run = nib.Nifti1Image(volumes[..., :50], affine)
    model = CovNet("multiscale").fit(run)
    gappy = np.where(RNG.random((6, 6, 5)) < 0.5, np.nan, volumes[..., 60])
    given = model.condition(nib.Nifti1Image(gappy, affine), error_variance=0)
    mean = given.predict()[0].get_fdata()
    assert rms(mean - volumes[..., 60]) < 0.3 * volumes.std()
    fine = nib.Nifti1Image((np.indices((5, 5, 5))[0] < 3).astype("u1"), np.eye(4))
    found = given.predict(fine)[0]
    assert_array_equal(found.affine, fine.affine)
    assert_allclose(found.get_fdata()[:3:2, ::2, ::2], mean[:2, :3, :3], rtol=1e-6)
    assert not found.get_fdata()[3:].any()
    assert_allclose(given.average(fine)[0], found.get_fdata()[:3].mean(), rtol=1e-6)

    cleaned = CovNet("multiscale").fit(load_bold(run, nib.Nifti1Image(mask, affine)))
    given = cleaned.condition(nib.Nifti1Image(volumes[..., 50:], affine), error_variance=0)
    assert_allclose(given.predict()[0].get_fdata(), volumes[..., 50:], rtol=1e-5)
    assert_allclose(given.average()[0], volumes[..., 50:].mean(axis=(0, 1, 2)), rtol=1e-5)


def test_stations_are_predicted_by_name_with_their_elevation(network):
    given, truth = network.condition(AIR.iloc[:, :22]), AIR.iloc[:, 22:]
    mean, std = given.predict(SITES[22:])
    assert list(mean.columns) == list(truth.columns) and mean.index.equals(truth.index)
    assert rms(mean - truth) < 0.7 and 0.6 < rms((mean - truth) / std) < 1.2
    heights = SITES["elevation"][22:]
    for at, covariates in [
        (PLACES[22:], heights),
        (PLACES[22:], {"elevation": heights}),
        (np.c_[PLACES[22:], heights], None),
    ]:
        assert_allclose(given.predict(at, covariates)[0], mean)
    assert_allclose(network.condition(AIR.iloc[5, :22]).predict(SITES[22:])[0], mean.iloc[5])
    assert_allclose(given.predict(PLACES[:22])[0], AIR.iloc[:, :22])
    assert_allclose(given.predict()[0][AIR.columns[:22]], AIR.iloc[:, :22])
    for at in (PLACES[22:], SITES[22:].drop(columns="elevation"), RELIEF.rename("land")):
        with pytest.raises(ValueError, match="covariate 'elevation'"):
            given.predict(at)


def test_a_grid_gives_its_covariate_in_any_way(network):
    given = network.condition(AIR.iloc[0, :22])
    mean, blank = given.predict(RELIEF)[0], xr.zeros_like(RELIEF).rename("blank")
    xr.testing.assert_equal(mean.isnull(), RELIEF.isnull())
    assert xr.corr(mean, RELIEF) < -0.9
    for at, covariates in [
        (xr.Dataset({"blank": blank, "Elevation": RELIEF}), None),
        (blank.assign_coords(elevation=RELIEF), None),
        (blank, RELIEF.T[::-1]),
        (blank, RELIEF.to_numpy()),
    ]:
        assert_allclose(given.predict(at, covariates)[0], mean)
    axes = plt.subplots(1, 2)[1]
    plots.kriging(network, np.zeros(22), SITES[:22], axes, at=RELIEF)
    assert axes[0].collections[0].get_array().count() == 19
    assert_allclose(axes[0].lines[-1].get_xydata(), PLACES[:22, ::-1])
    plt.close()


def test_an_elevation_that_the_model_cannot_use_is_not_passed_over():
    model = CovNet("multiscale").fit(AIR, locations=SITES.drop(columns="elevation"))
    with pytest.warns(UserWarning, match="'elevation' is ignored"):
        model.krige(AIR.iloc[0], PLACES, SITES[:3])


def test_the_command_maps_stations(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    AIR.to_csv("stations.csv")
    SITES.to_csv("places.csv", index=False)
    RELIEF.to_netcdf("elevation.nc")
    RELIEF.assign_coords(latitude=-RELIEF.latitude).to_netcdf("far.nc")
    RELIEF.rename("orog").to_netcdf("orog.nc")
    command = (
        "grid stations.csv -o maps.nc --architecture multiscale --locations places.csv --onto "
    )
    model = CovNet("multiscale").fit(AIR, locations=SITES, covariates="elevation")
    mean, std = model.condition(AIR).predict(RELIEF)
    model.save("model.npz")
    for line in (
        command + "elevation.nc",
        command + "orog.nc --covariates elevation=orog",
        "grid stations.csv -o maps.nc --model model.npz --onto elevation.nc",
    ):
        assert main(line.split()) == 0
        maps = xr.load_dataset("maps.nc")
        assert_array_equal(maps["time"], MONTHS)
        assert_allclose([maps["value"], maps["value_std"]], [mean, std], rtol=1e-4)
    assert "with elevation" in capsys.readouterr().out

    assert main((command + "orog.nc").split()) == 0
    assert "no 'elevation'" in capsys.readouterr().err
    for ending, cause in [
        ("orog.nc --covariates elevation", "no variable 'elevation'"),
        ("places.csv", "holds no grid"),
        ("far.nc", "outside the stations' region"),
        ("elevation.nc -o maps.csv", "extension .nc"),
        ("elevation.nc -o elevation.nc", "elevation.nc"),
    ]:
        assert main((command + ending).split()) == 1
        assert cause in capsys.readouterr().err
    xr.testing.assert_identical(xr.load_dataarray("elevation.nc"), RELIEF)
