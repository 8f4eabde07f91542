"""What both public mixtures are: a density, the schema of its columns, and perhaps a threshold."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import numpy as np

from gakde._density.density import Density
from gakde._density.field_predictive import FieldPredictive
from gakde._density.imputation import draw_cells, impute
from gakde._files import storage
from gakde._files.keys import Content
from gakde._files.mixtures import describe_mixture
from gakde._model import divergence
from gakde._model.predictive import CalendarPredictive, Predictive
from gakde._model.selection import Column, Columns, find_columns, find_values, other_columns
from gakde._schema.batch import Batch
from gakde._schema.kinds.categories import CategoryColumn
from gakde._schema.kinds.timestamps import LaterColumn, TimestampColumn
from gakde._schema.schema import Schema
from gakde._typing import Floats, Generator, Names, RandomState
from gakde._validation import check_flag, check_integer, check_random_state
from gakde.columns import Periodic


class Mixture:
    """Reads the user's rows as cells, asks the density, and answers in the user's terms."""

    __slots__ = ("_density", "_schema", "_threshold")

    _density: Density
    _schema: Schema
    _threshold: float | None
    # The function that a pickle names. It is at a public place, so that private modules may move.
    _restore: ClassVar["staticmethod[[str], Any]"]

    @property
    def feature_names(self) -> Names | None:
        """The columns' names, if the model has them."""
        return self._names

    @property
    def threshold(self) -> float | None:
        """The log-density below which a row is an outlier, if the model has one."""
        return self._threshold

    @property
    def n_kernels(self) -> int:
        """The number of kernels, k."""
        return self._density.n_kernels

    @property
    def n_features(self) -> int:
        """The number of columns, d."""
        return len(self._schema.columns)

    def __repr__(self) -> str:
        features = self.n_features if self._names is None else list(self._names)
        threshold = "" if self._threshold is None else f", threshold={self._threshold:.4g}"
        return f"{type(self).__name__}(kernels={self.n_kernels}, features={features}{threshold})"

    def marginal(self, columns: Columns) -> Self:
        """Return the distribution of one or more columns, by number or name, in the order given.

        It has no `threshold`.
        """
        kept = find_columns(columns, self.n_features, self._names, "columns")
        fields = self._schema.fields_in(kept, "The marginal")
        return self._of(self._select(fields), self._schema.select(kept))

    def condition(self, values: Mapping[Any, Any]) -> Self:
        """Return the distribution of the other columns, given ``{column: value}``.

        Columns go by number or name. In a `TableMixture`, a missing value or a new level tells
        nothing of the others. The result has no `threshold`, nor the kernels that are left with no
        weight.
        """
        given = find_values(values, self.n_features, self._names)
        others = other_columns(list(given), self.n_features, "values")
        schema, row = self._schema, np.full(self.n_features, np.nan)
        for j, value in given.items():
            row[j] = self._read_value(j, value)
            if isinstance(column := schema.columns[j], LaterColumn) and column.anchor in others:
                raise ValueError(
                    f"values holds {schema.describe(j)}, which counts by its distance from "
                    f"{schema.describe(column.anchor)}. Give that too, or use `impute`."
                )
        fields = schema.fields_in(others, "The other columns' model")
        density = self._condition(schema.encode(row[None])[0], fields)
        return self._of(density, schema.select(others, row))

    def impute(self, x: Any, *, draw: bool = False, random_state: RandomState = None) -> Any:
        """Return a copy of x, in its own type, with each missing value filled from its row.

        A number gets its conditional mean, rounded only if x's column can hold no fraction. A
        category gets its likeliest level, and a column of codes its likeliest code.
        With `draw`, a row's missing values get one joint draw. No other cell changes, nor any
        dtype that can hold the new values.

        A `TableMixture` also takes as evidence which values are missing, if that told of the rows
        in the fit. A `KernelMixture` leaves a row with an infinite value as it is.
        """
        batch, rng = Batch(self._schema, x), check_random_state(random_state)
        return batch.filled(self._imputed(batch, rng if check_flag(draw, "draw") else None))

    def predictive(self, x: Any, column: Column) -> Predictive:
        """Return, for each row of x, the distribution of one column given the row's other cells.

        It has `mean`, `ppf`, `cdf`, `logpdf` and `sample`; for a category, `probabilities` and
        `levels`. The column's own cell is ignored, and a frame may lack it. Values may be missing.
        """
        found = find_columns(column, self.n_features, self._names, "column")
        if len(found) > 1:
            raise ValueError(
                f"column must be one column, not {len(found)}. `impute(x, draw=True)` draws "
                "several missing values together."
            )
        schema, [j] = self._schema, found
        if not schema.columns[j].is_read and schema.fields_of(j):
            raise ValueError(
                f"The fit saw no value in {schema.describe(j)}, so it cannot predict any."
            )
        schema.fields_in(found, "The prediction")
        cls = CalendarPredictive if type(schema.columns[j]) is TimestampColumn else Predictive
        return cls(self._density, schema, Batch(schema, x, hidden=found), j)

    def explain(self, x: Any) -> Floats:
        """Return how surprising each cell is, given the rest of its row, with the shape (..., d).

        A surprise is 0 for a missing value or the likeliest one, and has no unit: one above s has a
        probability of at most about exp(-s). Three standard deviations give 3.5, and six give 16.
        The columns are in the model's order.
        """
        batch, schema = Batch(self._schema, x), self._schema
        surprises = self._density.explain(batch.cells)
        if not schema.is_direct:
            # Take the most surprising of k parts, less log k, so that the bound still holds.
            parts = (surprises[:, schema.fields_of(j)] for j in range(self.n_features))
            surprises = np.column_stack(
                [(own - np.log(max(1, own.shape[1]))).max(axis=1, initial=0) for own in parts]
            )
        return surprises.reshape(*batch.shape, self.n_features)

    def kl(self, other: Self, *, return_error: bool = False) -> Any:
        """Return the Kullback-Leibler divergence KL(self ‖ other), in nats.

        Columns are matched by name. The estimate is the same at every call, and its Monte Carlo
        standard error is about 0.3% of its value. `return_error` gives both, as a pair.
        """
        self._check_comparable(other)
        found = divergence.kl(*self._matched(other))
        return found if return_error else found[0]

    def save(self, path: storage.FilePath) -> None:
        """Write the JSON file that `gakde.load` restores bit for bit.

        The file is replaced in one step: a failed save leaves the old one whole.
        """
        storage.save(path, self._content(), self._density)

    def export_c(self, folder: storage.FilePath, name: str = "model") -> None:
        """Write the density as C11 that needs only the maths library: `name`.h and `name`.c.

        The header declares ``name_logpdf(row)``, and ``name_level(column, label)`` for a label's
        cell. `name` must be a C identifier. The folder is made if it does not exist, and a file
        that gakde did not write is never replaced.
        """
        from gakde._files.c_export import export_c

        export_c(folder, name, self._density, self._schema)

    def __reduce__(self) -> tuple[Callable[[str], "Mixture"], tuple[str]]:
        return type(self)._restore, (self.__getstate__(),)

    # skops calls no function, and so uses these two in place of `__reduce__`.
    def __getstate__(self) -> str:
        return storage.to_text(self._content())

    def __setstate__(self, text: str) -> None:
        restored = type(self)._restore(text)
        for cls in type(restored).__mro__[:-1]:
            for name in vars(cls)["__slots__"]:
                setattr(self, name, getattr(restored, name))

    @classmethod
    def _of(cls, density: Density, schema: Schema, threshold: float | None = None) -> Self:
        """Return the mixture that presents a density."""
        raise NotImplementedError

    def _content(self) -> Content:
        """Return what the model's file holds."""
        return describe_mixture(self._density, self._schema, self._threshold)

    def _read_value(self, column: int, value: Any) -> float:
        """Return a value that `condition` was given. Only a table's may be missing."""
        schema = self._schema
        batch = Batch(schema, {schema.labels[column]: value}, "values")
        if schema.is_plain:
            wanted, is_allowed = "finite number", np.isfinite(batch.values[:, column])
        else:
            wanted = f"value that {schema.columns[column].kind!r:.200} allows"
            is_allowed = self._density.logpdf(batch.cells, 1) > -np.inf
        if batch.shape or not is_allowed.all():
            raise ValueError(
                f"The value of {schema.describe(column)} must be one {wanted}, not {value!r:.80}."
            )
        return float(batch.values[0, column])

    def _condition(self, cells: Floats, others: list[int]) -> Density:
        """Return the density of the other fields, given a row's cells. NaN is not given."""
        return self._density.condition(cells, others)

    def _select(self, fields: list[int]) -> Density:
        if fields == list(range(len(self._density.fields))):
            return self._density
        return self._condition(np.full(len(self._density.fields), np.nan), fields)

    def _with_threshold(self, threshold: float) -> Self:
        return self._of(self._density, self._schema, threshold)

    @property
    def _names(self) -> Names | None:
        return self._schema.names

    def _imputed(self, batch: Batch, rng: "Generator | None") -> Floats:
        """Return the batch's values, with those that are missing drawn, or else guessed."""
        schema, cells = self._schema, impute(self._density, batch.cells, rng, batch.absent)
        values = schema.decode(cells, rng, batch.values)
        for j, column in enumerate(schema.columns):
            if rng is None and isinstance(column, CategoryColumn) and column.pool:
                # The pool may be the likeliest level, though none of its labels is.
                rows, field = np.flatnonzero(np.isnan(batch.values[:, j])), schema.fields_of(j)[0]
                if len(rows):
                    own = FieldPredictive.of(self._density, batch.cells[rows], field, batch.absent)
                    values[rows, j] = column.likeliest(own.probabilities(own.field.points))
        return values

    def _draw(self, n_samples: int, random_state: RandomState, gaps: bool = False) -> Floats:
        n_samples = check_integer(n_samples, "n_samples", 0)
        rng = check_random_state(random_state)
        return self._schema.decode(draw_cells(self._density, n_samples, rng, gaps), rng)

    def _check_comparable(self, other: object) -> None:
        """Refuse anything but a mixture of this class, with the same columns in any order."""
        if not (isinstance(other, Mixture) and type(other)._restore is type(self)._restore):
            raise ValueError(f"other must be a {type(self).__name__}, not {type(other).__name__}.")
        names, other_names = self._names, other._names
        if names and other_names and set(names) != set(other_names):
            raise ValueError(
                f"other has the columns {list(other_names)}, but this mixture has {list(names)}. "
                "`marginal` gives a model of those that they share."
            )
        if other.n_features != self.n_features:
            raise ValueError(
                f"other has {other.n_features} features, but this mixture has {self.n_features}. "
                "`marginal` gives a model of fewer columns."
            )

    def _matched(self, other: "Mixture") -> tuple[Density, Density, divergence.Labels]:
        """Return both densities on the fields that they share, in one order, or refuse them."""
        names, other_names = self._names, other._names
        pairs: list[tuple[int, int]] = []
        labels = {}
        for j in range(self.n_features):
            its_j = other_names.index(names[j]) if names and other_names else j
            own, its = self._schema.columns[j], other._schema.columns[its_j]
            subject = (self if names else other)._schema.describe(j)
            if own.is_read != its.is_read:
                raise ValueError(
                    f"One model ignores or saw no value in {subject}. Leave it out with `marginal`."
                )
            is_alike = type(own.kind) is type(its.kind) and (
                own.kind == its.kind
                or not isinstance(own.kind, Periodic)
                or own.kind.upper - own.kind.lower == its.kind.upper - its.kind.lower
            )
            if own.is_read and not is_alike:
                raise ValueError(
                    f"This mixture has {own.kind!r:.100} for {subject}, but other has "
                    f"{its.kind!r:.100}. Give both fits the same kind, in `columns`."
                )
            if isinstance(own, CategoryColumn) and isinstance(its, CategoryColumn):
                labels[len(pairs)] = own, its
            # A timestamp of a short period has fewer parts.
            parts = {other._schema.parts[i]: i for i in other._schema.fields_of(its_j)}
            fields = self._schema.fields_of(j) if own.is_read else ()
            pairs += [(i, parts[part]) for i in fields if (part := self._schema.parts[i]) in parts]
        if not pairs:
            raise ValueError("The two models have nothing in common. Fit both on a longer period.")
        own_fields, other_fields = map(list, zip(*pairs, strict=True))
        return self._select(own_fields), other._select(other_fields), labels
