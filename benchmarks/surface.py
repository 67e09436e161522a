"""A fit of the size of an HCP run, beside randomised PCA."""

import tempfile
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
from common import Job, Setup, Work, apart, ratio, table, take_turns
from fits import RANDOMISED, fit, warm_up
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


def write_run(path: Path, shrink: int, n_scans: int) -> list[Mesh]:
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
    values = rng.standard_normal((n_scans, len(models)), np.float32)
    axes = SeriesAxis(0, 0.72, n_scans), models
    domain = locate(nib.Cifti2Image(values, axes), meshes)
    lattice = make_lattice(domain, make_chart(domain))
    patterns = smooth(
        torch.tensor(rng.standard_normal((40, len(models)), "f4")), lattice, 4
    ).numpy()
    patterns *= (0.3 / np.arange(1, 41) ** 0.7 / patterns.std(axis=1))[:, None]
    values += 3 * smooth(torch.from_numpy(values), lattice, 1).numpy()
    values += 2 * rng.standard_normal((n_scans, 40), np.float32) @ patterns
    nib.save(nib.Cifti2Image(values, axes), path)
    return meshes


def _fitting(method: str, path: Path, meshes: list[Mesh]) -> Work:
    from covnet import CovNet

    warm_up(method)
    if method == "PCA":
        return Work(
            partial(fit, method, {}, np.ascontiguousarray(nib.load(path, mmap=False).dataobj))
        )
    return Work(lambda: CovNet(verbose=False).fit(path, locations=meshes))


def surface(setup: Setup) -> str:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "run.dtseries.nii")
        meshes = apart(write_run, path, *((100, 60) if setup.tiny else (1, SCANS)))
        n_scans, size = nib.load(path).shape
        jobs = {(f"{RANDOMISED}, in memory", ""): Job(partial(_fitting, "PCA", path, meshes))}
        for name, checkout in setup.checkouts.items():
            job = Job(partial(_fitting, "CovNet", path, meshes), checkout)
            jobs["`CovNet()`, from the file", name] = job
        pca, *_ = (timings := take_turns(jobs, 3, 25)).values()
    header = [f"{size:,} locations × {n_scans:,} scans", "checkout", "seconds", "÷ PCA's"]
    rows = [
        [*name, f"{t.median:.1f}", ratio(t, pca), f"{t.memory / (4 * size * n_scans):.1f}"]
        for name, t in timings.items()
    ]
    return table([*header, "peak memory ÷ data"], *rows)
