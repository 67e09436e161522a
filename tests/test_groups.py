"""Groups of subjects: the permutation test, the bootstrap and dual regression."""

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import covnet
from covnet.fmri import dual_regression, load_bold

U = (np.arange(24) + 0.5) / 24
ROOT, WAVE = np.linalg.cholesky(np.exp(-abs(U[:, None] - U) / 0.15)), np.cos(5 * np.pi * U)


def group(rng, n, lengths=(40, 160), spread=0.3, wave=0.0):
    patterns, sizes = np.vstack([ROOT.T, wave * WAVE]), rng.integers(*lengths, n)
    series = (lfilter([0.8], [1, -0.6], rng.normal(size=(size, 25)), axis=0) for size in sizes)
    return [np.exp(spread * rng.normal()) * one @ patterns for one in series]


def as_image(rows):
    return nib.Nifti1Image(np.float32(500 + rows.T.reshape(2, 3, 4, -1)), np.eye(4))


@pytest.mark.parametrize(
    ("first", "second"),
    [((6, (40, 160), 0.3), (6, (40, 160), 0.3)), ((5, (30, 50), 0.1), (10, (120, 200), 0.1))],
    ids=["unequal subjects", "a small group with short runs"],
)
def test_compare_keeps_its_level(first, second):
    rng = np.random.default_rng(0)
    studies = (covnet.compare(group(rng, *first), group(rng, *second)) for _ in range(200))
    p = np.array([study.p_value for study in studies])
    assert 0.015 <= np.mean(p <= 0.05) <= 0.11 and 0.42 < p.mean() < 0.58


def test_distance_and_maps_are_those_of_the_dense_matrices():
    rng = np.random.default_rng(0)
    a, b = ([x / x.std(axis=0) for x in group(rng, 4, wave=wave)] for wave in (2, 0))
    difference = np.mean(
        [np.corrcoef(x.T) - np.corrcoef(y.T) for x, y in zip(a, b, strict=True)], 0
    )
    test, (values, vectors) = covnet.compare(a, b), np.linalg.eigh(difference / 24)
    order = np.argsort(-abs(values))[:3]
    assert_allclose(test.statistic, np.linalg.norm(values), rtol=1e-9)
    assert_allclose(test.eigenvalues[:3], values[order], rtol=1e-5)
    assert_allclose(abs(test.maps(3)), abs(vectors.T[order]) * 24**0.5, atol=1e-3)
    assert (test.p_value, test.n_permutations) == (2 / 70, 69)


def test_subjects_may_have_their_own_masks_and_several_runs():
    rng, masks = np.random.default_rng(0), 1 - np.eye(24)[:8].reshape(8, 2, 3, 4)
    runs = [[as_image(x) for x in group(rng, 2, wave=2 * (i < 4))] for i in range(8)]
    cleaned = [load_bold(own, mask) for own, mask in zip(runs, masks, strict=True)]
    test = covnet.compare(cleaned[:4], cleaned[4:])
    assert test.p_value < 0.05 and test.maps(2).shape == (2, 3, 4, 2)
    assert_array_equal(test.domain_.index, np.arange(8, 24))

    brighter = [[a, nib.Nifti1Image(b.get_fdata() + 100, b.affine)] for a, b in runs]
    distances = [covnet.compare(x[:4], x[4:]).statistic for x in (runs, brighter)]
    assert_allclose(*distances, rtol=1e-3)


def test_compare_refuses_what_it_cannot_test():
    rng = np.random.default_rng(0)
    a, b = group(rng, 5), group(rng, 5)
    cases = {
        "smallest p-value possible is 0.1": (a[:3], b[:3]),
        "too small": (a[:1], b * 5),
        "list with an item for each subject": (a[0], b),
        "subject 2 of runs_b.*gaps": (a, [b[0], np.where(b[1] > 1, np.nan, b[1])]),
        "subject 2 of runs_b.*another grid": (a, [b[0], b[1][:, :20]]),
    }
    for message, groups in cases.items():
        with pytest.raises(ValueError, match=message):
            covnet.compare(*groups)
    with pytest.raises(ValueError, match="n_permutations"):
        covnet.compare(a, b, n_permutations=19)


def test_bootstrap_draws_whole_subjects():
    """The interval is that of a t-test on the subjects' own variances along the mode."""
    subjects = group(np.random.default_rng(0), 12, (80, 81))
    fields = load_bold(list(map(as_image, subjects)), np.ones(24), None, False)
    model = covnet.CovNet("multiscale", residual="white").fit(fields)
    found = covnet.bootstrap(model, fields, n_components=1)
    own = np.square(model.transform(fields)[:, 0]).reshape(12, 80).mean(axis=1)
    expected = 2.2 * own.std(ddof=1) / own.mean() / 12**0.5
    assert_allclose(np.log(found.upper / found.eigenvalues), expected, rtol=0.15)
    for groups in (np.arange(960) // 80, list("abcdefghijkl")):
        assert covnet.bootstrap(model, fields, groups, n_components=1).upper == found.upper
    with pytest.raises(ValueError, match="subject of each"):
        covnet.bootstrap(model, fields, [1, 2, 3])


def test_dual_regression_finds_each_subjects_own_map():
    rng, maps = np.random.default_rng(0), np.stack([3 * WAVE, 4 * np.ones(24)])
    own, courses = maps + 0.5 * rng.normal(size=(3, 2, 24)), rng.normal(size=(3, 200, 2))
    runs = [as_image(rows) for rows in courses @ own + 0.3 * rng.normal(size=(3, 200, 24))]
    found = dual_regression(nib.Nifti1Image(maps.T.reshape(2, 3, 4, 2), np.eye(4)), runs)
    for image, series, truth, course in zip(*found, own, courses, strict=True):
        assert np.corrcoef(image.get_fdata()[..., 0].ravel(), truth[0])[0, 1] > 0.995
        assert np.corrcoef(series[:, 0], course[:, 0])[0, 1] > 0.98

    turned = covnet.rotate(covnet.CovNet("multiscale").fit(load_bold(runs, np.ones(24))), 2)
    scores, found = turned.transform(runs[1]), dual_regression(turned, runs)
    assert_allclose(found.time_courses[1], scores / scores.std(axis=0), atol=1e-4)
    with pytest.raises(ValueError, match="n_modes="):
        dual_regression(np.eye(24)[:12], [rng.normal(size=(10, 24))])
