"""scikit-learn's transformer over `TableMixture.impute`."""

import sys
from collections.abc import Iterable, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any, Self
from zlib import crc32

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gakde._estimators.protocol import Estimator
from gakde._estimators.table_kde import TableKDE
from gakde._frames.arrays import as_frame, as_table
from gakde._frames.frames import DataFrame
from gakde._frames.writing import build_frame
from gakde._model.selection import find_columns
from gakde._model.table_mixture import TableMixture
from gakde._schema.batch import Batch
from gakde._schema.kinds.column import UnreadColumn
from gakde._schema.kinds.numbers import NumberColumn
from gakde._schema.schema import Schema
from gakde._typing import Generator, RandomState
from gakde._validation import check_flag, check_matrix, check_option, check_random_state
from gakde.columns import Ignored


class TableImputer(Estimator):
    """Fills the missing values of a table of any kinds of column, as a step of a pipeline.

    Parameters
    ----------
    estimator : TableKDE, optional
        The settings of the density. A copy of it is fitted.
    draw : bool
        Whether a row's missing values get one joint draw, in place of their conditional means
        and likeliest levels.
    random_state : int, Generator or RandomState, optional
        Seeds the draws, and the density unless `estimator` has its own seed. Each batch, and each
        call on a single row, has its own draws. A new fit repeats them.

    Attributes
    ----------
    mixture_ : TableMixture
        The density.
    estimator_ : TableKDE
        The fitted copy.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only if X had named columns.
    """

    _kind = None
    _mixture_class = TableMixture
    _allows_nan = True
    # Pickles of earlier releases lack these two.
    _n_calls = 0
    _means: Mapping[int, float] = MappingProxyType({})

    def __init__(
        self,
        estimator: TableKDE | None = None,
        *,
        draw: bool = False,
        random_state: RandomState = None,
    ) -> None:
        self.estimator = estimator
        self.draw = draw
        self.random_state = random_state

    def fit(
        self,
        X: Any,
        y: object = None,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        counts: ArrayLike | None = None,
    ) -> Self:
        """Fit the density. The arguments are those of `TableKDE.fit`."""
        given = TableKDE() if self.estimator is None else self.estimator
        if not isinstance(given, TableKDE):
            raise ValueError(f"estimator must be None or a TableKDE, not {given!r:.80}.")
        check_flag(self.draw, "draw")
        density = given._seeded_copy(check_random_state(self.random_state))
        density.fit(X, sample_weight=sample_weight, groups=groups, counts=counts)
        self.estimator_, self.mixture_, self._n_calls = density, density.mixture_, 0
        self._means = _ignored_means(X, density)
        return self

    def transform(self, X: Any) -> Any:
        """Return X with its missing values filled. No other cell changes, and no dtype.

        A data frame stays one, and has just the fit's columns, in the fit's order. Anything else
        becomes an array. `set_output` chooses a kind of data frame for both.
        """
        mixture, table = self._fitted_mixture(), as_table(X, "X")
        check_matrix(table.shape)
        batch = Batch(mixture._schema, X if as_frame(X) else table, "X")
        filled = batch.filled(
            mixture._imputed(batch, self._generator(batch) if self.draw else None)
        )
        if means := {j: mean for j, mean in self._means.items() if batch.indices[j] is not None}:
            filled = _fill_ignored(filled, mixture._schema, means)
        output = self._output()
        if isinstance(filled, np.ndarray) and not filled.dtype.names and output == "default":
            return filled
        return self._arranged(Batch(mixture._schema, filled), output)

    def fit_transform(self, X: Any, y: object = None, **arguments: Any) -> Any:
        """Fit, with any of `fit`'s arguments, and then fill X."""
        return self.fit(X, y, **arguments).transform(X)

    def get_feature_names_out(self, input_features: Any = None) -> NDArray[np.object_]:
        """Return the names of the columns that `transform` gives: those of the fit."""
        names, d = self._fitted_mixture().feature_names, self.n_features_in_
        if input_features is None:
            return np.array(names or [f"x{j}" for j in range(d)], object)
        given = np.array(input_features, object)
        # These messages have the words that scikit-learn's checks look for.
        if names is not None and tuple(given) != names:
            raise ValueError(f"input_features is not equal to feature_names_in_, {list(names)}.")
        if len(given) != d:
            raise ValueError(
                f"input_features should have length equal to the number of features, {d}, not "
                f"{len(given)}."
            )
        return given

    def set_output(self, *, transform: str | None = None) -> Self:
        """Make `transform` give "pandas" or "polars", or its "default". None changes nothing."""
        if transform is not None:
            check_option(transform, "transform", ("default", "pandas", "polars"))
            self._sklearn_output_config = {"transform": transform}
        return self

    def __sklearn_clone__(self) -> Self:
        cloned = super().__sklearn_clone__()
        return cloned.set_output(
            transform=vars(self).get("_sklearn_output_config", {}).get("transform")
        )

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import TransformerTags

        tags = super().__sklearn_tags__()
        tags.transformer_tags = TransformerTags(preserves_dtype=["float64", "float32"])
        return tags

    def _generator(self, batch: Batch) -> Generator:
        """Seed a batch by its values. Lone rows are often equal, so those count their calls too."""
        self._n_calls += batch.n_rows == 1
        seed = int(check_random_state(self.random_state).integers(2**63))
        return np.random.default_rng(
            [
                seed,
                self._n_calls * (batch.n_rows == 1),
                crc32(np.nan_to_num(batch.values).tobytes()),
            ]
        )

    def _output(self) -> Any:
        if own := vars(self).get("_sklearn_output_config"):
            return own["transform"]
        sklearn = sys.modules.get("sklearn")
        return sklearn.get_config()["transform_output"] if sklearn else "default"

    def _arranged(self, batch: Batch, output: str) -> Any:
        """Return the batch's own columns in the fit's order. One that is absent is all missing."""
        frame, columns = batch.frame, []
        backend = frame.backend if output == "default" else output
        for index in batch.indices:
            if index is None:
                columns.append(np.full(batch.n_rows, np.nan))
            elif isinstance(frame, DataFrame) and backend == frame.backend:
                columns.append(frame.own_column(index))
            elif frame.zone(index):  # which NumPy's times would lose
                columns.append(np.array(frame.pick(index, np.arange(batch.n_rows)), object))
            else:
                columns.append(frame.column(index))
        if backend is None:
            is_numbers = all(column.dtype.kind in "biuf" for column in columns)
            return np.column_stack([c if is_numbers else c.astype(object) for c in columns])
        is_own = backend == frame.backend
        keys = (is_own and self.mixture_._schema.keys) or self.get_feature_names_out().tolist()
        table = build_frame(dict(zip(keys, columns, strict=True)), backend)
        if is_own and backend == "pandas" and isinstance(frame, DataFrame):
            table.index = frame.native.index
        return table


