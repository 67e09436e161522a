"""A saved model keeps its way back to each kind of input.

Release 77588a4 fitted each `format_2_input_*.npz` to the fields of seed 0 below, and wrote what
`answers` gave into `format_2_input_answers.npz`. Never regenerate them, nor change the fields.
"""

import json
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from nilearn.surface import InMemoryMesh, SurfaceImage
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from covnet import load

FORMATS = Path(__file__).parent / "formats"
N, SHAPE = 48, (6, 5)
CELLS = np.indices(SHAPE).reshape(2, -1).T


def weather(seed, gaps=False, memory=0.0):
    """Fields (N, 6, 5) from the legacy generator, whose stream NumPy promises to keep."""
    rng = np.random.RandomState(seed)
    shocks = rng.normal(size=(N, *SHAPE))
    values = lfilter([1], [1, -memory], shocks.cumsum(1).cumsum(2) + shocks, axis=0).round(3) + 20
    return np.where(gaps & (rng.uniform(size=values.shape) < 0.25), np.nan, values)


def points(seed, gaps):
    return weather(seed, gaps).reshape(N, -1)


def image(seed, gaps):
    values = weather(seed, gaps).reshape(N, 3, 2, 5) + np.linspace(0, 4, N)[:, None, None, None]
    affine = np.array([[-3, 0, 0, 10], [0, 3, 0.5, -4], [0, 0, 4, 2], [0, 0, 0, 1]])
    return nib.Nifti1Image(np.moveaxis(values, 0, -1).astype("f4"), affine)


def surface(seed, gaps):
    corners = np.arange(15).reshape(3, 5)[:-1, :-1].reshape(-1, 1)
    faces = np.r_[corners + [0, 1, 5], corners + [1, 6, 5]]
    sheet, values = np.c_[CELLS[:15], (CELLS[:15, 1] - 2) ** 2 / 4], points(seed, gaps).T
    meshes = {"left": InMemoryMesh(sheet - [4, 0, 0], faces), "right": InMemoryMesh(sheet, faces)}
    return SurfaceImage(meshes, {"left": values[:15], "right": values[15:]})


def dataarray(seed, gaps, memory=0.0, freq="D"):
    """With land, latitudes that fall and longitudes across the date line."""
    time = pd.date_range(str(2000 + 4 * seed), periods=N, freq=freq)
    coords = {"time": time, "lat": np.arange(60.0, 0, -10), "lon": [160, 170, -180, -170, -160]}
    data = xr.DataArray(weather(seed, gaps, memory), coords, name="sst", attrs={"units": "K"})
    data[:, 0, :2] = np.nan
    return data


def record(seed, gaps):
    """Days that remember, with some absent."""
    return dataarray(seed, gaps, memory=0.9).drop_isel(time=[10, 30, 31])


def seasons(seed, gaps):
    data = dataarray(seed, gaps, freq="MS")
    return data.copy(data=data + data.lat / 5 * np.cos(data.time.dt.month * np.pi / 6))


def variables(seed, gaps):
    pressure = (100 * dataarray(seed + 5, gaps)).assign_attrs(units="Pa")
    data = dataarray(seed, gaps)
    return xr.Dataset({"sst": data, "slp": pressure.assign_coords(time=data.time)})


def stations(seed, gaps):
    """A row for each value."""
    sites = {"station": [f"s{k}" for k in range(30)], "lat": 45 + CELLS[:, 0], "lon": CELLS[:, 1]}
    days = pd.DataFrame({"date": pd.date_range(str(2000 + seed), periods=N)})
    return days.merge(pd.DataFrame(sites), how="cross").assign(pm10=weather(seed, gaps).ravel())


INPUTS = {
    "grid": weather,
    "points": points,
    "image": image,
    "cleaned_image": image,
    "surface": surface,
    "cleaned_surface": surface,
    "dataarray": dataarray,
    "record_with_gaps": record,
    "anomalies": seasons,
    "variables": variables,
    "anomalies_of_variables": variables,
    "stations": stations,
}


