"""The paper's steps, its variants, the choice of size, and the parameters' limits."""

import numpy as np
import oracles
import pytest

from gakde import GAKDE, KernelMixture, datasets
from gakde._genetic import operators
from gakde._genetic.bandwidth_ladder import Ladder
from gakde._genetic.settings import AUTO_CEILING

SHARED = ["scalar", "diag", "full"]
KINDS = [*SHARED, "adaptive"]


def quick(n_genes=10, kind="scalar", **options):
    options = {"population_size": 10, "n_generations": 8, "random_state": 0} | options
    return GAKDE(n_genes, bandwidth_type=kind, **options)


@pytest.fixture
def X(rng):
    return datasets.skewed().sample(200, rng)


@pytest.fixture
def broods(monkeypatch):
    """Record each generation's new chromosomes, as row numbers, and their V, best first."""
    records, evaluate = [], Ladder.evaluate

    def spy(self, chromosomes, betas):
        log_fitness, bandwidths = evaluate(self, chromosomes, betas)
        order = np.argsort(-log_fitness, kind="stable")
        records.append((self.rows.numbers[chromosomes[order]], np.exp(log_fitness[order])))
        return log_fitness, bandwidths

    monkeypatch.setattr(Ladder, "evaluate", spy)
    return records


def breed(rng, mutation_rate, crossover_rate, n_cuts=None, shape=(400, 100)):
    """Breed parents whose genes all differ. A mutant gene is negative."""
    parents = np.arange(shape[0] * shape[1]).reshape(shape)

    def draw_genes(size):
        return -1 - np.arange(size[0] * size[1]).reshape(size)

    given = parents.copy()
    children = operators.breed(given, draw_genes, mutation_rate, crossover_rate, n_cuts, rng)
    np.testing.assert_array_equal(given, parents)
    partners = parents[np.arange(shape[0]) ^ 1]
    return children, (children < 0, children == partners, children == parents)


def assert_frequencies(counts, probabilities, n_trials):
    probabilities = np.asarray(probabilities)
    spread = np.sqrt(n_trials * probabilities * (1 - probabilities))
    assert (np.abs(counts - n_trials * probabilities) <= 4.5 * spread).all()


