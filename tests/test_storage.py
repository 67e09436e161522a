"""Model files: old formats, damage, and failed writes."""

import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from covnet import CovNet, load
from covnet._steps import chain
from covnet.domain import Fields

FORMATS = Path(__file__).parent / "formats"


@pytest.mark.parametrize("name", ["multiscale_image", "deep_joint_grid", "deepshared_globe"])
def test_format_1_opens(name):
    """These files and their results were written by the first release. Never regenerate them."""
    expected = json.loads((FORMATS / "format_1.json").read_text())[name]
    model, at = load(FORMATS / f"format_1_{name}.npz"), np.array(expected["at"])
    assert_allclose(model.eigenvalues_, expected["eigenvalues"], rtol=1e-12)
    assert_allclose(model.covariance(at), expected["covariance"], rtol=1e-7)
    assert_allclose(model.mean(at), expected["mean"], rtol=1e-7)
    mean, std = model.krige([1.0], at[:1], at)
    assert_allclose(mean, expected["kriged"][0], rtol=1e-7)
    # These are new places, whose error bars that release understated.
    assert (std / expected["kriged"][1] + 1e-7 >= 1).all()
    assert (std < 1.5 * np.array(expected["kriged"][1])).all()
    restored = model.unmask(model.components_)
    assert [type(restored).__name__, list(restored.shape)] == expected["unmasked"]
    assert model.selection_ == expected["selection"]


def answers(model):
    """Everything that includes the residual, at the fitted locations."""
    at = model.locations_
    fields = model.mean_ + np.cos(np.outer([1, 2], np.arange(len(at))))
    gappy = np.where(np.arange(len(at)) % 3 == [[0], [1]], np.nan, fields)
    return {
        "krige": np.stack(model.krige(gappy[:, :6], at[:6], at[6:10])),
        "impute": np.stack(model.impute(gappy, return_std=True))[..., :6],
        "transform": model.transform(gappy),
        "score_samples": model.score_samples(gappy),
        "apply": model.apply(fields)[:, :6],
        "solve": model.solve(fields)[:, :6],
    }


@pytest.mark.parametrize("name", ["multiscale_image", "deep_joint_grid", "deepshared_globe"])
def test_format_1_gives_the_first_releases_answers(name):
    expected = json.loads((FORMATS / "format_1_answers.json").read_text())[name]
    model = load(FORMATS / f"format_1_{name}.npz")
    assert model.operator_.local is None
    for method, answer in answers(model).items():
        assert_allclose(answer, expected[method], rtol=1e-7, err_msg=method)


@pytest.mark.parametrize("name", ["local_globe_with_gaps", "white_stations", "local_cleaned_image"])
def test_format_2_opens(name):
    """Written by the first release with format 2, with `answers`. Never regenerate them."""
    expected = json.loads((FORMATS / "format_2.json").read_text())[name]
    model = load(FORMATS / f"format_2_{name}.npz")
    assert model.residual_ == name.split("_")[0]
    found = answers(model)
    # That release gave these fields, which are far too rough for the model, the usual error bars.
    # Each field now has a scale of its own.
    (filled, std), pinned = found.pop("impute"), np.array(expected["impute"])
    assert_allclose(filled, pinned[0], rtol=1e-5)
    assert_allclose(
        std * pinned[1].max(1, keepdims=True), pinned[1] * std.max(1, keepdims=True), rtol=1e-5
    )
    for method, answer in found.items():
        assert_allclose(answer, expected[method], rtol=1e-6, err_msg=method)
    # The kernel for new places is fitted on first use, by a search that stops near its optimum.
    between = model.locations_[:2].mean(axis=0, keepdims=True)
    kriged = model.krige(model.mean_[:6] + 1, model.locations_[:6], between)
    # That release gave a new place on a grid other loadings than `covariance` did, which was wrong.
    # On the globe of 24 cells, the basis's own leave an error bar that is 8 % wider.
    tolerances = [0.02, 0.1 if "globe" in name else 0.02]
    assert (abs(np.ravel(kriged) / expected["between"] - 1) < tolerances).all()
    if "gaps" in name:  # a fitted field gets the filling that was saved
        filled = model.impute(np.array(expected["field"], dtype=float))
        assert_allclose(filled, expected["filled"], rtol=1e-9)


@pytest.fixture(scope="module")
def model():
    return CovNet("multiscale").fit(np.random.default_rng(0).normal(size=(12, 4, 3)).cumsum(axis=1))


