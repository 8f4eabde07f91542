"""Prepares a table's kernels for the compiled core: scores, conditionals and draws.

A *row* here is d lows, d highs, d image offsets and m codes, as `include/model.h` describes.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gakde._engine import _core
from gakde._engine import table as table_loops
from gakde._engine.kernel_sums import aligned_empty
from gakde._engine.normal_mixtures import NormalMixtures
from gakde._engine.record import Member, Record
from gakde._engine.runtime import CALL_WORK, kernel_work, thread_count, threads_for
from gakde._typing import Floats, Generator, Indices

# Missing codes that shift numbers are summed exactly over at most this many combinations of levels.
MOST_COMBINATIONS = 128
# A block of conditionals has at most this many normals.
BLOCK_NORMALS = 1 << 18


class CodeNode(NamedTuple):
    """One code in the forest."""

    parent: int  # -1 for a root
    table: Floats  # (k, the parent's levels, its own), or without the first axis if it is shared
    shifts: Floats  # (its levels, d)


class Draws(NamedTuple):
    """All that the rows left open."""

    kernels: Indices
    codes: Indices
    numbers: Floats


def exact_rows(numbers: NDArray[np.floating[Any]]) -> Floats:
    """Return the rows of numbers that are each either exact or missing."""
    return np.hstack([numbers, numbers, np.zeros(numbers.shape)])


def parents_first(parents: Sequence[int]) -> list[int]:
    """Order a forest's nodes by their depth. A node on a cycle, or below one, is left out."""
    order = [node for node, parent in enumerate(parents) if parent < 0]
    for above in order:
        order += [node for node, parent in enumerate(parents) if parent == above]
    return order


