"""The genetic algorithm's parameters, checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gakde._frames.arrays import as_floats
from gakde._genetic.operators import SELECTIONS
from gakde._typing import Floats
from gakde._validation import check_integer, check_option, check_real, check_weights

MAX_GENES = 5_000
MAX_POPULATION = 10_000
MAX_POPULATION_GENES = 5_000_000
# n_genes="auto" goes no higher.
AUTO_CEILING = 256


@dataclass(frozen=True)
class Settings:
    """The parameters of `GAKDE` that steer the genetic algorithm."""

    n_genes: int | None = None  # None for "auto"
    population_size: int = 0  # 0 where the default fit is to choose
    n_generations: int = 0  # likewise
    crossover_rate: float = 0.475
    mutation_rate: float = 0.05
    n_elite: int = 1
    mutation_source: str = "best"
    selection: str = "adjacent"
    n_cuts: int | None = None  # None for uniform crossover
    gene_weights: Floats | None = None

    def betas(self, n_genes: int) -> Floats:
        """Return the genes' weights."""
        return np.full(n_genes, 1 / n_genes) if self.gene_weights is None else self.gene_weights


def check_settings(given: dict[str, Any]) -> Settings:
    """Check the estimator's parameters."""
    n_genes = _integer_or("auto", given["n_genes"], "n_genes", MAX_GENES)
    gene_weights = None
    if given["gene_weights"] is not None:
        if n_genes is None:
            count = as_floats(given["gene_weights"], "gene_weights").size
            n_genes = check_integer(count, "The length of gene_weights", 1, MAX_GENES)
        gene_weights = check_betas(given["gene_weights"], n_genes)

    size, n_generations = (0, 0) if given["bandwidth_type"] == "adaptive" else (50, 100)
    if given["population_size"] is not None:
        size = check_integer(given["population_size"], "population_size", 2, MAX_POPULATION)
    if given["n_generations"] is not None:
        n_generations = check_integer(given["n_generations"], "n_generations", 1)
    if size % 2:
        raise ValueError(
            f"population_size must be even, as chromosomes breed in pairs, not {size}."
        )
    if size * (n_genes or AUTO_CEILING) > MAX_POPULATION_GENES:
        raise ValueError(
            f"population_size times n_genes must be at most {MAX_POPULATION_GENES:,}, "
            f"not {size:,} times {n_genes:,}."
        )

    crossover_rate, mutation_rate, elite_fraction = (
        check_real(given[name], name, 0, 1)
        for name in ("crossover_rate", "mutation_rate", "elite_fraction")
    )
    most_cuts = max(1, (n_genes or MAX_GENES) - 1)
    n_cuts = _integer_or("uniform", given["crossover"], "crossover", most_cuts)
    if n_cuts and n_genes == 1:
        raise ValueError(f"crossover must be 'uniform' when there is one gene, not {n_cuts}.")
    if crossover_rate + mutation_rate > 1 + 1e-7:  # rates may have been rounded to float32
        raise ValueError(
            "crossover_rate and mutation_rate must sum to at most 1, "
            f"not {crossover_rate} + {mutation_rate}."
        )
    return Settings(
        n_genes=n_genes,
        population_size=size,
        n_generations=n_generations,
        crossover_rate=crossover_rate,
        mutation_rate=mutation_rate,
        n_elite=max(round(elite_fraction * size), int(elite_fraction > 0)),
        mutation_source=check_option(
            given["mutation_source"], "mutation_source", ("best", "sample")
        ),
        selection=check_option(given["selection"], "selection", SELECTIONS),
        n_cuts=n_cuts,
        gene_weights=gene_weights,
    )


def check_betas(gene_weights: Any, n_genes: int) -> Floats:
    """Return one weight for each gene, scaled to sum to 1."""
    betas = check_weights(gene_weights, n_genes, "gene_weights", "gene")
    betas = betas / float(betas.max())
    return betas / float(betas.sum())


def _integer_or(word: str, value: Any, name: str, highest: int) -> int | None:
    if isinstance(value, str) and value == word:
        return None
    return check_integer(value, name, 1, highest, also=repr(word))
