"""What each stage of the default fit earns on the main tables, all with the same budget."""

import time

import numpy as np
from gakde._fit.adaptive.components import Components

import gakde
from bench.common import heading, table
from bench.tables import MAIN_TABLES, main_table
from gakde._data.observations import observe
from gakde._data.table import check_table
from gakde._fit.adaptive.averaging import refit_on_rows
from gakde._fit.adaptive.standardized import StandardTable

BUDGET, SEEDS, EM_STEPS = 64, range(3), 60


def papers_stage(train, seed):
    """Run the paper's algorithm on standardised columns."""
    scale = train.std(axis=0)
    kde = gakde.GAKDE(BUDGET, bandwidth_type="scalar", random_state=seed).fit(train / scale)
    covariance = np.diag((kde.bandwidth_ * scale) ** 2)
    return gakde.KernelMixture(train[kde.support_], kde.mixture_.weights, covariance)


def random_rows(train, seed):
    rows = np.random.default_rng(seed).choice(len(train), BUDGET, replace=False)
    variances = train.var(axis=0) * BUDGET ** (-2 / (train.shape[1] + 4))
    return gakde.KernelMixture(train[rows], np.ones(BUDGET), np.diag(variances))


def with_em(start):
    """Follow a start with all the default's steps but its mutations."""

    def fit(train, seed):
        first, data = (
            start(train, seed),
            StandardTable(
                table := check_table(train), observe(table), gakde.build_info()["threads"]
            ),
        )
        centers, scale = data.columns.standardize(first.centers), data.columns.scale
        units, background = np.outer(scale, scale), data.background()
        kernels = Components.plain(first.weights, centers, first.covariances / units)
        for _ in range(EM_STEPS // 10):
            kernels = data.everything.improve(kernels, 10, retune=True, background=background)
        rng = np.random.default_rng(seed)
        kernels, places = refit_on_rows(kernels, data.everything, background, BUDGET, rng)
        rows = train[data.rows.numbers[places]]
        return gakde.KernelMixture(rows, kernels.weights, kernels.covariances * units)

    return fit


def default(**settings):
    return lambda train, seed: gakde.GAKDE(random_state=seed, **settings).fit(train).mixture_


STAGES = {
    "Paper's stage": papers_stage,
    "Random rows, EM": with_em(random_rows),
    "GA, EM": with_em(papers_stage),
    "Random rows, mutations": default(n_genes=BUDGET, population_size=2, n_generations=1),
    "GA, mutations": default(n_genes=BUDGET),
    "Default, no budget": default(),
}


def row(name):
    train, test = main_table(name)
    yield name
    for fit in STAGES.values():
        start = time.perf_counter()
        score = np.mean([fit(train, seed).logpdf(test).mean() for seed in SEEDS])
        yield f"{score:.3f} ({(time.perf_counter() - start) / len(SEEDS):.2f})"


def main():
    heading(f"Held-out mean log-density (seconds) on {BUDGET} kernels, over {len(SEEDS)} seeds")
    table(["Table", *STAGES], map(row, MAIN_TABLES))


if __name__ == "__main__":
    main()
