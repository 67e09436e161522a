"""Atlases, spheres, masks, sidecars and scrubbing: what a connectome rests on."""

import json

import nibabel as nib
import numpy as np
import pytest
from nibabel import cifti2
from nilearn.surface import InMemoryMesh, SurfaceImage
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter
from scipy.spatial import Delaunay

from covnet import CovNet, load
from covnet._io.brain.regions import read_atlas, sphere
from covnet.fmri import connectome, load_bold

AFFINE, MASK = np.diag([3.0, 3, 3, 1]), np.ones((6, 6, 6))
PLANE = np.indices((6, 6)).reshape(2, -1).T * 3.0
MESHES = {
    side: InMemoryMesh(np.c_[np.full(36, x), PLANE], Delaunay(PLANE).simplices)
    for side, x in (("left", -30.0), ("right", 30.0))
}
BAND = {"high_pass": 0.01, "low_pass": 0.08}


def run(n=150, seed=0):
    values = 1000 + 10 * np.random.default_rng(seed).normal(size=(6, 6, 6, n))
    return nib.Nifti1Image(np.float32(values), AFFINE)


def cortex():
    rng = np.random.default_rng(0)
    return SurfaceImage(MESHES, {side: rng.normal(size=(36, 40)) for side in MESHES})


def test_a_mask_for_each_run_gives_what_they_share():
    inside = [np.indices((6, 6, 6))[axis] > 0 for axis in range(3)]
    masks = [nib.Nifti1Image(np.uint8(one), AFFINE) for one in inside]
    for given in (masks, inside):
        found = load_bold([run(30)] * 3, given).domain.index
        assert_array_equal(found, np.flatnonzero(np.all(inside, axis=0)))
    pairs = [[np.arange(36) != lost] * 2 for lost in (0, 1)]
    assert load_bold([cortex()] * 2, pairs).values.shape[1] == 68
    assert load_bold([cortex()] * 2, pairs[0]).values.shape[1] == 70


def test_the_sidecar_wins_over_the_header(tmp_path):
    (image := run()).header.set_xyzt_units("mm", "sec")
    nib.save(image, path := tmp_path / "sub-01_bold.nii.gz")
    (tmp_path / "sub-01_bold.json").write_text(json.dumps({"RepetitionTime": 2}))
    with pytest.warns(UserWarning, match="1 s in its header and 2 s in its sidecar"):
        found = load_bold(path, MASK, **BAND)
    assert_array_equal(found.values, load_bold(image, MASK, t_r=2, **BAND).values)


def test_a_long_scrubbed_stretch_does_not_swing_into_the_other_scans():
    keep, whole = np.r_[:60, 80:150], load_bold(run(), MASK, t_r=2, **BAND).values
    scrubbed = load_bold(run(), MASK, sample_mask=keep, t_r=2, **BAND).values
    assert np.corrcoef(whole[keep].ravel(), scrubbed.ravel())[0, 1] > 0.85


def test_no_region_vanishes_in_silence():
    domain, slabs = load_bold(run(30), MASK).domain, np.indices((6, 6, 6))[0] // 2
    assert read_atlas(np.array([-2, -1, 2])[slabs], domain)[1] == [-2, -1, 2]
    with pytest.warns(UserWarning, match="-1, is taken for no region"):
        assert read_atlas(np.array([-1, 1, 2])[slabs], domain)[1] == [1, 2]
    fine = np.kron(slabs + 1.0, np.ones((3, 3, 3)))
    fine[2:4, 2:4, 2:4] = 9
    atlas = nib.Nifti1Image(fine, nib.affines.from_matvec(np.eye(3), [-1, -1, -1]))
    with pytest.warns(UserWarning, match=r"between its voxels.*\[9\]"):
        read_atlas(atlas, domain, resample=True)


def test_hemispheres_stay_apart_in_every_form():
    domain, labels = load_bold(cortex()).domain, np.int32(np.arange(36) // 18 + 1)
    gifti = nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(labels, "label")])
    for atlas in ([gifti] * 2, [labels] * 2, SurfaceImage(MESHES, dict.fromkeys(MESHES, labels))):
        region, names = read_atlas(atlas, domain)
        assert names == ["L 1", "L 2", "R 1", "R 2"]
        assert_array_equal(region, np.arange(72) // 18)
        assert read_atlas(atlas, domain, ["a", "b"])[1] == ["L a", "L b", "R a", "R b"]
        assert read_atlas(atlas, domain, list("abcd"))[1] == list("abcd")
    assert read_atlas(np.tile(labels, 2), domain)[1] == [1, 2]


def test_a_sphere_among_cifti_voxels_is_round_and_stays_in_its_structure():
    voxels, grid = np.indices((8, 7, 7)).reshape(3, -1).T, (np.diag([2.0, 2, 2, 1]), (8, 7, 7))
    places = cifti2.BrainModelAxis.from_surface(np.arange(36), 36, "CortexLeft")
    for name, part in (("ThalamusLeft", voxels[:245]), ("PutamenLeft", voxels[245:])):
        places += cifti2.BrainModelAxis(name, part, None, *grid)
    values = np.float32(np.random.default_rng(0).normal(size=(20, 428)))
    image = cifti2.Cifti2Image(values, (cifti2.SeriesAxis(0, 2, 20), places))
    domain = load_bold(image, locations=[MESHES["left"]]).domain
    ball = np.flatnonzero(np.linalg.norm(2 * voxels[:245] - 6, axis=1) <= 6)
    assert_array_equal(sphere(domain, np.full(3, 6.0), 6), 36 + ball)

    quiet = (
        CovNet("multiscale", residual="white").fit(image, locations=[MESHES["left"]]).denoise(image)
    )
    assert quiet.header.get_axis(0).step == 2
    assert_allclose(quiet.get_fdata().mean(axis=0), values.mean(axis=0), atol=1e-5)


@pytest.mark.parametrize(
    ("residual", "n_scans", "tolerance"),
    [("local", 60, 1e-4), ("white", 60, 1e-4), ("local", 700, 0.03), ("auto", 700, 0.03)],
)
def test_the_connectome_is_pearsons_at_any_length(residual, n_scans, tolerance, tmp_path):
    rng, slabs = np.random.default_rng(0), np.indices((8, 8, 8))[0] // 2 + 1
    values = gaussian_filter(rng.normal(size=(8, 8, 8, n_scans)), (0.5, 0.5, 0.5, 0))
    values += 0.04 * rng.normal(size=n_scans) * (slabs % 2)[..., None]
    fields = load_bold(nib.Nifti1Image(np.float32(values), AFFINE), np.ones(slabs.shape))
    CovNet("multiscale", residual=residual).fit(fields).save(tmp_path / "model.npz")
    pearson = np.corrcoef(fields.values.reshape(n_scans, 4, -1).mean(axis=2).T)
    assert_allclose(connectome(load(tmp_path / "model.npz"), slabs), pearson, atol=tolerance)


def test_a_model_without_the_samples_modes_says_that_it_shrinks():
    X = np.random.default_rng(0).normal(size=(40, 12)).cumsum(axis=1)
    model, labels = CovNet("multiscale", residual="white").fit(X), np.arange(12) // 4 + 1
    with pytest.warns(UserWarning, match="shrunk toward zero"):
        assert_allclose(connectome(model, labels), connectome(model, labels, shrink=True))
