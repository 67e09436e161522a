"""The measurements of the benchmark. Each runs in a new process, to have its own peak memory."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import xarray as xr
import xeofs
from common import peak
from distributed import Client, LocalCluster
from scipy.ndimage import gaussian_filter
from sklearn.decomposition import PCA

from covnet import CovNet, baselines
from covnet.fmri import load_bold
from covnet.kernels import brownian_sheet, rotated
from covnet.simulation import paper_grid, simulate

Shape = tuple[int, ...]


def make_fields(n_fields: int, shape: Shape, seed: int, kind: str = "detailed") -> np.ndarray:
    """A rotated Brownian sheet in 2D. In 3D, 40 smooth patterns under heavy noise, in float32.

    "smooth" patterns are four times wider and a third as strong, which calls for wide smoothing.
    "correlated" adds noise that neighbours share, which calls for the local residual.
    """
    if len(shape) == 2:
        sheet = simulate(rotated(brownian_sheet), paper_grid(shape[0]), n_fields, random_state=seed)
        return sheet.reshape(n_fields, *shape)
    patterns, smooth = np.empty((40, *shape), np.float32), kind == "smooth"
    for k, pattern in enumerate(patterns):
        noise = np.random.default_rng(k).standard_normal(shape, np.float32)
        gaussian_filter(noise, shape[0] / (8 if smooth else 32), output=pattern, mode="wrap")
        pattern *= (0.1 if smooth else 0.3) / (k + 1) ** 0.7 / pattern.std()
    rng = np.random.default_rng([1, seed])
    fields = rng.standard_normal((n_fields, *shape), np.float32)
    for field in fields:  # one at a time, so that making the data does not set the peak
        field += np.tensordot(rng.standard_normal(40, np.float32), patterns, 1)
        if kind == "correlated":
            field += 8 * gaussian_filter(rng.standard_normal(shape, np.float32), 1)
    return fields


def _timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def _fit(method: str, fields: np.ndarray, options: dict[str, Any]) -> Any:
    if method == "PCA":
        pca = PCA(30, svd_solver="randomized", random_state=0)
        return pca.fit(fields.reshape(len(fields), -1))
    if method == "xeofs":
        labelled = xr.DataArray(fields, [np.arange(size) for size in fields.shape])
        return xeofs.single.EOF(30, random_state=0).fit(labelled, "dim_0")
    if method != "CovNet":
        return getattr(baselines, method)().fit(fields)
    return CovNet(verbose=False, **options).fit(fields)


def _score(model: Any, mean: np.ndarray, held_out: np.ndarray) -> float:
    """`CovNet.score`, also for the two kinds of PCA."""
    if isinstance(model, CovNet):
        return model.score(held_out)
    if isinstance(model, PCA):
        vectors, variances = model.components_, model.explained_variance_
    else:
        vectors = model.components().transpose("mode", ...).to_numpy().reshape(30, -1)
        variances = model.explained_variance().to_numpy()
    centred = (held_out - mean).reshape(len(held_out), -1).astype(float)
    along = np.square(centred @ vectors.T).mean(axis=0)
    return float(variances @ (2 * along - variances) / np.square(centred @ centred.T).mean())


def _warm_up(method: str, shape: Shape, options: dict[str, Any]) -> None:
    """A tiny fit, after which whatever loads on first use has loaded."""
    toy = np.random.default_rng(0).normal(size=(40, *[6] * len(shape)))
    _fit(method, toy, options | {"max_iter": 2})


def fit(
    method: str, n_fields: int, shape: Shape, options: dict[str, Any], kind: str = "detailed"
) -> dict[str, Any]:
    """The seconds of a fit, its peak bytes beyond the imports, its held-out score and residual."""
    _warm_up(method, shape, options)
    imports, fields = peak(), make_fields(n_fields, shape, 0, kind)
    seconds, model = _timed(lambda: _fit(method, fields, options))
    memory = peak() - imports
    score = _score(model, fields.mean(axis=0), make_fields(50, shape, 1, kind))
    result = {"seconds": seconds, "memory": memory, "data": fields.nbytes, "score": score}
    return result | {"residual": getattr(model, "residual_", "")}


def take_turns(
    fits: dict[str, tuple], n_fields: int, shape: Shape, n_rounds: int, kind: str = "detailed"
) -> dict[str, np.ndarray]:
    """The seconds of each (method, options) in each round, on the same fields."""
    fields = make_fields(n_fields, shape, 0, kind)
    for method, options in fits.values():
        _warm_up(method, shape, options)
    rounds = [
        [_timed(partial(_fit, method, fields, options))[0] for method, options in fits.values()]
        for _ in range(n_rounds)
    ]
    return dict(zip(fits, np.transpose(rounds), strict=True))


def recipe_seconds(n_fields: int, shape: Shape, options: dict[str, Any], epochs: int) -> float:
    """The seconds of the paper recipe, extrapolated from the difference of 8 and 4 epochs."""
    fields = make_fields(n_fields, shape, 0)
    _, short, long = (
        _timed(partial(_fit, "CovNet", fields, options | {"max_iter": n}))[0] for n in (1, 4, 8)
    )
    return (long - short) / 4 * epochs


def cohort(folder: Path, n_runs: int, n_scans: int, shape: Shape, limit: int) -> dict[str, float]:
    """Fit NIfTI runs on two workers that may use `limit` bytes each, and then in memory."""
    paths = [folder / f"run-{run}.nii" for run in range(n_runs)]
    for run, path in enumerate(paths):
        scans = np.moveaxis(make_fields(n_scans, shape, run), 0, -1)
        nib.Nifti1Image(scans, np.eye(4)).to_filename(path)

    def fit_runs(lazy: bool) -> CovNet:
        return CovNet(verbose=False).fit(load_bold(paths, np.ones(shape, bool), lazy=lazy))

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 40}
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=limit, **options)
    with cluster, Client(cluster):
        before = peak()
        seconds, lazy = _timed(lambda: fit_runs(True))
        client = peak() - before
    whole = fit_runs(False)
    return {
        "seconds": seconds,
        "disk": sum(path.stat().st_size for path in paths),
        "client": client,
        "difference": float(np.abs(lazy.eigenvalues_[:10] / whole.eigenvalues_[:10] - 1).max()),
    }
