"""Curves that end at a bound, beside getdist's when that is told the range; and false edges."""

import logging
import warnings

import getdist
import numpy as np
from scipy import stats

import gakde
from bench.common import heading, table
from bench.curves import DENSITIES, SMALL_SAMPLES, small_sample
from gakde._rows.observations import observe
from gakde._rows.reading import read_numbers
from gakde._search.edges import infer_edges

N_SAMPLES, SIZES, N_POINTS = 8, (300, 2000, 20_000), 4000
# Each density is a list of equally likely parts. The last three are no simple curves.
TRUTHS = {
    "Uniform": [stats.uniform()],
    "Exponential": [stats.expon()],
    "Half-normal": [stats.halfnorm()],
    "Beta(1, 3)": [stats.beta(1, 3)],
    "Beta(5, 1)": [stats.beta(5, 1)],
    "Beta(2, 2)": [stats.beta(2, 2)],
    "Beta(2, 5)": [stats.beta(2, 5)],
    "Two exponentials": [stats.expon(), stats.expon(scale=0.2)],
    "Exponential and a peak": [stats.expon(), stats.gamma(100, scale=0.02)],
    "Uniform and a peak": [stats.uniform(), stats.beta(60, 30)],
}


def default_fit(x, bounds, seed):
    kde = gakde.GAKDE(bounds=bounds, random_state=seed, n_threads=1)
    return kde.fit(x[:, None]).mixture_


def getdist_curve(x, bounds, grid):
    samples = getdist.MCSamples(samples=x[:, None], names=["x"], ranges={"x": bounds})
    density = samples.get1DDensity("x").normalize("integral")
    return np.where((density.x[0] <= grid) & (grid <= density.x[-1]), density.Prob(grid), 0)


def curves(name, n_rows, seed):
    """Return a grid, and on it the truth, gakde's default, gakde told the range, and getdist."""
    parts, rng = TRUTHS[name], np.random.default_rng([n_rows, seed])
    x = np.choose(rng.integers(len(parts), size=n_rows), [p.rvs(n_rows, rng) for p in parts])
    end = min(parts[0].support()[1], 10)
    bounds, grid = (0, None if end == 10 else end), (np.arange(N_POINTS * 1.2) + 0.5) / N_POINTS
    grid = (grid - 0.1) * end
    fits = [default_fit(x, given, seed).pdf(grid) for given in ("auto", {0: bounds})]
    truth = np.mean([part.pdf(grid) for part in parts], axis=0)
    return grid, truth, [*fits, getdist_curve(x, bounds, grid)]


def compare(name, n_rows):
    errors, peaks = [], []
    for seed in range(N_SAMPLES):
        grid, truth, fits = curves(name, n_rows, seed)
        errors.append(((fits - truth) ** 2).sum(axis=1) * (grid[1] - grid[0]))
        peaks.append(np.max(fits, axis=1) / truth.max())
    errors = np.mean(errors, axis=0)
    return [f"{figure:.2f}" for figure in (*errors[:2] / errors[2], *np.max(peaks, axis=0))]


def has_edge(X):
    return infer_edges(observe(read_numbers(X, None, None, None))) is not None


def false_edges(n_rows, n_samples=20):
    count = 0
    for weights, means, deviations in map(np.transpose, DENSITIES.values()):
        truth = gakde.KernelMixture(means[:, None], weights, deviations[:, None, None] ** 2)
        count += sum(has_edge(truth.sample(n_rows, seed)) for seed in range(n_samples))
    return f"{count} of {n_samples * len(DENSITIES)}"


def main():
    warnings.simplefilter("ignore", gakde.exceptions.GakdeWarning)
    logging.disable(logging.WARNING)
    getdist.chains.print_load_details = False
    heading(f"Mean squared error over getdist's, and the highest of {N_SAMPLES} peaks")
    errors, peaks = ["Error, inferred", "Error, declared"], ["inferred", "declared", "getdist"]
    rows = ((name, n, *compare(name, n)) for name in TRUTHS for n in SIZES)
    table(["Density", "Rows", *errors, *(f"Peak, {who}" for who in peaks)], rows)

    heading("False edges")
    rows = [(f"Marron and Wand's, {n:,} rows", false_edges(n)) for n in (200, 300, 500, 1000, 5000)]
    count = sum(has_edge(small_sample(name)) for name in SMALL_SAMPLES)
    table(["Samples", "With an edge"], [*rows, ("Small real", f"{count} of {len(SMALL_SAMPLES)}")])


if __name__ == "__main__":
    main()
