"""Builds the compiled modules. Everything else about the package is in pyproject.toml."""

import os
import platform
import sys
import sysconfig
from pathlib import Path
from tempfile import TemporaryDirectory

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError, PlatformError

# One wheel serves every CPython from 3.11, except the free-threaded ones, which have no stable ABI.
STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")
USE_OPENMP = os.environ.get("GAKDE_OPENMP", "1") != "0"

# Never fast-math: GCC 12 would make the whole process flush subnormal numbers to zero. No implicit
# fused multiply-adds either: a row's score must not depend on which loop it went through. Python's
# own -g makes the build half as long again, and -g1 still gives a profiler its line numbers.
COMMON_FLAGS = {"unix": ["-O3", "-g1", "-ffp-contract=off", "-fvisibility=hidden"], "msvc": ["/O2"]}
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "cdivision": True,
    "initializedcheck": False,
    "auto_pickle": False,
    "freethreading_compatible": True,
}
HEADERS = "gakde/_engine/include"
KERNELS = ["src/kernels/kernels.c", "src/kernels/single.c"]
X86_FLAGS = {
    "GK_AVX2": {"unix": ["-mavx2", "-mfma"], "msvc": ["/arch:AVX2"]},
    "GK_AVX512": {"unix": ["-mavx512f", "-mavx512dq", "-mfma"], "msvc": ["/arch:AVX512"]},
}

NO_OPENMP = """\
gakde's threads need OpenMP, which this C compiler could not use. Either

- build without threads, by setting GAKDE_OPENMP=0:
      GAKDE_OPENMP=0 pip install .
- or install libomp (with clang on Linux, a package such as libomp-dev). On macOS, say where it is:
      conda install -c conda-forge llvm-openmp
      export CPPFLAGS="-I$CONDA_PREFIX/include"
      export LDFLAGS="-L$CONDA_PREFIX/lib -Wl,-rpath,$CONDA_PREFIX/lib"
"""

if sys.platform == "darwin":
    # A universal Python would ask for two architectures at once, but they need different objects.
    os.environ.setdefault("ARCHFLAGS", f"-arch {platform.machine()}")


def openmp_flags(family):
    """Return the flags for compiling and for linking."""
    if not USE_OPENMP:
        return [], []
    if family == "msvc":
        return ["/openmp"], []
    if sys.platform == "darwin":
        return ["-Xpreprocessor", "-fopenmp"], ["-lomp"]
    return ["-fopenmp"], ["-fopenmp"]


def require_openmp(compiler, compile_flags, link_flags):
    """Fail early, and with advice, if the compiler works but OpenMP does not."""
    with TemporaryDirectory() as folder:
        source = Path(folder, "probe.c")
        source.write_text("int probe(void) { return 1; }\n")
        compiler.compile([str(source)], folder)
        source.write_text("#include <omp.h>\nint probe(void) { return omp_get_max_threads(); }\n")
        try:
            objects = compiler.compile([str(source)], folder, extra_postargs=compile_flags)
            compiler.link_shared_object(objects, "probe.so", folder, extra_postargs=link_flags)
        except (CompileError, LinkError):
            raise PlatformError(NO_OPENMP) from None


class BuildEngine(build_ext):
    """Compiles the modules side by side, and the vector kernels for each x86 instruction set."""

    def finalize_options(self):
        super().finalize_options()
        # File times don't show that GAKDE_OPENMP or the compiler has changed since the last build.
        self.force = True

    def build_extensions(self):
        self.family = "msvc" if self.compiler.compiler_type == "msvc" else "unix"
        compile_flags, link_flags = openmp_flags(self.family)
        # MSVC's driver sets itself up at its first use, which two threads must not both make.
        if self.family != "msvc":
            self.parallel = self.parallel or True
            if USE_OPENMP:
                require_openmp(self.compiler, compile_flags, link_flags)
        for ext in self.extensions:
            ext.extra_compile_args = COMMON_FLAGS[self.family] + compile_flags
            ext.extra_link_args = link_flags
        super().build_extensions()

    def build_extension(self, ext):
        ext.extra_objects = []
        target = os.environ.get("ARCHFLAGS") or self.plat_name
        if ext.name.endswith("._core") and target.endswith(("x86_64", "amd64")):
            for macro, flags in X86_FLAGS.items():
                ext.extra_objects += self.compiler.compile(
                    KERNELS,
                    output_dir=os.path.join(self.build_temp, macro),
                    macros=[(macro, None)],
                    include_dirs=[HEADERS],
                    extra_postargs=COMMON_FLAGS[self.family] + flags[self.family],
                )
        super().build_extension(ext)


def extension(name, *sources):
    return Extension(
        f"gakde._engine.{name}",
        list(sources),
        include_dirs=["src/kernels", HEADERS],
        define_macros=[("Py_LIMITED_API", "0x030B0000")] if STABLE_ABI else [],
        py_limited_api=STABLE_ABI,
    )


# Only _core links the kernels. It comes first because it takes longest.
core = extension("_core", "src/_core.pyx", "src/kernels/dispatch.c", *KERNELS)
others = [extension(path.stem, path.as_posix()) for path in sorted(Path("src").glob("[!_]*.pyx"))]
# Cython writes this one. It holds the memoryview code, which each module would otherwise repeat.
# Cython also lists it in sys.modules by its bare name, which must differ from SciPy's _cyutility.
utility = extension("_cython_utility")

setup(
    ext_modules=cythonize(
        [core, *others, utility],
        include_path=["src", "."],
        build_dir="build/cython",
        compiler_directives=DIRECTIVES,
        shared_utility_qualified_name=utility.name,
    ),
    cmdclass={"build_ext": BuildEngine},
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if STABLE_ABI else {},
)
