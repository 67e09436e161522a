"""Images in every form, and the cleaning of BOLD runs."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from covnet.fmri import load_bold
from covnet.readers import as_fields, on_domain
from covnet.writers import like, refill, unmask

RNG = np.random.default_rng(0)
DATA = RNG.integers(400, 600, (5, 4, 3, 20)).astype(np.float32) / 2
MASK = RNG.random((5, 4, 3)) < 0.7
ROWS = DATA[MASK].T
OBLIQUE = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.2, 0.1) * [-2, 3, 4], [9, -8, 7])
TIME = np.linspace(-1, 1, 20)


def image(data=DATA, affine=OBLIQUE, kind=nib.Nifti1Image):
    return kind(data, affine)


def saved(img, path):
    nib.save(img, path)
    return path


def renamed(path):
    for file in list(path.parent.iterdir()):
        file.rename(file.with_name(file.name.upper()))
    return path.with_name(path.name.upper())


def packed():
    img = image((2 * (DATA - 100)).astype(np.int16))
    img.header.set_slope_inter(0.5, 100)
    return img


def uncoded():
    img = image(affine=None)
    img.header.set_zooms((2, 3, 4, 1.5))
    return img


def cleaned(rows, *confounds):
    design = np.column_stack([np.vander(TIME, 4), *confounds])
    residual = rows - design @ np.linalg.lstsq(design, rows, rcond=None)[0]
    return residual / residual.std(axis=0)


FORMS = {
    "nii": lambda tmp: str(saved(image(), tmp / "a.nii")),
    "nii.gz": lambda tmp: saved(image(), tmp / "a.nii.gz"),
    "NII.GZ": lambda tmp: renamed(saved(image(), tmp / "a.nii.gz")),
    "NIfTI-2": lambda tmp: saved(image(kind=nib.Nifti2Image), tmp / "a.nii"),
    "pair": lambda tmp: saved(image(kind=nib.Nifti1Pair), tmp / "a.hdr"),
    "Analyze": lambda tmp: saved(image(kind=nib.AnalyzeImage), tmp / "a.img"),
    "ANALYZE": lambda tmp: renamed(saved(image(kind=nib.AnalyzeImage), tmp / "a.img")),
    "scaled int16": lambda tmp: saved(packed(), tmp / "a.nii"),
    "big-endian": lambda tmp: saved(
        nib.Nifti1Image(DATA, OBLIQUE, nib.Nifti1Header(endianness=">")), tmp / "a.nii"
    ),
    "codes 0": lambda tmp: saved(uncoded(), tmp / "a.nii"),
    "five axes": lambda tmp: saved(image(DATA[:, :, :, None]), tmp / "a.nii"),
    "NaN outside": lambda tmp: saved(image(np.where(MASK[..., None], DATA, np.nan)), tmp / "a.nii"),
    "3D volumes": lambda tmp: [saved(image(DATA[..., t]), tmp / f"{t}.nii") for t in range(20)],
    "4D volumes": lambda tmp: [saved(image(DATA[..., [t]]), tmp / f"{t}.nii") for t in range(20)],
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_values_and_maps_overlay_it(form, tmp_path):
    X = FORMS[form](tmp_path)
    source = nib.load(X[0] if isinstance(X, list) else X)
    fields = as_fields(X, mask=MASK)
    assert fields.values.dtype == np.float32
    assert_array_equal(fields.values, ROWS)
    assert_allclose(load_bold(X, MASK, t_r=2).values, cleaned(ROWS), atol=1e-5)
    world = nib.affines.apply_affine(source.affine, np.argwhere(MASK))
    assert_allclose(fields.domain.locations, world)

    maps = nib.load(saved(unmask(fields.domain, ROWS[:2] / 7), tmp_path / "maps.nii.gz"))
    assert maps.get_data_dtype() == np.float32
    assert_array_equal(maps.get_fdata(), DATA[..., :2] / 7 * MASK[..., None])
    assert_array_equal(maps.affine, source.affine)
    if isinstance(source.header, nib.Nifti1Header):
        assert all(maps.header[key] == source.header[key] for key in ("qform_code", "sform_code"))


@pytest.mark.parametrize("flat", [MASK[:, :, 0], image(MASK[:, :, 0].astype(np.uint8))])
def test_a_single_slice_takes_a_2d_mask(flat):
    fields = as_fields(image(DATA[:, :, :1]), mask=flat)
    assert_array_equal(fields.values, DATA[:, :, 0][MASK[:, :, 0]].T)


@pytest.mark.parametrize(
    "mask",
    [
        image(MASK * 1.0),
        image(MASK * 0.0039),
        image(MASK * np.arange(1, 4, dtype=np.int16)),
        image(np.where(MASK, 1, np.nan)),
        image(MASK[..., None] * 1.0),
        image(MASK * 1.0, OBLIQUE.round(3)),
    ],
)
def test_masks_of_every_kind(mask, tmp_path):
    assert_array_equal(as_fields(image(), mask=saved(mask, tmp_path / "m.nii")).values, ROWS)


def test_another_grid_is_refused_with_both_named(tmp_path):
    run = saved(image(), tmp_path / "run.nii")
    mask = saved(image(MASK[:4] * 1.0), tmp_path / "mask.nii")
    with pytest.raises(ValueError, match=r"mask.nii.*\(4, 4, 3\).*run.nii.*\(5, 4, 3\)"):
        load_bold(run, mask)
    shifted = image(affine=OBLIQUE + np.eye(4, k=3))
    with pytest.raises(ValueError, match="another grid"):
        on_domain(shifted, as_fields(run).domain)
    with pytest.raises(ValueError, match="another grid"):
        load_bold([run, shifted])
    with pytest.raises(ValueError, match="not fitted to images"):
        on_domain(run, as_fields(ROWS).domain)


@pytest.mark.parametrize("units", [1e-12, 1, 1e6])
@pytest.mark.parametrize("read", [as_fields, load_bold])
def test_constant_voxels_are_dropped_and_counted(read, units):
    data = DATA.copy()
    data[0, 0] = [np.full(20, 7.0), 3e-10 * RNG.normal(size=20), np.full(20, np.nan)]
    fields = read(image(data * np.float32(units)), mask=np.ones(MASK.shape))
    assert fields.dropped == {"constant locations": 2, "all-missing locations": 1}
    assert_array_equal(fields.domain.index, np.arange(3, 60))


def test_a_pure_trend_is_not_blown_up():
    data = DATA.copy()
    data[0, 0, 0] = 100 + 3.3 * TIME
    assert load_bold(image(data)).dropped == {"constant locations": 1}


def test_each_run_is_cleaned_by_itself_with_its_confounds(tmp_path):
    other = (9 * DATA[..., ::-1] + 500 * TIME**2).astype(np.float32)
    motion, tables = RNG.normal(size=(2, 20, 2)), [tmp_path / "1.tsv", tmp_path / "2.tsv"]
    motion[:, 0, 1] = motion[:, 1, 1]
    for table, path in zip(motion, tables, strict=True):
        frame = pd.DataFrame(table.copy(), columns=["trans_x", "framewise_displacement"])
        frame.iloc[0, 1] = np.nan
        frame.to_csv(path, sep="\t", na_rep="n/a", index=False)
    fields = load_bold([image(), image(other)], MASK, confounds=tables)
    expected = [cleaned(ROWS, motion[0]), cleaned(other[MASK].T, motion[1])]
    assert_allclose(fields.values, np.concatenate(expected), atol=1e-5)
    assert list(fields.labels[19:21]) == ["run 1:19", "run 2:0"]

    with pytest.raises(ValueError, match="confounds="):
        on_domain(image(), fields.domain)
    with pytest.raises(ValueError, match="20 scans"):
        load_bold(image(), confounds=motion[0, 1:])
    with pytest.raises(ValueError, match="2 runs"):
        load_bold([image(), image()], confounds=tables[0])


def test_options_of_the_cleaning():
    centred = ROWS - ROWS.mean(axis=0)
    assert_array_equal(load_bold(image(), MASK, None, False).values, ROWS)
    assert_allclose(load_bold(image(), MASK, 0, False).values, centred, atol=1e-3)
    assert_allclose(load_bold(image(), MASK, None).values, centred / ROWS.std(axis=0), atol=1e-5)
    with pytest.raises(ValueError, match="detrend"):
        load_bold(image(), detrend=-1)
    with pytest.raises(ValueError, match="Too few scans"):
        load_bold(image(DATA[..., :4]))


def test_cleaned_and_raw_units_never_mix():
    domain = load_bold(image(), MASK).domain
    assert_allclose(on_domain(image(), domain).values, cleaned(ROWS), atol=1e-5)
    assert_array_equal(on_domain(ROWS, domain).values, ROWS)

    holed = np.where(RNG.random(DATA.shape) < 0.1, np.nan, DATA.astype(float) / 3)
    img = image(holed)
    img.header["descrip"] = b"kept"
    gaps, trend, scale = np.isnan(holed[MASK].T), np.empty(ROWS.shape), np.empty(ROWS.shape)
    for j, (series, gap) in enumerate(zip(holed[MASK], gaps.T, strict=True)):
        trend[:, j] = np.polyval(np.polyfit(TIME[~gap], series[~gap], 3), TIME)
        scale[:, j] = np.nanstd(series - trend[:, j])
    assert_allclose(on_domain(img, domain).values, (holed[MASK].T - trend) / scale, atol=1e-4)

    twos = np.full(ROWS.shape, 2.0)
    filled = refill(img, domain, twos)
    assert filled.header["descrip"] == b"kept"
    assert_allclose(filled.get_fdata()[MASK].T[gaps], (trend + 2 * scale)[gaps], rtol=1e-5)
    untouched = ~np.isnan(holed) | ~MASK[..., None]
    assert_array_equal(filled.get_fdata()[untouched], holed[untouched])
    assert_allclose(like(img, domain, twos).get_fdata()[MASK].T, 2 * scale, rtol=1e-5)


def test_a_packed_image_is_rewritten_as_floats(tmp_path):
    path = saved(packed(), tmp_path / "a.nii")
    domain = as_fields(path, mask=MASK).domain
    again = nib.load(saved(refill(path, domain, ROWS), tmp_path / "b.nii"))
    spread = nib.load(saved(like(path, domain, ROWS / 7), tmp_path / "c.nii"))
    assert_array_equal(again.get_fdata(), DATA)
    assert_array_equal(spread.get_fdata()[MASK].T, ROWS / 7)


@pytest.mark.parametrize("kind", ["raw", "stripped", "demeaned", "slice"])
def test_the_computed_mask_finds_the_head(kind):
    head = np.linalg.norm(np.indices((18, 18, 16)).T - [8.5, 8.5, 7.5], axis=-1).T < 6.5
    data = 900 * head[..., None] + abs(RNG.normal(0, 15, (*head.shape, 12)))
    if kind in ("stripped", "demeaned"):
        data = (data - (kind == "demeaned") * data.mean(axis=3, keepdims=True)) * head[..., None]
    if kind == "slice":
        data, head = data[:, :, 7:8], head[:, :, 7:8]
    found = np.isin(np.arange(head.size), load_bold(image(data)).domain.index)
    assert (found & head.ravel()).sum() > 0.9 * (found | head.ravel()).sum()


@pytest.mark.parametrize(
    ("name", "n_scans", "shape"),
    [
        ("minc1_4d.mnc", 2, (10, 20, 20)),
        ("example4d+orig.HEAD", 3, (33, 41, 25)),
        ("example4d+orig.BRIK.gz", 3, (33, 41, 25)),
        ("phantom_EPI_asc_CLEAR_2_1.PAR", 3, (64, 64, 9)),
        ("test.mgz", 2, (3, 4, 5)),
    ],
)
def test_other_formats_have_the_right_time_axis(name, n_scans, shape, tmp_path):
    path = Path(nib.__file__).parent / "tests/data" / name
    domain, volumes = as_fields([path, path]).domain, nib.load(path).get_fdata()
    volumes = np.moveaxis(volumes, 0, 3) if name.endswith(".mnc") else volumes
    values = on_domain(path, domain).values
    assert (len(values), domain.shape) == (n_scans, shape)
    assert_allclose(values, volumes.reshape(-1, n_scans)[domain.index].T, rtol=1e-6)
    copy = nib.load(saved(refill(path, domain, values), tmp_path / "copy.nii"))
    assert_allclose(copy.get_fdata(), volumes, rtol=1e-6)


@pytest.mark.parametrize(
    ("shape", "intent"), [((3,), "vector"), ((1, 6), "symmetric matrix"), ((1, 3), "none")]
)
def test_a_vector_image_is_no_series(shape, intent):
    warp = image(RNG.normal(size=(4, 4, 4, *shape)))
    warp.header["intent_code"] = nib.nifti1.intent_codes[intent]
    with pytest.raises(ValueError, match="at each voxel"):
        as_fields([warp] * 4)


def test_standard_deviations_lose_what_described_the_values():
    img = image()
    img.header.set_intent("z score")
    img.header["cal_min"], img.header["cal_max"], img.header["pixdim"][4] = 200, 300, 1.5
    header = like(img, as_fields(img).domain, np.ones((20, 60))).header
    assert (header["cal_max"], header.get_intent()[0], header["pixdim"][4]) == (0, "none", 1.5)


def test_a_tiny_real_run_keeps_its_voxels():
    fields = load_bold(Path(nib.__file__).parent / "tests/data/functional.nii")
    assert fields.values.shape == (20, 17 * 21 * 3)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("damage", ["cut", "flipped"])
def test_an_unreadable_run_is_named(damage, lazy, tmp_path):
    big = image(np.tile(DATA, (4, 4, 1, 1)) + RNG.random((20, 16, 3, 20), np.float32))
    paths = [saved(big, tmp_path / f"sub-{i}.nii.gz") for i in range(3)]
    content = bytearray(paths[1].read_bytes())
    content[-2000] ^= damage == "flipped"
    paths[1].write_bytes(content[:-2000] if damage == "cut" else content)
    with pytest.raises(OSError, match="sub-1.nii.gz"):
        load_bold(paths, lazy=lazy)


@pytest.mark.parametrize("shape", [(30000, 30000, 30000, 9), (200, 200, 200, 30000)])
def test_a_header_that_promises_too_much_is_refused(shape, tmp_path):
    header = nib.Nifti1Header()
    header.set_data_shape(shape)
    (tmp_path / "big.nii").write_bytes(header.binaryblock + bytes(100))
    with pytest.raises(MemoryError, match="big.nii.*GB"):
        load_bold(tmp_path / "big.nii")


def test_bad_images_name_their_cause():
    for X, message in [
        (image(DATA[..., 0]), "at least 3 fields"),
        (image(0 * DATA), "no variance"),
        (image(np.where(DATA > 299, np.inf, DATA)), "infinite"),
        (image(DATA.reshape(5, 4, 3, 10, 2)), r"\(x, y, z, time\)"),
        ([image(), image(MASK * 1.0)], "mask="),
    ]:
        with pytest.raises(ValueError, match=message):
            as_fields(X)


@pytest.fixture
def cohort(tmp_path):
    runs = [DATA + RNG.random(DATA.shape, np.float32) for _ in range(3)]
    runs[1][0, 0, 0], runs[2] = 5, runs[2][..., :15]
    return [saved(image(run), tmp_path / f"sub-{i}.nii.gz") for i, run in enumerate(runs)]


@pytest.mark.parametrize("mask", [None, MASK])
def test_lazy_runs_equal_those_in_memory(cohort, mask):
    eager, lazy = load_bold(cohort, mask), load_bold(cohort, mask, lazy=True)
    assert isinstance(eager.values, np.ndarray)
    assert lazy.values.chunks == ((20, 20, 15), (eager.values.shape[1],))
    assert_array_equal(as_fields(lazy).values, eager.values)
    assert lazy.dropped == eager.dropped
    assert 0 not in eager.domain.index


def test_runs_too_large_for_memory_stay_on_disk(cohort, monkeypatch):
    eager = as_fields(cohort)
    monkeypatch.setattr("covnet._steps.runs.memory_limit", lambda: 20_000)
    lazy = as_fields(cohort)
    assert lazy.values.numblocks == (3, 1)
    assert_array_equal(lazy.values, eager.values)


def test_runs_stay_on_disk_when_a_client_is_active(cohort):
    from distributed import Client

    eager = load_bold(cohort)
    loopback = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=1, **loopback):
        for lazy in (load_bold(cohort), on_domain(cohort, eager.domain)):
            assert lazy.values.numblocks == (3, 1)
            assert_array_equal(lazy.values, eager.values)


def test_a_stripped_slice_that_reaches_its_border():
    radius = np.hypot(*(np.indices((40, 20)).T - [19.5, 19]).T)
    mean = 1500 * (radius < 17) + 500 * ((radius >= 17) & (radius < 18.3))
    scans = mean[..., None, None] * np.random.default_rng(0).normal(1, 0.01, (40, 20, 1, 30))
    domain = load_bold(nib.Nifti1Image(scans, np.diag([3.0, 3, 3, 1]))).domain
    assert set(np.flatnonzero(radius < 17)) <= set(domain.index)
