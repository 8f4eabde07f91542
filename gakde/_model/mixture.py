"""What both public mixtures are: a density, the names of its columns, and perhaps a threshold."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import numpy as np

from gakde._data.arrays import describe_column
from gakde._data.validation import check_integer, check_random_state
from gakde._model.density import Density
from gakde._model.files import storage
from gakde._model.queries.predictive import Predictive
from gakde._model.queries.selection import Column, Columns, find_columns, names_of, other_columns
from gakde._schema.mixed_rows import MixedRows
from gakde._typing import Floats, Names, RandomState


class Mixture:
    """Reads the user's rows as cells, asks the density, and answers in the user's terms."""

    __slots__ = ("_density", "_names", "_threshold")

    _density: Density
    _names: Names | None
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
        return len(self._density.fields)

    def __repr__(self) -> str:
        features = self.n_features if self._names is None else list(self._names)
        threshold = "" if self._threshold is None else f", threshold={self._threshold:.4g}"
        return f"{type(self).__name__}(kernels={self.n_kernels}, features={features}{threshold})"

    def marginal(self, columns: Columns) -> Self:
        """Return the distribution of one or more columns, by number or name, in the order given.

        It has no `threshold`.
        """
        kept = find_columns(columns, self.n_features, self._names, "columns")
        return self._of(self._density.select(kept), names_of(kept, self._names))

    def condition(self, values: Mapping[Any, Any]) -> Self:
        """Return the distribution of the other columns, given ``{column: value}``.

        Columns go by number or name. In a `TableMixture`, a missing value or a new level tells
        nothing of the others. The result has no `threshold`, nor the kernels that are left with no
        weight.
        """
        given, cells = self._read_values(values)
        others = other_columns(given, self.n_features, "values")
        return self._of(self._density.condition(cells, others), names_of(others, self._names))

    def impute(self, x: Any, *, draw: bool = False, random_state: RandomState = None) -> Any:
        """Return a copy of x, in its own type, with each missing value filled from its row.

        A number gets its conditional mean, rounded only if x's column can hold no fraction. A
        category gets its likeliest level. With `draw`, a row's missing values get one joint draw.

        A `TableMixture` also takes as evidence which values are missing, if that told of the rows
        in the fit. A `KernelMixture` leaves a row with an infinite value as it is.
        """
        if not isinstance(draw, bool | np.bool_):
            raise ValueError(f"draw must be True or False, not {draw!r:.60}.")
        rows, rng = self._rows(x), check_random_state(random_state)
        return rows.filled(self._density.impute(rows.cells, rng if draw else None, rows.absent))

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
        rows, subject = self._rows(x, (found[0],)), describe_column(found[0], self._names)
        if self._density.fields[found[0]].is_blank:
            raise ValueError(f"The fit saw no value in {subject}, so it cannot predict any.")
        distributions = self._density.predictive(rows.cells, found[0], rows.absent)
        return Predictive(distributions, subject, rows.shape)

    def explain(self, x: Any) -> Floats:
        """Return how surprising each cell is, given the rest of its row, with the shape (..., d).

        A surprise is 0 for a missing value or the likeliest one, and has no unit: one above s has a
        probability of at most about exp(-s). Three standard deviations give 3.5, and six give 16.
        The columns are in the model's order.
        """
        rows = self._rows(x)
        return self._density.explain(rows.cells).reshape(*rows.shape, self.n_features)

    def kl(self, other: Self, *, return_error: bool = False) -> Any:
        """Return the Kullback-Leibler divergence KL(self ‖ other), in nats.

        Columns are matched by name. The estimate is the same at every call, and its Monte Carlo
        standard error is about 0.3% of its value. `return_error` gives both, as a pair.
        """
        self._check_same_class(other)
        found = self._density.kl(self._matched(other))
        return found if return_error else found[0]

    def save(self, path: storage.FilePath) -> None:
        """Write the JSON file that `gakde.load` restores bit for bit.

        The file is replaced in one step: a failed save leaves the old one whole.
        """
        storage.write(path, self._parts())

    def __reduce__(self) -> tuple[Callable[[str], "Mixture"], tuple[str]]:
        return type(self)._restore, (self.__getstate__(),)

    # skops calls no function, and so uses these two in place of `__reduce__`.
    def __getstate__(self) -> str:
        return storage.encode(self._parts())

    def __setstate__(self, text: str) -> None:
        restored = type(self)._restore(text)
        for cls in type(restored).__mro__[:-1]:
            for name in vars(cls)["__slots__"]:
                setattr(self, name, getattr(restored, name))

    @classmethod
    def _of(cls, density: Density, names: Names | None, threshold: float | None = None) -> Self:
        """Return the mixture that presents a density."""
        raise NotImplementedError

    def _parts(self) -> storage.ModelParts:
        """Return what the model's file holds."""
        raise NotImplementedError

    def _read_values(self, values: Any) -> tuple[list[int], Floats]:
        """Return the columns of `condition`'s mapping, and a row that has only their cells."""
        raise NotImplementedError

    def _with_threshold(self, threshold: float) -> Self:
        return self._of(self._density, self._names, threshold)

    def _rows(self, x: Any, ignored: tuple[int, ...] = ()) -> MixedRows:
        try:
            return MixedRows(x, self._density.fields, self._names, ignored=ignored)
        except ValueError as error:
            raise type(error)(str(error).replace("TableMixture", type(self).__name__)) from None

    def _draw(self, n_samples: int, random_state: RandomState) -> Floats:
        n_samples = check_integer(n_samples, "n_samples", 0)
        return self._density.sample(n_samples, check_random_state(random_state))

    def _check_same_class(self, other: object) -> None:
        if not (isinstance(other, Mixture) and type(other)._restore is type(self)._restore):
            raise ValueError(f"other must be a {type(self).__name__}, not {type(other).__name__}.")

    def _matched(self, other: "Mixture") -> Density:
        """Return the other's density with its columns in this one's order, or refuse it."""
        names, other_names, density = self._names, other._names, other._density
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
        if names and other_names and names != other_names:
            density = density.select([other_names.index(name) for name in names])
        for column, (own, its) in enumerate(zip(self._density.fields, density.fields, strict=True)):
            subject = describe_column(column, names or other_names)
            if own.is_blank != its.is_blank:
                raise ValueError(
                    f"One model saw no value in {subject}. Leave it out with `marginal`."
                )
            if not own.is_blank and (type(own.kind), own.period) != (type(its.kind), its.period):
                raise ValueError(
                    f"This mixture has {own.kind!r:.100} for {subject}, but other has "
                    f"{its.kind!r:.100}. Give both fits the same kind, in `columns`."
                )
        return density
