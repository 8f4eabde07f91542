"""Opens a model file."""

from gakde._model.files import storage
from gakde._model.files.table_format import TableParts
from gakde._model.kernel_mixture import KernelMixture, from_parts
from gakde._model.table_mixture import TableMixture


def load(path: storage.FilePath) -> KernelMixture | TableMixture:
    """Read a file that a mixture's `save` wrote, and return that kind. No code in it is run.

    Raises
    ------
    gakde.exceptions.ModelFileError
        A `ValueError`, if the file is truncated, foreign, newer, inconsistent or too large.
    """
    with storage.naming("load", path):
        parts = storage.read(path)
        return TableMixture(*parts) if isinstance(parts, TableParts) else from_parts(parts)
