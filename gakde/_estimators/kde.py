"""The estimator for a table of numbers."""

import math
from collections.abc import Callable
from typing import Any, Literal, cast

import numpy as np
from numpy.typing import ArrayLike

from gakde._alarms.cross_fitting import Fold
from gakde._density.folded import Folded
from gakde._density.kernels import Kernels
from gakde._engine.runtime import thread_count
from gakde._estimators.density_estimator import DensityEstimator, RowOrder
from gakde._frames.arrays import BLOCK_VALUES, column_names
from gakde._genetic.paper_fit import fit_shared
from gakde._genetic.settings import check_settings
from gakde._model.bounds import GivenBounds, check_bounds
from gakde._model.kernel_mixture import KernelMixture, from_kernels
from gakde._progress import Progress, ProgressReporter, warn_caller
from gakde._rows.observations import Observations
from gakde._rows.reading import read_numbers
from gakde._rows.table import Table
from gakde._schema.batch import Batch
from gakde._search.adaptive_fit import fit_adaptive
from gakde._search.edges import Edges, declared_edges, fit_to_edges, infer_edges
from gakde._typing import Floats, Indices, RandomState
from gakde._validation import (
    as_matrix,
    check_finite,
    check_option,
    check_random_state,
    check_real,
)
from gakde.baselines._plain import fit_plain, kernel_covariance, observe_plainly
from gakde.exceptions import DependentRowsWarning

BANDWIDTH_TYPES = ("adaptive", "scalar", "diag", "full")
CENTERS = ("auto", "rows", "free")
# The paper's types warn of a series that is worth less than this share of its rows.
SLOW_SERIES = 0.05


