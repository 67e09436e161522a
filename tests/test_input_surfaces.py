"""Data on surfaces, in every form, and what follows the mesh."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.cifti2 import BrainModelAxis, LabelAxis, ParcelsAxis, ScalarAxis, SeriesAxis
from nibabel.gifti import GiftiDataArray, GiftiImage, GiftiMetaData
from nilearn.surface import InMemoryMesh, SurfaceImage
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter
from scipy.spatial import Delaunay

from covnet import CovNet, load, plots, rotate
from covnet.cli import main
from covnet.fmri import connectome, load_bold, seed_map
from covnet.readers import as_fields, on_domain
from covnet.writers import like, refill

# Each hemisphere is a sheet folded in two, and the two lie closer than a mesh's own vertices.
FLAT = np.indices((20, 5)).reshape(2, -1).T - [9.5, 0]
FACES = Delaunay(FLAT).simplices.astype("i4")
FOLD = np.c_[0.2 * np.sign(FLAT[:, 0]), FLAT[:, 1] ** 1.25, abs(FLAT[:, 0])]
MESHES = [(np.float32(FOLD + [shift, 0, 0]), FACES) for shift in (-0.375, 0.375)]
SIDES, V, T = ("left", "right"), 100, 60
RNG = np.random.default_rng(0)
VALUES = gaussian_filter(RNG.normal(size=(T, 2, 20, 5)), (0, 0, 1, 1)).reshape(T, 2 * V)
VALUES = np.float32(
    10 + VALUES + 0.2 * RNG.normal(size=(T, 1)) + 0.02 * RNG.normal(size=(T, 2 * V))
)
MODELS = BrainModelAxis.from_surface(np.arange(V), V, "CortexLeft")
MODELS += BrainModelAxis.from_surface(np.arange(V), V, "CortexRight")


def cifti(values=VALUES, models=MODELS):
    return nib.Cifti2Image(values, (SeriesAxis(0, 2.0, len(values)), models))


def gifti(values, side=None):
    meta = GiftiMetaData({"AnatomicalStructurePrimary": f"Cortex{side.title()}"} if side else {})
    return GiftiImage(meta=meta, darrays=[GiftiDataArray(row) for row in values])


def overlay(values):
    return nib.MGHImage(values.T[:, None, None], np.eye(4))


def saved(image, path):
    nib.save(image, path)
    return path


def mesh_files(folder):
    nib.freesurfer.write_geometry(folder / "lh.white", *MESHES[0])
    arrays = map(GiftiDataArray, MESHES[1], ("pointset", "triangle"))
    return [folder / "lh.white", saved(GiftiImage(darrays=list(arrays)), folder / "R.surf.gii")]


def rows(X):
    """The values (T, M) of any form, by other means than the package's."""
    if isinstance(X, list):
        return np.hstack([rows(part) for part in X])
    if isinstance(X, SurfaceImage):
        return np.hstack([X.data.parts[side].T for side in SIDES])
    if isinstance(X, GiftiImage):
        return np.vstack([array.data.T for array in X.darrays])
    return X.get_fdata() if isinstance(X, nib.Cifti2Image) else X.get_fdata()[:, 0, 0].T


FORMS = {
    "CIFTI": cifti,
    "GIFTI": lambda x: list(map(gifti, np.hsplit(x, 2), SIDES)),
    "GIFTI matrix": lambda x: [gifti([half.T]) for half in np.hsplit(x, 2)],
    "overlay": lambda x: list(map(overlay, np.hsplit(x, 2))),
    "nilearn": lambda x: SurfaceImage(
        {side: InMemoryMesh(*mesh) for side, mesh in zip(SIDES, MESHES, strict=True)},
        {side: half.T for side, half in zip(SIDES, np.hsplit(x, 2), strict=True)},
    ),
}


