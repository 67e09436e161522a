"""Data that outgrow the memory of a local Dask cluster's workers."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from time import perf_counter

import dask
import dask.array as da
import nibabel as nib
import numpy as np
import pandas as pd
import xarray as xr
from common import Setup, apart, peak, table
from distributed import Client, LocalCluster
from fills import accuracy, fill
from simulated import Shape, scans, under_clouds, weather


@contextmanager
def _cluster(rows: dict[str, str], paths: list[Path], limit: float) -> Iterator[None]:
    """Run a block on two workers that may use `limit` bytes each, and note what it took."""
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 40}
    # A paused worker might wait for ever. One that passes its limit is restarted, which shows.
    dask.config.set({"distributed.worker.memory.pause": False})
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=limit, **options)
    with cluster, Client(cluster) as client:
        start, workers = perf_counter(), set(client.nthreads())
        yield
        seconds, peaks = perf_counter() - start, client.run(peak)
    size = sum(path.stat().st_size for path in paths)
    rows["size on disk"] = f"{size / 1e6:,.0f} MB"
    rows["memory allowed to a worker, and its peak"] = (
        f"{limit / 1e6:,.0f} MB, {max(peaks.values()) / 1e6:.0f} MB"
    )
    rows["workers that were restarted"] = str(len(workers - set(peaks)))
    rows["peak memory of the calling process"] = f"{peak() / 1e6:,.0f} MB"
    rows["time, with reading and any writing"] = f"{seconds:.0f} s"


def _passes(n_runs: int, n_scans: int, shape: Shape) -> float:
    """How often the default fit reads each field of a Dask array with a chunk for each run."""
    from covnet import CovNet

    def read(block: np.ndarray) -> np.ndarray:
        reads.append(len(block))
        return block

    reads: list[int] = []
    lazy = da.from_array(scans(n_runs * n_scans, shape, 0, "correlated"), (n_scans, *shape))
    CovNet(verbose=False).fit(lazy.map_blocks(read, meta=lazy._meta))
    return sum(reads) / len(lazy)


def _cohort(paths: list[Path], shape: Shape) -> dict[str, str]:
    from covnet import CovNet
    from covnet.fmri import load_bold

    def eigenvalues(lazy: bool) -> np.ndarray:
        fields = load_bold(paths, np.ones(shape, bool), lazy=lazy)
        return CovNet(verbose=False).fit(fields).eigenvalues_[:10]

    rows: dict[str, str] = {}
    with _cluster(rows, paths, 7e8):
        found = eigenvalues(lazy=True)
    difference = abs(found / eigenvalues(lazy=False) - 1).max()
    return rows | {"ten leading eigenvalues against a fit in memory": f"within {difference:.0e}"}


def cohort(setup: Setup) -> str:
    n_runs, n_scans, shape = (4, 30, (8, 8, 4)) if setup.tiny else (29, 225, (48, 48, 24))
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"run-{run}.nii") for run in range(n_runs)]
        for run, path in enumerate(paths):
            volumes = np.moveaxis(scans(n_scans, shape, run), 0, -1)
            nib.Nifti1Image(volumes, np.eye(4)).to_filename(path)
        rows = apart(_cohort, paths, shape)
    for name, path in setup.checkouts.items():
        passes = apart(_passes, min(n_runs, 10), n_scans, (16, 16, 8), checkout=path)
        rows[f"passes of a fit over a Dask array, {name}"] = f"{passes:.1f}"
    return table([f"{n_runs} runs on two workers", ""], *rows.items())


def _sea(n_fields: int, side: int) -> tuple[xr.DataArray, xr.DataArray]:
    """Daily maps under clouds, and without. Each place has a mean and a yearly cycle of its own."""
    phases, maps = np.arange(n_fields) * 2 * np.pi / 365.25, weather(3, (side, side), 1, 0)
    cycle = np.column_stack([np.ones(n_fields), np.cos(phases), np.sin(phases)])
    truth = weather(n_fields, (side, side)) + np.tensordot(cycle, maps + [[[0]], [[5]], [[0]]], 1)
    times = {"time": pd.date_range("1985", periods=n_fields)}
    return tuple(
        xr.DataArray(x, times, ("time", "y", "x"), "sst") for x in (under_clouds(truth), truth)
    )


def _windows(path: Path, window: int | None) -> tuple[dict[str, str], int]:
    import covnet

    rows: dict[str, str] = {}
    with _cluster(rows, [path], 1e9):
        result = covnet.fill(path, window=window, verbose=False)
        both = xr.Dataset({"values": result.values, "std": result.std})
        both.to_zarr(path.with_suffix(".zarr"), consolidated=False)
    return rows | {"fields in a window": str(result.window)}, result.window


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(np.square(values))))


def windows(setup: Setup) -> str:
    n_fields, side, grid, n_compared = (200, 6, 8, 200) if setup.tiny else (8_000, 20, 128, 4_000)
    gappy, truth = _sea(n_fields, side)
    with tempfile.TemporaryDirectory() as folder:
        gappy.pad(y=(0, grid - side), x=(0, grid - side)).to_netcdf(
            path := Path(folder, "record.nc")
        )
        rows, window = apart(_windows, path, 40 if setup.tiny else None)
        written = xr.open_zarr(path.with_suffix(".zarr"), consolidated=False)
        values, std = (written[name][:, :side, :side].values for name in ("values", "std"))
    first = gappy[:n_compared], truth[:n_compared]
    ours = accuracy(*first, (values[:n_compared], std[:n_compared]))
    best = accuracy(*first, apart(fill, first[0]))
    rows[f"RMSE ÷ that of the first {n_compared:,} fields in memory"] = f"{ours[0] / best[0]:.3f}"
    rows["within 1.96 std: in windows, in memory"] = f"{ours[1]:.1%}, {best[1]:.1%}"
    errors, place = np.where(gappy.isnull(), values - truth, np.nan), np.arange(n_fields) % window
    distance, steps = np.minimum(place, window - 1 - place), np.diff(errors, axis=0)
    near = (_rms(errors[distance == k]) / _rms(errors[distance > 4]) for k in (0, 1, 2))
    rows["RMSE 0, 1 and 2 fields from an edge ÷ further in"] = ", ".join(f"{x:.3f}" for x in near)
    jump = _rms(steps[place[1:] == 0]) / _rms(steps[place[1:] > 0])
    rows["change of the error across an edge ÷ between other fields"] = f"{jump:.3f}"
    return table([f"{n_fields:,} fields of {grid}×{grid} on two workers", ""], *rows.items())