class TableScorer:
    """Gaussians, whose `covariances` are (k, d, d) or (1, d, d), and a forest of `nodes`.

    Rows are quickest if the numbers that are most often exact come first in `number_order`. Each
    present number divides a kernel by its `masses`, (k, d), if there are any.
    """

    def __init__(
        self,
        centers: Floats,
        weights: Floats,
        covariances: Floats,
        nodes: Sequence[CodeNode] = (),
        number_order: Indices | None = None,
        masses: Floats | None = None,
    ) -> None:
        k, d = centers.shape
        self._d = d
        triangles = np.broadcast_to(covariances, (k, d, d))[:, *np.tril_indices(d)]
        own_tables = (node.table.reshape(k, -1) for node in nodes if node.table.ndim == 3)
        own = np.hstack([np.empty((k, 0)), *own_tables])
        shared = np.concatenate([[], *(n.table.ravel() for n in nodes if n.table.ndim == 2)])
        shifts = [node.shifts.ravel() for node in nodes]
        sizes = [node.shifts.var(axis=0) for node in nodes]
        variances = weights @ np.broadcast_to(np.einsum("kjj->kj", covariances), (k, d))
        terms = (max(len(node.shifts), MOST_COMBINATIONS) for node in nodes if node.shifts.any())
        most_terms = max(terms, default=1)
        with np.errstate(divide="ignore", under="ignore"):
            members: dict[str, Member] = {
                "n_kernels": k,
                "n_numbers": d,
                "n_codes": len(nodes),
                "n_levels": sum(len(node.shifts) for node in nodes),
                "n_padded": _padded(k),
                "most_combinations": MOST_COMBINATIONS,
                "most_terms": most_terms,
                "number_order": np.arange(d) if number_order is None else number_order,
                "code_order": np.array(parents_first([node.parent for node in nodes]), np.intp),
                "nodes": _describe_nodes(nodes),
                "gaussians": by_kernel(np.c_[np.log(weights), centers, triangles], -np.inf),
                "tables": by_kernel(own),
                "log_tables": by_kernel(np.log(own)),
                "log_masses": None if masses is None else by_kernel(np.log(masses)),
                "shared_tables": shared,
                "log_shared_tables": np.log(shared),
                "shifts": np.concatenate([*shifts, np.zeros(_core.MOST_LANES)]),
                "shift_sizes": np.reshape(sizes, (len(nodes), d)) / variances,
            }
        self.record = Record("gk_table", members)
        self._row_work = (k + 8) * 2 * kernel_work(d + len(nodes) // 2)
        self._call_rows = max(1024, int(CALL_WORK / self._row_work / min(most_terms, 16)))

    def logpdf(self, rows: Floats, n_threads: int | None = None) -> Floats:
        """Return each row's log-density."""
        scores = np.empty(len(rows))
        for block, threads in self.calls(len(rows), n_threads):
            table_loops.table_logpdf(self.record, rows[block], scores[block], threads)
        return scores

    def conditionals(self, rows: Floats, target: int) -> Iterator[tuple[Indices, NormalMixtures]]:
        """Yield the distribution of a number that all rows lack, for some of the rows at a time."""
        widths = table_loops.table_conditionals(self.record, rows, target, 0, 1)[0, :, 0]
        for width in np.unique(widths).astype(int).tolist():
            alike, size = np.flatnonzero(widths == width), max(2, BLOCK_NORMALS // width)
            for start in range(0, len(alike), size):
                chosen = alike[start : start + size]
                threads = threads_for(len(chosen) * self._row_work, thread_count(None))
                parts = table_loops.table_conditionals(
                    self.record, rows[chosen], target, width, threads
                )
                yield chosen, NormalMixtures(*parts)

    def draw_codes(self, rows: Floats, rng: Generator, n_threads: int | None = None) -> Indices:
        """Draw the missing codes in place, and return each row's kernel."""
        seeds, kernels = _seeds(len(rows), rng), np.empty(len(rows), np.intp)
        for block, threads in self.calls(len(rows), n_threads):
            kernels[block] = table_loops.draw_codes(self.record, rows[block], seeds[block], threads)
        return kernels

    def draw_numbers(
        self, rows: Floats, kernels: Indices, rng: Generator, n_threads: int | None = None
    ) -> Floats:
        """Draw the numbers of rows that have all their codes, each from its kernel."""
        numbers, seeds = rng.standard_normal((len(rows), self._d)), _seeds(len(rows), rng)
        order = np.argsort(kernels, kind="stable")
        for block, threads in self.calls(len(rows) if self._d else 0, n_threads):
            table_loops.draw_numbers(
                self.record, rows, order[block], seeds, kernels, numbers, threads
            )
        return numbers

    def draw(self, rows: Floats, rng: Generator) -> Draws:
        """Draw all that the rows leave open. Their missing codes are overwritten."""
        kernels = self.draw_codes(rows, rng)
        codes = rows[:, 3 * self._d :].astype(np.intp)
        return Draws(kernels, codes, self.draw_numbers(rows, kernels, rng))

    def calls(
        self, n_rows: int, n_threads: int | None, cost: int = 1
    ) -> Iterator[tuple[slice, int]]:
        """Yield the rows and the threads of each compiled call, if a row takes `cost` scores."""
        threads = threads_for(n_rows * cost * self._row_work, thread_count(n_threads))
        size = max(256, self._call_rows // cost) * threads
        for start in range(0, n_rows, size):
            yield slice(start, start + size), threads


def _describe_nodes(nodes: Sequence[CodeNode]) -> list[Record]:
    described, first_level, first_entries = [], 0, {False: 0, True: 0}
    for parent, table, shifts in nodes:
        is_shared, n_levels = table.ndim == 2, len(shifts)
        members: dict[str, Member] = {
            "parent": int(parent),
            "n_levels": n_levels,
            "first_level": first_level,
            "first_entry": first_entries[is_shared],
            "is_shared": is_shared,
            "has_shifts": bool(shifts.any()),
        }
        described.append(Record("gk_node", members))
        first_level += n_levels
        first_entries[is_shared] += table.shape[-2] * n_levels
    return described


def by_kernel(entries: Floats, first: float | None = None) -> Floats:
    """Transpose (k, m) entries, and align them to the cache. Copies of the last kernel pad a line.

    `first` is their first entry, if it is to differ.
    """
    n_kernels, length = entries.shape
    lines = aligned_empty(length, _padded(n_kernels))
    lines[:, :n_kernels], lines[:, n_kernels:] = entries.T, entries[-1:].T
    if first is not None:
        lines[0, n_kernels:] = first
    return lines


def _padded(n_kernels: int) -> int:
    return n_kernels + -n_kernels % _core.MOST_LANES


def _seeds(count: int, rng: Generator) -> NDArray[np.uint64]:
    return rng.integers(2**64, size=count, dtype=np.uint64)