@pytest.fixture(scope="module")
def model():
    return CovNet("multiscale", residual="local").fit(cifti(), locations=MESHES)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_is_read_and_comes_back(form, model, tmp_path):
    X, holed = FORMS[form](VALUES), np.where(VALUES > 10.7, np.nan, VALUES)
    fields = as_fields(X, locations=None if form == "nilearn" else MESHES)
    assert_array_equal(fields.values, VALUES)
    assert_array_equal(fields.domain.locations, np.vstack([mesh[0] for mesh in MESHES]))
    assert_array_equal(on_domain(X, model.domain_).values, VALUES)

    CovNet("multiscale", residual="white").fit(fields).save(tmp_path / "model.npz")
    maps = (again := load(tmp_path / "model.npz")).maps(3)
    assert type(maps) is type(X)
    assert_allclose(rows(maps), again.components_[:3], atol=1e-5)
    assert type(rotate(again, 3).maps()) is type(X)
    assert_array_equal(rows(refill(FORMS[form](holed), fields.domain, VALUES)), VALUES)
    assert_array_equal(rows(like(X, fields.domain, VALUES / 2)), VALUES / 2)

    before = rows(X).copy()
    expected = load_bold(cifti(), locations=MESHES).values
    assert_allclose(load_bold(X, locations=MESHES).values, expected, atol=1e-6)
    assert_array_equal(rows(X), before)


def test_vertices_are_weighted_by_area(model):
    widths = np.diff(np.arange(5) ** 1.25)
    inner = model.weights_[:V].reshape(20, 5)[2:8].sum(axis=0)[1:4]
    expected = widths[1:] + widths[:-1]
    assert_allclose(inner / inner.sum(), expected / expected.sum(), rtol=0.03)


def test_nothing_local_crosses_the_fold_or_joins_the_hemispheres(model):
    places = model.locations_
    local = model.covariance(places, residual=True) - model.covariance(places)
    local -= model.operator_.common  # a shift of the whole field, which is not local
    local /= np.sqrt(np.outer(local.diagonal(), local.diagonal()))
    beside, facing = local[:25, 5:30].diagonal(), local[:25, :V].reshape(25, 20, 5)[:, ::-1]
    assert beside.mean() > 0.2
    assert abs(facing.reshape(25, V).diagonal()).max() < 0.25 * beside.mean()
    assert_allclose(local[:V, V:], 0, atol=1e-9)


def test_cifti_with_a_medial_wall_and_voxels_goes_through_the_command_line(tmp_path, capsys):
    affine = nib.affines.from_matvec(2 * np.eye(3), [10, 0, 0])
    block = np.ones((2, 3, 4), bool)
    models = MODELS[10:] + BrainModelAxis.from_mask(block, "ThalamusRight", affine)
    values = np.c_[VALUES[:, 10:], VALUES[:, :24] + RNG.normal(size=(T, 24))].astype("f4")
    run, out = saved(cifti(values, models), tmp_path / "run.dtseries.nii"), tmp_path / "out"
    table = {0: ("???", (0, 0, 0, 0)), 3: ("=front", (1, 0, 0, 1)), 8: ("back", (0, 1, 0, 1))}
    numbers = np.where(np.arange(2 * V) < 120, 3.0, 8)[None]
    atlas = nib.Cifti2Image(numbers, (LabelAxis(["atlas"], [table]), MODELS))
    line = ["fit", run, "--locations", *mesh_files(tmp_path), "--low-pass", 0.2, "-o", out]
    line += ["--atlas", saved(atlas, tmp_path / "a.dlabel.nii"), "--architecture", "multiscale"]
    assert main([*map(str, line), "--n-basis", "2"]) == 0, capsys.readouterr().err

    maps, fitted = nib.load(out / "eigenfunctions.dscalar.nii"), load(out / "model.npz")
    assert maps.header.get_axis(1) == models and maps.nifti_header["intent_code"] == 3006
    assert_allclose(maps.get_fdata(), fitted.components_, atol=1e-5)
    assert_array_equal(
        fitted.locations_[-24:], nib.affines.apply_affine(affine, np.argwhere(block))
    )
    assert list(pd.read_csv(out / "connectome.csv", index_col=0)) == ["'=front", "back"]

    values[5, :50] = np.nan
    gappy = saved(cifti(values, models), tmp_path / "gappy.dtseries.nii")
    line = ["fill", gappy, "--model", out / "model.npz", "--std", "-o", out / "f.dtseries.nii"]
    assert main(list(map(str, line))) == 0, capsys.readouterr().err
    assert np.isfinite(nib.load(out / "f.dtseries.nii").get_fdata()).all()
    assert_array_equal(nib.load(out / "f_std.dtseries.nii").get_fdata() > 0, np.isnan(values))


