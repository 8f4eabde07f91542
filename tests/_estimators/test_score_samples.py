"""What the estimators' scoring methods take, and what they refuse."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gakde import GAKDE, DensityOutlierDetector
from gakde._frames.arrays import BLOCK_VALUES

BLOCK_ROWS = BLOCK_VALUES // 2


def fitted(n_features, **options):
    X = np.random.default_rng(0).normal(size=(60, n_features))
    kde = GAKDE(3, bandwidth_type="scalar", n_generations=2, **options)
    return DensityOutlierDetector(kde, contamination=0.1, random_state=0).fit(X)


@pytest.fixture(scope="module")
def kde():
    return fitted(2).estimator_


@pytest.fixture(scope="module", params=["density", "on one thread", "detector"])
def score(request):
    detector = fitted(2, n_threads=1 if request.param == "on one thread" else None)
    return detector.predict if request.param == "detector" else detector.estimator_.score_samples


@pytest.mark.parametrize(
    "convert",
    [
        np.asarray,
        np.ndarray.tolist,
        np.asfortranarray,
        np.ma.array,
        lambda x: x.astype(np.float32),
        lambda x: x.astype(">i2"),
        lambda x: x.astype(object),
    ],
)
@pytest.mark.parametrize("n_rows", [1, 2, 9000])
def test_any_matrix_of_numbers_scores_as_in_logpdf(kde, rng, convert, n_rows):
    x = rng.integers(-9, 9, (n_rows, 2)).astype(float)
    assert_array_equal(kde.score_samples(convert(x)), kde.mixture_.logpdf(x), strict=True)


@pytest.mark.parametrize("x", [0.5, [0.5, 0.5], np.zeros(2), np.zeros((3, 1, 2))])
def test_anything_but_a_matrix_is_shown_the_reshape(score, x):
    with pytest.raises(ValueError, match=r"X\.reshape\(1, -1\)"):
        score(x)


def test_a_vector_is_refused_even_with_one_feature():
    with pytest.raises(ValueError, match=r"X\.reshape\(-1, 1\)"):
        fitted(1).score_samples(np.zeros(5))


def test_the_wrong_width_is_refused_with_both_numbers(score):
    with pytest.raises(ValueError, match=r"X has 3 features.* expecting 2"):
        score(np.zeros((4, 3)))


def test_no_rows_give_no_scores(score):
    assert score(np.empty((0, 2))).shape == (0,)


@pytest.mark.parametrize("row", [0, 7, BLOCK_ROWS - 1, BLOCK_ROWS])
@pytest.mark.parametrize(
    ("value", "word"),
    [(np.nan, "NaN"), (np.inf, "infinity"), (-np.inf, "infinity"), (np.ma.masked, "missing")],
)
def test_a_bad_value_is_refused_with_its_place(score, row, value, word):
    x = (np.ma if value is np.ma.masked else np).zeros((row + 1, 2))
    x[row, 1] = value
    with pytest.raises(ValueError, match=f"{word}.* at row {row}, column 1"):
        score(x)


def test_a_finite_row_is_scored_however_far_out(kde):
    with np.errstate(all="raise"):
        far, overflowing = kde.score_samples([[1e6, 0], [1e300, 0]])
    assert -np.inf < far < -1e9
    assert overflowing == -np.inf


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int8])
def test_a_large_batch_needs_little_memory_beyond_its_scores(kde, dtype):
    x = np.zeros((3_000_000, 2), dtype)
    tracemalloc.start()
    try:
        scores = kde.score_samples(x)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak - scores.nbytes < 3 * 8 * BLOCK_VALUES
