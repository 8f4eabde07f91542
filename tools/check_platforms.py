"""Proves what can be proved about gakde's wheels on one x86-64 Linux machine, without Docker.

It checks the last commit. Arguments after `--` go to pytest.
"""

import argparse
import ast
import re
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from zipfile import ZipFile

from workspace import CheckError, Workspace, emptied, program, require, run, uv

# Tests that run once for each instruction set have its name in theirs.
KERNEL_TESTS = ("-k", "sse2 or avx2 or avx512 or test_build")
SANITIZERS = "-fsanitize=address,undefined -fno-sanitize-recover=all -fno-wrapv"
MAIN_JOB = """
import pathlib, tempfile, numpy as np, gakde
X, penguins = gakde.datasets.load_abalone(), gakde.datasets.load_penguins()
for estimator, rows in [(gakde.GAKDE, X), (gakde.TableKDE, penguins)]:
    kde = estimator(random_state=0).fit(rows)
    with tempfile.TemporaryDirectory() as folder:
        kde.mixture_.save(path := pathlib.Path(folder, "model.json"))
        scores = gakde.load(path).logpdf(rows)
    assert np.isfinite(scores).all() and (scores == kde.score_samples(rows)).all()
    print(kde, scores.mean())
print(gakde.__file__, gakde.build_info())
"""


def wheel(space):
    """Build and repair the wheel, which must keep to the stable ABI and load its own OpenMP."""
    repaired = space.repaired_wheel()
    print(f"{repaired.name}: {repaired.stat().st_size / 1e6:.1f} MB")
    require("-cp311-abi3-manylinux" in repaired.name, "the wheel has the wrong tags")
    space.tool("abi3audit", "--strict", repaired)
    package = run("git", "ls-files", "gakde", cwd=space.source).splitlines()
    missing = set(package) - set(ZipFile(repaired).namelist())
    require(not missing, f"the wheel lacks {missing}")
    python = space.install("bare", repaired)
    maps = run(python, "-Ic", "import gakde; print(open('/proc/self/maps').read())")
    require("gakde.libs/libgomp" in maps, "the wheel does not load the OpenMP that it carries")
    # Each runtime displays its settings as it is loaded: first the system's, then the wheel's.
    script = "import ctypes; ctypes.CDLL('libgomp.so.1'); import gakde"
    displayed = run(python, "-Ic", script, OMP_DISPLAY_ENV="verbose")
    spin_counts = set(re.findall(r"GOMP_SPINCOUNT = '(\d+)'", displayed))
    require(len(spin_counts) == 2, "the wheel's OpenMP does not get a wait policy of its own")
    run(python, "-Ic", MAIN_JOB, show=True)


def on_python(version, extras, space):
    """Run all the tests against the repaired wheel."""
    space.test(space.install(version, space.repaired_wheel(), version, extras))


def oldest(space):
    """Run all the tests with the oldest versions that the package and its extras declare."""
    project = space.pyproject["project"]
    extras = project["optional-dependencies"]
    declared = [*project["dependencies"], *extras["plot"], *extras["onnx"]]
    pins = [requirement.replace(">=", "==") for requirement in declared]
    print(*pins)
    space.test(space.install("oldest", space.repaired_wheel(), pins=pins))


def sdist(space):
    """Install the sdist into a new environment, and run the main job."""
    _install_and_run(space, space.sdist())


def git(space):
    """Install from a git URL into a new environment, and run the main job."""
    _install_and_run(space, f"git+{space.source.as_uri()}")


def clang(space):
    """Run the kernel tests on a core built by clang with LLVM's OpenMP."""
    built = space.wheel("clang", CC=program("clang"))
    require(b"clang version" in _core(built), "clang did not build the core")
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
        require(symbol in _core(built), f"the core never calls {symbol}")
    # ASan must find libstdc++ as it starts, or the first C++ exception in SciPy ends the process.
    libraries = [run("gcc", f"-print-file-name={name}.so") for name in ("libasan", "libstdc++")]
    space.test(
        space.install("bare", built),
        "--capture=sys",  # or a sanitizer's report would be lost with the process
        LD_PRELOAD=":".join(map(str.strip, libraries)),
        ASAN_OPTIONS="detect_leaks=0:allocator_may_return_null=1:quarantine_size_mb=16",
    )


