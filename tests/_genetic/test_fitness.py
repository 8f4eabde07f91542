"""The paper's criterion, exact and interpolated, against dense NumPy."""

import numpy as np
import oracles
import pytest

import gakde
from gakde import GAKDE
from gakde._engine import _core
from gakde._genetic.bandwidth_ladder import Ladder
from gakde._rows.distinct import distinct_rows
from gakde.exceptions import BandwidthBoundWarning

TILE = _core.TILE_ROWS
SIZES = [TILE - 1, TILE, TILE + 1, 2 * TILE + 3]
FEATURES = [1, 2, 3, 5, 12]


def table(rng, n_distinct, n_features):
    """Return shuffled rows, twenty of which are repeats, and weights."""
    rows = rng.normal(size=(n_distinct, n_features))
    X = rng.permutation(np.vstack([rows, rows[rng.integers(7, size=20)]]))
    return X, rng.uniform(0.1, 3, len(X))


def quick(n_genes, kind="scalar", **options):
    options = {"population_size": 8, "n_generations": 6, "random_state": 0} | options
    return GAKDE(n_genes, bandwidth_type=kind, **options)


def ranking(X, chromosomes, weights=None, betas=None):
    """Return the V that ranks each chromosome, and its h."""
    rows, indices = distinct_rows(X, weights)
    n_genes = chromosomes.shape[1]
    betas = np.full(n_genes, 1 / n_genes) if betas is None else betas
    log_fitness, bandwidths = Ladder(rows, 1).evaluate(indices[chromosomes], betas)
    return np.exp(log_fitness), bandwidths


def two_scales(rng, n_tight, width):
    """Return a tight cluster inside a broad one, on which V has a peak for each."""
    return np.vstack([width * rng.normal(size=(n_tight, 1)), rng.normal(size=(100 - n_tight, 1))])


@pytest.mark.parametrize("n_rows", [2, *SIZES])
@pytest.mark.parametrize("n_features", FEATURES)
def test_exact_fitness_matches_numpy(instruction_set, rng, n_rows, n_features):
    X, weights = table(rng, max(n_rows, 7), n_features)
    if n_rows == 2:
        X, weights = np.unique(X, axis=0)[:2], weights[:2]
    chromosomes, widths = rng.integers(len(X), size=(4, 9)), [0.02, 0.4, 1.5, 300]
    betas = rng.dirichlet(np.ones(9))
    for v, beta in [(None, None), (weights, None), (None, betas), (weights, betas)]:
        actual = gakde.fitness(X, chromosomes, widths, sample_weight=v, gene_weights=beta)
        pairs = zip(chromosomes, widths, strict=True)
        expected = [oracles.fitness(X, genes, h, v, beta) for genes, h in pairs]
        np.testing.assert_allclose(actual, expected, rtol=1e-10)


def test_fitness_of_two_rows_is_that_worked_by_hand():
    cross, overlap = np.exp(-1 / 2) / np.sqrt(2 * np.pi), 1 / np.sqrt(4 * np.pi)
    assert gakde.fitness([[0], [1]], [0], 1) == pytest.approx(2 * cross - overlap, rel=1e-14)


@pytest.mark.parametrize("n_genes", [1, 7, 8, 9, *SIZES])
def test_chromosomes_of_any_length_match_numpy(instruction_set, rng, n_genes):
    X = rng.normal(size=(3 * TILE, 2))
    genes = rng.permutation(len(X))[:n_genes]
    (value,), (h,) = ranking(X, genes[None])
    expected = oracles.fitness(X, genes, h)
    assert value == pytest.approx(expected, rel=1e-5)
    assert gakde.fitness(X, genes, h) == pytest.approx(expected, rel=1e-10)


def test_chromosomes_and_bandwidths_broadcast(rng):
    X, chromosomes = rng.normal(size=(30, 2)), rng.integers(30, size=(3, 5))
    expected = np.array([[oracles.fitness(X, c, h) for h in (0.5, 2)] for c in chromosomes])
    assert isinstance(gakde.fitness(X, chromosomes[0], 0.5), float)
    np.testing.assert_allclose(gakde.fitness(X, chromosomes, 0.5), expected[:, 0], rtol=1e-10)
    np.testing.assert_allclose(gakde.fitness(X, chromosomes[1], [0.5, 2]), expected[1], rtol=1e-10)
    assert gakde.fitness(X, chromosomes[:0], 1).shape == (0,)


