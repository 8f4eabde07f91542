"""Opens a model file."""

from gakde._model.files import storage
from gakde._model.kernel_mixture import KernelMixture, from_parts


def load(path: storage.FilePath) -> KernelMixture:
    """Read a file that `KernelMixture.save` wrote. No code in it is run.

    Raises
    ------
    gakde.exceptions.ModelFileError
        A `ValueError`, if the file is truncated, foreign, newer, inconsistent or too large.
    """
    with storage.naming("load", path):
        return from_parts(storage.read(path))