@pytest.mark.parametrize("suffix", ["func.gii", "mgz"])
def test_files_are_paired_by_their_names(suffix, tmp_path, monkeypatch):
    make, names = gifti if "gii" in suffix else overlay, []
    for side, half in zip("RL", np.hsplit(VALUES, 2)[::-1], strict=True):
        for run, scans in enumerate(np.vsplit(half, 2)):
            names.append(saved(make(scans), tmp_path / f"run-{run}_hemi-{side}.{suffix}"))
    meshes = mesh_files(tmp_path)[::-1]
    assert_array_equal(as_fields(names, locations=meshes).values, VALUES)
    nested = [[names[0], names[2]], [names[3], names[1]]]
    assert_array_equal(
        np.asarray(load_bold(nested, None, None, False, locations=meshes, lazy=True).values), VALUES
    )

    monkeypatch.setattr("covnet._app.report._picture", lambda *arguments: "")
    line = ["fit", *names, "--locations", *meshes, "-o", tmp_path, "--architecture", "multiscale"]
    assert main(list(map(str, line))) == 0
    maps = [nib.load(tmp_path / f"eigenfunctions.{side}.func.gii") for side in "LR"]
    assert_allclose(rows(maps), load(tmp_path / "model.npz").components_, atol=1e-5)
    assert maps[1].meta["AnatomicalStructurePrimary"] == "CortexRight"


def test_masks_and_the_medial_wall(tmp_path):
    inside = np.arange(2 * V) % V >= 10
    np.savetxt(tmp_path / "mask.txt", inside)
    maps = nib.Cifti2Image(np.ones((1, 180)), (ScalarAxis(["mask"]), MODELS[inside]))
    pair = np.hsplit(np.float32(inside), 2)
    for mask in (inside, pair, [gifti([half]) for half in pair], maps, tmp_path / "mask.txt"):
        assert_array_equal(
            as_fields(cifti(), locations=MESHES, mask=mask).values, VALUES[:, inside]
        )
    assert as_fields(cifti(VALUES * inside), locations=MESHES).dropped == {"constant locations": 20}


def test_atlases_and_seeds_follow_the_hemispheres(model, tmp_path):
    colours, halves = np.array([[9, 9, 9, 0], [200, 0, 0, 0], [0, 200, 0, 0]]), np.arange(V) // 40
    for side in ("lh", "rh"):
        nib.freesurfer.write_annot(
            tmp_path / f"{side}.annot", halves, colours, ["unknown", "a", "b"]
        )
    found = connectome(model, [tmp_path / "rh.annot", tmp_path / "lh.annot"])
    assert list(found) == ["L a", "L b", "R a", "R b"]
    assert_allclose(found, connectome(model, np.r_[halves, (halves + 2) * (halves > 0)]))

    seed = rows(seed_map(model, model.locations_[7], 1.5))[0]
    assert seed[7] > 0.8 > 0.6 > max(seed[92], seed[V + 92])  # both are within 1.5 in space
    ax = plots.seed_correlation(model, model.locations_[7], radius=1.5, residual=True)
    assert len(ax.child_axes) == 4 and "with the residual" in ax.figure.axes[-1].get_ylabel()


