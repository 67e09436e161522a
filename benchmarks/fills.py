"""Filling gaps in memory: its time and its accuracy, and what gaps add to a fit."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from common import Job, Setup, Work, apart, ratio, table, take_turns, warmed_up
from fits import fit
from simulated import BRAIN, Shape, scans, under_clouds, weather

Record = Callable[[], tuple[Any, Any]]  # gives the gappy record and the true one


def fill(gappy: Any, model: Any = None) -> tuple[Any, Any]:
    """Values and standard deviations, also from a checkout that has no `covnet.fill`."""
    import covnet

    if not hasattr(covnet, "fill"):
        return (model or covnet.CovNet(verbose=False).fit(gappy)).impute(gappy, return_std=True)
    result = covnet.fill(gappy, model=model, verbose=False)
    return result.values, result.std


def warm_up() -> None:
    fill(under_clouds(weather(20, (6, 6))))
    warmed_up()


def accuracy(gappy: Any, truth: Any, filled: tuple[Any, Any]) -> tuple[float, float]:
    """The RMSE, and the share within 1.96 std, on the cells that only the truth has."""
    gappy, truth, values, std = map(np.asarray, (gappy, truth, *filled))
    errors = (values - truth)[scored := np.isnan(gappy) & np.isfinite(values - truth)]
    return float(np.sqrt(np.mean(errors**2))), float(np.mean(abs(errors) <= 1.96 * std[scored]))


def _filling(record: Record) -> Work:
    warm_up()
    gappy, truth = record()
    return Work(partial(fill, gappy), partial(accuracy, gappy, truth))


def simulated(n_fields: int, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    return under_clouds(truth := weather(n_fields, shape)), truth


def _sea_file() -> Path:
    from covnet import datasets

    return datasets.equatorial_sst()


def _sea_temperature(path: Path) -> tuple[xr.DataArray, xr.DataArray]:
    with xr.open_dataset(path) as file:
        truth = file["surface_temperature"].sel(longitude=slice(150, 280)).load()
    return truth.copy(data=under_clouds(truth.values)), truth


def _from_file(path: Path) -> tuple[xr.DataArray, xr.DataArray]:
    file = xr.load_dataset(path)
    return file["gappy"], file["truth"]


def _table(records: dict[str, Record], setup: Setup) -> str:
    rows = []
    for name, record in records.items():
        jobs = {own: Job(partial(_filling, record), path) for own, path in setup.checkouts.items()}
        *_, other = (timings := take_turns(jobs, 1 if setup.tiny else 3)).values()
        for own, timing in timings.items():
            times = f"{timing.median:.1f}", ratio(timing, other) * (timing is not other)
            rmse, coverage = timing.verdict
            rows.append([name, own, *times, f"{rmse:.4g}", f"{100 * coverage:.1f} %"])
    return table(["", "checkout", "seconds", "÷ the other's", "RMSE", "within 1.96 std"], *rows)


def fills(setup: Setup) -> str:
    n_fields, side = (30, 8) if setup.tiny else (200, 28)
    made = {f"simulated, {n_fields} × {side}×{side}": partial(simulated, n_fields, (side, side))}
    if setup.tiny:
        return _table(made, setup)
    return _table({"Pacific, 54 months": partial(_sea_temperature, apart(_sea_file))} | made, setup)


def records(setup: Setup) -> str:
    return _table({f"`{path.stem}`": partial(_from_file, path) for path in setup.records}, setup)


def _later_fields(side: int) -> Work:
    warm_up()
    earlier, later = np.split(weather(260, (side, side)), [200])
    return Work(partial(fill, under_clouds(later), fit("CovNet", {}, earlier)))


def _fit_through(n_missing: int, side: int) -> Work:
    warm_up()
    fields, rng = weather(200, (side, side)), np.random.default_rng(0)
    fields[np.arange(200)[:, None], *rng.integers(side, size=(2, 200, n_missing))] = np.nan
    return Work(partial(fit, "CovNet", {}, fields))


def _scans(shape: Shape, n_filled: int) -> Work:
    warm_up()
    run = partial(fit, "CovNet", {}, scans(225, shape, 0, "correlated"))
    if not n_filled:
        return Work(run)
    new = scans(n_filled, shape, 1, "correlated")
    new[np.random.default_rng(1).random(new.shape) < 0.5] = np.nan
    return Work(partial(fill, new, run()))


def gaps(setup: Setup) -> str:
    small, large, middle, brain = (6, 8, 6, (8, 8, 4)) if setup.tiny else (20, 63, 32, BRAIN)
    pairs = {
        f"fill 60 fields: {large**2:,} locations against {small**2}": (
            partial(_later_fields, large),
            partial(_later_fields, small),
        ),
        "fit: one missing cell in each field against none": (
            partial(_fit_through, 1, middle),
            partial(_fit_through, 0, middle),
        ),
        (slowest := "fill ten half-missing whole-brain scans, against the fit"): (
            partial(_scans, brain, 10),
            partial(_scans, brain, 0),
        ),
    }
    rows = []
    for name, pair in pairs.items():
        checkouts = [*setup.checkouts.items()][: 1 if name == slowest else None]
        jobs = {(own, k): Job(pair[k], path) for own, path in checkouts for k in (0, 1)}
        timings = take_turns(jobs, 1 if setup.tiny else 3)
        for own, _ in checkouts:
            top, bottom = timings[own, 0], timings[own, 1]
            seconds = f"{top.median:.2f}", f"{bottom.median:.2f}"
            rows.append([name, own, *seconds, ratio(top, bottom, 1)])
    return table(["", "checkout", "seconds", "against", "ratio"], *rows)
