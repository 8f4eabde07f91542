"""Mixtures of normals on a line, one for each row, and their compiled answers."""

from typing import NamedTuple

import numpy as np

from gakde._engine import table as table_loops
from gakde._engine.runtime import thread_count, threads_for
from gakde._typing import Floats

# In the order of the core's gk_question.
_LOG_BELOW, _LOG_ABOVE, _QUANTILE = range(3)
# One compiled call has at most this many pairs of a value and a kernel, so that Ctrl-C is heard.
CALL_PAIRS = 1 << 24


class NormalMixtures(NamedTuple):
    """The arrays are (n, k), in C order. A row's weights are in proportion to exp(logs).

    Each method takes values that broadcast to (n, m), and gives that shape. The answer is NaN for
    a value that is NaN, and in a row where no kernel has weight.
    """

    logs: Floats
    means: Floats
    deviations: Floats

    def log_below(self, x: Floats) -> Floats:
        """Return the log of the mass below x."""
        return self._ask(_LOG_BELOW, x)

    def log_above(self, x: Floats) -> Floats:
        """Return the log of the mass above x."""
        return self._ask(_LOG_ABOVE, x)

    def quantile(self, log_below: Floats, log_above: Floats) -> Floats:
        """Return the value with these masses on its two sides. The smaller keeps its digits."""
        return self._ask(_QUANTILE, np.where(log_below <= log_above, log_below, -log_above))

    def _ask(self, question: int, x: Floats) -> Floats:
        x = np.broadcast_to(x, (len(self.logs), x.shape[-1]))
        answers, size = np.empty(x.shape), max(1, CALL_PAIRS // max(1, self.logs.size))
        for start in range(0, x.shape[1] if len(x) else 0, size):
            values = np.ascontiguousarray(x[:, start : start + size], float)
            out = np.empty(values.shape)
            n_threads = threads_for(4 * values.size * self.logs.shape[1], thread_count(None))
            table_loops.univariate(question, *self, values, out, n_threads)
            answers[:, start : start + size] = out
        return answers
