"""Opens a model file."""

from typing import Any

from gakde._estimators.monitor import TableMonitor
from gakde._files import storage
from gakde._files.monitor_format import MonitorParts
from gakde._files.table_format import TableParts
from gakde._model.kernel_mixture import from_parts
from gakde._model.table_mixture import TableMixture


def load(path: storage.FilePath) -> Any:
    """Return the `KernelMixture`, `TableMixture` or fitted `TableMonitor` that `save` wrote.

    No code in the file is run.

    Raises
    ------
    gakde.exceptions.ModelFileError
        A `ValueError`, if the file is truncated, foreign, newer, inconsistent or too large.
    """
    with storage.naming("load", path):
        parts = storage.read(path)
        if isinstance(parts, MonitorParts):
            return TableMonitor(false_alarm_rate=parts.false_alarm_rate)._adopt(parts)
        return TableMixture(*parts) if isinstance(parts, TableParts) else from_parts(parts)
