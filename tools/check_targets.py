"""Checks of other processors and systems, by cross compilers and emulators."""

import ast
import re
import shutil
from zipfile import ZipFile

from check_installs import KERNEL_TESTS
from workspace import CORE, emptied, program, require, run, uv

INCLUDES = ["-Isrc/kernels", "-Igakde/_engine/include"]
# The tests of the compiled routines against NumPy, and of the files that earlier releases wrote.
PORTABILITY_TESTS = [
    "tests/_engine/test_em_core.py",
    "tests/_engine/test_normal_mixtures.py",
    "tests/_engine/test_scoring.py",
    "tests/_engine/test_single.py",
    "tests/_engine/test_skipping.py",
    "tests/_engine/test_sums.py",
    "tests/_engine/test_surprise.py",
    "tests/_engine/test_table_scorer.py",
    "tests/_estimators/test_estimator_pickle.py",
    "tests/_model/files/test_model_file.py",
    "tests/_model/files/test_monitor_file.py",
    "tests/_model/files/test_table_file.py",
]
# These stand in for the headers of the Windows SDK. Declare here whatever the kernels call.
C_LIBRARY = {
    "math.h": """
        #define HUGE_VAL __builtin_huge_val()
        #define INFINITY __builtin_inff()
        float __ucrt_int_to_float(int);
        #define NAN (__ucrt_int_to_float(0x7FC00000))
        #define isfinite __builtin_isfinite
        #define isinf __builtin_isinf
        #define isnan __builtin_isnan
        double sqrt(double), exp(double), expm1(double), log(double), log1p(double), log2(double);
        double atanh(double), cos(double), erfc(double), exp2(double), round(double);
        double fabs(double), ceil(double), floor(double), rint(double);
        double copysign(double, double), fmin(double, double), fmax(double, double);
        double fmod(double, double), hypot(double, double), pow(double, double), sin(double);
    """,
    "string.h": """
        #include <stddef.h>
        void *memset(void *, int, size_t), *memcpy(void *, const void *, size_t);
    """,
}


def aarch64(space):
    """Cross-compile the manylinux wheel, which must use NEON, and run it under qemu."""
    qemu = program("qemu-aarch64")
    built, toolchain = space.manylinux_wheel("aarch64"), space.toolchain("aarch64")
    prefix = space.conda("python-aarch64", "--platform=linux-aarch64", "python=3.11")
    packages = prefix / "lib/python3.11/site-packages"
    _install_for(space, "aarch64-manylinux_2_28", packages, built)

    binaries = toolchain / "bin/aarch64-conda-linux-gnu"
    listing = run(f"{binaries}-objdump", "--disassemble", packages / CORE)
    for precision, lanes in [("double", "2d"), ("single", "4s")]:
        uses_neon = re.search(rf"\bfml[as]\s+v\d+\.{lanes}", listing)
        require(uses_neon, f"{precision} precision does not use NEON")

    # A plain ARMv8 processor, which is also far quicker to emulate than qemu's default with SVE.
    emulator = [qemu, "-cpu", "cortex-a72", "-L", toolchain / "aarch64-conda-linux-gnu/sysroot"]
    space.main_job(prefix / "bin/python3.11", f"{binaries}-gcc", emulator)
    in_one_process = ["-k", "not import_only_numpy"]  # an emulated Python cannot start another
    space.test(prefix / "bin/python3.11", *PORTABILITY_TESTS, *in_one_process, emulator=emulator)


def windows(space):
    """Compile the modules with MinGW, and run them in Windows' own Python under Wine."""
    compiler, wine = program("x86_64-w64-mingw32-gcc"), program("wine")
    prefix = space.conda("python-windows", "--platform=win-64", "python=3.11")

    def make(folder):
        # MinGW does not align the stack for AVX, so its vector moves must not assume that.
        command = [compiler, "-fopenmp", "-Wa,-muse-unaligned-vector-move"]
        objects = _kernel_objects(space, emptied(folder), *command)
        command += ["-O2", "-DMS_WIN64", "-DPy_LIMITED_API=0x030B0000", *INCLUDES]
        libraries = [prefix / "python3.dll", _microsofts_maths(folder)]
        # _core is last, as it marks the build as complete.
        for source in sorted(_cythonized(space), key=lambda source: source.stem == "_core"):
            inputs = [source, *(objects if source.stem == "_core" else []), *libraries]
            output = ["-shared", "-o", folder / f"{source.stem}.pyd"]
            run(*command, f"-I{prefix}/include", *inputs, *output, cwd=space.source)

    core, packages = space.kept("mingw", "_core.pyd", make), prefix / "Lib/site-packages"
    _install_for(
        space, "x86_64-pc-windows-msvc", packages, *space.pyproject["project"]["dependencies"]
    )
    shutil.rmtree(packages / "gakde", ignore_errors=True)
    shutil.copytree(space.source / "gakde", packages / "gakde")
    for module in core.parent.glob("*.pyd"):
        shutil.copy(module, packages / "gakde/_engine")
    for name in ("libgomp-1", "libgcc_s_seh-1", "libwinpthread-1"):  # linked in, they crash threads
        library = run(compiler, f"-print-file-name={name}.dll").strip()
        shutil.copy(library, packages / "gakde/_engine")

    # Python's own copy of Microsoft's C library replaces Wine's, which lacks functions for NumPy.
    settings = {"WINEPREFIX": space.root / "wine", "WINEDLLOVERRIDES": "ucrtbase=n,b"}
    options = {"emulator": [wine], "WINEDEBUG": "-all", **settings}
    space.main_job(prefix / "python.exe", compiler, **options)
    space.test(prefix / "python.exe", *PORTABILITY_TESTS, "tests/_model/test_threads.py", **options)