class GAKDE(DensityEstimator):
    """A Gaussian kernel density with few kernels, found by a genetic algorithm.

    Parameters
    ----------
    n_genes : int or "auto"
        The size of a chromosome, b. The model has at most this many kernels. ``"auto"`` chooses
        a size of up to 256.
    bandwidth_type : {"adaptive", "scalar", "diag", "full"}
        ``"adaptive"`` breeds mixtures, in which each kernel has its own weight and covariance. The
        others are the paper's algorithm, with one covariance: h² I, diagonal, or full.
    centers : {"auto", "rows", "free"}
        Whether each kernel stands on a row of X. ``"auto"`` is free for the adaptive fit, which
        gives a smaller and more accurate model, and rows for the paper's.
    bandwidth : {"scott", "silverman", "plugin", "lscv"}, float or array_like, optional
        With this, the model is the plain KDE of all rows, condensed, and there is no genetic
        search. Numbers are the kernel's standard deviation, one for each column, or a covariance.
    tolerance : float
        With a `bandwidth`: on 99% of the draws from the exact KDE, the model's log-density is
        within this of it. 0 keeps every row. `n_genes` is a ceiling, even if it costs more error.
    bounds : "auto", None, or a mapping from column to (lower, upper)
        ``"auto"`` infers hard edges, beyond which the density is low, if the fit chooses its own
        size and centres. Beyond declared bounds it is 0; None in a pair leaves that side open.
    row_order : {"auto", "series", "ignore"}
        Whether neighbouring rows may depend on each other. ``"auto"`` looks for itself.
    population_size : int, optional
        The number of chromosomes, B, which is even. The paper's types take 50 by default. The
        adaptive fit has this many on each island, and takes 2 or 4.
    n_generations : int, optional
        G, counting the first. The paper's types take 100 by default, and the adaptive fit goes on
        while it gains. Where `n_genes` binds, more of either buys accuracy.
    crossover_rate, mutation_rate : float
        The probabilities, p_u and p_m, that two parents swap a gene, and that both lose it. In the
        adaptive fit, a child takes p_u of its kernels from its second parent, and splits 4 p_m.
    elite_fraction : float
        The paper's types: the share of parents, p_e, that survive a generation.
    mutation_source : {"best", "sample"}
        The paper's types: whether new genes come from the best chromosome, or from all rows.
    selection : {"adjacent", "roulette", "tournament", "rank"}
        How parents are paired. The paper pairs neighbours in rank.
    crossover : "uniform" or int
        The paper's types: an integer k cuts two parents at k places, with probability p_u.
    gene_weights : array_like of shape (b,), optional
        The paper's types: the weight β of each place in a chromosome; equal by default.
    n_threads : int, optional
        By default, the processors that this process may use. No result depends on it.
    random_state : int, Generator or RandomState, optional
    verbose : bool
        Whether to show a progress bar.
    callback : callable, optional
        Gets a `Progress` after each generation. If it returns true, the fit ends with the best
        model so far.

    Attributes
    ----------
    mixture_ : KernelMixture
        The density.
    support_ : ndarray
        The row number of each kernel: the row that it stands on, or else its most typical row.
    condensation_ratio_ : float
        The number of kernels over the number of rows.
    effective_rows_ : float
        How many independent rows X was worth.
    n_genes_ : int
        The size that was given or chosen. The default fit chooses its number of kernels.
    size_scores_ : dict
        The score of each size that was tried; higher is better.
    chromosome_, bandwidth_, fitness_
        The winner's row numbers, h and V. For ``"diag"`` and ``"full"``, h is det(H)^(1/2d).
        For ``"adaptive"`` they are `support_`, the kernels' geometric mean of that h, and the mean
        held-out log-density, less 0.0001 for each kernel.
    history_ : structured ndarray
        For each ``generation``: the best ``fitness``, its ``bandwidth`` and ``chromosome``, and
        the ``mean_fitness``. With a `bandwidth`, only `bandwidth_` is left of these four.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only if X was a data frame with named columns.
    """

    mixture_: KernelMixture

    def __init__(
        self,
        n_genes: int | Literal["auto"] = "auto",
        *,
        bandwidth_type: Literal["adaptive", "scalar", "diag", "full"] = "adaptive",
        centers: Literal["auto", "rows", "free"] = "auto",
        bandwidth: Literal["scott", "silverman", "plugin", "lscv"] | ArrayLike | None = None,
        tolerance: float = 0.01,
        bounds: Literal["auto"] | GivenBounds | None = "auto",
        row_order: RowOrder = "auto",
        population_size: int | None = None,
        n_generations: int | None = None,
        crossover_rate: float = 0.475,
        mutation_rate: float = 0.05,
        elite_fraction: float = 0.1,
        mutation_source: Literal["best", "sample"] = "best",
        selection: Literal["adjacent", "roulette", "tournament", "rank"] = "adjacent",
        crossover: Literal["uniform"] | int = "uniform",
        gene_weights: ArrayLike | None = None,
        n_threads: int | None = None,
        random_state: RandomState = None,
        verbose: bool = False,
        callback: Callable[[Progress], object] | None = None,
    ) -> None:
        self.n_genes = n_genes
        self.bandwidth_type = bandwidth_type
        self.centers = centers
        self.bandwidth = bandwidth
        self.tolerance = tolerance
        self.bounds = bounds
        self.row_order = row_order
        self.population_size = population_size
        self.n_generations = n_generations
        self.crossover_rate = crossover_rate
        self.mutation_rate = mutation_rate
        self.elite_fraction = elite_fraction
        self.mutation_source = mutation_source
        self.selection = selection
        self.crossover = crossover
        self.gene_weights = gene_weights
        self.n_threads = n_threads
        self.random_state = random_state
        self.verbose = verbose
        self.callback = callback

    def _has_islands(self, observations: Observations) -> bool:
        is_plain = self.bandwidth is None and self.bounds is None
        return is_plain and self.bandwidth_type == "adaptive" and self.centers != "rows"

    def _read(self, X: Any, sample_weight: Any, counts: Any, groups: Any) -> Table:
        return read_numbers(X, sample_weight, counts, groups)

    def _observe(
        self, X: Any, sample_weight: Any, counts: Any, groups: Any
    ) -> tuple[Table, Observations]:
        if self.bandwidth is not None:
            table = self._read(X, sample_weight, counts, groups)
            return table, observe_plainly(table, self.row_order)
        table, observations = super()._observe(X, sample_weight, counts, groups)
        if observations.dependent and self.bandwidth_type in BANDWIDTH_TYPES[1:]:
            cause = (
                f"The {self.bandwidth_type!r} bandwidth_type is the paper's, which takes the rows "
                "to be independent"
            )
            if table.groups is not None or self.row_order == "series":
                asked = "row_order='series'" if table.groups is None else "groups"
                raise ValueError(f"{cause}, and cannot honour {asked}. Use 'adaptive'.")
            if observations.effective_rows < SLOW_SERIES * table.effective_rows:
                warn_caller(
                    f"{cause}, but X is a series worth {observations.effective_rows:.0f} rows, so "
                    "the kernels may be too narrow. Use 'adaptive', or thin the rows, or pass "
                    "row_order='ignore'.",
                    DependentRowsWarning,
                )
        return table, observations

    def _fit_table(
        self, table: Table, observations: Observations, reporter: ProgressReporter, n_folds: int
    ) -> list[Fold]:
        if self.bandwidth is not None:
            self._fit_plain(table, observations)
            return []
        kind = check_option(self.bandwidth_type, "bandwidth_type", BANDWIDTH_TYPES)
        centers = check_option(self.centers, "centers", CENTERS)
        free = centers == "free" or (centers == "auto" and kind == "adaptive")
        if free and kind != "adaptive":
            raise ValueError(
                f"centers='free' needs bandwidth_type='adaptive': the {kind!r} type is the "
                "paper's, whose kernels stand on rows."
            )
        settings = check_settings(self.get_params(deep=False))
        n_threads, rng = thread_count(self.n_threads), check_random_state(self.random_state)
        edges = self._edges(table, observations, infer=free and settings.n_genes is None)
        n_folds = 0 if edges else n_folds  # the islands would hold out mirrored rows
        # With many features a density can leave float64's range, so searches compare its log.
        with np.errstate(over="ignore", under="ignore"):
            if kind == "adaptive":
                fit = fit_to_edges(
                    lambda own: fit_adaptive(
                        table, own, free, settings, rng, reporter, n_threads, n_folds
                    ),
                    observations,
                    edges if free else None,
                    settings.n_genes is None,
                    rng,
                )
            else:
                rows = observations.rows
                fit = fit_shared(table, rows, kind, settings, rng, reporter, n_threads)

        self._set_mixture(fit.kernels, fit.support, table, edges)
        n_kernels = fit.kernels.size
        self.n_genes_ = settings.n_genes or (
            n_kernels if kind == "adaptive" else len(fit.chromosome)
        )
        self.size_scores_ = fit.size_scores
        self.chromosome_, self.history_ = fit.chromosome, fit.history
        self.bandwidth_, self.fitness_ = fit.bandwidth, fit.fitness
        return [Fold(entries, from_kernels(kernels, table.names)) for entries, kernels in fit.folds]

    def _edges(self, table: Table, observations: Observations, infer: bool) -> Edges | None:
        if self.bounds is None or (isinstance(self.bounds, str) and self.bounds == "auto"):
            return infer_edges(observations) if self.bounds and infer else None
        declared = check_bounds(self.bounds, table.values.shape[1], table.names)
        return declared_edges(table, observations, declared)

    def _set_mixture(
        self, kernels: Kernels, support: Indices | None, table: Table, edges: Edges | None
    ) -> None:
        self.mixture_ = from_kernels(kernels, table.names, bounds=edges.bounds if edges else None)
        self.condensation_ratio_ = self.mixture_.n_kernels / len(table.values)
        if support is None:
            vars(self).pop("support_", None)
        elif isinstance(density := self.mixture_._density, Folded):
            self.support_ = support[kernels.weights > 0][density.owners]
        else:
            self.support_ = support

    def _fit_plain(self, table: Table, observations: Observations) -> None:
        if check_option(self.bandwidth_type, "bandwidth_type", BANDWIDTH_TYPES) != "adaptive":
            raise ValueError(
                f"bandwidth_type={self.bandwidth_type!r} searches for a bandwidth, and bandwidth= "
                "gives one. Leave one of them out."
            )
        if check_option(self.centers, "centers", CENTERS) == "rows" and self.tolerance:
            raise ValueError(
                "With a bandwidth, centers='rows' needs tolerance=0, to keep each row."
            )
        size = check_settings(self.get_params(deep=False)).n_genes
        tolerance = check_real(self.tolerance, "tolerance", 0, 1)
        n_threads, edges = thread_count(self.n_threads), self._edges(table, observations, False)
        with np.errstate(under="ignore"):
            covariance = kernel_covariance(self.bandwidth, table, n_threads)
            rows = observations.rows
            kernels, support = fit_plain(table, rows, covariance, size, tolerance, n_threads)
        self._set_mixture(kernels, support, table, edges)
        for name in ("size_scores_", "chromosome_", "history_", "fitness_"):
            vars(self).pop(name, None)
        self.n_genes_ = kernels.size
        self.bandwidth_ = math.exp(np.linalg.slogdet(covariance)[1] / (2 * len(covariance)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if state["version"] >= 4:
            return
        self.centers = state["params"].get("centers", "rows")
        # These defaults were those of a short search for a start, and would now be a long one.
        if self.bandwidth_type == "adaptive" and self.population_size == 50:
            self.population_size = None
        if self.bandwidth_type == "adaptive" and self.n_generations == 100:
            self.n_generations = None

    def _upgrade_version_1(self) -> None:
        super()._upgrade_version_1()
        if self.__sklearn_is_fitted__():  # every row counted as one
            self.effective_rows_ = float(round(self.mixture_.n_kernels / self.condensation_ratio_))

    def score_samples(self, X: ArrayLike) -> Floats:
        """Return the log-density of each row.

        X is a matrix of finite numbers, or a data frame, whose columns are matched by name. To
        score a lone vector, or rows with missing values, use ``mixture_.logpdf``.
        """
        return score_matrix(self._fitted_mixture(), X, self.n_threads)

    def sample(self, n_samples: int = 1, random_state: RandomState = None) -> Floats:
        """Draw rows from the density, as an array of shape (n_samples, d)."""
        rows: Floats = self._fitted_mixture().sample(n_samples, random_state)
        return rows


def score_matrix(mixture: KernelMixture, X: Any, n_threads: int | None) -> Floats:
    """Return each row's log-density. Refuse anything but a matrix of finite numbers."""
    X = as_matrix(X)
    scores: Any = mixture._scorer.quick_logpdf(X) if n_threads is None else None
    if scores is None:
        scores = mixture._scorer.logpdf(Batch(mixture._schema, X, "X", partial=False), n_threads)
    # A missing or infinite value spoils its row's score, so good rows need no pass of their own.
    if len(scores) and not math.isfinite(scores[0] if len(scores) == 1 else scores.min()):
        batch = Batch(mixture._schema, X, "X", partial=False)
        for block, rows in batch.blocks(BLOCK_VALUES // mixture.n_features):
            check_finite(rows, mixture.feature_names or column_names(X), block.start)
    return cast(Floats, scores)
