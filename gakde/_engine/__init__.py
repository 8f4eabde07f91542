"""The compiled modules of `src/`, their memory layouts, and their threads."""

from importlib import import_module
from importlib.util import find_spec

from gakde._engine.openmp import passive_waiting, unpinned

if find_spec("gakde._engine._core") is not None:  # otherwise `gakde` says how to build it
    with unpinned(), passive_waiting():
        # GNU OpenMP reads its settings as it is loaded, and LLVM's at the first call.
        import_module("gakde._engine._core").openmp_threads()
