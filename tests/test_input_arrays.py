"""Arrays in every form, bad input, and Dask."""

import subprocess
import sys
import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from covnet.readers import as_fields, on_domain
from covnet.writers import label_scores, like, refill, unmask

CUBE = np.random.default_rng(0).integers(-99, 99, (7, 3, 4)).astype(float)
CUBE.flags.writeable = False
FLAT = CUBE.reshape(7, 12)
POINTS = np.random.default_rng(1).normal(size=(12, 2))
MASK = np.arange(12).reshape(3, 4) % 5 > 0


def saved(path, save, *args, **named):
    with path.open("wb") as file:
        save(file, *args, **named)
    return path


def spoiled(array, where, value=np.nan):
    array = np.array(array, float)
    array[where] = value
    return array


FORMS = {
    "read-only": lambda tmp: CUBE,
    "lists": lambda tmp: CUBE.tolist(),
    "list of arrays": lambda tmp: list(CUBE),
    "int8": lambda tmp: CUBE.astype(np.int8),
    "int64": lambda tmp: CUBE.astype(np.int64),
    "float16": lambda tmp: CUBE.astype(np.float16),
    "object": lambda tmp: CUBE.astype(object),
    "big-endian": lambda tmp: CUBE.astype(">f4"),
    "Fortran": lambda tmp: np.asfortranarray(CUBE),
    "negative strides": lambda tmp: CUBE[::-1].copy()[::-1],
    "tensor": lambda tmp: torch.tensor(CUBE, requires_grad=True),
    "bfloat16": lambda tmp: torch.tensor(CUBE).bfloat16(),
    "list of tensors": lambda tmp: list(torch.tensor(CUBE, requires_grad=True)),
    "npy": lambda tmp: str(saved(tmp / "x.npy", np.save, CUBE)),
    "NPY": lambda tmp: saved(tmp / "X.NPY", np.save, np.asfortranarray(CUBE)),
    "npz": lambda tmp: saved(tmp / "x.npz", np.savez_compressed, CUBE),
    "two files": lambda tmp: [saved(tmp / f"{i}.npy", np.save, CUBE[i : i + 4]) for i in (0, 4)],
    "memory map": lambda tmp: np.load(saved(tmp / "x.npy", np.save, CUBE), mmap_mode="r"),
    "Dask": lambda tmp: da.from_array(CUBE.astype(int), chunks=2),
    "Fields": lambda tmp: as_fields(CUBE),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_values(form, tmp_path):
    X = FORMS[form](tmp_path)
    fields = as_fields(X)
    assert fields.values.dtype in (np.float32, np.float64)
    assert_array_equal(fields.values, FLAT)
    assert_array_equal(fields.domain.locations, as_fields(CUBE).domain.locations)
    assert_array_equal(on_domain(X, as_fields(CUBE, mask=MASK).domain).values, CUBE[:, MASK])


def test_an_archive_remembers_its_variable(tmp_path):
    path = saved(tmp_path / "x.npz", np.savez, data=CUBE, other=POINTS)
    assert_array_equal(on_domain(path, as_fields(path, var="data").domain).values, FLAT)


@pytest.mark.parametrize("form", [np.array, np.ma.masked_invalid, lambda x: da.from_array(x, 2)])
def test_empty_locations_and_fields_are_dropped_and_gaps_stay(form):
    holed = spoiled(spoiled(spoiled(FLAT, np.s_[:, 0]), 2), (4, 4))
    before = holed.copy()
    fields = as_fields(form(holed))
    assert_array_equal(fields.values, np.delete(holed[:, 1:], 2, axis=0))
    assert fields.dropped == {"all-missing locations": 1, "all-missing fields": 1}
    assert_array_equal(on_domain(form(holed), fields.domain).values, holed[:, 1:])
    assert_array_equal(holed, before)


def test_zero_weights_duplicates_and_constant_locations():
    weights, points = np.arange(12.0), spoiled(POINTS, np.s_[3:5], 1)
    values = spoiled(FLAT, np.s_[:, 7], 0)
    fields = as_fields(values, locations=points, weights=weights)
    assert fields.dropped == {"zero-weight locations": 1}
    assert_allclose(fields.domain.weights, weights[1:] / 66)
    assert_array_equal(fields.domain.locations, points[1:])
    back = unmask(fields.domain, on_domain(values, fields.domain).values)
    assert_array_equal(back, spoiled(values, np.s_[:, 0]))


def test_single_precision_is_checked_without_a_copy():
    X = np.random.default_rng(0).random((400, 50, 50), np.float32)
    X[5, 5] = np.nan
    tracemalloc.start()
    fields = as_fields(X)
    later = on_domain(X, fields.domain)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.shares_memory(fields.values, X) and np.shares_memory(later.values, X)
    assert peak < X.nbytes / 8


BAD = [
    (FLAT[0], {}, r"shape \(12,\)"),
    (FLAT[:, :0], {}, "shape"),
    (FLAT[:, :1], {}, "single location"),
    (FLAT[:2], {}, "at least 3 fields"),
    (spoiled(FLAT, np.s_[2:]), {}, "at least 3 fields"),
    (spoiled(FLAT, (1, 1), -np.inf), {}, "infinite"),
    (np.tile(FLAT[0], (5, 1)), {}, "no variance"),
    ([[1, 2], [3], [4, 5]], {}, "same shape"),
    (FLAT * 1j, {}, "real numbers"),
    (FLAT.astype(str), {}, "real numbers"),
    (None, {}, "shape"),
    (FLAT.T, {"locations": POINTS}, "7 values.*locations have shape"),
    (FLAT, {"locations": POINTS.T}, "a row for each point"),
    (FLAT, {"locations": spoiled(POINTS, (3, 1))}, "Location 3"),
    (FLAT, {"locations": 0 * POINTS}, "single location"),
    (FLAT, {"weights": np.ones(11)}, "weights have shape"),
    (FLAT, {"weights": np.zeros(12)}, "not all zero"),
    (FLAT, {"weights": -np.ones(12)}, "not negative"),
    (FLAT, {"weights": spoiled(np.ones(12), 0)}, "finite"),
    (FLAT, {"weights": "area"}, "uniform"),
    (CUBE, {"mask": MASK.T}, r"\(4, 3\).*\(3, 4\)"),
    (CUBE, {"mask": 0 * MASK}, "mask is empty"),
    (CUBE, {"var": "sst"}, "var= does not apply"),
    (CUBE, {"sample_dim": "time"}, "sample_dim= does not apply"),
    (as_fields(CUBE), {"mask": MASK}, "mask= does not apply"),
]


@pytest.mark.parametrize(("X", "options", "message"), BAD, ids=[case[2] for case in BAD])
def test_bad_input_names_its_cause(X, options, message):
    with pytest.raises(ValueError, match=message):
        as_fields(X, **options)


@pytest.mark.parametrize("name", ["x.npy", "x.npz", "x.nc", "x.nii", "x.nii.gz", "x.csv"])
def test_missing_and_unreadable_files_are_named(name, tmp_path):
    with pytest.raises(OSError, match=name):
        as_fields(tmp_path / name)
    (tmp_path / name).write_bytes(np.random.default_rng(0).bytes(900))
    with pytest.raises(OSError, match=name):
        as_fields(tmp_path / name)


def test_truncated_pickled_and_oversized_npy_files(tmp_path):
    path = saved(tmp_path / "x.npy", np.save, CUBE)
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(OSError, match="x.npy"):
        as_fields(path)
    with pytest.raises(OSError, match="pickle"):
        as_fields(saved(path, np.save, CUBE.astype(object)))
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
    with pytest.raises(MemoryError, match="800,000.0 GB.*Dask"):
        as_fields(saved(path, np.lib.format.write_array_header_1_0, header))


def test_later_data_are_laid_on_the_domain_or_refused():
    domain = as_fields(CUBE, mask=MASK).domain
    for one in (CUBE[0], CUBE[0, MASK], FLAT[:1]):
        assert_array_equal(on_domain(one, domain).values, CUBE[:1, MASK])
    narrower = as_fields(CUBE, mask=MASK & (FLAT[0] > 0).reshape(3, 4))
    expected = np.where(CUBE[0] > 0, CUBE, np.nan)[:, MASK]
    assert_array_equal(on_domain(narrower, domain).values, expected)
    for other in (CUBE.transpose(0, 2, 1), FLAT[:, :-1], as_fields(FLAT)):
        with pytest.raises(ValueError, match="another grid"):
            on_domain(other, domain)
    with pytest.raises(ValueError, match="another grid"):
        on_domain(as_fields(FLAT, locations=POINTS + 1), as_fields(FLAT, locations=POINTS).domain)
    with pytest.raises(ValueError, match="infinite"):
        on_domain(CUBE + np.inf, domain)
    with pytest.raises(ValueError, match="last axis"):
        unmask(domain, FLAT)


@pytest.mark.parametrize("form", [np.array, torch.tensor, np.ma.masked_invalid])
def test_results_come_back_in_the_same_form(form):
    domain, holed = as_fields(CUBE, mask=MASK).domain, spoiled(CUBE, np.s_[1:3, 0])
    X = form(holed)
    filled = refill(X, domain, 0.5 + CUBE[:, MASK])
    assert type(filled) is type(X)
    assert_array_equal(np.asarray(filled), np.where(np.isnan(holed) & MASK, CUBE + 0.5, holed))
    assert_array_equal(np.asarray(like(X, domain, CUBE[:, MASK])), np.where(MASK, CUBE, np.nan))
    assert_array_equal(np.asarray(X), holed)


def test_data_frames_keep_their_labels():
    days = pd.date_range("2020-01-01", periods=7)
    frame = pd.DataFrame(FLAT, days, list("abcdefghijkl")).astype("Int64")
    frame.iloc[1, 2] = pd.NA
    fields = as_fields(frame)
    assert_array_equal(fields.values, spoiled(FLAT, (1, 2)))
    later = frame.iloc[:3, ::-1].reset_index(names="when")
    laid = on_domain(later, fields.domain)
    assert_array_equal(laid.values, fields.values[:3])
    assert_array_equal(on_domain(frame.iloc[0, ::-1], fields.domain).values, FLAT[:1])
    assert_array_equal(label_scores(later, laid, FLAT[:3, :2]).index, days[:3])
    filled = refill(later, fields.domain, np.zeros((3, 12)))
    pd.testing.assert_frame_equal(filled, later.fillna(0), check_dtype=False)


def test_a_dask_array_stays_lazy_and_is_checked_in_one_pass():
    reads = []

    def read(block):
        reads.append(len(block))
        return block

    lazy = da.from_array(spoiled(CUBE, np.s_[:, 0, 1]), (3, 3, 4)).map_blocks(read, meta=CUBE[:0])
    fields = as_fields(lazy, mask=MASK)
    later = on_domain(lazy, fields.domain)
    assert sorted(reads) == [1, 3, 3]
    assert fields.values.chunks == later.values.chunks == ((3, 3, 1), (8,))
    assert_array_equal(fields.values, CUBE[:, MASK][:, 1:])
    assert as_fields(da.from_array(CUBE, 2)).values.numblocks[1] == 1


def test_reading_arrays_loads_no_heavy_or_optional_library():
    code = (
        "import sys, numpy; from covnet.readers import as_fields; as_fields(numpy.eye(4));"
        "print({'torch', 'xarray', 'dask', 'nilearn', 'netCDF4'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