def musl(space):
    """Build the core against musl, without OpenMP, and check its symbols and its kernels."""
    compiler = program("musl-gcc")
    built = space.wheel("musl", CC=compiler, LDSHARED=f"{compiler} -shared", GAKDE_OPENMP=0)
    ZipFile(built).extractall(folder := emptied(space.root / "musl"))
    provided = run("nm", "--dynamic", "--just-symbols", "/lib/ld-musl-x86_64.so.1").split()
    needed = re.findall(r" U (?!_?Py)(\S+)", run("nm", "--dynamic", *folder.rglob("*.so")))
    print(f"the modules take {len(set(needed))} symbols from the C library")
    require(needed and set(needed) <= set(provided), f"musl lacks {set(needed) - set(provided)}")
    print("passed", *run(_kernel_checker(space, compiler)).split())


def old_x86(space):
    """Check the kernels that older processors choose, and run the kernel tests without AVX."""
    qemu = program("qemu-x86_64")
    checker = _kernel_checker(space, "gcc")
    for cpu, tables in [
        ("Nehalem", ["sse2"]),
        ("SandyBridge", ["sse2"]),  # AVX without AVX2
        ("Haswell,-xsave", ["sse2"]),  # AVX2 that the system does not enable
        ("Haswell", ["sse2", "avx2"]),
    ]:
        passed = run(qemu, "-cpu", f"{cpu},check=off", checker).split()
        print(cpu, "passed", *passed)
        require(passed == tables, f"the kernels that ran should be {tables}")
    python = space.install("bare", space.manylinux_wheel())
    space.test(python, *KERNEL_TESTS, emulator=[qemu, "-cpu", "Nehalem"])


def msvc(space):
    """Stand in for MSVC: strict C11, clang's MSVC mode, and only OpenMP 2.0 from Cython."""
    folder = emptied(space.root / "msvc")
    for name, declarations in C_LIBRARY.items():
        (folder / name).write_text(declarations)
    strict = ["gcc", "-std=c11", "-pedantic", "-Wall", "-Wextra", "-Wvla", "-Werror"]
    cl = [program("clang"), "--driver-mode=cl", "--target=x86_64-pc-windows-msvc", "/W4", "/WX"]
    cl += ["/clang:-ffreestanding", f"/I{folder}"]
    for family, command in [("unix", [*strict, "-fsyntax-only"]), ("msvc", [*cl, "/c"])]:
        for source, flags in _translation_units(space, family):
            run(*command, *flags, source, cwd=folder)

    generated = "".join(source.read_text() for source in _cythonized(space))
    pragmas = re.findall(r"#pragma omp (.*)", generated)
    require(pragmas, "Cython wrote no OpenMP")
    allowed = "parallel|for|nowait|critical|flush|(first|last)?private|shared|num_threads|schedule"
    for pragma in pragmas:
        words = re.sub(r"\((?:[^()]|\(\))*\)", " ", pragma).split()
        require(all(re.fullmatch(allowed, word) for word in words), f"not OpenMP 2.0: {pragma}")


def _install_for(space, platform, folder, *requirements):
    """Install wheels for a Python that cannot run here without an emulator."""
    target = ["--python", space.python("3.11"), "--python-platform", platform, "--target", folder]
    options = ["--only-binary=:all:", "--reinstall-package=gakde"]
    uv("pip", "install", *target, *options, *requirements, *space.cibuildwheel["test-requires"])


def _microsofts_maths(folder):
    """Return an import library of MSVC's maths. MinGW's own rounds differently in new threads."""
    names = re.findall(r"(\w+)\(double", C_LIBRARY["math.h"])
    (folder / "maths.def").write_text("\n".join(["LIBRARY ucrtbase.dll", "EXPORTS", *names, ""]))
    run(program("x86_64-w64-mingw32-dlltool"), "-d", "maths.def", "-l", "maths.a", cwd=folder)
    return folder / "maths.a"


def _cythonized(space):
    """Return each module's C, which any command of setup.py has Cython write."""
    space.tool("python", "setup.py", "--version", cwd=space.source)
    folder = space.source / "build/cython"
    return [*folder.glob("src/*.c"), *folder.glob("gakde/_engine/*.c")]


def _translation_units(space, family):
    """List the C files with the flags of setup.py, which cannot be imported without running it."""
    constants = {
        node.targets[0].id: node.value
        for node in ast.parse((space.source / "setup.py").read_text()).body
        if isinstance(node, ast.Assign)
    }
    headers = space.source / ast.literal_eval(constants["HEADERS"])
    common = [*ast.literal_eval(constants["COMMON_FLAGS"])[family], f"-I{headers}"]
    x86 = ast.literal_eval(constants["X86_FLAGS"])
    kernels = [space.source / name for name in ast.literal_eval(constants["KERNELS"])]
    builds = [common, *([*common, f"-D{name}", *x86[name][family]] for name in x86)]
    units = [(source, flags) for flags in builds for source in kernels]
    return [*units, (space.source / "src/kernels/dispatch.c", common)]


def _kernel_objects(space, folder, *compiler):
    objects = []
    for source, flags in _translation_units(space, "unix"):
        objects.append(folder / f"{len(objects)}.o")
        run(*compiler, *flags, "-c", source, "-o", objects[-1])
    return objects


def _kernel_checker(space, compiler):
    """Build check_kernels.c, which compares each instruction set's kernels with plain C."""
    folder = emptied(space.root / "kernels")
    objects = _kernel_objects(space, folder, compiler)
    inputs = [*INCLUDES, "tools/check_kernels.c", *objects, "-lm"]
    run(compiler, "-O1", "-static", *inputs, "-o", folder / "check", cwd=space.source)
    return folder / "check"
