"""The experiments. Each study is a list of trials, and each trial returns one plain record."""

from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from bench.paper.condensers import CONDENSERS
from gakde import GAKDE, KernelMixture, baselines, datasets

DENSITIES = {
    "Type C": datasets.skewed(),
    "Type L": datasets.quadrimodal(),
    "Type C trivariate": datasets.skewed(3),
}
# The b for which the paper gives a MISE and draws its figures, all at N = 1000.
HEADLINE = {"Type C": 25, "Type L": 150, "Type C trivariate": 25}
GENERATIONS = (1, 25, 50, 75, 100)
ESTIMATORS = {
    "DPI": lambda X, seed: baselines.plugin_kde(X, n_threads=1),
    "RSDE": lambda X, seed: baselines.rsde(X, n_threads=1),
    "Stagewise": lambda X, seed: baselines.stagewise(X, random_state=seed, n_threads=1),
    "Default": lambda X, seed: GAKDE(random_state=seed, n_threads=1).fit(X).mixture_,
}
# One change at a time from the paper's settings, on these densities with these b.
SETTING_CASES = {"Type C": 25, "Type L": 50}
SETTING_GENERATIONS = (10, 25, 100)
SENSITIVITY = {
    "population_size": (4, 10, 20, 60, 100),
    "crossover_rate": (0.0, 0.1, 0.25, 0.9),
    "mutation_rate": (0.0, 0.01, 0.2, 0.5),
    "elite_fraction": (0.0, 0.02, 0.3, 0.5),
}
VARIANTS = {
    "crossover": (1, 2, 5),
    "selection": ("roulette", "tournament", "rank"),
    "mutation_source": ("sample",),
}


class Plan(NamedTuple):
    """How much to run."""

    samples: dict  # the number of samples for each N
    sizes: tuple  # b
    runs: int  # on one sample, for ISE*; and on abalone
    abalone_generations: int


FULL = Plan({200: 10, 400: 10, 1000: 20}, (2, 5, 25, 50, 100, 150), 10, 500)
QUICK = Plan({1000: 2}, (2, 25, 150), 2, 100)


def draw(density, n, sample):
    """Return a sample that every study shares, so that comparisons are paired."""
    rng = np.random.default_rng([list(DENSITIES).index(density), n, sample])
    return DENSITIES[density].sample(n, rng)


def evolve(X, b, seed, **settings):
    """Run the paper's algorithm."""
    return GAKDE(b, bandwidth_type="scalar", random_state=seed, n_threads=1, **settings).fit(X)


def scaled_ise(mixture, density):
    return 1e5 * mixture.ise(DENSITIES[density])


def ise_at(kde, X, density, generation):
    record = kde.history_[generation - 1]
    centers, counts = np.unique(record["chromosome"], return_counts=True)
    covariance = record["bandwidth"] ** 2 * np.eye(X.shape[1])
    return scaled_ise(KernelMixture(X[centers], counts, covariance), density)


def condensation(kde):
    multiplicity = np.bincount(kde.chromosome_).max()
    return {"kernels": kde.mixture_.n_kernels, "multiplicity": int(multiplicity)}


def ga_trial(density, n, b, sample, run):
    X = draw(density, n, sample)
    kde = evolve(X, b, 1000 * run + sample)
    is_drawn = (n, b, sample) == (1000, HEADLINE[density], 0)
    generations = range(1, 101) if is_drawn else GENERATIONS
    return condensation(kde) | {f"ise{g}": ise_at(kde, X, density, g) for g in generations}


def estimator_trial(estimator, density, n, sample):
    mixture = ESTIMATORS[estimator](draw(density, n, sample), sample)
    return {"ise": scaled_ise(mixture, density), "kernels": mixture.n_kernels}


def setting_trial(density, name, value, sample):
    X = draw(density, 1000, sample)
    kde = evolve(X, SETTING_CASES[density], sample, **({name: value} if name else {}))
    fitness = {f"fitness{g}": 1e5 * kde.history_["fitness"][g - 1] for g in SETTING_GENERATIONS}
    return fitness | {"ise": scaled_ise(kde.mixture_, density)}


def condenser_trial(condenser, density, sample):
    mixture = CONDENSERS[condenser](draw(density, 1024, sample), 32, sample)
    return {"ise": scaled_ise(mixture, density), "kernels": mixture.n_kernels}


def abalone_trial(estimator, generations, run):
    X = datasets.load_abalone()
    if estimator == "GA":
        kde = evolve(X, 100, run, n_generations=generations)
        changes = np.flatnonzero(np.diff(kde.history_["bandwidth"], prepend=0))
        return condensation(kde) | {"h": kde.bandwidth_, "settled": int(changes[-1]) + 1}
    mixture = baselines.rsde(X, n_threads=1)
    return {"kernels": mixture.n_kernels, "h": mixture.covariances[0, 0, 0] ** 0.5}


def ga_study(plan):
    for density, (n, n_samples) in product(DENSITIES, plan.samples.items()):
        # The paper's figure for Type L goes on past its table.
        beyond = (300,) if (density, n) == ("Type L", 1000) else ()
        for b in plan.sizes + beyond:
            trial = partial(ga_trial, density=density, n=n, b=b)
            yield from (partial(trial, sample=0, run=run) for run in range(plan.runs))
            yield from (partial(trial, sample=sample, run=0) for sample in range(1, n_samples))


def estimator_study(estimators, plan):
    for estimator, density, n in product(estimators, DENSITIES, plan.samples):
        for sample in range(plan.samples[n]):
            yield partial(estimator_trial, estimator=estimator, density=density, n=n, sample=sample)


def setting_study(plan):
    changes = [(name, v) for name, values in (SENSITIVITY | VARIANTS).items() for v in values]
    for density, (name, value) in product(SETTING_CASES, [("", None), *changes]):
        for sample in range(plan.samples[1000]):
            yield partial(setting_trial, density=density, name=name, value=value, sample=sample)


def condenser_study(plan):
    for condenser, density, sample in product(CONDENSERS, DENSITIES, range(plan.runs)):
        yield partial(condenser_trial, condenser=condenser, density=density, sample=sample)


def abalone_study(plan):
    trial = partial(abalone_trial, generations=plan.abalone_generations)
    yield from (partial(trial, estimator="GA", run=run) for run in range(plan.runs))
    yield partial(trial, estimator="RSDE", run=0)


STUDIES = {
    "ga": ga_study,
    "rivals": partial(estimator_study, ["DPI", "RSDE", "Stagewise"]),
    "abalone": abalone_study,
    "settings": setting_study,
    "condensers": condenser_study,
    "default": partial(estimator_study, ["Default"]),
}


def run_trial(trial):
    """Return the trial's result, with the arguments that say which trial it was."""
    return trial.keywords | trial()
