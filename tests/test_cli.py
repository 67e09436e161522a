"""The command line, run in this process on small files."""

import errno
import gzip
import inspect
import io
import os
import re
import signal
import subprocess
import sys
from html import unescape
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from covnet import CovNet, commands, datasets, load, report
from covnet.cli import _parser, main
from covnet.climate import load_anomalies
from covnet.fmri import load_bold
from covnet.tables import read_table

QUICK = "--architecture multiscale"
AFFINE = np.array([[-3, 0, 0, 9], [0, 2.9, 0.4, -8], [0, -0.4, 4, 1], [0, 0, 0, 1]])
RESULTS = {"model.npz", "eigenvalues.csv", "scores.csv", "report.html"}


def smooth(*shape, n=40, seed=0):
    """Fields of rank 3 with a little noise."""
    rng = np.random.default_rng(seed)
    ramp = sum(np.indices(shape)) / sum(shape)
    patterns = np.stack([np.ones(shape), np.cos(3 * ramp), np.sin(7 * ramp)])
    fields = np.tensordot(rng.normal(size=(n, 3)) * [3, 2, 1], patterns, 1)
    return fields + 0.05 * rng.normal(size=fields.shape)


def punched(X):
    return np.where(np.random.default_rng(1).random(X.shape) < 0.1, np.nan, X)


def save_run(name, X):
    nib.save(nib.Nifti1Image(np.moveaxis(1000 + 10 * X, 0, 3).astype("f4"), AFFINE), name)


def climate(X):
    time = pd.date_range("2000-01-01", periods=len(X))
    coords = {"time": time, "lat": np.linspace(70, 10, 5), "lon": [160, 170, 180, -170, -160, -150]}
    sst = xr.DataArray(X, coords, attrs={"units": "K"})
    return xr.Dataset({"sst": sst, "other": 2 * sst.fillna(0)}, attrs={"title": "test"})


def snapshot(folder="."):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


