"""Runs Python in a fresh process, on the same gakde as the tests."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import gakde

# Only there so that a hang fails the test.
PATIENCE = 120
# A line for scripts that need their threads, which short loops give up on a busy machine.
IGNORE_CONTENTION = "gakde._engine.openmp.contention.is_high = lambda: False"


def environment(**variables):
    """Return this process's environment without its OpenMP settings."""
    prefixes = ("OMP_", "GOMP_", "KMP_BLOCKTIME")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(prefixes)}
    paths = [str(Path(gakde.__file__).parents[1]), *filter(None, [kept.get("PYTHONPATH")])]
    return kept | {"PYTHONPATH": os.pathsep.join(paths)} | variables


def run_python(script, folder, **variables):
    """Return the words that a script prints."""
    command = [sys.executable, "-c", textwrap.dedent(script)]
    result = subprocess.run(
        command,
        cwd=folder,
        env=environment(**variables),
        capture_output=True,
        text=True,
        timeout=PATIENCE,
        check=False,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout.split()
