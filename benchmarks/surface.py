"""A fit of the size of an HCP run, beside randomised PCA. `run.py` calls `part`."""

import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Any

import nibabel as nib
import numpy as np
from common import apart, peak, spread, table
from nibabel.cifti2 import BrainModelAxis, SeriesAxis
from scipy.spatial import ConvexHull

VERTICES, CORTEX, VOXELS, SCANS = 32_492, (29_696, 29_716), 31_870, 1_200
Mesh = tuple[np.ndarray, np.ndarray]


def hemisphere(n_vertices: int, side: int) -> Mesh:
    """A wrinkled ellipsoid, with its vertices on a spiral from the medial side outwards."""
    steps = np.arange(n_vertices) + 0.5
    x, angle = 2 * steps / n_vertices - 1, np.pi * (1 + 5**0.5) * steps
    ball = np.c_[x, np.sqrt(1 - x**2) * np.cos(angle), np.sqrt(1 - x**2) * np.sin(angle)]
    wrinkles = 1 + 0.1 * np.sin(14 * ball).prod(axis=1, keepdims=True)
    return (ball * wrinkles * [35, 85, 60] + [42, 0, 0]) * [side, 1, 1], ConvexHull(ball).simplices


def write_run(path: Path, shrink: int) -> list[Mesh]:
    """Write 40 smooth patterns under heavy, slightly smooth noise as a CIFTI file."""
    import torch

    from covnet._io.brain.surface import locate
    from covnet._space.geometry import make_chart, make_lattice
    from covnet._space.smoothing import smooth

    n = VERTICES // shrink
    meshes = [hemisphere(n, side) for side in (-1, 1)]
    block = np.arange(32**3).reshape(32, 32, 32) < VOXELS // shrink
    affine = nib.affines.from_matvec(2 * np.eye(3), [-32, -32, -130])
    models = BrainModelAxis.from_mask(block, "BrainStem", affine)
    for name, size in zip(("CortexRight", "CortexLeft"), CORTEX[::-1], strict=True):
        models = BrainModelAxis.from_surface(np.arange(n - size // shrink, n), n, name) + models
    rng = np.random.default_rng(0)
    values = rng.standard_normal((SCANS, len(models)), np.float32)
    axes = SeriesAxis(0, 0.72, SCANS), models
    domain = locate(nib.Cifti2Image(values, axes), meshes)
    lattice = make_lattice(domain, make_chart(domain))
    patterns = smooth(
        torch.tensor(rng.standard_normal((40, len(models)), "f4")), lattice, 4
    ).numpy()
    patterns *= (0.3 / np.arange(1, 41) ** 0.7 / patterns.std(axis=1))[:, None]
    values += 3 * smooth(torch.from_numpy(values), lattice, 1).numpy()
    values += 2 * rng.standard_normal((SCANS, 40), np.float32) @ patterns
    nib.save(nib.Cifti2Image(values, axes), path)
    return meshes


def fit(options: dict[str, Any] | None, path: Path, meshes: list[Mesh]) -> tuple[float, float]:
    """The seconds of a fit, and its peak memory over the data's size. `None` means PCA."""
    from sklearn.decomposition import PCA

    from covnet import CovNet

    CovNet(verbose=False).fit(np.random.default_rng(0).normal(size=(40, 6, 6)))
    imports = peak()
    if options is None:
        values = np.ascontiguousarray(nib.load(path, mmap=False).dataobj)
        start = time.perf_counter()
        PCA(30, svd_solver="randomized", random_state=0).fit(values)
    else:
        start = time.perf_counter()
        CovNet(verbose=False, **options).fit(path, locations=meshes)
    return time.perf_counter() - start, (peak() - imports) / 4 / np.prod(nib.load(path).shape)


def part(rounds: int = 3, shrink: int = 1) -> str:
    """A table of the median and range over alternating rounds, each fit in a new process."""
    methods = {
        "scikit-learn, randomised PCA, 30 components, in memory": None,
        "`CovNet()`, from the file": {},
        '`CovNet(residual="white")`, from the file': {"residual": "white"},
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "run.dtseries.nii")
        meshes = apart(write_run, path, shrink)
        size = nib.load(path).shape[1]
        found = np.array(
            [[apart(fit, own, path, meshes) for own in methods.values()] for _ in range(rounds)]
        )
    header = [
        f"{size:,} locations × {SCANS:,} scans",
        "seconds",
        "time ÷ PCA's",
        "peak memory ÷ data",
    ]
    rows = [
        [name, f"{median(seconds):.1f}", spread(seconds / found[:, 0, 0]), f"{max(memory):.1f}"]
        for name, (seconds, memory) in zip(methods, found.transpose(1, 2, 0), strict=True)
    ]
    return table(header, *rows)