def _as_numbers(schema: Schema, columns: Iterable[int]) -> Schema:
    """Return the schema that reads only these columns, and reads them as numbers."""
    own = dict.fromkeys(columns, NumberColumn(kind=None))
    unread = UnreadColumn(kind=Ignored())
    return replace(schema, columns=tuple(own.get(j, unread) for j in range(len(schema.columns))))


def _ignored_means(X: Any, density: TableKDE) -> dict[int, float]:
    """Return the mean of each column of numbers that the fit took for identifiers."""
    schema, means = density.mixture_._schema, {}
    declared = density.columns and find_columns(
        list(density.columns), len(schema.columns), schema.names, "columns"
    )
    ignored = [
        j for j, c in enumerate(schema.columns) if c.kind == Ignored() and j not in (declared or ())
    ]
    for j in ignored:
        batch = Batch(_as_numbers(schema, [j]), X, lenient=True)
        numbers = batch.values[np.isfinite(batch.values[:, j]), j]
        if len(numbers) and not any(isinstance(one, str) for one in batch.frame.examples(j)):
            means[j] = float(np.rint(numbers.mean()))
    return means


def _fill_ignored(x: Any, schema: Schema, means: Mapping[int, float]) -> Any:
    """Fill ignored columns of numbers, as the next step of a pipeline may take no NaN."""
    batch = Batch(_as_numbers(schema, means), x, "X")
    values = np.full(batch.values.shape, np.nan)
    values[:, list(means)] = list(means.values())
    return batch.filled(values)
