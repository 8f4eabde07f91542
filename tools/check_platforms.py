"""Proves what can be proved about gakde's wheels on one x86-64 Linux machine, without Docker.

It checks the last commit. Arguments after `--` go to pytest.
"""

import argparse
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import check_installs as installs
import check_release as release
import check_targets as targets
from workspace import CheckError, Workspace

STEPS = {
    "workflows": release.workflows,
    "cibuildwheel": release.cibuildwheel,
    "wheel": installs.wheel,
    "3.11": partial(installs.on_python, "3.11", "[test]"),
    "3.12": partial(installs.on_python, "3.12", ""),  # as on musl, without the optional packages
    "3.13": partial(installs.on_python, "3.13", "[test]"),
    "3.14": partial(installs.on_python, "3.14", "[test]"),
    "3.15": partial(installs.on_python, "3.15", ""),
    "3.14t": partial(installs.on_python, "3.14t", ""),
    "oldest": installs.oldest,
    "sdist": installs.sdist,
    "git": installs.git,
    "clang": installs.clang,
    "no-openmp": installs.no_openmp,
    "sanitizers": installs.sanitizers,
    "aarch64": targets.aarch64,
    "old-x86": targets.old_x86,
    "musl": targets.musl,
    "windows": targets.windows,
    "msvc": targets.msvc,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("steps", nargs="*", help=f"any of {', '.join(STEPS)}; all by default")
    default = Path(tempfile.gettempdir(), "gakde-platforms")
    parser.add_argument("--folder", type=Path, default=default, help="keeps builds between runs")
    split = sys.argv.index("--") if "--" in sys.argv else len(sys.argv)
    options = parser.parse_args(sys.argv[1:split])
    if unknown := set(options.steps) - set(STEPS):
        parser.error(f"no such step: {', '.join(sorted(unknown))}")

    sys.stdout.reconfigure(line_buffering=True)
    space = Workspace(options.folder.resolve(), sys.argv[split + 1 :])
    results = {}
    for name in options.steps or STEPS:
        print(f"\n== {name}, at commit {space.commit}")
        start, result = time.monotonic(), "passed"
        try:
            STEPS[name](space)
        except CheckError as error:
            print(f"{error.output}{error}")
            result = "FAILED"
        results[name] = result, time.monotonic() - start
    print()
    for name, (result, seconds) in results.items():
        print(f"{name:14}{result}{seconds:6.0f} s")
    return any(result != "passed" for result, _ in results.values())


if __name__ == "__main__":
    sys.exit(main())
