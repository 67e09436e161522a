"""Lazy data and clusters give what memory gives."""

import os
import subprocess
import sys

import dask.array as da
import nibabel as nib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

from covnet import CovNet
from covnet._steps import runs
from covnet.domain import grid_domain
from covnet.fmri import load_bold
from covnet.kernels import matern
from covnet.simulation import simulate

# More fields and locations than the folds keep, so the thin factor does lose something.
X = simulate(matern(0.5, 0.3), grid_domain((16, 16)).locations, 1500, noise=0.5).reshape(-1, 16, 16)


@pytest.fixture(scope="module")
def in_memory():
    return CovNet("multiscale").fit(X)


def test_the_tasks_of_a_worker_do_not_load_torch():
    script = (
        "import sys, numpy as np; from covnet._fit.reduction import make_block;"
        "make_block(np.eye(3, 40_000), np.ones(40_000), 2); sys.exit('torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_thin_factor_keeps_the_eigenvalues(in_memory):
    exact = np.linalg.eigvalsh(np.cov(X.reshape(1500, -1).T, bias=True) / 256)[::-1]
    assert 0 < in_memory.reduction_error_ < 0.01
    plain = CovNet("multiscale", 10, calibrate=False, fit_noise=False).fit(X)
    assert_allclose(plain.eigenvalues_[:5], exact[:5], rtol=0.02)


def test_dask_agrees_with_memory(in_memory):
    lazy = da.from_array(X, chunks=(170, 8, 16))
    model = CovNet("multiscale").fit(lazy)
    assert_allclose(model.eigenvalues_[:10], in_memory.eigenvalues_[:10], rtol=0.02)
    assert_allclose(model.noise_variance_, in_memory.noise_variance_, rtol=0.02)
    assert_allclose(model.transform(lazy), model.transform(X), atol=1e-10)


@pytest.mark.parametrize(("n_fields", "passes"), [(200, 2), (700, 3)])
def test_a_default_fit_reads_each_chunk_three_times_at_most(n_fields, passes):
    """The chunks straddle the folds. Two passes do if the folds' rows lose nothing."""
    reads, fields = [], X[:n_fields].copy()
    fields[:, 0, :3] = np.nan  # locations that the check drops

    def read(block):
        reads.append(len(block))
        return block

    lazy = da.from_array(fields, chunks=(170, 16, 16)).map_blocks(read, meta=np.empty((0, 0, 0)))
    model = CovNet("multiscale").fit(lazy)
    assert sum(reads) == passes * n_fields
    expected = CovNet("multiscale").fit(fields)
    assert_allclose(model.selection_["local_gain"], expected.selection_["local_gain"], atol=0.002)
    assert_allclose(model.eigenvalues_[:10], expected.eigenvalues_[:10], rtol=0.02)
    assert_allclose(model.score_samples(fields[:5]), expected.score_samples(fields[:5]), rtol=0.01)


def test_a_cleaned_cohort_is_read_three_times(tmp_path, monkeypatch):
    paths = [tmp_path / f"run-{run}.nii" for run in range(7)]
    for path, scans in zip(paths, np.split(X[:840], 7), strict=True):
        nib.Nifti1Image(scans.T.reshape(16, 4, 4, -1).astype("f4"), np.eye(4)).to_filename(path)
    mask, reads, read = np.ones((16, 4, 4), bool), [], runs._read
    expected = CovNet("multiscale").fit(load_bold(paths, mask, lazy=False))
    monkeypatch.setattr(runs, "_read", lambda *given: reads.append(1) or read(*given))
    cohort = load_bold(paths, mask, lazy=True)
    reads.clear()
    model = CovNet("multiscale").fit(cohort)
    assert len(reads) == 3 * len(paths)
    assert_allclose(model.eigenvalues_[:10], expected.eigenvalues_[:10], rtol=0.005)


def test_losing_a_worker_changes_nothing(tmp_path):
    marker = tmp_path / "died"

    def die_once(block, block_id=None):
        if block_id[0] == 5:
            # The first read is the check of the input, and the second is the reduction.
            with marker.open("a") as file:
                file.write(".")
            if marker.read_text() == "..":
                os._exit(1)
        return block

    lazy = da.from_array(X[:800], chunks=(80, 16, 16))
    expected = CovNet("multiscale").fit(lazy)
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster):
        model = CovNet("multiscale").fit(lazy.map_blocks(die_once, meta=np.empty((0, 0, 0))))
    assert len(marker.read_text()) >= 4
    assert_allclose(model.eigenvalues_, expected.eigenvalues_, rtol=1e-8)
