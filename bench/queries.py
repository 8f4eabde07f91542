"""`conditional_mean` beside statsmodels' `KernelReg`, and the queries' memory and time."""

from functools import partial

import numpy as np

import gakde
from bench.common import best_time, heading, peak_megabytes, table

N_ROWS = 10_000
N_QUERIES = 2_000
NOISE = 0.3
# Near the best for this curve and noise, so that KernelReg's error is a fair one.
BANDWIDTH = 0.08
MILLION_ROWS = """
rng = np.random.default_rng(0)
covariances = rng.uniform(0.1, 0.5, (32, 1, 1)) * (np.eye(3) + 0.5)
mixture = gakde.KernelMixture(rng.normal(size=(32, 3)), np.ones(32), covariances)
x = rng.normal(size=(1_000_000, 3))
"""


def true_curve(x):
    return np.sin(2 * x) + x / 2


def regression():
    from statsmodels.nonparametric.kernel_regression import KernelReg

    rng = np.random.default_rng(0)
    x = rng.normal(size=N_ROWS)
    y = true_curve(x) + NOISE * rng.normal(size=N_ROWS)
    queries = np.linspace(-2, 2, N_QUERIES)
    mixture = gakde.GAKDE(random_state=0).fit(np.column_stack([x, y])).mixture_

    def measure(predict, repeats):
        results = []
        seconds = best_time(lambda: results.append(predict(queries)), repeats)
        return seconds, np.sqrt(np.mean((results[0] - true_curve(queries)) ** 2))

    ours, error = measure(lambda rows: mixture.conditional_mean(rows, 0)[:, 0], 20)
    yield f"gakde, {mixture.n_kernels} kernels", f"{1e3 * ours:.2f}", 1, f"{error:.4f}"
    for kind, name in [("ll", "local linear"), ("lc", "local constant")]:
        model = KernelReg(y, x, "c", reg_type=kind, bw=[BANDWIDTH])
        seconds, error = measure(lambda rows, model=model: model.fit(rows)[0], 1)
        yield (
            f"KernelReg, {name}",
            f"{1e3 * seconds:,.0f}",
            f"{seconds / ours:,.0f}",
            f"{error:.4f}",
        )


def memory():
    for call, n_outputs in [("conditional_mean(x[:, :2], [0, 1])", 1), ("grad_logpdf(x)", 3)]:
        peak = peak_megabytes(MILLION_ROWS, f"mixture.{call}")
        yield f"`{call}`", 8 * n_outputs, f"{peak - 8 * n_outputs:.1f}"


def other_queries():
    abalone = gakde.GAKDE(random_state=0).fit(gakde.datasets.load_abalone()).mixture_
    for n_features in (1, 2, 3):
        mixture = abalone.marginal(range(n_features))
        cdf = partial(mixture.cdf, mixture.sample(2_000, 0))
        calls = [cdf, partial(mixture.hdr_level, 0.95), mixture.modes]
        yield n_features, mixture.n_kernels, *(f"{1e3 * best_time(call, 2):.1f}" for call in calls)


def main():
    heading(f"Kernel regression on {N_ROWS:,} rows, at {N_QUERIES:,} points")
    table(["Method", "ms", "Times gakde's", "RMS error against the true curve"], regression())
    heading("Memory for a million rows of three features, on 32 kernels")
    table(["Query", "Output, MB", "Peak beyond it, MB"], memory())
    heading("Other queries on the abalone table, in ms")
    table(["Features", "Kernels", "`cdf`, 2,000 rows", "`hdr_level`", "`modes`"], other_queries())


if __name__ == "__main__":
    main()
