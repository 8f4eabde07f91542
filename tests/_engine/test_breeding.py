"""The compiled crossover and mutation, against what NumPy says that they must do."""

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

from gakde._density.kernels import Kernels
from gakde._engine.breeding import Brood
from gakde._search.em import TrainingRows, as_genes


def rows_of(values, shapes=(), rounding=1e-30, weights=None, n_threads=1):
    weights = np.ones(len(values)) if weights is None else weights
    d = values.shape[1] - len(shapes)
    return TrainingRows(values, weights, np.full(d, rounding), shapes, n_threads)


def brood_of(rows, parents, capacity, couples, share=0.0):
    """Return the brood, and a function that gives child m as kernels."""
    couples, n = np.array(couples), len(couples)
    genes, sizes = np.zeros((n, capacity, rows.layout.gene_length)), np.zeros(n, np.intp)
    seeds = np.arange(n, dtype=np.uint64)
    brood = Brood(rows, np.zeros(n, np.intp), genes, sizes, rows.pack(None), seeds)
    parent_sizes = np.array([parent.size for parent in parents])
    brood.cross(np.array([as_genes(parent) for parent in parents]), parent_sizes, couples, share)
    return brood, lambda m: rows.as_kernels(genes[m, : sizes[m]])


def random_kernels(rng, size, d):
    mixture = oracles.random_mixture(rng, size, d)
    return Kernels.of(mixture.weights, mixture.centers, mixture.covariances).copy()


def one_kernel(rows):
    d = rows.n_features
    start = Kernels.of(np.ones(1), np.zeros((1, d)), np.eye(d)[None], rows.frequencies[None])
    return rows.improve(start, 3)


def are_separable(first, second):
    signs = np.r_[np.ones(len(first)), -np.ones(len(second))][:, None]
    points = signs * np.column_stack([np.vstack([first, second]), np.ones(len(signs))])
    return linprog(
        np.zeros(points.shape[1]), points, -np.ones(len(signs)), bounds=(None, None)
    ).success


def test_a_child_has_one_parents_kernels_on_each_side_of_a_hyperplane(rng):
    parents = [random_kernels(rng, 30, 3) for _ in range(2)]
    _, child = brood_of(rows_of(rng.normal(size=(9, 3))), parents, 60, [(0, 1)] * 20, 0.5)
    shares = []
    for kernels in map(child, range(20)):
        has = [np.isin(parent.centers[:, 0], kernels.centers[:, 0]) for parent in parents]
        mother, father = (parent.centers for parent in parents)
        assert kernels.size == has[0].sum() + has[1].sum()
        assert are_separable(
            np.vstack([mother[has[0]], father[~has[1]]]),
            np.vstack([mother[~has[0]], father[has[1]]]),
        )
        weights = np.r_[parents[0].weights[has[0]], parents[1].weights[has[1]]]
        assert_allclose(np.sort(kernels.weights), np.sort(weights / weights.sum()))
        shares.append(1 - has[0].mean())
    assert 0.4 < np.mean(shares) < 0.6


def test_without_crossover_a_child_is_its_mother(rng):
    parents = [random_kernels(rng, 5, 2) for _ in range(2)]
    _, child = brood_of(rows_of(rng.normal(size=(9, 2))), parents, 5, [(1, 0)])
    assert_allclose(as_genes(child(0)), as_genes(parents[1]), rtol=1e-15)


def test_the_kernels_that_are_missed_least_are_dropped_but_not_their_heirs(instruction_set, rng):
    parent = random_kernels(rng, 9, 2)
    rows = rows_of(rng.normal(size=(700, 2)) * 3)
    brood, child = brood_of(rows, [parent], 9, [(0, 0)])
    brood.drop(4)
    losses, kept = rows.assign(parent).losses, list(range(9))
    while len(kept) > 4:
        kept.remove(least := min(kept, key=losses.__getitem__))
        at_center = rows_of(parent.centers[[least]])
        losses[max(kept, key=lambda k: at_center.score(parent.take([k]))[0])] += 700
    assert_allclose(as_genes(child(0)), as_genes(parent.take(kept).normalized()))


@pytest.mark.parametrize("d", [1, 2, 6])
def test_the_kernel_that_covers_two_clusters_is_split_into_them(instruction_set, rng, d):
    clusters = [rng.normal(size=(n, d)) + at for n, at in [(150, -30), (100, 20), (140, 32)]]
    rows, pair = rows_of(np.vstack(clusters)), np.vstack(clusters[1:])
    spreads = [np.atleast_2d(np.cov(one.T)) for one in (clusters[0], pair)]
    means = np.array([clusters[0].mean(axis=0), pair.mean(axis=0)])
    parent = Kernels.of(np.array([150, 240]) / 390, means, np.array(spreads))
    brood, child = brood_of(rows, [parent], 3, [(0, 0)])
    brood.split(3, 9, 20)
    kernels = child(0).take(np.argsort(child(0).centers[:, 0]))
    assert_allclose(kernels.centers, [one.mean(axis=0) for one in clusters], atol=1e-3)
    assert_allclose(kernels.weights, np.array([150, 100, 140]) / 390, atol=1e-3)
    for covariance, own in zip(kernels.covariances[1:], clusters[1:], strict=True):
        offsets = own - own.mean(axis=0)
        assert_allclose(
            covariance, (offsets.T @ offsets + spreads[1] / 2) / (len(own) + 1), atol=1e-3
        )


@pytest.mark.parametrize("as_copies", [False, True])
def test_a_heap_gets_a_flat_kernel(instruction_set, rng, as_copies):
    values, weights = rng.normal(size=(100, 2 - as_copies)), np.ones(100)
    if as_copies:
        values[0], weights[0] = 0.5, 150
    else:
        values[:60, 0] = 0.5
    rows = rows_of(values, rounding=1e-6, weights=weights)
    brood, child = brood_of(rows, [one_kernel(rows)], 2, [(0, 0)] * 8)
    brood.split(2, 1, 3)
    flattest = [child(m).take(child(m).deviations[:, 0].argmin(keepdims=True)) for m in range(8)]
    found = [
        abs(one.centers[0, 0] - 0.5) < 1e-4 and one.deviations[0, 0] < 2e-3 for one in flattest
    ]
    assert sum(found) >= 6


def test_codes_that_go_together_are_split_by_level(instruction_set, rng):
    rows = rows_of(rng.integers(2, size=(200, 1)).repeat(3, axis=1) * 1.0, ((1, 2),) * 3)
    brood, child = brood_of(rows, [one_kernel(rows)], 2, [(0, 0)])
    brood.split(2, 2, 3)
    assert_allclose(np.sort(child(0).probabilities, axis=0), [[0] * 6, [1] * 6], atol=0.01)


@pytest.mark.parametrize("missing", [0, 0.2])
def test_breeding_is_bit_identical_on_any_threads(instruction_set, rng, missing):
    values, parents = rng.normal(size=(6000, 3)) * 3, [random_kernels(rng, 12, 3) for _ in range(2)]
    values[rng.random(values.shape) < missing] = np.nan

    def children(n_threads):
        rows = rows_of(values, n_threads=n_threads)
        brood, child = brood_of(rows, parents, 16, [(0, 1), (1, 0), (0, 1)], 0.5)
        brood.split(16, 3, 2)
        brood.improve(2, True, 0)
        brood.drop(12)
        return [as_genes(child(m)) for m in range(3)]

    assert_array_equal(children(1), children(2))
    assert_array_equal(children(1), children(7))
