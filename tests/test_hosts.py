"""covnet works in threads and in windowed programs, and leaves the process as it found it."""

import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import joblib
import numpy as np
import pytest
import xarray as xr
from joblib.externals.loky import get_reusable_executor
from threadpoolctl import threadpool_info, threadpool_limits

import covnet
from covnet import CovNet, CovNetCV
from covnet._base.tasks import run_tasks
from covnet.cli import main

X = np.random.default_rng(0).normal(size=(30, 6, 6)).cumsum(1)


def test_a_search_in_threads_leaves_warnings_and_blas_alone():
    grid = {"architecture": ["multiscale"], "residual": ["white", "local"]}
    CovNet("multiscale").fit(X)  # a library may add a filter when it is imported
    with threadpool_limits(2, "blas"), joblib.parallel_config(backend="threading"):
        before = list(warnings.filters), threadpool_info()
        CovNetCV(grid, 2, n_jobs=2).fit(X)
        assert (warnings.filters, threadpool_info()) == before


def test_the_source_never_swaps_the_warning_filters():
    """That is not safe in threads. Use `quietly`."""
    modules = Path(covnet.__file__).parent.rglob("*.py")
    assert [path.name for path in modules if "catch_warnings" in path.read_text("utf-8")] == [
        "cli.py"
    ]


def test_threads_read_netcdf_and_outlive_the_main_one(tmp_path):
    """In a process of its own, which the NetCDF library could kill."""
    data = xr.DataArray(X, dims=("time", "y", "x"), name="t")
    data.to_netcdf(tmp_path / "a.nc", encoding={"t": {"zlib": True}})
    code = """if True:
        import sys, threading, covnet

        def late():
            threading.main_thread().join()
            import numpy as np, torch

            torch.set_num_threads(2)
            X = np.random.default_rng(0).normal(size=(12, 100, 100)).cumsum(1)
            print(covnet.CovNet("multiscale", residual="white").fit(X).n_fields_)

            model, same = covnet.CovNet("multiscale").fit(path := sys.argv[1]), []
            right = model.transform(path)
            read = lambda: same.extend([model.transform(path).equals(right) for _ in range(15)])
            threads = [threading.Thread(target=read) for _ in range(4)]
            [thread.start() for thread in threads], [thread.join() for thread in threads]
            print(sum(same))

        threading.Thread(target=late).start()
    """
    done = subprocess.run([sys.executable, "-c", code, tmp_path / "a.nc"], capture_output=True)
    assert (done.returncode, done.stdout.split()) == (0, [b"12", b"60"]), done.stderr


def test_a_windowed_program_has_no_streams(tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", X)
    monkeypatch.setattr(sys, "stderr", None)
    monkeypatch.setattr(sys, "stdout", None)
    assert CovNetCV({"architecture": ["multiscale"]}, 2, verbose=True).fit(X).n_fields_ == 30
    get_reusable_executor().shutdown()  # so that a process has to be started
    assert list(run_tasks(pow, [(2, 3), (3, 2)], 2, "auto")) == [8, 9] and sys.stderr is None
    line = ["fill", str(tmp_path / "a.npy"), "--architecture", "multiscale", "-o"]
    assert [main([*line, str(tmp_path / name)]) for name in ("b.npy", "b.csv")] == [0, 1]


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_a_signal_that_a_finalizer_drops_still_stops_the_fit(name, tmp_path, monkeypatch, capsys):
    if (number := getattr(signal, name, None)) is None:
        pytest.skip(f"This system has no {name}.")

    class Garbage:
        def __del__(self):
            signal.raise_signal(number)

    def long_fit(*arguments):
        Garbage()
        for _ in range(6000):
            time.sleep(0.01)
        finished.append(True)

    np.save(tmp_path / "a.npy", X)
    monkeypatch.setattr(CovNet, "fit", long_fit)
    finished, hook, before = [], sys.unraisablehook, signal.signal(number, signal.SIG_DFL)
    try:
        assert main(["fit", str(tmp_path / "a.npy"), "-o", str(tmp_path / "out")]) == 128 + number
    finally:
        left = signal.signal(number, before)
    assert (left, sys.unraisablehook) == (signal.SIG_DFL, hook)
    assert not finished and capsys.readouterr().err == "covnet: interrupted\n"