def assert_filled(filled, gappy, truth):
    gaps = np.isnan(gappy)
    assert_array_equal(filled[~gaps], gappy[~gaps])
    assert np.linalg.norm((filled - truth)[gaps]) < 0.3 * np.linalg.norm(
        (truth - truth.mean())[gaps]
    )


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("X.npy", smooth(5, 6))


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing takes most of the time of a small fit."""
    monkeypatch.setattr(report, "_picture", lambda *arguments: "")


@pytest.fixture
def run(capsys):
    def run(line, *more):
        assert main([*line.split(), *more]) == 0, capsys.readouterr().err
        return capsys.readouterr().out

    return run


@pytest.fixture
def fails(capsys):
    """Check that a command fails with one line and changes no file."""

    def fails(line, message, status=1):
        before = snapshot()
        assert main(line.split()) == status
        error = capsys.readouterr().err
        assert error.count("\n") == 1 and message in error, error
        assert snapshot() == before

    return fails


def test_help_imports_nothing_heavy():
    code = "from covnet.cli import main; main(['--help']); import sys; print(*sys.modules)"
    output = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {"fit", "fill", "demo"} <= set(output)
    assert not {"numpy", "torch", "matplotlib", "pandas", "sklearn"} & set(output)


def test_every_model_parameter_has_an_option():
    typed = (
        "fit X -o out --architecture deep --n-basis 4 --depth 3 --width 5 --activation tanh "
        "--solver paper --no-fit-noise --no-calibrate --fit-mean joint --threshold 9 --max-iter 7 "
        "--random-state 2 --device meta --residual white --no-time --link log --quiet "
        "--no-decorrelate"
    )
    model = commands._estimator(vars(_parser().parse_args(typed.split())))
    for name, parameter in inspect.signature(CovNet).parameters.items():
        assert getattr(model, name) != parameter.default, name


def test_fit_writes_what_python_gives(run):
    np.save("mask.npy", np.arange(30).reshape(5, 6) > 2)
    run("fit X.npy --mask mask.npy -o deep/out")
    X, out = np.load("X.npy"), Path("deep/out")
    model = CovNet().fit(X, mask=np.load("mask.npy"))
    assert {path.name for path in out.iterdir()} == RESULTS | {"eigenfunctions.npy"}
    assert_allclose(load(out / "model.npz").eigenvalues_, model.eigenvalues_)
    assert_allclose(np.load(out / "eigenfunctions.npy"), model.unmask(model.components_))
    spectrum = pd.read_csv(out / "eigenvalues.csv")
    assert_allclose(spectrum["eigenvalue"], model.eigenvalues_)
    assert_allclose(spectrum["explained_variance_ratio"], model.explained_variance_ratio_)
    assert_allclose(pd.read_csv(out / "scores.csv", index_col=0), model.transform(X))
    page = (out / "report.html").read_text("utf-8")
    assert f"PCA at its best rank: {model.selection_['pca_score']:.3f}" in page


def test_fit_cleans_several_runs(run):
    for i in range(2):
        X = smooth(5, 6, 4, seed=i)
        X[:, 2, 2, 2] = 0
        save_run(f"{i}.nii.gz", X)
        pd.DataFrame({"motion": X[:, 0, 0, 0] ** 2}).to_csv(f"{i}.tsv", sep="\t", index=False)
    nib.save(nib.Nifti1Image(np.ones((5, 6, 4), "u1"), AFFINE), "mask.nii")
    cleaning = "--confounds 0.tsv 1.tsv --detrend 1 --no-standardize"
    run(f"fit 0.nii.gz 1.nii.gz --mask mask.nii {cleaning} {QUICK} -o out")

    fields = load_bold(["0.nii.gz", "1.nii.gz"], "mask.nii", 1, False, confounds=["0.tsv", "1.tsv"])
    model, maps = CovNet("multiscale").fit(fields), nib.load("out/eigenfunctions.nii.gz")
    assert_allclose(maps.get_fdata(), model.unmask(model.components_).get_fdata())
    assert_allclose(maps.affine, nib.load("0.nii.gz").affine)
    assert pd.read_csv("out/scores.csv")["field"][40] == "1.nii.gz:0"
    assert "constant locations: 1" in Path("out/report.html").read_text("utf-8")


@pytest.mark.parametrize("weights", [None, "uniform"])
def test_fit_netcdf(run, no_pictures, weights):
    data = climate(smooth(5, 6)).rename(time="winter")
    data.to_netcdf("in.nc")
    more = ["--weights", weights] if weights else []
    run(f"fit in.nc --var sst --sample-dim winter {QUICK} -o out", *more)
    model = CovNet("multiscale").fit(data.sst, weights=weights)
    maps = xr.load_dataarray("out/eigenfunctions.nc")
    assert_allclose(maps, model.unmask(model.components_))
    assert_array_equal(maps.lon, data.lon)
    assert (np.ptp(load("out/model.npz").weights_) == 0) == bool(weights)
    assert pd.read_csv("out/scores.csv")["field"][1] == "2000-01-02"


def test_labels_stay_text(run):
    labels = ["=1+1", "+cmd|x", "@SUM(A1)", "-a", "<b>$x^{$", *(f"day{i}" for i in range(35))]
    names, axis = [f"s{i}" for i in range(12)], "<script>$^$"
    X = punched(smooth(12))
    pd.DataFrame(X, labels, names).to_csv("a&lt;b.csv")
    places = np.c_[np.arange(12.0), np.arange(12) % 3]
    pd.DataFrame(places, names, [axis, "y"])[::-1].to_csv("where.csv")
    run(f"fit a&lt;b.csv --locations where.csv {QUICK} -o out")

    assert_array_equal(load("out/model.npz").locations_, places)
    guarded = ["'=1+1", "'+cmd|x", "'@SUM(A1)", "'-a", "<b>$x^{$"]
    assert list(pd.read_csv("out/scores.csv")["field"][:5]) == guarded
    page = Path("out/report.html").read_text("utf-8")
    assert "a&lt;b.csv" in unescape(page) and "<script" not in page and "<b>" not in page
    assert f"{100 * np.isnan(X).mean():.3g} % of the values" in page

    run("fill a&lt;b.csv --model out/model.npz -o filled.csv")
    assert list(pd.read_csv("filled.csv", index_col=0).index[:5]) == guarded


def test_fit_on_a_cluster(run, no_pictures):
    from distributed import LocalCluster

    for i in range(2):
        save_run(f"{i}.nii", smooth(5, 6, 4, seed=i))
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with LocalCluster(n_workers=1, processes=False, **options) as cluster:
        for inputs in ("0.nii 1.nii", "X.npy"):
            before = cluster.scheduler.n_tasks
            run(f"fit {inputs} {QUICK} -o there --scheduler {cluster.scheduler_address}")
            assert cluster.scheduler.n_tasks > before
            run(f"fit {inputs} {QUICK} -o here")
            here, there = (load(f"{name}/model.npz").eigenvalues_[:2] for name in ("here", "there"))
            assert_allclose(there, here, rtol=0.02)


def test_absent_scheduler_is_named(fails, monkeypatch):
    def silent(address, timeout):
        raise OSError("Timed out")

    monkeypatch.setattr("distributed.Client", silent)
    fails("fit X.npy -o out --scheduler ADDRESS", "No Dask scheduler answers at ADDRESS")


@pytest.mark.parametrize(
    ("line", "message", "status"),
    [
        ("", "give a command", 2),
        ("fit X.npy", "-o", 2),
        ("fit X.npy -o out --architecture wide", "deepshared", 2),
        ("fit absent.npy -o out", "absent.npy", 1),
        ("fit broken.nii.gz -o out", "broken.nii.gz", 1),
        ("fit two.npy -o new/folder", "at least 3 fields", 1),
        ("fit X.npy -o out --n-basis 0", "n_basis", 1),
        ("fit X.npy -o out --no-standardize", "--no-standardize does not apply", 1),
        ("fit broken.nii.gz -o out --var x", "--var does not apply", 1),
        ("fit X.npy -o X.npy", "is a file", 1),
        (f"fit out/eigenfunctions.npy {QUICK} -o out", "would replace the input", 1),
        ("fill X.npy -o X.npy", "would replace the input", 1),
        ("fill X.npy -o filled.csv", "the input's format", 1),
        ("fill X.npy -o filled.npy --model X.npy", "X.npy", 1),
        ("fill X.npy -o filled.npy --model m.npz --depth 3", "--depth does not apply", 1),
    ],
)
def test_bad_input(fails, no_pictures, line, message, status):
    Path("out").mkdir()
    np.save("out/eigenfunctions.npy", smooth(8))
    np.save("two.npy", smooth(8, n=2))
    Path("broken.nii.gz").write_bytes(b"not an image")
    fails(line, message, status)


@pytest.mark.parametrize("step", ["write", "sync", "rename"])
@pytest.mark.parametrize("interrupt", [False, True])
def test_failure_leaves_earlier_results(fails, no_pictures, monkeypatch, step, interrupt):
    Path("out").mkdir()
    for name in RESULTS - {"eigenvalues.csv"}:
        Path("out", name).write_text("earlier")
    error = KeyboardInterrupt() if interrupt else OSError(errno.ENOSPC, "No space left on device")
    owner, name = {"write": (Path, "write_text"), "sync": (os, "fsync"), "rename": (os, "replace")}[
        step
    ]
    original, calls = getattr(owner, name), []

    def failing(*arguments, **options):
        calls.append(arguments)
        if len(calls) == (1 if step == "write" else 5):  # by then other files are in place
            raise error
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, failing)
    fails(f"fit X.npy {QUICK} -o out", *(("interrupted", 130) if interrupt else ("No space", 1)))


def test_sigterm_cleans_up(fails, no_pictures, monkeypatch):
    before = signal.getsignal(signal.SIGTERM)
    monkeypatch.setattr(os, "fsync", lambda file: signal.raise_signal(signal.SIGTERM))
    fails(f"fit X.npy {QUICK} -o out", "interrupted", 143)
    assert signal.getsignal(signal.SIGTERM) is before


def test_a_narrow_encoding_and_a_tilde(no_pictures, monkeypatch):
    monkeypatch.setenv("HOME", os.getcwd())
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main(f"fit ~/X*.npy {QUICK} -o ~/Łódź".split()) == 0
    stream.flush()
    assert rb"\u0141" in stream.buffer.getvalue() and Path("Łódź/model.npz").exists()


def test_anomalies_of_two_variables(run, fails, no_pictures):
    data = climate(smooth(5, 6)).assign_coords(time=pd.date_range("2000", periods=40, freq="MS"))
    data.to_netcdf("in.nc")
    flags = "--var sst,other --weights sst=2,other=1 --anomalies --detrend 1"
    run(f"fit in.nc {flags} {QUICK} --rotate varimax --maps data -o out")
    fields = load_anomalies(data, ["sst", "other"], detrend=1, weights={"sst": 2, "other": 1})
    expected = CovNet("multiscale").fit(fields).maps(scale="data")
    xr.testing.assert_allclose(xr.load_dataset("out/scaled_maps.nc"), expected)
    fails("fit in.nc --var sst --detrend 1 -o out", "without --anomalies")


def test_results_are_replaced_without_hard_links(run, no_pictures, monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.EPERM, "Operation not permitted")

    Path("out").mkdir()
    Path("out/scores.csv").write_text("earlier")
    monkeypatch.setattr(os, "link", refuse)
    run(f"fit X.npy {QUICK} -o out")
    assert len(pd.read_csv("out/scores.csv")) == 40


def test_fill_archive(run):
    X = smooth(5, 6)
    np.savez("in.npz", fields=punched(X), other=np.arange(3))
    run(f"fill in.npz --var fields {QUICK} --std -o filled.npz")
    assert_filled(np.load("filled.npz")["fields"], punched(X), X)
    assert_array_equal(np.load("filled.npz")["other"], np.arange(3))
    expected = CovNet("multiscale").fit(punched(X)).impute(punched(X), return_std=True)[1]
    assert list(np.load("filled_std.npz")) == ["fields"]
    assert_allclose(np.load("filled_std.npz")["fields"], expected)


@pytest.mark.parametrize("saved_model", [False, True])
def test_fill_image_in_its_own_units(run, no_pictures, saved_model):
    X = smooth(5, 6, 4)
    save_run("whole.nii", X)
    save_run("gappy.nii.gz", punched(X))
    if saved_model:
        run(f"fit whole.nii {QUICK} -o out")
    model = "--model out/model.npz" if saved_model else QUICK
    run(f"fill gappy.nii.gz --std -o filled.nii.gz {model}")
    filled, gappy, whole = (
        nib.load(name) for name in ("filled.nii.gz", "gappy.nii.gz", "whole.nii")
    )
    assert_filled(filled.get_fdata(), gappy.get_fdata(), whole.get_fdata())
    assert_array_equal(filled.affine, gappy.affine)
    assert_array_equal(nib.load("filled_std.nii.gz").get_fdata() > 0, np.isnan(gappy.get_fdata()))


@pytest.mark.parametrize("packed", [False, True])
def test_fill_netcdf_keeps_the_rest(run, packed):
    X = 280 + smooth(5, 6)
    data = climate(punched(X))
    data["sst"][:, 0, 0] = np.nan
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -32768}
    data.transpose("lat", "time", "lon").to_netcdf(
        "in.nc", format="NETCDF3_CLASSIC", encoding={"sst": packing} if packed else None
    )
    run(f"fill in.nc --var sst {QUICK} --std -o filled.nc")
    before, after, std = map(xr.load_dataset, ("in.nc", "filled.nc", "filled_std.nc"))
    xr.testing.assert_identical(after.drop_vars(["sst", "sst_fill_flag"]), before.drop_vars("sst"))
    assert after.sst.attrs == {"units": "K", "ancillary_variables": "sst_fill_flag"}
    assert Path("filled.nc").read_bytes()[:4] == b"CDF\1"
    assert after.sst[0, :, 0].isnull().all()
    assert_filled(after.sst.values[1:], before.sst.values[1:], X.swapaxes(0, 1)[1:])
    assert list(std) == ["sst"]
    assert_array_equal(std.sst[1:] > 0, before.sst[1:].isnull())


@pytest.mark.parametrize(
    ("dialect", "labelled"),
    [
        ({}, True),
        ({"sep": ";", "decimal": ",", "encoding": "utf-8-sig"}, True),
        ({"sep": "\t", "encoding": "utf-16"}, True),
        ({"sep": " "}, False),
    ],
)
def test_fill_table_keeps_its_dialect(run, dialect, labelled):
    X = smooth(12).round(4)
    table = pd.DataFrame(punched(X), columns=[f"Süd {i}" for i in range(12)])
    if labelled:
        table.insert(0, "year", range(1980, 2020))
        table["note"] = "as read"
    table.to_csv("in.txt", index=False, header=labelled, na_rep="NA", **dialect)
    run(f"fill in.txt {QUICK} -o filled.txt")
    header = 0 if labelled else None
    filled = pd.read_csv("filled.txt", header=header, **dialect)
    if labelled:
        assert list(filled) == list(table)
        pd.testing.assert_frame_equal(filled[["year", "note"]], table[["year", "note"]])
        filled = filled.iloc[:, 1:-1]
    assert_filled(filled.to_numpy(), punched(X), X)


@pytest.mark.parametrize(
    ("name", "separator", "mark", "encoding", "newline", "margin"),
    [
        ("in.csv", ",", ".", "utf-8-sig", "\r\n", ""),
        ("in.csv", ",", ",", "cp1252", "\n", ","),
        ("in.csv.gz", ";", ",", "utf-16", "\r", ""),
        ("in.tsv", "\t", ".", "utf-16-be", "\n", ""),
        ("in.txt", "   ", ".", "utf-8", "\n", " "),
    ],
)
def test_fill_table_changes_only_the_gaps(run, name, separator, mark, encoding, newline, margin):
    X = punched(smooth(8)).round(2)
    quote = '"' * (mark == separator)
    rows = [["id", "note", *(f"Süd{j}" for j in range(8))]]
    for i, field in enumerate(X):
        cells = [f"{quote}{x:.2f}{quote}".replace(".", mark) if x == x else "NA" for x in field]
        rows.append([f"{i:03}", f'"a{separator}""b""{newline * (i == 5)} c"', *cells])
    lines = [margin + separator.join(row) for row in rows]
    lines = [f"{margin}Regen", "", *lines[:9], '# a 5" gauge from here', *lines[9:], "Quelle", ""]
    opener = gzip.open if name.endswith(".gz") else open
    with opener(name, "wb") as file:
        file.write(newline.join(lines).encode(encoding))
    run(f"fill {name} {QUICK} --std -o filled{name[2:]}")

    with opener(f"filled{name[2:]}", "rb") as file:
        text = file.read().decode(encoding)
    pattern = re.escape(newline.join(lines)).replace("NA", r'"?(-?\d+[.,]\d+)"?')
    numbers = [float(cell.replace(",", ".")) for cell in re.fullmatch(pattern, text).groups()]
    filled, std = CovNet("multiscale").fit(X).impute(X, return_std=True)
    assert_allclose(numbers, filled[np.isnan(X)])
    assert_allclose(read_table(f"filled_std{name[2:]}").iloc[:, 2:], std)


def test_fit_removes_the_eigenfunctions_of_an_earlier_model(run, fails, no_pictures, monkeypatch):
    climate(smooth(5, 6)).sst.to_netcdf("in.nc")
    run(f"fit X.npy {QUICK} -o out")
    replace = os.replace

    def interrupted(source, target):
        replace(source, target)
        if Path(source) == Path("out/eigenfunctions.npy"):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", interrupted)
        fails(f"fit in.nc {QUICK} -o out", "interrupted", 130)
    run(f"fit in.nc {QUICK} -o out")
    assert set(os.listdir("out")) == RESULTS | {"eigenfunctions.nc"}

    np.save("out/eigenfunctions.npy", np.ones((5, 6)))
    run(f"fit in.nc --mask out/eigenfunctions.npy {QUICK} -o out")
    assert Path("out/eigenfunctions.npy").exists()


def test_fill_table_with_a_netcdf_model(run):
    X = smooth(12)
    CovNet("multiscale").fit(xr.DataArray(X, dims=("time", "station"))).save("model.npz")
    dates = pd.date_range("2000", periods=40, name="date").astype(str)
    pd.DataFrame(punched(X), dates).add_prefix("s").to_csv("in.csv")
    run("fill in.csv --model model.npz -o filled.csv")
    filled = pd.read_csv("filled.csv", index_col="date")
    assert list(filled.index) == list(dates)
    assert_filled(filled.to_numpy().round(9), punched(X).round(9), X)


def test_demo_fits_the_example_run(run, no_pictures, monkeypatch):
    save_run("run.nii", smooth(5, 6, 4))
    nib.save(nib.Nifti1Image(np.ones((5, 6, 4), "u1"), AFFINE), "mask.nii")
    monkeypatch.setattr(datasets, "example_bold", lambda: (Path("run.nii"), Path("mask.nii")))
    assert "simulated" not in run("demo").lower()
    assert nib.load("demo/eigenfunctions.nii.gz").shape[:3] == (5, 6, 4)
    assert "rapidtide" in Path("demo/report.html").read_text("utf-8")


def test_demo_says_when_it_simulates(run, no_pictures, monkeypatch):
    def offline():
        raise OSError("There is no network.")

    monkeypatch.setattr(datasets, "example_bold", offline)
    output = run("demo -o out")
    assert "SIMULATED" in output and "There is no network." in output
    assert "<h1>CovNet of simulated fields" in Path("out/report.html").read_text("utf-8")
