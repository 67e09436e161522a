"""The data of the benchmark. They need no covnet, and so are the same for every checkout."""

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

Shape = tuple[int, ...]
BRAIN = (64, 64, 33)


def scans(n_fields: int, shape: Shape, seed: int = 0, kind: str = "detailed") -> np.ndarray:
    """40 smooth patterns under heavy noise, in float32.

    "smooth" patterns are four times wider and a third as strong, which calls for wide smoothing.
    "correlated" adds noise that neighbours share, which calls for the local residual.
    """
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


def weather(n_fields: int, shape: Shape, seed: int = 0, memory: float = 0.8) -> np.ndarray:
    """Maps with large and small patterns, a little noise, and a memory."""
    rng, fields = np.random.default_rng([2, seed]), np.empty((n_fields, *shape))
    for field in fields:
        large, small, noise = rng.normal(size=(3, *shape))
        field[:] = 18 * gaussian_filter(large, 5, mode="wrap") + 1.8 * gaussian_filter(small, 1)
        field += 0.1 * noise
    return lfilter([1], [1, -memory], fields, axis=0) if memory else fields


def under_clouds(fields: np.ndarray, share: float = 1 / 3) -> np.ndarray:
    """Maps (N, K1, K2) with NaN under clouds that are some cells wide and last a field or two."""
    noise = np.random.default_rng(3).standard_normal(fields.shape, np.float32)
    clouds = gaussian_filter(noise, (0.7, 2, 2), mode="wrap")
    return np.where(clouds > np.quantile(clouds, 1 - share), np.nan, fields)