def unpacked(result):
    """The numbers in a result, and its form in words."""
    if isinstance(result, xr.Dataset):
        numbers, forms = zip(*map(unpacked, result.values()), strict=True)
        return np.stack(numbers), f"Dataset of {list(result)}: {forms}"
    numbers, form = result, []
    if isinstance(result, xr.DataArray):
        form = [result.attrs.get("units")]
        form += [(dim, result[dim].values[[0, -1]].astype(str).tolist()) for dim in result.dims]
    elif isinstance(result, pd.DataFrame):
        numbers, form = result.select_dtypes("number"), [*map(str, [*result, result.index[-1]])]
    elif isinstance(result, nib.Nifti1Image):
        numbers, form = result.get_fdata(), result.affine.tolist()
    elif isinstance(result, SurfaceImage):
        numbers = np.vstack(list(result.data.parts.values()))
        form = [(side, mesh.coordinates[-1].tolist()) for side, mesh in result.mesh.parts.items()]
    return np.asarray(numbers, float), f"{type(result).__name__} {form}"


def answers(model, name):
    make, at = INPUTS[name], model.locations_
    results = {
        "eigenvalues": model.eigenvalues_,
        "maps": model.maps(2),
        "maps in units": model.maps(2, "data"),
        "mean": model.unmask(model.mean_),
        "scores": model.transform(make(1, False)),
        "likelihood": model.score_samples(make(1, False)),
        "kriged": np.stack(model.krige(model.mean_[:6] + 1, at[:6], at[6:10])),
    }
    results["filled"], results["std"] = model.impute(make(1, True), return_std=True)
    if "gaps" in name:  # these come from the fillings that the file holds
        results["own filled"], results["own std"] = model.impute(make(0, True), return_std=True)
    return {key: unpacked(result) for key, result in results.items()}


@cache
def expected():
    with np.load(FORMATS / "format_2_input_answers.npz") as file:
        return dict(file)


@pytest.mark.parametrize("again", [False, True], ids=["as released", "saved again"])
@pytest.mark.parametrize("name", INPUTS)
def test_a_saved_model_gives_its_answers(name, again, tmp_path):
    model = load(FORMATS / f"format_2_input_{name}.npz")
    if again:
        model.save(tmp_path / "model")
        model = load(tmp_path / "model")
    for key, (numbers, form) in answers(model, name).items():
        pinned = expected()[f"{name}: {key}"]
        form = form.replace(".000000000", ".000000")  # an older pandas keeps dates in nanoseconds
        assert form == expected()[f"{name}: {key}: form"], key
        if key not in ("filled", "std"):
            assert_allclose(numbers, pinned, rtol=1e-5, atol=1e-5 * np.nanstd(pinned), err_msg=key)
            continue
        # New fields are filled by today's model of a record, in place of that release's patches.
        assert_array_equal(np.isnan(numbers), np.isnan(pinned))
        truth = unpacked(INPUTS[name](1, False))[0]
        if key == "std":
            errors = unpacked(model.impute(INPUTS[name](1, True)))[0] - truth
            gaps = abs(errors) > 0  # a table has columns of coordinates too
            assert 1 / 1.5 < np.linalg.norm(numbers[gaps]) / np.linalg.norm(errors[gaps]) < 1.5
        else:
            assert np.nansum((numbers - truth) ** 2) < 1.05 * np.nansum((pinned - truth) ** 2)


@pytest.mark.parametrize("name", INPUTS)
def test_old_programs_can_read_the_domain(name):
    domain = load(path := FORMATS / f"format_2_input_{name}.npz").domain_
    with np.load(path) as file:
        saved = json.loads(file["metadata"].tobytes())["domain"]
        for key in (key for key in file if key.startswith("domain.")):
            assert_array_equal(domain.arrays[key.removeprefix("domain.")], file[key])
    assert domain.kind == saved["kind"]
    assert json.loads(json.dumps({key: domain.meta[key] for key in saved["meta"]})) == saved["meta"]
