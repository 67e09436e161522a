"""What the local residual costs at the size of a whole brain, and at a tenth of it."""

from statistics import median
from time import perf_counter

import numpy as np
from common import apart, peak, table
from scipy.ndimage import gaussian_filter

SHAPES, SCANS, FILLED = ((30, 30, 15), (64, 64, 33)), 225, 10


def make_scans(shape: tuple[int, ...]) -> np.ndarray:
    """Scans in float32: 40 smooth patterns, noise that neighbours share, and white noise."""
    rng = np.random.default_rng(0)
    patterns = gaussian_filter(rng.standard_normal((40, *shape), np.float32), (0, 3, 3, 3))
    patterns *= (0.3 / patterns.std() / np.arange(1, 41) ** 0.7)[:, None, None, None]
    scans = rng.standard_normal((SCANS + FILLED, *shape), np.float32)
    for scan in scans:
        scan += 8 * gaussian_filter(rng.standard_normal(shape, np.float32), 1)
        scan += np.tensordot(rng.standard_normal(40, np.float32), patterns, 1)
    return scans


def run(shape: tuple[int, ...], rounds: int) -> tuple[float, float, float, float]:
    """Seconds of the white fit, the default fit and the filling, and the process's peak bytes."""
    from covnet import CovNet

    CovNet(verbose=False).fit(np.random.default_rng(0).normal(size=(40, 6, 6)))  # loads the rest
    scans, new = np.split(make_scans(shape), [SCANS])
    seconds: dict[str, list[float]] = {"white": [], "auto": []}
    for residual in [*seconds] * rounds:
        model, start = CovNet(residual=residual, verbose=False), perf_counter()
        model.fit(scans)
        seconds[residual].append(perf_counter() - start)
    assert model.residual_ == "local"
    new[np.random.default_rng(1).uniform(size=new.shape) < 0.5] = np.nan
    start = perf_counter()
    model.impute(new, return_std=True)
    return median(seconds["white"]), median(seconds["auto"]), perf_counter() - start, peak()


def part(rounds: int = 3) -> str:
    """A table with a column for each size, which runs in a process of its own."""
    white, fit, fill, memory = np.transpose([apart(run, shape, rounds) for shape in SHAPES])
    rows = {
        '`CovNet(residual="white")`, seconds': white,
        "`CovNet()`, seconds": fit,
        "÷ the white fit's": fit / white,
        f"filling {FILLED} half-missing scans with error bars, seconds": fill,
        "÷ the default fit's": fill / fit,
        "peak memory of the process, GB": memory / 1e9,
    }
    header = [f"{SCANS} scans", *(f"{np.prod(shape):,} locations" for shape in SHAPES), "grows by"]
    lines = [[name, *(f"{x:.1f}" for x in (a, b, b / a))] for name, (a, b) in rows.items()]
    return table(header, *lines)