def test_an_integer_weight_equals_repeating_the_row(rng):
    X, counts = rng.normal(size=(50, 3)), rng.integers(4, size=50)
    chromosomes = rng.choice(np.flatnonzero(counts), (5, 8))
    repeated, firsts = X.repeat(counts, axis=0), np.cumsum(counts) - counts
    np.testing.assert_allclose(
        gakde.fitness(X, chromosomes, 0.7, sample_weight=counts),
        gakde.fitness(repeated, firsts[chromosomes], 0.7),
        rtol=1e-12,
    )
    weighted, plain = quick(8).fit(X, sample_weight=counts), quick(8).fit(repeated)
    np.testing.assert_array_equal(weighted.mixture_.centers, plain.mixture_.centers)
    assert weighted.fitness_ == pytest.approx(plain.fitness_, rel=1e-10)


def test_a_gene_of_zero_weight_is_still_a_kernel(rng):
    X, weights = rng.normal(size=(20, 2)), np.arange(20.0)
    actual = gakde.fitness(X, [0, 0, 5], 0.8, sample_weight=weights)
    assert actual == pytest.approx(oracles.fitness(X, [0, 0, 5], 0.8, weights), rel=1e-10)


def test_negative_zero_is_a_repeat_of_zero():
    X = np.array([[0.0], [-0.0], [1.0], [2.5]])
    assert gakde.fitness(X, [0, 1], 0.5) == pytest.approx(oracles.fitness(X, [0, 1], 0.5), 1e-10)


@pytest.mark.parametrize("n_rows", SIZES)
@pytest.mark.parametrize("n_features", FEATURES)
def test_the_ranking_fitness_matches_numpy(instruction_set, rng, n_rows, n_features):
    X, weights = table(rng, n_rows, n_features)
    chromosomes = rng.integers(len(X), size=(4, 11))
    chromosomes[1, 3:], chromosomes[2] = chromosomes[1, 0], chromosomes[2, 0]
    for v, betas in [(None, None), (weights, rng.dirichlet(np.ones(11)))]:
        values, widths = ranking(X, chromosomes, v, betas)
        pairs = zip(chromosomes, widths, strict=True)
        expected = [oracles.fitness(X, genes, h, v, betas) for genes, h in pairs]
        np.testing.assert_allclose(values, expected, rtol=1e-5)


@pytest.mark.parametrize("n_features", [1, 3, 12, 16, 17, 40])
def test_the_ranking_fitness_of_a_long_table_matches_numpy(instruction_set, rng, n_features):
    X, weights = table(rng, 5000, n_features)
    X[::50] *= 100
    chromosomes = rng.integers(len(X), size=(3, 8))
    values, widths = ranking(X, chromosomes, weights)
    pairs = zip(chromosomes, widths, strict=True)
    expected = [oracles.fitness(X, genes, h, weights) for genes, h in pairs]
    np.testing.assert_allclose(values, expected, rtol=1e-5)


@pytest.mark.parametrize("n_features", FEATURES)
def test_a_fit_reports_the_true_fitness(instruction_set, rng, n_features):
    X, weights = table(rng, TILE + 1, n_features)
    for source, v, betas in [("best", None, None), ("sample", weights, rng.dirichlet(np.ones(10)))]:
        kde = quick(10, gene_weights=betas, mutation_source=source, mutation_rate=0.3)
        kde.fit(X, sample_weight=v)
        exact = oracles.fitness(X, kde.chromosome_, kde.bandwidth_, v, betas)
        assert kde.fitness_ == pytest.approx(exact, rel=1e-10, abs=0)
        expected = [
            oracles.fitness(X, record["chromosome"], record["bandwidth"], v, betas)
            for record in kde.history_
        ]
        np.testing.assert_allclose(kde.history_["fitness"], expected, rtol=1e-5)


