"""What is written is whole, follows its standard, and keeps the rest of its source."""

import json
import os
import re
import signal
import zipfile
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import netCDF4
import nibabel as nib
import numpy as np
import openpyxl
import pandas as pd
import pytest
import rioxarray  # noqa: F401  (gives xarray its `rio`)
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from openpyxl.chart import LineChart

from covnet import CovNet, load
from covnet._app import result_files
from covnet._base.signals import interruptible
from covnet._checks import quietly
from covnet._io.formats import as_fields
from covnet._io.results import like, refill, save_modes
from covnet.cli import main

CUBE = np.random.default_rng(0).normal(size=(20, 4, 5)).cumsum(1).astype("f4")
GAPS = np.random.default_rng(1).random(CUBE.shape) < 0.1
GAPPY = np.where(GAPS, np.nan, CUBE)
ROWS = GAPPY.reshape(20, 20)
DAYS = pd.date_range("2000", periods=20, name="time")
TABLE = pd.DataFrame(ROWS.astype(float).round(3), DAYS, [f"site_{j}" for j in range(20)])
CORNERS = np.arange(20).reshape(4, 5)[:-1, :-1].reshape(-1, 1)
MESH = (
    np.c_[np.indices((4, 5)).reshape(2, -1).T, np.zeros(20)],
    np.r_[CORNERS + [0, 1, 5], CORNERS + [1, 6, 5]],
)


def cube(**attrs):
    coords = {"time": DAYS, "y": 5e6 - 30 * np.arange(4.0), "x": 5e5 + 30 * np.arange(5.0)}
    return xr.DataArray(GAPPY, coords, name="sst", attrs=attrs).to_dataset()


def cifti():
    cortex = nib.cifti2.BrainModelAxis.from_surface(np.arange(20), 20, "CortexLeft")
    return nib.Cifti2Image(ROWS, (nib.cifti2.SeriesAxis(0, 1, 20), cortex))


def gifti(**meta):
    return nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(row, meta=meta) for row in ROWS])


VOLUME = nib.Nifti1Image(GAPPY.T[:, :, None], np.eye(4))
SOURCES = {
    "a.npy": lambda path: np.save(path, GAPPY),
    "a.npz": lambda path: np.savez(path, GAPPY),
    "a.csv": TABLE.to_csv,
    "a.csv.gz": TABLE.to_csv,
    "a.xlsx": TABLE.to_excel,
    "a.nc": lambda path: cube().to_netcdf(path),
    "classic.nc": lambda path: cube().to_netcdf(path, format="NETCDF3_CLASSIC"),
    "a.zarr": lambda path: cube().to_zarr(path, consolidated=False),
    "a.tif": lambda path: cube().sst.rio.write_crs(32633).rio.to_raster(path),
    "a.nii": partial(nib.save, VOLUME),
    "a.nii.gz": partial(nib.save, VOLUME),
    "a.dtseries.nii": lambda path: nib.save(cifti(), path),
    "a.func.gii": lambda path: nib.save(gifti(), path),
    "rh.a.mgz": lambda path: nib.save(nib.MGHImage(ROWS.T[:, None, None], np.eye(4)), path),
}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("out").mkdir()


def domain_of(source, **options):
    on_mesh = source.name.endswith(("dtseries.nii", ".gii", ".mgz"))
    return as_fields(source, locations=MESH if on_mesh else None, **options).domain


def copy(name, target, **options):
    """Fill a file's gaps with 7, give them a standard deviation of 2, and write both."""
    domain, targets = (
        domain_of(source := Path(name), **options),
        [Path(target), Path(f"std.{target}")],
    )
    ones = np.ones((20, len(domain.index)))
    results = refill(source, domain, 7 * ones), like(source, domain, 2 * ones)
    with result_files.staged(Path("out")) as stage:
        result_files.write_copies(results, source, domain, targets, stage)
    return [Path("out", target) for target in targets]


def maps(name):
    domain = domain_of(Path(name))
    with result_files.staged(Path("out")) as stage, result_files.writing("the maps"):
        save_modes(domain, CUBE.reshape(20, 20)[:, domain.index], stage / "eigenfunctions")


def writer(what, name):
    if what in ("copy", "maps"):
        SOURCES[name](name)
        return (
            partial(copy, name, name.replace("zarr", "nc"))
            if what == "copy"
            else partial(maps, name)
        )
    model = load(Path(__file__).parent / "formats/format_2_input_grid.npz")

    def fit():
        with result_files.staged(Path("out")) as stage:
            result_files.write_fit(model, TABLE, "<p>" * 9000, stage)

    return fit if what == "fit" else partial(model.save, "out/model.npz")