@pytest.fixture
def path(model, tmp_path):
    model.save(tmp_path / "model")
    return tmp_path / "model"


def rewrite(path, **changes):
    with np.load(path) as file:
        arrays = {
            name: array for name, array in (dict(file) | changes).items() if array is not None
        }
    with path.open("wb") as file:
        np.savez(file, **arrays)


def test_newer_format(path):
    rewrite(path, metadata=np.frombuffer(b'{"format": 99}', dtype=np.uint8))
    with pytest.raises(ValueError, match="format 99.*Upgrade"):
        load(path)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"metadata": None}, "lacks 'metadata'"),
        ({"mean": np.zeros(3)}, "number of locations"),
        ({"eigenvalues": np.ones(99)}, "do not match"),
        ({"index": np.arange(12) + 5}, "outside its grid"),
        ({"residual": np.full(12, np.nan)}, "not finite"),
        ({"mean": np.array([print], dtype=object)}, "pickled"),
    ],
)
def test_entries_that_do_not_fit(path, changes, cause):
    rewrite(path, **changes)
    with pytest.raises(ValueError, match=cause):
        load(path)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"local.white": None}, "lacks 'local.white'"),
        ({"local.ranges": np.ones((2, 9))}, "do not fit together"),
        ({"local.ranges": -np.ones((2, 2))}, "no covariance"),
        ({"fills.std": np.ones(1)}, "filled gaps do not fit"),
    ],
)
def test_a_local_residual_that_does_not_fit(tmp_path, changes, cause):
    path = tmp_path / "model"
    path.write_bytes((FORMATS / "format_2_local_globe_with_gaps.npz").read_bytes())
    rewrite(path, **changes)
    with pytest.raises(ValueError, match=cause):
        load(path)


def test_declared_size_is_checked_before_allocating(path):
    header = io.BytesIO()
    declared = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
    np.lib.format.write_array_header_1_0(header, declared)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("domain.huge.npy", header.getvalue())
    with pytest.raises(ValueError, match="declares a size"):
        load(path)


def test_cut_or_changed_bytes_are_refused_or_harmless(model, path):
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    for place in rng.integers(len(whole), size=150):
        path.write_bytes(whole[:place])
        with pytest.raises(ValueError, match="damaged"):
            load(path)
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x10]) + whole[place + 1 :])
        try:
            loaded = load(path)
        except ValueError as error:
            assert "damaged" in str(error)
        else:  # a byte of the archive's own bookkeeping, such as a date
            assert_allclose(loaded.components_, model.components_, rtol=1e-12)


def damages(array, rng):
    """An entry that is lost, short, of another kind, or has one impossible number."""
    yield from (None, array[:-1], array[..., None], np.full(array.shape, "x"))
    if array.dtype.kind in "if" and array.size:
        spoilt = array.copy()
        spoilt.flat[rng.integers(array.size)] = np.nan if array.dtype.kind == "f" else -(10**6)
        yield spoilt


def behaviour(model):
    domain = model.domain_
    fields = Fields(np.ones((1, len(domain.index))), domain, np.array(["2001-02"], "M8[ns]"))
    steps = chain.steps_of(domain) if not domain.form.cleaning else []
    model.unmask(model.mean_)
    at = model.locations_[:3]
    found = [model.covariance(at), model.mean(at), chain.undo(steps, fields.values, fields)]
    return np.concatenate([*map(np.ravel, found), model.transform(fields)[0]])


@pytest.mark.parametrize("again", [False, True], ids=["as released", "saved again"])
@pytest.mark.parametrize(
    "name", ["cleaned_image", "surface", "record_with_gaps", "anomalies", "anomalies_of_variables"]
)
def test_a_damaged_file_opens_whole_or_is_refused(name, again, tmp_path):
    sound, path = FORMATS / f"format_2_input_{name}.npz", tmp_path / "model"
    if again:
        load(sound).save(sound := tmp_path / "sound")
    expected, rng = behaviour(load(sound)), np.random.default_rng(0)
    with np.load(sound) as file:
        entries = dict(file)
    for key, array in entries.items():
        for damaged in damages(array, rng):
            if not again and "coord_" in key and np.shape(damaged) == array.shape:
                continue  # a coordinate may hold anything, so only a checksum can tell
            path.write_bytes(sound.read_bytes())
            rewrite(path, **{key: damaged})
            try:
                model = load(path)
            except ValueError as error:
                assert "damaged" in str(error)
            else:
                assert not again or key == "metadata", key
                assert_allclose(behaviour(model), expected, rtol=1e-9, err_msg=key)
