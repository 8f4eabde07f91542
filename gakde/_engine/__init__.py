"""The compiled core, its memory layouts, and its threads."""

from importlib import import_module
from importlib.util import find_spec

from gakde._engine.affinity import unpinned

if find_spec("gakde._engine._core") is not None:  # otherwise `gakde` says how to build it
    with unpinned():
        import_module("gakde._engine._core")
