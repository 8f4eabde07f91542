"""Distinct rows, copies, counts and groups, and the folds that they are assigned to."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sequences import near_copies, series

from gakde._rows.distinct import distinct_rows
from gakde._rows.observations import observe
from gakde._rows.reading import read_numbers
from gakde._rows.table import Table


def observed(X, **given):
    return observe(read_numbers(X, **given))


def test_distinct_rows_are_numpys_with_nan_as_the_highest_value(rng):
    values = rng.choice([-0.0, 0.0, 1.0, -2.5, np.nan], size=(400, 4))
    rows, indices = distinct_rows(values, None)
    expected, firsts, inverse, counts = np.unique(
        np.nan_to_num(values, nan=9) + 0.0, True, True, True, axis=0
    )
    assert_array_equal(np.nan_to_num(rows.values, nan=9), expected)
    assert_array_equal(rows.numbers, firsts)
    assert_array_equal(rows.weights, counts)
    assert_array_equal(indices, inverse.ravel())


class TestRepeatedRows:
    @pytest.mark.parametrize(("n_features", "decimals"), [(1, 15), (2, 15), (5, 1)])
    def test_copies_are_one_entry(self, rng, n_features, decimals):
        rows = rng.normal(size=(200, n_features)).round(decimals)
        weights = np.repeat([1.0, 0.5, 0.0], [200, 50, 50])
        found = observed(np.vstack([rows, rows[:50], rows[:50]]), sample_weight=weights)
        assert_array_equal(found.weights[found.row_indices[:200]], np.repeat([1.5, 1], [50, 150]))

    def test_copies_are_found_among_missing_values_and_codes(self, rng):
        rows = np.c_[rng.normal(size=(200, 2)), rng.integers(3, size=200), np.full(200, np.nan)]
        rows[::3, 0] = np.nan
        assert observe(Table(np.tile(rows, (3, 1)), None, None)).effective_rows == 200

    @pytest.mark.parametrize("n_rows", [300, 30_000])
    @pytest.mark.parametrize(("n_features", "decimals"), [(1, 0), (1, 2), (2, 0), (2, 1), (4, 0)])
    def test_repeats_from_rounding_stay_apart(self, rng, n_rows, n_features, decimals):
        values = rng.normal(size=(n_rows, n_features)).round(decimals).astype(np.float32)
        assert observed(values).effective_rows == n_rows

    def test_a_common_row_is_in_every_fold_even_among_copies(self, rng):
        X = rng.normal(size=(300, 2))
        found = observed(np.vstack([np.zeros((50, 2)), X, X]))
        assert len(set(found.assign_folds(5, rng)[found.indices == found.row_indices[0]])) == 5


class TestCounts:
    def test_huge_ones_make_few_entries_whose_folds_vary_as_samples_do(self, rng):
        counts = np.full(400, 10**12) + np.arange(400)
        found = observed(np.arange(400.0)[:, None], counts=counts)
        assert found.effective_rows == pytest.approx(counts.sum())
        assert len(found.indices) < 110_000
        assert_allclose(np.bincount(found.indices, found.weights), counts, rtol=1e-12)
        fold = np.bincount(found.indices, found.weights * (found.assign_folds(5, rng) == 0))
        assert np.std(fold - counts / 5) == pytest.approx(np.sqrt(1e12 * 0.2 * 0.8), rel=0.15)

    def test_a_shuffled_histogram_is_no_series(self, rng):
        cells, counts = np.unique(rng.normal(size=(50_000, 2)).round(1), axis=0, return_counts=True)
        order = rng.permutation(len(cells))
        assert observed(cells[order], counts=counts[order]).effective_rows == 50_000


class TestGroups:
    def test_none_is_split_and_the_folds_are_even(self, rng):
        groups = rng.integers(40, size=2000)
        found = observed(rng.normal(size=(2000, 2)), groups=groups)
        folds = np.empty(2000, int)
        folds[found.rows.numbers[found.indices]] = found.assign_folds(5, rng)
        assert len(set(zip(groups, folds, strict=True))) == 40
        assert np.ptp(np.bincount(folds)) < 60

    @pytest.mark.parametrize("icc", [0, 0.2, 1])
    def test_their_effective_rows_follow_kishs_design_effect(self, rng, icc):
        shared = np.repeat(rng.normal(size=(300, 3)), 10, axis=0)
        X = np.sqrt(icc) * shared + np.sqrt(1.001 - icc) * rng.normal(size=shared.shape)
        found = observed(X, groups=np.arange(3000) // 10)
        assert found.effective_rows == pytest.approx(3000 / (1 + 9 * icc), rel=0.15)

    def test_days_of_a_slow_series_are_held_out_in_stretches(self, rng):
        found = observed(series(rng, 9600, 3, 0.998), groups=np.arange(9600) // 24)
        assert found.effective_rows < 100
        assert found.units.max() < 40


def test_a_subset_has_its_share_of_the_effective_rows_and_keeps_its_groups(rng):
    whole = observed(near_copies(rng, 300, 5), groups=np.arange(1500) // 5)
    part = whole.subset(whole.assign_folds(5, rng) > 0)
    assert part.effective_rows == pytest.approx(0.8 * whole.effective_rows)
    assert_array_equal(np.bincount(part.units), np.full(240, 5))
    assert_array_equal(part.row_indices[part.rows.numbers], np.arange(1200))
