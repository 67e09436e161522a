"""How `covnet.fill` grows with ten times the fields, and with ten times the locations."""

from time import process_time

import numpy as np
from common import apart, peak, table
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

SIZES = {
    "": (40, 28, 28),
    "ten times the fields": (400, 28, 28),
    "ten times the locations": (40, 88, 89),
}


def make_record(shape: tuple[int, ...]) -> np.ndarray:
    """Fields with large and small patterns, noise and memory, a third of them under clouds."""
    rng = np.random.default_rng(0)
    large, small, clouds = (gaussian_filter(rng.normal(size=shape), (0, s, s)) for s in (5, 1, 2))
    shocks = large / large.std() + 0.5 * small / small.std() + 0.1 * rng.normal(size=shape)
    record = lfilter([1], [1, -0.8], shocks, axis=0)
    return np.where(clouds > np.quantile(clouds, 2 / 3), np.nan, record)


def run(shape: tuple[int, ...]) -> tuple[float, float]:
    """Processor seconds of a fit and fill with error bars, and the bytes that it adds."""
    import covnet

    covnet.fill(make_record((20, 6, 6)), verbose=False)  # loads the rest
    record, before, start = make_record(shape), peak(), process_time()
    assert np.isfinite(covnet.fill(record, verbose=False).std).all()
    return process_time() - start, peak() - before


def part() -> str:
    """A table of ratios to the smallest record. Each runs in a process of its own."""
    (seconds, memory), *others = (apart(run, shape) for shape in SIZES.values())
    header = [
        f"against 40 × 28×28 ({seconds:.1f} s, {memory / 1e6:.0f} MB)",
        "processor time",
        "memory",
    ]
    pairs = zip(list(SIZES)[1:], others, strict=True)
    return table(
        header, *([name, f"{s / seconds:.1f}", f"{m / memory:.1f}"] for name, (s, m) in pairs)
    )