def aarch64(space):
    """Cross-compile the kernels, which must use NEON and agree with plain C under qemu."""
    compiler = program("aarch64-linux-gnu-gcc")
    checker, kernels = _kernel_checker(space, compiler, wide=False)
    listing = run(program("aarch64-linux-gnu-objdump"), "--disassemble", *kernels)
    for precision, lanes in [("double", "2d"), ("single", "4s")]:
        count = len(re.findall(rf"\bfml[as]\s+v\d+\.{lanes}", listing))
        print(f"{precision} precision: {count} NEON multiply-adds")
        require(count, f"{precision} precision does not use NEON")
    _check_kernels(checker, ["neon"], program("qemu-aarch64"))


def old_x86(space):
    """Check the kernels that older processors choose, and run the kernel tests without AVX."""
    qemu = program("qemu-x86_64")
    checker, _ = _kernel_checker(space, "gcc", wide=True)
    for cpu, tables in [
        ("Nehalem", ["sse2"]),
        ("SandyBridge", ["sse2"]),  # AVX without AVX2
        ("Haswell,-xsave", ["sse2"]),  # AVX2 that the system does not enable
        ("Haswell", ["sse2", "avx2"]),
    ]:
        _check_kernels(checker, tables, qemu, "-cpu", f"{cpu},check=off")
    python = space.install("bare", space.repaired_wheel())
    space.test(python, *KERNEL_TESTS, emulator=[qemu, "-cpu", "Nehalem"])


def msvc(space):
    """Stand in for MSVC: strict C11, clang's MSVC mode, and only OpenMP 2.0 from Cython."""
    folder = emptied(space.root / "msvc")
    # The Windows SDK is not here, and this is all that the kernels take from its C library.
    (folder / "math.h").write_text(
        '#define HUGE_VAL __builtin_huge_val()\n#define NAN __builtin_nanf("")\n'
        "#define isnan __builtin_isnan\n"
        "double sqrt(double), exp(double), log(double), log2(double), fabs(double);\n"
        "double copysign(double, double), fmin(double, double), fmax(double, double);\n"
    )
    (folder / "string.h").write_text(
        "#include <stddef.h>\n"
        "void *memset(void *, int, size_t), *memcpy(void *, const void *, size_t);\n"
    )
    strict = ["gcc", "-std=c11", "-pedantic", "-Wall", "-Wextra", "-Wvla", "-Werror"]
    cl = [program("clang"), "--driver-mode=cl", "--target=x86_64-pc-windows-msvc", "/W4", "/WX"]
    cl += ["/clang:-ffreestanding", f"/I{folder}"]
    for family, command in [("unix", [*strict, "-fsyntax-only"]), ("msvc", [*cl, "/c"])]:
        for source, flags in _translation_units(space, family, wide=True):
            run(*command, *flags, source, cwd=folder)

    cython = space.environment("cython", "3.11", "Cython").with_name("cython")
    run(cython, "-I", "src", "src/_core.pyx", "-o", folder / "core.c", cwd=space.source)
    pragmas = re.findall(r"#pragma omp (.*)", (folder / "core.c").read_text())
    require(pragmas, "Cython wrote no OpenMP")
    allowed = "parallel|for|nowait|critical|flush|(first|last)?private|shared|num_threads|schedule"
    for pragma in pragmas:
        words = re.sub(r"\((?:[^()]|\(\))*\)", " ", pragma).split()
        require(all(re.fullmatch(allowed, word) for word in words), f"not OpenMP 2.0: {pragma}")


