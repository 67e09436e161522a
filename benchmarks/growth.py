"""How time and memory grow with ten times the fields, and with ten times the locations."""

from functools import partial

import fills
import numpy as np
from common import Job, Setup, Work, table, take_turns, warmed_up
from fits import fit
from simulated import Shape, scans, weather


def _fit(n_fields: int, shape: Shape) -> Work:
    return Work(partial(fit, "CovNet", {}, scans(n_fields, shape, 0, "correlated")))


def _fill(n_fields: int, shape: Shape) -> Work:
    return Work(partial(fills.fill, fills.simulated(n_fields, shape)[0]))


def _condition(n_fields: int, shape: Shape) -> Work:
    """Maps with error bars, from stations on a quarter of the cells. Each field lacks a tenth."""
    model, rng = fit("CovNet", {}, weather(100, shape, 0, 0)), np.random.default_rng(0)
    stations = rng.permutation(len(model.locations_))[::4]
    values = weather(n_fields, shape, 1, 0).reshape(n_fields, -1)[:, stations]
    values[rng.random(values.shape) < 0.1] = np.nan
    return Work(lambda: model.condition(values, model.locations_[stations]).predict())


def _mca(n_fields: int, shape: Shape) -> Work:
    from covnet import mca

    X = weather(n_fields, shape, 0, 0)
    return Work(partial(mca, X, X[:, ::-1] + weather(n_fields, shape, 1, 0), 5))


def _compare(n_fields: int, shape: Shape) -> Work:
    from covnet import compare

    subjects = np.split(scans(n_fields, shape), 16)
    return Work(lambda: compare(subjects[:8], subjects[8:]).maps(3))


CASES = {
    "`fit`": (_fit, 225, (40, 40, 25)),
    "`fill`": (_fill, 60, (32, 32)),
    "`condition`": (_condition, 4, (56, 56)),
    "`mca`": (_mca, 100, (70, 70)),
    "`compare`, 16 subjects": (_compare, 800, (20, 20, 20)),
}


def _prepare(name: str, n_fields: int, shape: Shape) -> Work:
    make, few, _ = CASES[name]
    make(min(few, 48), (5,) * len(shape)).run()
    warmed_up()
    return make(n_fields, shape)


def growth(setup: Setup) -> str:
    rows = []
    for name, (_, n_fields, shape) in CASES.items():
        n_fields, shape = (
            (min(n_fields, 48), (4,) * len(shape)) if setup.tiny else (n_fields, shape)
        )
        wider = tuple(round(size * 10 ** (1 / len(shape))) for size in shape)
        sizes = [(n_fields, shape), (10 * n_fields, shape), (n_fields, wider)]
        jobs = {size: Job(partial(_prepare, name, *size)) for size in sizes}
        first, *larger = take_turns(jobs, 1 if setup.tiny else 3, 3).values()
        base = (
            f"{n_fields} × {np.prod(shape):,}",
            f"{first.median:.2f} s, {first.memory / 1e6:.0f} MB",
        )
        factors = [(t.median / first.median, t.memory / max(first.memory, 1)) for t in larger]
        rows.append([name, *base, *(f"{factor:.1f}" for factor in np.ravel(factors))])
    steps = [f"10 × {what}: {of}" for what in ("fields", "locations") for of in ("time", "memory")]
    return table(["", "fields × locations", "takes", *steps], *rows)
