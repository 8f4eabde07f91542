"""The compiled table scorer against a dense oracle, on every instruction set."""

import itertools

import numpy as np
import pytest
from dense_tables import FOREST, hide, random_table
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from gakde._engine import table as table_loops
from gakde._engine import table_scorer
from gakde._engine.table_scorer import MOST_COMBINATIONS, TableScorer, exact_rows

pytestmark = pytest.mark.usefixtures("instruction_set")


def assert_exact(dense, rows, tolerance=1e-11, **options):
    scores = dense.scorer(**options).logpdf(rows)
    assert np.isfinite(scores).all()
    assert_allclose(scores, dense.logpdf(rows), rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize(("k", "d"), [(1, 1), (3, 0), (8, 2), (9, 3), (19, 7)])
def test_complete_rows_are_exact_near_the_kernels_and_far_from_them(rng, k, d):
    for forest in (FOREST, {}) if d else (FOREST,):
        dense = random_table(rng, k, d, **forest)
        rows = dense.sample(rng, 20)
        rows[:5, : 3 * d] *= 1e3
        assert_exact(dense, rows)


def test_kernels_can_share_one_covariance(rng):
    dense = random_table(rng, 5, 3, **FOREST)
    dense.covariances[:] = dense.covariances[0]
    rows = dense.sample(rng, 20)
    scorer = TableScorer(dense.centers, dense.weights, dense.covariances[:1], dense.nodes)
    assert_allclose(scorer.logpdf(rows), dense.logpdf(rows), rtol=1e-11)


def test_missing_numbers_are_integrated_out_in_any_order(rng):
    dense = random_table(rng, 9, 5, **FOREST)
    rows = hide(rng, dense.sample(rng, 60), slice(5), 0.4)
    rows[30:, 15:] = rows[30, 15:]  # rows with the same codes reuse the most
    assert_exact(dense, rows)
    assert_exact(dense, rows, number_order=rng.permutation(5))


def test_one_missing_category_is_exact_however_many_levels_it_has(rng):
    for forest in (FOREST, {"levels": (MOST_COMBINATIONS + 9, 3), "parents": (-1, 0)}):
        dense = random_table(rng, 9, 3, **forest, shift=3)
        rows = hide(rng, dense.sample(rng, 30), slice(3), 0.2)
        rows[np.arange(30), 9 + np.arange(30) % len(dense.nodes)] = np.nan
        assert_exact(dense, rows)


@pytest.mark.parametrize("unshifted", [(0,), (1, 2), (0, 2, 4), range(5)])
def test_every_set_of_missing_categories_is_exact_while_its_combinations_are_few(rng, unshifted):
    dense = random_table(rng, 9, 2, **FOREST, shift=3, unshifted=unshifted)
    rows = hide(rng, dense.sample(rng, 32), slice(2), 0.2)
    rows[:, 6:][np.array(list(itertools.product([False, True], repeat=5)))] = np.nan
    assert_exact(dense, rows)


def test_the_limit_on_combinations_is_itself_exact(rng):
    dense = random_table(rng, 3, 2, (2, MOST_COMBINATIONS // 2), (-1, 0), shift=3)
    assert_exact(dense, hide(rng, dense.sample(rng, 10), slice(6, None), 1))


@pytest.mark.parametrize(
    ("shift", "mean_error", "worst_error"), [(0.3, 0.02, 0.15), (1, 0.1, 0.5), (3, 0.3, 1)]
)
def test_beyond_the_limit_the_error_grows_with_the_shifts(rng, shift, mean_error, worst_error):
    """Of four missing codes with 1,296 combinations, two are matched by their moments.

    The errors are in nats. A kernel's own standard deviations are about 1.
    """
    dense = random_table(rng, 3, 2, (6, 6, 6, 6), (-1, 0, 1, 1), shift=shift)
    rows = hide(rng, dense.sample(rng, 100), slice(6, None), 1)
    errors = np.abs(dense.scorer().logpdf(rows) - dense.logpdf(rows))
    assert 1e-9 < errors.mean() < mean_error
    assert errors.max() < worst_error


def test_beyond_the_limit_it_is_still_a_density_with_the_exact_mean(rng):
    dense = random_table(rng, 3, 1, (6, 6, 6, 6), (-1, 0, 1, 1), shift=2)
    grid = np.arange(-40, 40, 0.25)
    rows = np.hstack([exact_rows(grid[:, None]), np.full((len(grid), 4), np.nan)])
    masses = 0.25 * np.exp(dense.scorer().logpdf(rows))
    assert masses.sum() == pytest.approx(1, abs=1e-9)
    assert masses @ grid == pytest.approx((dense.priors * dense.means[..., 0]).sum(), abs=1e-9)


def test_one_interval_has_its_exact_probability(rng):
    dense = random_table(rng, 9, 3, **FOREST, unshifted=(0,))
    rows = dense.sample(rng, 48)
    rows[40:, :9] *= 8
    reaches = itertools.cycle([(0.01, 0.01), (0.5, 2), (np.inf, 0), (0, np.inf)])
    for i, (row, (below, above)) in enumerate(zip(rows, reaches, strict=False)):
        row[[i % 3, 3 + i % 3]] += -below, above
    assert_exact(dense, hide(rng, rows, [0, *range(9, 14)], 0.2), tolerance=1e-9)


def test_the_probabilities_of_a_grid_of_intervals_sum_to_1(rng):
    edges = [-np.inf, -2, -0.5, 0, 1, np.inf]
    cells = np.array(list(itertools.product(itertools.pairwise(edges), repeat=3)))
    rows = np.hstack([cells[..., 0], cells[..., 1], np.zeros((125, 3)), np.full((125, 5), np.nan)])
    scores = random_table(rng, 9, 3, **FOREST).scorer().logpdf(rows)
    assert np.exp(scores).sum() == pytest.approx(1, abs=1e-9)


def test_a_number_with_an_image_has_the_density_of_both(rng):
    dense = random_table(rng, 9, 3, **FOREST)
    rows, offsets = dense.sample(rng, 20), rng.normal(size=20)
    images = rows.copy()
    images[:, [1, 4]] += offsets[:, None]
    wanted = np.logaddexp(dense.logpdf(rows), dense.logpdf(images))
    rows[:, 7] = offsets
    assert_allclose(dense.scorer().logpdf(rows), wanted, rtol=1e-11)


def test_a_row_with_nothing_in_it_scores_0(rng):
    scorer = random_table(rng, 9, 3, **FOREST).scorer()
    assert_allclose(scorer.logpdf(np.full((3, 14), np.nan)), 0, atol=1e-14)


def test_no_score_or_draw_depends_on_the_threads_or_the_batch(rng, monkeypatch):
    monkeypatch.setattr(table_scorer, "threads_for", lambda work, n_threads: n_threads)
    dense = random_table(rng, 9, 3, **FOREST)
    scorer, rows = dense.scorer(), dense.sample(rng, 1700)
    rows[::3, 4] += 1
    hide(rng, rows, [0, 1, 2, *range(9, 14)], 0.3)

    def results(n_threads):
        filled, own = rows.copy(), np.random.default_rng(0)
        kernels = scorer.draw_codes(filled, own, n_threads)
        numbers = scorer.draw_numbers(filled, kernels, own, n_threads)
        return np.column_stack([scorer.logpdf(rows, n_threads), kernels, filled, numbers])

    wanted = results(1)
    for n_threads in (2, 7):
        assert_array_equal(results(n_threads), wanted)
    assert_array_equal([scorer.logpdf(row[None])[0] for row in rows[:200]], wanted[:200, 0])


def test_a_conditional_is_the_joint_density_as_a_function_of_its_number(rng):
    dense = random_table(rng, 9, 3, **FOREST, unshifted=(0,))
    rows = hide(rng, dense.sample(rng, 20), [0, *range(9, 14)], 0.3)
    lacking = hide(rng, rows.copy(), [1], 1)
    record = dense.scorer().record
    widths = table_loops.table_conditionals(record, lacking, 1, 0, 1)[0, :, 0].astype(int).tolist()
    for row, rest, width, wanted in zip(rows, lacking, widths, dense.logpdf(rows), strict=True):
        logs, means, deviations = table_loops.table_conditionals(record, rest[None], 1, width, 1)
        score = special.logsumexp(logs + stats.norm.logpdf(row[1], means, deviations))
        assert score == pytest.approx(wanted, rel=1e-11)


def row_with(low=np.nan, high=np.nan, codes=(np.nan,) * 5):
    """Return a row of three numbers, of which at most the first is present."""
    return np.r_[low, np.nan, np.nan, high, np.nan, np.nan, 0, 0, 0, codes]


LEAVES = np.nan, np.nan, np.nan, 2, 1
EVIDENCE = {
    "nothing": row_with(),
    "leaves": row_with(codes=LEAVES),
    "a number": row_with(0.5, 0.5, LEAVES),
    "an interval": row_with(1, 2.5),
}


@pytest.mark.parametrize("name", EVIDENCE)
def test_drawn_kernels_and_codes_have_the_oracles_frequencies(rng, name):
    dense, row, n = random_table(rng, 3, 3, **FOREST, unshifted=(0,)), EVIDENCE[name], 6000
    kernels, codes, _ = dense.scorer().draw(np.tile(row, (n, 1)), rng)
    expected = n * special.softmax(dense.terms(row)).ravel()
    drawn = np.ravel_multi_index((kernels, *codes.T), (3, *FOREST["levels"]))
    counts = np.bincount(drawn, minlength=len(expected))
    assert not counts[expected == 0].any()
    # The rare combinations share one bin.
    bins = np.unique(np.where(expected < 10, -1, np.arange(len(counts))), return_inverse=True)[1]
    assert stats.chisquare(np.bincount(bins, counts), np.bincount(bins, expected)).pvalue > 1e-4


@pytest.mark.parametrize("name", EVIDENCE)
def test_drawn_numbers_have_the_oracles_density(rng, name):
    dense, row, n = random_table(rng, 3, 3, **FOREST, unshifted=(0,)), EVIDENCE[name], 6000
    numbers = dense.scorer().draw(np.tile(row, (n, 1)), rng).numbers
    grid = np.arange(-15.1, 15, 0.2)
    rows = np.tile(row, (len(grid), 1))
    rows[:, 2] = rows[:, 5] = grid
    below = np.cumsum(special.softmax(dense.logpdf(rows)))
    assert stats.kstest(numbers[:, 2], lambda x: np.interp(x, grid + 0.1, below)).pvalue > 1e-4