def cibuildwheel(space):
    """List the builds, and find wheels of the packages that each one's tests install."""
    targets = {
        ("linux", "x86_64,aarch64"): {
            "manylinux_x86_64": "x86_64-manylinux_2_28",
            "manylinux_aarch64": "aarch64-manylinux_2_28",
            "musllinux_x86_64": "x86_64-unknown-linux-musl",
            "musllinux_aarch64": "aarch64-unknown-linux-musl",
        },
        ("macos", "x86_64,arm64"): {
            "macosx_x86_64": "x86_64-apple-darwin",
            "macosx_arm64": "aarch64-apple-darwin",
        },
        ("windows", "AMD64"): {"win_amd64": "x86_64-pc-windows-msvc"},
    }
    project = space.pyproject["project"]
    extras = project["optional-dependencies"]
    optional = [r for name in ("test", "plot", "onnx") for r in extras[name] if "gakde" not in r]
    for (system, archs), triples in targets.items():
        options = ["--print-build-identifiers", "--platform", system, "--archs", archs]
        listed = space.tool("cibuildwheel", *options, cwd=space.source).split()
        print(*listed)
        wanted = {f"cp3{minor}-{tag}" for minor in (11, 12, 13, 14) for tag in triples}
        require(set(listed) == wanted, f"cibuildwheel differs in {set(listed) ^ wanted}")
        select = space.cibuildwheel["overrides"][0]["select"]
        in_full = space.tool("cibuildwheel", *options, cwd=space.source, CIBW_BUILD=select).split()
        for build in listed:
            python, tag = build.split("-")
            needed = project["dependencies"] + space.cibuildwheel["test-requires"]
            target = ["--python-platform", triples[tag], "--python-version", f"3.{python[3:]}"]
            lines = "\n".join(needed + optional if build in in_full else needed)
            uv("pip", "compile", "--only-binary=:all:", *target, "-", stdin=lines)


def workflows(space):
    """Check the GitHub workflows against their schema."""
    files = sorted(space.source.glob(".github/workflows/*.yml"))
    space.tool("check-jsonschema", "--builtin-schema=vendor.github-workflows", *files, show=True)


def _install_and_run(space, requirement):
    python = emptied(space.root / "environments/pip") / "bin/python"
    run(sys.executable, "-m", "venv", python.parents[1])
    run(python, "-m", "pip", "install", requirement, cwd=space.root)
    run(python, "-Ic", MAIN_JOB, show=True)


def _quick_gcc(space, name, *, prelude="", flags=""):
    """Wrap gcc in a script, since setup.py's -O3 would override a quicker -O1 in CFLAGS."""
    script = space.root / f"gcc-{name}"
    script.write_text(f'#!/bin/sh\n{prelude}\nexec gcc "$@" -O1 {flags}\n')
    script.chmod(0o755)
    return script


def _core(built):
    return ZipFile(built).read("gakde/_engine/_core.abi3.so")


def _translation_units(space, family, *, wide):
    """List the C files with the flags of setup.py, which cannot be imported without running it."""
    constants = {
        node.targets[0].id: node.value
        for node in ast.parse((space.source / "setup.py").read_text()).body
        if isinstance(node, ast.Assign)
    }
    common = ast.literal_eval(constants["COMMON_FLAGS"])[family]
    x86 = ast.literal_eval(constants["X86_FLAGS"]) if wide else {}
    kernels = [space.source / name for name in ast.literal_eval(constants["KERNELS"])]
    builds = [common, *([*common, f"-D{name}", *x86[name][family]] for name in x86)]
    units = [(source, flags) for flags in builds for source in kernels]
    return [*units, (space.source / "src/kernels/dispatch.c", common)]


def _kernel_checker(space, compiler, *, wide):
    """Build check_kernels.c. Return the program, and the objects with the baseline kernels."""
    folder = emptied(space.root / "kernels")
    objects = []
    for source, flags in _translation_units(space, "unix", wide=wide):
        objects.append(folder / f"{len(objects)}.o")
        run(compiler, *flags, "-c", source, "-o", objects[-1])
    inputs = ["-Isrc/kernels", "tools/check_kernels.c", *objects, "-lm"]
    run(compiler, "-O1", "-static", *inputs, "-o", folder / "check", cwd=space.source)
    return folder / "check", objects[:2]


def _check_kernels(checker, tables, *emulator):
    passed = run(*emulator, checker).split()
    print(Path(emulator[0]).name, *emulator[1:], "passed", *passed)
    require(passed == tables, f"the kernels that ran should be {tables}")


STEPS = {
    "workflows": workflows,
    "cibuildwheel": cibuildwheel,
    "msvc": msvc,
    "aarch64": aarch64,
    "wheel": wheel,
    "3.11": partial(on_python, "3.11", "[test]"),
    "3.12": partial(on_python, "3.12", ""),  # as on musl, where optional packages are missing
    "3.13": partial(on_python, "3.13", "[test]"),
    "oldest": oldest,
    "sdist": sdist,
    "git": git,
    "clang": clang,
    "no-openmp": no_openmp,
    "old-x86": old_x86,
    "sanitizers": sanitizers,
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
