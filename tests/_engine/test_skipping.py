"""Skipping kernels changes no bit, and the floor that allows it costs no accuracy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import logpdf, random_mixture

from gakde import KernelMixture
from gakde._engine import skipping

both_precisions = pytest.mark.parametrize("precision", ["double", "single"])


@pytest.fixture(autouse=True)
def _eager_trees(monkeypatch):
    monkeypatch.setattr(skipping, "BUILD_ROWS", 0)
    monkeypatch.setattr(skipping, "FEWEST_ROWS", 101)


def scattered(rng, d, *, shared=False, spread=12.0, units=1.0, offset=0.0):
    """Return 100 kernels of unequal widths, and rows from their middles to far away."""
    base = random_mixture(rng, 100, d, shared=shared)
    widths = 1 if shared else rng.uniform(0.2, 1.5, (100, 1, 1))
    covariances = (base.covariances[0] if shared else base.covariances * widths) * units**2
    centers = spread * base.centers * units + offset
    mixture = KernelMixture(centers, np.r_[0, base.weights[1:]], covariances)
    x = mixture.sample(900, rng)
    x[::3] += units * rng.normal(size=(300, d)) * rng.choice([1, 3, 1e3], (300, 1))
    return mixture, x


def has_tree(mixture, precision):
    scorer = mixture._scorer
    return (scorer._core if precision == "double" else scorer._single)._tree is not None


def assert_skipping_changes_nothing(mixture, x, precision):
    assert has_tree(mixture, precision)
    dense = np.concatenate([mixture.logpdf(part, precision=precision) for part in np.split(x, 9)])
    for n_threads in (1, 3):
        assert_array_equal(mixture.logpdf(x, precision=precision, n_threads=n_threads), dense)
    return dense


@pytest.mark.usefixtures("instruction_set")
@both_precisions
@pytest.mark.parametrize(("d", "shared"), [(1, False), (2, True), (3, False), (7, False)])
def test_scores_are_the_dense_ones_and_match_the_oracle(rng, d, shared, precision):
    mixture, x = scattered(rng, d, shared=shared, spread=6.0 if shared else 12.0)
    scores = assert_skipping_changes_nothing(mixture, x, precision)
    with np.errstate(divide="ignore"):
        exact = logpdf(mixture, x)
    assert_allclose(scores, exact, rtol=1e-12 if precision == "double" else 1e-4)
    assert mixture.logpdf(x[1], precision=precision) == scores[1]


@both_precisions
@pytest.mark.parametrize(
    "placing", [{"units": 1e-120}, {"units": 1e120}, {"offset": 1.7e12}, {"spread": 1e5}]
)
def test_units_and_offsets_do_not_matter(rng, placing, precision):
    with np.errstate(all="raise"):
        assert_skipping_changes_nothing(*scattered(rng, 2, **placing), precision)


def test_thin_slanted_kernels_are_not_missed(rng):
    axes = np.linalg.qr(rng.normal(size=(120, 4, 4)))[0] * [10, 1, 1e-2, 1e-5]
    covariances = axes @ axes.swapaxes(1, 2)
    mixture = KernelMixture(20 * rng.normal(size=(120, 4)), np.ones(120), covariances)
    assert_skipping_changes_nothing(mixture, mixture.sample(900, rng), "double")


@both_precisions
def test_bad_rows_and_other_layouts_score_as_without_skipping(rng, precision):
    mixture, x = scattered(rng, 3)
    x[:4, 0] = np.nan, np.inf, -np.inf, 1e38
    for rows in (np.asfortranarray(x, np.float32), np.repeat(x[::-1], 2, axis=0)[::-2]):
        scores = assert_skipping_changes_nothing(mixture, rows, precision)
        assert_array_equal(scores[:3], [np.nan, -np.inf, -np.inf])
        assert np.isfinite(scores[3:]).all()


def test_kernels_that_all_overlap_get_no_tree(rng):
    mixture, x = scattered(rng, 3, spread=0.1)
    assert not has_tree(mixture, "double")
    with np.errstate(divide="ignore"):
        assert_allclose(mixture.logpdf(x), logpdf(mixture, x), rtol=1e-12)
