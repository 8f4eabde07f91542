"""Free and real centres, and how small the model is."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import random_mixture

from gakde import GAKDE, KernelMixture, datasets
from gakde.exceptions import RowCentersWarning


def fit(X, n_genes="auto", **settings):
    return GAKDE(n_genes, n_generations=5, random_state=0, **settings).fit(X)


@pytest.mark.parametrize(
    ("n_rows", "d"), [(300, 1), (5000, 1), (300, 3), (5000, 8), (300, 20), (3000, 30), (1000, 36)]
)
def test_normal_data_get_a_few_free_kernels_with_their_variance(rng, n_rows, d):
    X = rng.normal(size=(n_rows, d)) * rng.lognormal(size=d)
    mixture = fit(X, centers="free").mixture_
    assert mixture.n_kernels <= 3
    ratios = mixture.sample(50_000, 0).var(axis=0) / X.var(axis=0)
    assert ratios.mean() == pytest.approx(1, abs=0.05)


def test_free_centres_find_clusters_in_many_columns(rng):
    shapes = random_mixture(rng, 6, 16)
    truth = KernelMixture(2 * shapes.centers, np.ones(6), shapes.covariances)
    mixture = fit(truth.sample(8000, 0), centers="free").mixture_
    assert mixture.n_kernels <= 8
    assert truth.kl(mixture) < 0.09  # sampling noise alone costs 0.06


def test_a_free_kernels_support_is_its_most_typical_row(rng):
    X = rng.normal(size=(300, 2)) + 5 * rng.integers(2, size=(300, 2))
    kde = fit(X, bounds=None)
    offsets = X[:, None] - kde.mixture_.centers
    squares = np.einsum(
        "nki,kij,nkj->nk", offsets, np.linalg.inv(kde.mixture_.covariances), offsets
    )
    assert_array_equal(kde.support_, squares.argmin(axis=0))
    assert not np.isin(kde.mixture_.centers, X).any()
    assert_array_equal(X[kde.set_params(centers="rows").fit(X).support_], kde.mixture_.centers)


def test_real_rows_cost_little_and_stay_few_on_abalone():
    X = np.random.default_rng(0).permutation(datasets.load_abalone())
    on_rows, free = (fit(X[:1146], centers=kind).mixture_ for kind in ("rows", "free"))
    assert on_rows.n_kernels <= 45
    assert on_rows.logpdf(X[1146:]).mean() > free.logpdf(X[1146:]).mean() - 0.04


def test_where_real_rows_cost_much_a_warning_says_how_much_and_names_the_cure(rng):
    X, fresh = rng.normal(size=(2, 2000, 20))
    with pytest.warns(RowCentersWarning, match='centers="free"') as caught:
        on_rows = fit(X, centers="rows")
    assert caught[0].filename == __file__
    cost = (fit(X, centers="free").score(fresh) - on_rows.score(fresh)) / len(fresh)
    stated = float(str(caught[0].message).split("about ")[1].split()[0])
    assert_allclose(stated, cost, rtol=0.4)


@pytest.mark.parametrize("budget", [1, 2, 5, 12])
def test_an_integer_is_a_hard_budget_of_free_kernels(budget):
    assert fit(datasets.load_abalone(), budget, centers="free").mixture_.n_kernels <= budget


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"centers": "means"}, "centers must be"),
        ({"centers": "free", "bandwidth_type": "full"}, "needs bandwidth_type='adaptive'"),
    ],
)
def test_centres_that_cannot_be_had_are_refused(rng, settings, message):
    with pytest.raises(ValueError, match=message):
        fit(rng.normal(size=(50, 2)), **settings)
