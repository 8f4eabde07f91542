"""Checks that build gakde for this machine, install it, and run it."""

import re
import sys
from pathlib import PurePosixPath
from zipfile import ZipFile

from workspace import CheckError, core_of, emptied, program, require, run

# Tests that run once for each instruction set have its name in theirs.
KERNEL_TESTS = ("-k", "sse2 or avx2 or avx512 or test_build")
SANITIZERS = "-fsanitize=address,undefined -fno-sanitize-recover=all -fno-wrapv"


def wheel(space):
    """Build the manylinux wheel, which must keep to the stable ABI and load its own OpenMP."""
    repaired = space.manylinux_wheel()
    require("-cp311-abi3-" in repaired.name, "the wheel has the wrong tags")
    space.tool("abi3audit", "--strict", repaired)
    space.tool("auditwheel", "show", repaired, show=True)
    _check_contents(space, repaired)
    python = space.install("bare", repaired)
    maps = run(python, "-Ic", "import gakde; print(open('/proc/self/maps').read())")
    require("gakde.libs/libgomp" in maps, "the wheel does not load the OpenMP that it carries")
    # Each runtime displays its settings as it is loaded: first the system's, then the wheel's.
    script = "import ctypes; ctypes.CDLL('libgomp.so.1'); import gakde"
    displayed = run(python, "-Ic", script, OMP_DISPLAY_ENV="verbose")
    spin_counts = set(re.findall(r"GOMP_SPINCOUNT = '(\d+)'", displayed))
    require(len(spin_counts) == 2, "the wheel's OpenMP does not get a wait policy of its own")
    space.main_job(python)


def on_python(version, extras, space):
    """Run all the tests against the manylinux wheel for this Python."""
    built = space.manylinux_wheel(version=version if version.endswith("t") else "3.11")
    space.test(space.install(version, built, version, extras))


def oldest(space):
    """Run all the tests with the oldest versions that the package and its extras declare."""
    project = space.pyproject["project"]
    extras = project["optional-dependencies"]
    declared = [*project["dependencies"], *extras["frames"], *extras["plot"], *extras["onnx"]]
    pins = [requirement.replace(">=", "==") for requirement in declared]
    pins.append("python-dateutil<3")  # pandas 2 cannot use the zones of later ones
    print(*pins)
    space.test(space.install("oldest", space.manylinux_wheel(), pins=pins))


def sdist(space):
    """Install the sdist into a new environment, and run the main job."""
    _install_and_run(space, space.sdist())


def git(space):
    """Install from a git URL into a new environment, and run the main job."""
    _install_and_run(space, f"git+{space.source.as_uri()}")


def clang(space):
    """Run the kernel tests on a core built by clang with LLVM's OpenMP."""
    built = space.wheel("clang", CC=program("clang"))
    require(b"clang version" in core_of(built), "clang did not build the core")
    space.test(space.install("bare", built), *KERNEL_TESTS)


def no_openmp(space):
    """Get advice from a build without OpenMP, follow it, and run the kernel tests."""
    compiler = _quick_gcc(space, "no-openmp", prelude='case "$*" in *-fopenmp*) exit 1;; esac')
    output = ""
    try:
        space.wheel("refused", CC=compiler)
    except CheckError as error:
        output = error.output
    require("GAKDE_OPENMP=0" in output, f"the build did not stop with advice:\n{output}")
    built = space.wheel("no-openmp", CC=compiler, GAKDE_OPENMP=0)
    space.test(space.install("bare", built), *KERNEL_TESTS, GAKDE_OPENMP=0)


def sanitizers(space):
    """Run all the tests that need no optional package, under AddressSanitizer and UBSan."""
    built = space.wheel("sanitizers", CC=_quick_gcc(space, "sanitizers", flags=SANITIZERS))
    for symbol in (b"__asan_report_load", b"__ubsan_handle"):
        require(symbol in core_of(built), f"the core never calls {symbol}")
    # ASan must find libstdc++ as it starts, or the first C++ exception in SciPy ends the process.
    libraries = [run("gcc", f"-print-file-name={name}.so") for name in ("libasan", "libstdc++")]
    space.test(
        space.install("bare", built),
        "--capture=sys",  # or a sanitizer's report would be lost with the process
        LD_PRELOAD=":".join(map(str.strip, libraries)),
        ASAN_OPTIONS="detect_leaks=0:allocator_may_return_null=1:quarantine_size_mb=16",
    )


def _check_contents(space, repaired):
    """Require every file of the package, and a licence for every library that is bundled."""
    names = {name for name in ZipFile(repaired).namelist() if not name.endswith("/")}
    missing = set(run("git", "ls-files", "gakde", cwd=space.source).splitlines()) - names
    require(not missing, f"the wheel lacks {missing}")
    licences = {PurePosixPath(name).stem for name in names if ".dist-info/licenses/" in name}
    bundled = set(re.findall(r"gakde\.libs/(\w+)", " ".join(names)))
    missing = {"LICENSE", "NOTICE", *bundled} - licences
    require(not missing, f"the wheel lacks the licence files of {missing}")


def _install_and_run(space, requirement):
    python = emptied(space.root / "environments/pip") / "bin/python"
    run(sys.executable, "-m", "venv", python.parents[1])
    run(python, "-m", "pip", "install", requirement, cwd=space.root)
    space.main_job(python)


def _quick_gcc(space, name, *, prelude="", flags=""):
    """Wrap gcc in a script, since setup.py's -O3 would override a quicker -O1 in CFLAGS."""
    script = space.root / f"gcc-{name}"
    script.write_text(f'#!/bin/sh\n{prelude}\nexec gcc "$@" -O1 {flags}\n')
    script.chmod(0o755)
    return script