@contextmanager
def room(size):
    resource = pytest.importorskip("resource")
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path("out").rglob("*")}


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning:rioxarray")
@pytest.mark.parametrize(
    ("what", "name"),
    [("copy", name) for name in SOURCES]
    + [("maps", name) for name in ("a.npy", "a.nc", "a.nii", "a.dtseries.nii", "a.func.gii")]
    + [("model", ""), ("fit", "")],
)
def test_a_full_disk_or_an_interrupt_leaves_the_earlier_result(what, name, monkeypatch):
    (write := writer(what, name))()
    size = max(map(len, contents().values()))
    for path in contents():
        path.write_text("earlier")
    earlier, sync = contents(), os.fsync
    for limit in (0, size // 4, size // 2, size * 9 // 10, size - 20):
        with pytest.raises(OSError, match="room|too large"), room(limit):
            write()
        assert contents() == earlier

    def interrupted(file, caught):
        with suppress(*caught):
            signal.raise_signal(signal.SIGTERM)
        sync(file)

    for caught in ((), (KeyboardInterrupt,)):
        monkeypatch.setattr(os, "fsync", partial(interrupted, caught=caught))
        with pytest.raises(KeyboardInterrupt), interruptible():
            write()
        assert contents() == earlier


def test_interrupts_cannot_break_into_the_renaming(monkeypatch):
    def interrupted(old, new, replace=os.replace):
        replace(old, new)
        signal.raise_signal(signal.SIGTERM)

    for name in "abc":
        Path("out", name).write_text("earlier")
    earlier = contents()
    monkeypatch.setattr(os, "replace", interrupted)
    with (
        pytest.raises(KeyboardInterrupt),
        interruptible(),
        result_files.staged(Path("out")) as stage,
    ):
        for name in "abcd":
            (stage / name).write_text("new")
    assert contents() == earlier


def test_all_that_can_fail_is_tried_before_the_fit(monkeypatch, capsys):
    monkeypatch.setattr(CovNet, "fit", lambda *arguments: pytest.fail("it was fitted"))
    cube().to_netcdf("a.nc")
    Path("out/scores.csv").mkdir()
    assert main(["fit", "a.nc", "-o", "out"]) == 1 and "is a folder" in capsys.readouterr().err
    for line in ("fit a.nc -o new", "fill a.nc -o b.nc"):
        with room(500):
            assert main(line.split()) == 1
        assert "Check that the disk has room" in capsys.readouterr().err
    assert sorted(os.listdir()) == ["a.nc", "out"]


def test_results_are_not_made_in_a_folder_that_windows_would_close(monkeypatch):
    modes, mkdir = [], os.mkdir
    monkeypatch.setattr(
        os, "mkdir", lambda path, mode=0o777: (modes.append(mode), mkdir(path, mode))
    )
    writer("copy", "a.npy")()
    assert set(modes) == {0o777}


@pytest.mark.parametrize("name", ["a.nc", "classic.nc", "a.zarr"])
def test_a_filled_file_says_which_values_are_estimates(name):
    SOURCES[name](name)
    land = np.arange(20).reshape(4, 5) < 2
    filled, _ = copy(name, "b.nc", mask=~land)
    expected = np.where(GAPS, np.where(land, 2, 1), 0)
    with netCDF4.Dataset(filled) as file:
        flag = file[file["sst"].ancillary_variables]
        assert flag.dtype == flag.flag_values.dtype == np.int8 and list(flag.flag_values) == [
            0,
            1,
            2,
        ]
        assert flag.flag_meanings == "observed filled still_missing"
        assert_array_equal(flag[:], expected)
    assert_array_equal((opened := xr.load_dataarray(filled)).sst_fill_flag, expected)
    for X in (filled, opened, opened.to_dataset(), [filled, Path(name)]):
        with quietly("The parts overlap"):
            form = as_fields(X).domain.form
        assert form.var == "sst" and {x["name"] for x in form.coordinates.coords} == {"x", "y"}

    if name == "a.zarr":
        opened.drop_encoding().to_zarr(filled := "b.zarr", consolidated=False)
    again, std = map(xr.load_dataarray, copy(filled, "c.nc"))
    assert again.ancillary_variables == again.encoding["coordinates"] == "sst_fill_flag"
    assert_array_equal(again.sst_fill_flag, GAPS)
    assert set(std.coords) == set(std.dims)


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_files_follow_the_cf_conventions(name):
    data = cube(standard_name="sea_surface_temperature", units="K", ancillary_variables="quality")
    grades = {"flag_values": np.int8([0, 1]), "flag_meanings": "good bad"}
    data["quality"] = data.sst.dims, np.where(GAPS, np.nan, 1), grades
    data["wind"] = data.sst.dims, CUBE.round(1), {"valid_range": np.int16([-900, 900])}
    data["x_bnds"] = ("x", "ends"), data.x.values[:, None] + [-15, 15]
    data["x"].attrs["bounds"] = "x_bnds"
    data = data.rio.write_crs(32633)
    data["quality"].encoding |= {"dtype": "i1", "_FillValue": -1}
    data["wind"].encoding |= {"dtype": "i2", "scale_factor": 0.1, "_FillValue": -999}
    for axis in ("x", "y", "x_bnds"):
        data[axis].encoding["_FillValue"] = None
    data.to_netcdf(name) if name == "a.nc" else data.to_zarr(name, consolidated=False)
    filled, std = copy(name, "b.nc", var="sst")
    save_modes(domain_of(Path(name), var="sst"), CUBE[:2].reshape(2, 20), Path("modes"))

    for path in (filled, std, "modes.nc"):
        with netCDF4.Dataset(path) as file:
            assert not any("_FillValue" in file[axis].ncattrs() for axis in ("x", "y"))
            for variable in file.variables.values():
                for key in ("ancillary_variables", "bounds", "coordinates", "grid_mapping"):
                    assert set(getattr(variable, key, "").split()) <= set(file.variables)
        assert xr.load_dataset(path, decode_coords="all").rio.crs.to_epsg() == 32633
    with netCDF4.Dataset(filled) as file, netCDF4.Dataset(std) as spread:
        assert file["sst"].ancillary_variables == "quality sst_fill_flag"
        assert file["sst_fill_flag"].grid_mapping == file["sst"].grid_mapping
        assert file["x"].bounds == spread["x"].bounds == "x_bnds"
        assert (file["quality"].dtype, file["wind"].dtype) == (np.int8, np.int16)
        assert_allclose(file["wind"][:], data.wind, rtol=1e-6)
        assert spread["sst"].long_name == "standard deviation of sea_surface_temperature"
        assert "standard_name" not in spread["sst"].ncattrs()


def test_what_zarr_holds_and_netcdf_cannot_is_converted():
    odd = {
        "draft": True,
        "none": None,
        "source": {"v": [2]},
        "mixed": [1, "a"],
        "rows": [[1], [2, 3]],
    }
    odd |= {"empty": [], "huge": 10**30}
    data = cube(**odd).assign_attrs(odd | {"a/b": 1, "_NCProperties": "x", "pair": [1, 2.5]})
    data["x"].attrs["regular"] = True
    data["depth"] = "x", np.arange(5, dtype="f2")
    data.to_zarr("a.zarr", consolidated=False)
    maps("a.zarr")
    filled = xr.load_dataset(copy("a.zarr", "b.nc")[0])
    for attrs in (filled.attrs, filled.sst.attrs):
        assert {key: json.loads(attrs[key]) for key in odd} == odd
    assert_array_equal(filled.depth, range(5))
    assert filled.attrs["a_b"] == 1 and list(filled.attrs["pair"]) == [1, 2.5]


def test_a_gifti_file_keeps_its_side():
    writer("maps", "rh.a.mgz")()
    assert (
        nib.load("out/eigenfunctions.func.gii").meta["AnatomicalStructurePrimary"] == "CortexRight"
    )
    nib.save(gifti(AnatomicalStructurePrimary="CortexRight"), "a.func.gii")
    for path in copy("a.func.gii", "b.func.gii"):
        assert nib.load(path).darrays[0].meta["AnatomicalStructurePrimary"] == "CortexRight"


def test_a_workbook_keeps_its_formulas_their_results_and_its_charts():
    table = TABLE.assign(site_19=np.arange(20.0))
    with pd.ExcelWriter("plain.xlsx") as book:
        table.to_excel(book)
        book.book.active.add_chart(LineChart())

    def formula(cell):  # as a spreadsheet saves one that was dragged down, from a first that failed
        if cell[1] == b"2":
            return b'<c r="U2" t="e"><f t="shared" ref="U2:U21" si="0">B2+1</f><v>#N/A</v></c>'
        return b'<c r="U%s"><f t="shared" si="0"/>%s</c>' % cell.groups()

    with zipfile.ZipFile("plain.xlsx") as old, zipfile.ZipFile("a.xlsx", "w") as new:
        for part in old.namelist():
            new.writestr(
                part, re.sub(rb'<c r="U(\d+)" t="n">(<v>.*?</v>)</c>', formula, old.read(part))
            )
    filled, _ = copy("a.xlsx", "b.xlsx")

    table.iloc[0, -1] = np.nan
    assert_allclose(pd.read_excel(filled, index_col=0), table.fillna(7))
    book = openpyxl.load_workbook(filled)
    assert [cell.value for (cell,) in book.active["U2:U4"]] == [7, "=B3+1", "=B4+1"]
    with zipfile.ZipFile("a.xlsx") as old, zipfile.ZipFile(filled) as new:
        assert new.read("xl/charts/chart1.xml") == old.read("xl/charts/chart1.xml")


def test_a_long_workbook_gains_its_rows_above_the_notes():
    long = TABLE.rename_axis(columns="station").stack().dropna().rename("rain").reset_index()
    with pd.ExcelWriter("a.xlsx") as book:
        long.to_excel(book, index=False)
        book.book.active.cell(len(long) + 3, 1, "Measured at noon")
    filled, _ = copy("a.xlsx", "b.xlsx")
    rows = pd.read_excel(filled)
    assert rows.time.iloc[-1] == "Measured at noon" and len(rows) == TABLE.size + 2
    wide = rows[:-2].pivot(index="time", columns="station", values="rain")
    assert_allclose(wide[TABLE.columns], TABLE.fillna(7))
    assert list(wide.index) == list(DAYS)