def test_two_copies_of_one_sphere_are_moved_apart():
    with pytest.warns(UserWarning, match="same place"):
        domain = as_fields(cifti(), locations=[MESHES[0]] * 2).domain
    assert len(np.unique(domain.locations, axis=0)) == 2 * V


def test_bad_input_names_its_cause(model, tmp_path):
    left, right = FORMS["GIFTI"](VALUES)
    small = FOLD[:50], Delaunay(FLAT[:50]).simplices
    parcels = ParcelsAxis.from_brain_models([("a", MODELS[:9]), ("b", MODELS[9:20])])
    for X, locations, message in [
        (cifti(), None, r"locations=\[left, right\]"),
        (cifti(), MESHES[0], "a mesh for each hemisphere"),
        (cifti(), [MESHES[0], small], "100 vertices.*has 50 vertices"),
        (cifti(), FOLD, "no mesh of vertices and triangles"),
        (left, mesh_files(tmp_path)[1], r"cortex left.*R.surf.gii \(cortex right\)"),
        (mesh_files(tmp_path)[1], MESHES[1], "holds a mesh"),
        ([left, right, left], MESHES, "one of each for every run"),
        ([left, gifti(VALUES[:9, V:], "right")], MESHES, "as many scans"),
        (cifti(VALUES[:, :2], parcels), MESHES, "parcels"),
    ]:
        with pytest.raises(ValueError, match=message):
            as_fields(X, locations=locations)
    with pytest.raises(ValueError, match="lacks 100 of the 200"):
        model.transform(left)
    with pytest.raises(ValueError, match="another mesh"):
        model.transform([gifti(VALUES[:, :50], side) for side in SIDES])
    (tmp_path / "cut.func.gii").write_bytes(left.to_bytes()[:3000])
    with pytest.raises(OSError, match="cut.func.gii"):
        as_fields(tmp_path / "cut.func.gii", locations=MESHES[0])


def test_a_freesurfer_surface_lies_in_world_coordinates(tmp_path):
    volume = dict(
        head=[2, 0, 20], valid="1", filename="t1.mgz", volume=[256] * 3, cras=[4, 22, -15]
    )
    volume |= dict(voxelsize=[1, 1, 1], xras=[-1, 0, 0], yras=[0, 0, -1], zras=[0, 1, 0])
    nib.freesurfer.write_geometry(tmp_path / "lh.pial", *MESHES[0], volume_info=volume)
    domain = as_fields(gifti(VALUES[:, :V]), locations=tmp_path / "lh.pial").domain
    assert_allclose(domain.locations, MESHES[0][0] + [4, 22, -15])


def test_files_that_list_their_vertices(tmp_path):
    vertices = np.arange(10, 70, dtype="i4")
    lines = "".join(f"{vertex} 0 0 0 0\n" for vertex in vertices[::-1])
    (tmp_path / "lh.cortex.label").write_text(f"#!ascii label\n60\n{lines}")
    masked = as_fields(
        gifti(VALUES[:, :V]), locations=MESHES[:1], mask=tmp_path / "lh.cortex.label"
    )
    sparse = gifti(VALUES[:, vertices])
    sparse.darrays.insert(0, GiftiDataArray(vertices, "node index"))
    for fields in (masked, as_fields(sparse, locations=MESHES[:1])):
        assert_array_equal(fields.values, VALUES[:, vertices])
        assert_array_equal(fields.domain.locations, MESHES[0][0][vertices])
        assert_array_equal(
            on_domain(refill(sparse, fields.domain, fields.values), fields.domain).values,
            fields.values,
        )


def test_a_cifti_file_without_voxel_sizes(tmp_path):
    with saved(cifti(), path := tmp_path / "run.dtseries.nii").open("r+b") as file:
        file.seek(104)
        file.write(bytes(64))
    assert_array_equal(as_fields(path, locations=MESHES).values, VALUES)