@pytest.mark.parametrize("kind", ["diag", "full"])
@pytest.mark.parametrize("n_features", FEATURES)
def test_a_shaped_fit_reports_the_fitness_of_its_matrix(rng, kind, n_features):
    X, weights = table(rng, 150, n_features)
    X = X @ rng.normal(size=(n_features, n_features)) * 10.0 ** rng.integers(-2, 3, n_features)
    kde = quick(10, kind).fit(X, sample_weight=weights)
    factor = np.linalg.cholesky(kde.mixture_.covariances[0])
    whitened, volume = np.linalg.solve(factor, X.T).T, np.diag(factor).prod()
    expected = oracles.fitness(whitened, kde.chromosome_, 1, weights) / volume
    assert kde.fitness_ == pytest.approx(expected, rel=1e-8, abs=0)
    assert kde.bandwidth_**n_features == pytest.approx(volume, rel=1e-8, abs=0)


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(lambda rng: rng.normal(size=(100, 1)), id="normal"),
        pytest.param(lambda rng: rng.normal(size=(100, 12)), id="twelve features"),
        pytest.param(lambda rng: rng.standard_cauchy((100, 2)), id="cauchy"),
        pytest.param(lambda rng: rng.normal(size=(100, 2)).round(), id="rounded"),
        pytest.param(lambda rng: rng.lognormal(0, 4, (100, 1)), id="many scales"),
        pytest.param(
            lambda rng: rng.normal(size=(100, 2)) + 1e4 * (rng.random((100, 1)) < 0.5),
            id="two clusters",
        ),
    ],
)
def test_each_bandwidth_is_the_best_on_a_dense_grid(rng, make):
    X, chromosomes = make(rng), rng.integers(100, size=(6, 5))
    grid = np.geomspace(1e-5, 1e6, 1000)
    for genes, h in zip(chromosomes, ranking(X, chromosomes)[1], strict=True):
        rivals = oracles.fitness_curve(X, genes, np.append(grid, h * np.array([0.997, 1.003])))
        assert oracles.fitness(X, genes, h) >= rivals.max() * (1 - 1e-7)


def test_the_higher_of_two_peaks_is_found(rng):
    grid, winners = np.geomspace(1e-3, 10, 200), []
    for n_tight, width in [(15, 0.02), (20, 0.01), (25, 0.03), (30, 0.01)]:
        X, chromosomes = two_scales(rng, n_tight, width), rng.integers(100, size=(20, 12))
        for genes, value in zip(chromosomes, ranking(X, chromosomes)[0], strict=True):
            curve = oracles.fitness_curve(X, genes, grid)
            assert curve.max() * (1 - 1e-5) <= value <= curve.max() * (1 + 1e-2)
            rising = np.diff(curve) > 0
            peaks = 1 + np.flatnonzero(rising[:-1] & ~rising[1:] & (curve[1:-1] > 0))
            if len(peaks) == 2:
                winners.append(curve[peaks].argmax())
    assert min(winners.count(0), winners.count(1)) >= 2


def test_a_bandwidth_does_not_depend_on_earlier_generations(rng):
    X, betas = two_scales(rng, 30, 1e-3), np.full(6, 1 / 6)
    rows, indices = distinct_rows(X, None)
    ladder, grid = Ladder(rows, 1), np.geomspace(1e-5, 30, 600)
    for low, high in [(30, 100), (0, 30), (0, 100), (30, 100), (0, 30)]:
        chromosomes = rng.integers(low, high, (4, 6))
        best = [oracles.fitness_curve(X, genes, grid).max() for genes in chromosomes]
        log_fitness, _ = ladder.evaluate(indices[chromosomes], betas)
        np.testing.assert_allclose(np.exp(log_fitness), best, rtol=1e-3)


def test_a_search_that_ends_on_its_bound_warns(rng):
    X = rng.normal(size=(2000, 2)).round().clip(-1, 1) + 1e-30 * rng.normal(size=(2000, 2))
    with pytest.warns(BandwidthBoundWarning, match="bound") as caught:
        kde = quick(10).fit(X)
    assert [warning.filename for warning in caught] == [__file__]
    assert oracles.fitness(X, kde.chromosome_, kde.bandwidth_ / 2) > kde.fitness_ > 0


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("X", X) for X in ([0, 1, 2], [[0], [np.nan], [1]], [[1], [1], [1]], [["a"]] * 3)],
        *[
            ("chromosomes", genes)
            for genes in (0, [], [[[0]]], [3], [-1], [0.5], [np.nan], [True, False], ["0"], None)
        ],
        ("chromosomes", [[0, 1], [2]]),
        *[("bandwidths", h) for h in (0, -1, np.nan, np.inf, 1e-200, [1, 1, 1], [[1]], "1", None)],
        *[("sample_weight", v) for v in ([1, 1], [1, -1, 1], [0, 0, 0], [0, 1, 0], 1)],
        *[("gene_weights", betas) for betas in ([1], [1, -1], [0, 0], [1, np.inf])],
        *[("n_threads", n) for n in (0, -1, 1.5)],
    ],
)
def test_a_bad_argument_is_named(name, value):
    arguments = {"X": [[0], [1], [3]], "chromosomes": [[0, 1], [1, 2]], "bandwidths": 1}
    with pytest.raises(ValueError, match=name):
        gakde.fitness(**arguments | {name: value})
