"""Fits to complete fields, beside PCA, the paper's recipe and the baselines."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from common import HERE, Job, Setup, Work, apart, ratio, table, take_turns, warmed_up
from simulated import BRAIN, Shape, scans
from sklearn.decomposition import PCA

WHITE = {"residual": "white"}
RECIPE = {"solver": "paper", "calibrate": False, "fit_noise": False}
RANDOMISED = "scikit-learn, randomised PCA, 30 components"


def fit(method: str, options: dict[str, Any], fields: np.ndarray) -> Any:
    import covnet

    if method == "PCA":
        pca = PCA(30, svd_solver="randomized", random_state=0)
        return pca.fit(fields.reshape(len(fields), -1))
    if method == "xeofs":
        import xeofs

        labelled = xr.DataArray(fields, [np.arange(size) for size in fields.shape])
        return xeofs.single.EOF(30, random_state=0).fit(labelled, "dim_0")
    if method != "CovNet":
        return getattr(covnet.baselines, method)().fit(fields)
    return covnet.CovNet(verbose=False, **options).fit(fields)


def warm_up(method: str = "CovNet", options: dict[str, Any] | None = None, n_dims: int = 2) -> None:
    """A tiny fit, after which whatever loads on first use has loaded."""
    toy = np.random.default_rng(0).normal(size=(40, *[6] * n_dims))
    fit(method, (options or {}) | {"max_iter": 2}, toy)
    warmed_up()


def _score(method: str, fields: np.ndarray, held_out: np.ndarray, model: Any) -> float:
    """`CovNet.score`, also for the two kinds of PCA."""
    if method == "CovNet":
        return model.score(held_out)
    if method == "PCA":
        vectors, variances = model.components_, model.explained_variance_
    elif method == "xeofs":
        vectors = model.components().transpose("mode", ...).to_numpy().reshape(30, -1)
        variances = model.explained_variance().to_numpy()
    else:
        return np.nan
    centred = (held_out - fields.mean(axis=0)).reshape(len(held_out), -1).astype(float)
    along = np.square(centred @ vectors.T).mean(axis=0)
    return float(variances @ (2 * along - variances) / np.square(centred @ centred.T).mean())


def _fitting(method: str, options: dict[str, Any], path: Path) -> Work:
    with np.load(path) as file:
        warm_up(method, options, int(file["n_dims"]))
        fields = file["fields"]
    judge = partial(_score, method, fields)
    return Work(
        partial(fit, method, options, fields), lambda model: judge(np.load(path)["held_out"], model)
    )


def _compare(
    fits: dict[Any, tuple], fields: np.ndarray, held_out: np.ndarray, rounds: int, patience: float
) -> dict:
    """The timings of each (method, options, checkout), with its score as the verdict."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "fields.npz")
        np.savez(path, fields=fields, held_out=held_out, n_dims=fields.ndim - 1)
        jobs = {name: Job(partial(_fitting, *own[:2], path), own[2]) for name, own in fits.items()}
        return take_turns(jobs, rounds, patience)


def _sheets(n_fields: int, side: int) -> np.ndarray:
    """Rotated Brownian sheets, as in the paper."""
    from covnet.kernels import brownian_sheet, rotated
    from covnet.simulation import paper_grid, simulate

    sheets = simulate(rotated(brownian_sheet), paper_grid(side), n_fields, random_state=0)
    return sheets.reshape(n_fields, side, side)


def brain(setup: Setup) -> str:
    n_fields, shape = (40, (12, 12, 6)) if setup.tiny else (225, BRAIN)
    fits = {(RANDOMISED, ""): ("PCA", {}, HERE)}
    for name, options in {"`CovNet()`": {}, '`residual="white"`': WHITE}.items():
        fits |= {(name, own): ("CovNet", options, path) for own, path in setup.checkouts.items()}
    network = {"architecture": "deepshared", "n_basis": 30, "depth": 5}
    others = {("xeofs, 30 modes", ""): ("xeofs", {}, HERE)}
    others["deepshared, R = 30, L = 5", "this"] = "CovNet", network, HERE
    rows, last = [], [*setup.checkouts][-1]
    for kind in ["correlated"] if setup.tiny else ["detailed", "smooth", "correlated"]:
        data = scans(n_fields, shape, 0, kind), scans(50, shape, 1, kind)
        timings = _compare(fits, *data, 2 if setup.tiny else 5, np.inf)
        if kind == "correlated":
            timings |= _compare(others, *data, 1, 0)
        for (name, own), timing in timings.items():
            other = timings.get((name, last)) if own != last != "this" else None
            times = ratio(timing, timings[RANDOMISED, ""]), ratio(timing, other) if other else ""
            rest = f"{timing.memory / data[0].nbytes:.2f}", f"{timing.verdict:.3f}"
            rows.append([name, kind, own, f"{timing.median:.2f}", *times, *rest])
    measures = ["seconds", "÷ PCA's", "÷ the other's", "peak memory ÷ data", "held-out score"]
    return table(["", "data", "checkout", *measures], *rows)


def solver(setup: Setup) -> str:
    n_fields, side, epochs = (40, 6, 20) if setup.tiny else (500, 25, 10_000)
    network = {"architecture": "deepshared", "n_basis": 20, "depth": 2}
    fits = {("fast solver", own): ("CovNet", network, p) for own, p in setup.checkouts.items()}
    fits["fast solver, `calibrate=False`", "this"] = "CovNet", network | {"calibrate": False}, HERE
    fits["`CovNet()`, for comparison", "this"] = "CovNet", {}, HERE
    recipe = f"paper recipe, {epochs:,} epochs", "this"
    fits[recipe] = "CovNet", network | RECIPE | {"max_iter": epochs}, HERE
    data = np.split(apart(_sheets, 3 * n_fields, side), [n_fields])
    timings = _compare(fits, *data, 2 if setup.tiny else 7, 20)
    rows = [
        [*name, f"{t.median:.2f}", f"{min(t.seconds):.2f} to {max(t.seconds):.2f}"]
        + [str(len(t.seconds)), f"{timings[recipe].median / t.median:,.0f}", f"{t.verdict:.4f}"]
        for name, t in timings.items()
    ]
    header = ["", "checkout", "median seconds", "range", "runs", "times faster", "held-out score"]
    return table(header, *rows)


def costs(setup: Setup) -> str:
    fits = {"empirical": ("Empirical", {}, HERE), "best separable": ("BestSeparable", {}, HERE)}
    for name in ("shallow", "deep", "deepshared"):
        fits[name] = "CovNet", {"architecture": name, "n_basis": 10, "calibrate": False}, HERE
    fits["multiscale, white residual"] = "CovNet", {"architecture": "multiscale", **WHITE}, HERE
    shapes: list[Shape] = [(6, 6)] if setup.tiny else [(25, 25), (50, 50), (15, 15, 15)]
    data = (
        apart(_sheets, 500, shape[0]) if len(shape) == 2 else scans(500, shape) for shape in shapes
    )
    columns = [_compare(fits, fields, fields[:5], 3, 1.5) for fields in data]
    rows = [[name, *(f"{column[name].median:.2f}" for column in columns)] for name in fits]
    return table(["seconds on", *(" × ".join(map(str, shape)) for shape in shapes)], *rows)