@pytest.mark.parametrize("rates", [(0.05, 0.475), (0.3, 0.7), (0, 0), (1, 0), (0, 1)])
def test_each_locus_of_a_pair_gets_one_operator_at_its_rate(rng, rates):
    children, outcomes = breed(rng, *rates)
    assert (sum(outcomes) == 1).all()
    for outcome, probability in zip(outcomes, [*rates, max(0, 1 - sum(rates))], strict=True):
        np.testing.assert_array_equal(outcome[::2], outcome[1::2])
        assert_frequencies(outcome[::2].sum(), probability, outcome[::2].size)
        assert_frequencies(outcome[::2].sum(axis=0), probability, len(outcome) // 2)
    # The two mutants of a locus are drawn separately.
    assert len(np.unique(children)) == children.size


@pytest.mark.parametrize("k", [1, 2, 5, 11])
def test_k_point_crossover_cuts_at_k_points_drawn_evenly(rng, k):
    _, (_, swapped, kept) = breed(rng, 0, 0.6, k, shape=(4000, 12))
    assert (swapped ^ kept).all()
    np.testing.assert_array_equal(swapped[::2], swapped[1::2])
    cuts = np.diff(swapped[::2], axis=1)
    assert set(cuts.sum(axis=1)) == {0, k}
    assert_frequencies(cuts.any(axis=1).sum(), 0.6, 2000)
    assert_frequencies(cuts.sum(axis=0), 0.6 * k / 11, 2000)


def test_k_point_crossover_leaves_the_rate_of_mutation_alone(rng):
    _, (mutated, _, _) = breed(rng, 0.2, 0.8, 3)
    assert_frequencies(mutated[::2].sum(), 0.2, mutated[::2].size)


@pytest.mark.parametrize("offset", [0, -5000, 5000])
@pytest.mark.parametrize(
    ("name", "odds"),
    [("roulette", [20, 3, 2, 1]), ("tournament", [7, 5, 3, 1]), ("rank", [4, 3, 2, 1])],
)
def test_a_selection_has_its_defining_odds(rng, name, odds, offset):
    log_fitness = np.log([20, 3, 2, 1]) + offset
    chosen = np.array([operators.SELECTIONS[name](log_fitness, rng) for _ in range(1000)])
    probabilities = np.divide(odds, sum(odds))
    assert_frequencies(np.bincount(chosen.ravel()), probabilities, 4000)
    assert_frequencies((chosen[:, 0] == chosen[:, 1]).sum(), probabilities @ probabilities, 1000)


@pytest.mark.parametrize(
    "variant",
    [{"crossover": 2}, *({"selection": name} for name in ("roulette", "tournament", "rank"))],
)
def test_a_variant_takes_another_path_and_still_climbs(X, variant):
    history, plain = quick(**variant).fit(X).history_, quick().fit(X).history_
    assert history[0] == plain[0]
    assert history["mean_fitness"][1] != plain["mean_fitness"][1]
    assert history["fitness"][-1] > history["fitness"][0]


def test_the_first_generation_is_drawn_with_replacement_by_weight(broods):
    X, weights = np.array([[3.0], [1], [4], [0], [2]]), np.array([1, 0, 5, 2, 2])
    quick(100, population_size=50, n_generations=1).fit(X, sample_weight=weights)
    ((genes, _),) = broods
    assert genes.shape == (50, 100)
    assert_frequencies(np.bincount(genes.ravel()), weights / 10, 5000)


def test_neighbours_in_rank_breed(X, broods):
    quick(20, mutation_rate=0, n_generations=2).fit(X)
    (parents, _), (children, _) = broods
    pairs = parents.reshape(5, 2, 20)
    descends = (children[:, None, None] == pairs).any(axis=2).all(axis=2)
    assert descends.sum(axis=0).tolist() == [2] * 5
    for pair, own in zip(pairs, descends.T, strict=True):
        np.testing.assert_array_equal(np.sort(children[own], axis=0), np.sort(pair, axis=0))
    assert not (children[:, None] == parents).all(axis=2).any()


@pytest.mark.parametrize(("fraction", "n_elite"), [(0, 0), (0.01, 1), (0.1, 1), (0.3, 3), (1, 10)])
def test_a_generation_is_the_elite_and_the_best_children(X, broods, fraction, n_elite):
    kde = quick(elite_fraction=fraction, mutation_source="sample", mutation_rate=0.5).fit(X)
    assert kde.history_["generation"].tolist() == list(range(1, 9))
    population = broods[0][1]
    for record, (_, children) in zip(kde.history_, broods, strict=True):
        if record["generation"] > 1:
            population = np.sort([*population[:n_elite], *children[: 10 - n_elite]])[::-1]
        assert record["fitness"] == pytest.approx(population[0], rel=1e-12)
        assert record["mean_fitness"] == pytest.approx(population.mean(), rel=1e-12)


def test_without_an_elite_the_best_of_any_generation_still_wins(X):
    kde = quick(elite_fraction=0, mutation_source="sample", mutation_rate=1, crossover_rate=0)
    best = kde.fit(X).history_[kde.history_["fitness"].argmax()]
    assert best["generation"] < 8
    np.testing.assert_array_equal(kde.chromosome_, best["chromosome"])


@pytest.mark.parametrize("kind", SHARED)
def test_with_an_elite_the_best_never_worsens(X, kind):
    kde = quick(kind=kind, n_generations=35).fit(X)
    fitness, last = kde.history_["fitness"], kde.history_[-1]
    assert (np.diff(fitness) >= -1e-5 * fitness[1:]).all()
    assert fitness[-1] > fitness[0]
    np.testing.assert_array_equal(kde.chromosome_, last["chromosome"])
    assert kde.bandwidth_ == last["bandwidth"]
    assert kde.fitness_ == pytest.approx(last["fitness"], rel=1e-5)


def test_mutants_come_evenly_from_the_best_chromosome(X, broods):
    quick(mutation_rate=1, crossover_rate=0, population_size=200, n_generations=2).fit(X)
    (parents, _), (children, _) = broods
    genes, multiplicities = np.unique(parents[0], return_counts=True)
    found, counts = np.unique(children, return_counts=True)
    np.testing.assert_array_equal(found, genes)
    assert_frequencies(counts, multiplicities / 10, children.size)


def test_mutants_come_by_weight_from_the_whole_sample(X, broods):
    weights = np.repeat([0, 1, 2, 5], 50)
    options = {"mutation_rate": 1, "crossover_rate": 0, "population_size": 200}
    quick(mutation_source="sample", n_generations=2, **options).fit(X, sample_weight=weights)
    children = broods[1][0]
    assert_frequencies(np.bincount(children.ravel() // 50), np.array([0, 1, 2, 5]) / 8, 2000)


@pytest.mark.parametrize("kind", SHARED)
@pytest.mark.parametrize("betas", [None, np.arange(30.0), 1e-300 * np.arange(30, 0, -1)])
def test_a_row_weighs_as_much_as_its_genes(X, kind, betas):
    X = np.vstack([X[:15], X[:15]])
    kde = quick(30, kind, gene_weights=betas).fit(X)
    betas = np.full(30, 1 / 30) if betas is None else betas / betas.sum()
    holds = (kde.mixture_.centers[:, None] == X[kde.chromosome_]).all(axis=2)
    np.testing.assert_allclose(kde.mixture_.weights, holds @ betas, rtol=1e-12)
    assert kde.mixture_.weights.min() > 0
    assert (holds.sum(axis=0)[betas > 0] == 1).all()
    assert (kde.mixture_.covariances == kde.mixture_.covariances[0]).all()


def test_gene_weights_set_the_size_when_it_is_automatic(X):
    kde = quick("auto", gene_weights=[3, 2, 1]).fit(X)
    assert kde.n_genes_ == len(kde.chromosome_) == 3


def test_the_scalar_model_is_the_papers_density(X):
    kde = quick(25).fit(X)
    covariance = kde.bandwidth_**2 * np.eye(2)
    paper = KernelMixture(X[kde.chromosome_], np.ones(25), covariance)
    np.testing.assert_allclose(kde.score_samples(X), oracles.logpdf(paper, X), rtol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n_genes", [1, 4, 5, 17, 130])
@pytest.mark.filterwarnings("ignore::gakde.exceptions.RowCentersWarning")
def test_an_integer_is_a_hard_budget_of_real_rows(rng, kind, n_genes):
    X = rng.normal(size=(100, 3)) + 20 * rng.integers(3, size=(100, 3))
    kde = quick(n_genes, kind, n_generations=3, centers="rows").fit(X)
    assert 1 <= len(kde.support_) == len(set(kde.support_)) <= kde.n_genes_ == n_genes
    assert len(kde.chromosome_) == (len(kde.support_) if kind == "adaptive" else n_genes)
    assert kde.condensation_ratio_ == len(kde.support_) / 100
    np.testing.assert_array_equal(X[kde.support_], kde.mixture_.centers)


@pytest.mark.parametrize("kind", SHARED)
def test_the_automatic_size_is_the_best_that_was_tried(X, kind):
    kde = quick("auto", kind).fit(X)
    scores = kde.size_scores_
    assert list(scores) == sorted(scores)
    assert kde.n_genes_ == len(kde.chromosome_) == max(scores, key=scores.get) < max(scores)
    assert 0.8 * kde.fitness_ < scores[kde.n_genes_] < kde.fitness_


@pytest.mark.parametrize("kind", KINDS)
def test_the_automatic_size_grows_with_the_structure(rng, kind):
    plain = rng.normal(size=(500, 2))
    clustered = plain + 15 * rng.integers(4, size=(500, 2))
    few, many = (quick("auto", kind, centers="rows").fit(X) for X in (plain, clustered))
    sizes = [max(kde.size_scores_, key=kde.size_scores_.get) for kde in (few, many)]
    assert sizes[0] < 16 <= sizes[1]
    assert np.isfinite([*few.size_scores_.values(), *many.size_scores_.values()]).all()
    np.testing.assert_array_equal(clustered[many.support_], many.mixture_.centers)


@pytest.mark.parametrize("kind", ["scalar", "adaptive"])
def test_many_clusters_take_the_automatic_size_to_its_ceiling(rng, kind):
    X = rng.normal(size=(2000, 2)) + 30 * rng.integers(12, size=(2000, 2))
    kde = quick("auto", kind, n_generations=2).fit(X)
    assert len(kde.support_) <= kde.n_genes_ <= AUTO_CEILING == 256
    assert AUTO_CEILING / 2 < max(kde.size_scores_) <= AUTO_CEILING


@pytest.mark.parametrize(
    ("shape", "levels", "n_generations"), [((600, 1), 100, 8), ((1000, 2), 10, 3)]
)
def test_the_automatic_size_looks_past_a_plateau(rng, shape, levels, n_generations):
    # A few kernels can only cover the clusters as one blob, and more do no better at first.
    X = rng.normal(size=shape) + 100 * rng.integers(levels, size=shape)
    assert quick("auto", n_generations=n_generations).fit(X).bandwidth_ < 3


def mise(truth, kind, n_genes, n_tables, **options):
    """Return the MISE times 1e5 on tables of 1,000 rows, and the mean number of kernels."""
    results = []
    for seed in range(n_tables):
        kde = GAKDE(n_genes, bandwidth_type=kind, random_state=seed, **options)
        kde.fit(truth.sample(1000, 100 + seed))
        results.append((1e5 * kde.mixture_.ise(truth), len(kde.support_)))
    return np.mean(results, axis=0)


@pytest.mark.parametrize(
    ("truth", "n_genes", "n_tables", "error", "n_centers"),
    [
        pytest.param(datasets.skewed(), 25, 6, 120, 15.4, id="Type C"),
        pytest.param(datasets.quadrimodal(), 150, 2, 221, 81.9, id="Type L"),
        pytest.param(datasets.skewed(3), 25, 6, 162, 15.7, id="trivariate"),
    ],
)
def test_the_error_and_the_condensation_are_the_papers(truth, n_genes, n_tables, error, n_centers):
    found_error, found_centers = mise(truth, "scalar", n_genes, n_tables)
    # The paper's errors scatter by a third from one table to the next.
    assert found_error < 1.5 * error
    assert found_centers == pytest.approx(n_centers, rel=0.3)


def test_a_shaped_kernel_beats_a_round_one_on_type_f():
    # The table is wide where its clusters are narrow, so its own covariance is the wrong shape.
    truth = KernelMixture([[-1.5, 0], [1.5, 0]], [1, 1], np.diag([0.25**2, 1]))
    scalar, diag, full = (mise(truth, kind, 25, 2, n_generations=60)[0] for kind in SHARED)
    assert max(diag, full) < 400 < scalar / 2


def test_only_a_full_matrix_follows_tilted_clusters():
    truth = KernelMixture([[-2, 2], [2, -2]], [1, 1], [[1, 0.9], [0.9, 1]])
    X = truth.sample(1000, 0)
    diag, full = (quick(25, kind, n_generations=30).fit(X).mixture_ for kind in ("diag", "full"))
    assert diag.covariances[0, 0, 1] == 0
    (a, b), (_, c) = full.covariances[0]
    assert b / np.sqrt(a * c) > 0.7
    assert full.ise(truth) < diag.ise(truth) / 2


@pytest.mark.parametrize("kind", ["diag", "full"])
@pytest.mark.parametrize(("n_rows", "n_features"), [(100, 3), (200, 12), (200, 50)])
def test_a_shape_is_not_flattened_onto_a_few_rows(rng, kind, n_rows, n_features):
    X, fresh = rng.normal(size=(2, n_rows, n_features))
    round_score = quick(25).fit(X).score_samples(fresh).mean()
    score = quick(25, kind, n_generations=6).fit(X).score_samples(fresh).mean()
    assert score > round_score - 0.15 * n_features


BAD_PARAMETERS = {
    "n_genes": [0, -1, 2.5, 3.0, True, None, "Auto", [5], 5001, 10**30],
    "bandwidth_type": ["Scalar", "diagonal", None, 1, ["full"]],
    "population_size": [0, 1, 7, -2, 10.0, True, "10", 10_002],
    "n_generations": [0, -1, 1.5, np.inf, True],
    "crossover_rate": [-0.1, 1.1, 0.96, np.nan, "0.4", None, True],
    "mutation_rate": [-0.1, 1.1, 0.53, np.nan, [0.1], 1j],
    "elite_fraction": [-0.1, 1.1, np.nan, np.inf, None, 10**400],
    "mutation_source": ["Best", "data", None, 0],
    "selection": ["ranking", "", None, len],
    "crossover": ["Uniform", "2", 0, -1, 10, 1.5, True, None],
    "gene_weights": [[], [1] * 9, [[1] * 10], [0] * 10, [-1] + [1] * 9, [np.nan] * 10, "equal", 1],
    "n_threads": [0, -1, 1.0, "2", True],
    "random_state": [-1, 0.5, "seed", True],
}


@pytest.mark.parametrize(
    ("name", "value"),
    [
        pytest.param(name, value, id=f"{name}={value!r:.20}")
        for name, values in BAD_PARAMETERS.items()
        for value in values
    ],
)
def test_a_bad_parameter_is_named_by_fit(X, name, value):
    for kind in KINDS:
        kde = quick(kind=kind).set_params(**{name: value})
        with pytest.raises(ValueError, match=name):
            kde.fit(X)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_genes": 5001}, "'auto' or an integer from 1 to 5,000, not 5001"),
        ({"population_size": 7}, "even"),
        ({"population_size": 10_002}, "from 2 to 10,000"),
        ({"n_genes": 5000, "population_size": 1002}, "population_size times n_genes.*5,000,000"),
        ({"crossover_rate": 0.6, "mutation_rate": 0.5}, r"at most 1, not 0.6 \+ 0.5"),
        ({"selection": "ranking"}, "'adjacent', 'roulette', 'tournament', 'rank'"),
        ({"mutation_source": "all"}, "'best', 'sample'"),
        ({"bandwidth_type": "spherical"}, "'adaptive', 'scalar', 'diag', 'full'"),
        ({"crossover": 10}, "'uniform' or an integer from 1 to 9"),
        ({"crossover": 1, "n_genes": 1}, "crossover must be 'uniform' when there is one gene"),
        ({"n_genes": "auto", "gene_weights": np.ones(5001)}, "gene_weights.*5,000"),
        ({"n_genes": "auto", "gene_weights": []}, "gene_weights"),
    ],
)
def test_an_error_says_what_is_allowed(X, options, message):
    with pytest.raises(ValueError, match=message):
        quick().set_params(**options).fit(X)


@pytest.mark.parametrize(
    "options",
    [
        {"n_genes": np.int8(100), "population_size": np.uint8(100)},
        {"population_size": 10_000},
        {"crossover": 9},
        {"crossover": 9, "n_genes": "auto"},
        {"crossover_rate": 0.9, "mutation_rate": 0.1},
        {"crossover_rate": np.float32(0.6), "mutation_rate": np.float32(0.4)},
    ],
)
def test_a_parameter_on_its_limit_is_allowed(X, options):
    kde = quick(n_generations=2).set_params(**options).fit(X)
    assert kde.fitness_ == pytest.approx(oracles.fitness(X, kde.chromosome_, kde.bandwidth_), 1e-10)


def test_the_longest_chromosome_is_allowed(X):
    assert len(quick(5000, population_size=2, n_generations=1).fit(X).chromosome_) == 5000
