"""Builds the compiled core. Everything else about the package is in pyproject.toml."""

import os
import sys
import sysconfig
from glob import glob

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

# One wheel serves every CPython from 3.11, except the free-threaded ones, which have no stable ABI.
STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")
USE_OPENMP = os.environ.get("GAKDE_OPENMP", "1") != "0"

# Never fast-math: GCC 12 would make the whole process flush subnormal numbers to zero. No implicit
# fused multiply-adds either: a row's score must not depend on which loop it went through.
COMMON_FLAGS = {"unix": ["-O3", "-ffp-contract=off", "-fvisibility=hidden"], "msvc": ["/O2"]}
X86_FLAGS = {
    "GK_AVX2": {"unix": ["-mavx2", "-mfma"], "msvc": ["/arch:AVX2"]},
    "GK_AVX512": {"unix": ["-mavx512f", "-mavx512dq", "-mfma"], "msvc": ["/arch:AVX512"]},
}


def openmp_flags(family):
    """Return the flags for compiling and for linking."""
    if not USE_OPENMP:
        return [], []
    if family == "msvc":
        return ["/openmp"], []
    if sys.platform == "darwin":
        return ["-Xpreprocessor", "-fopenmp"], ["-lomp"]
    return ["-fopenmp"], ["-fopenmp"]


class BuildCore(build_ext):
    """Compiles the vector kernels once more for each wider x86 instruction set."""

    def build_extension(self, ext):
        family = "msvc" if self.compiler.compiler_type == "msvc" else "unix"
        compile_flags, link_flags = openmp_flags(family)
        ext.extra_compile_args = COMMON_FLAGS[family] + compile_flags
        ext.extra_link_args = link_flags
        ext.extra_objects = []
        target = os.environ.get("ARCHFLAGS") or self.plat_name
        if target.endswith(("x86_64", "amd64")):
            for macro, flags in X86_FLAGS.items():
                ext.extra_objects += self.compiler.compile(
                    ["src/kernels/kernels.c"],
                    output_dir=os.path.join(self.build_temp, macro),
                    macros=[(macro, None)],
                    extra_postargs=COMMON_FLAGS[family] + flags[family],
                )
        super().build_extension(ext)


core = Extension(
    "gakde._core",
    ["src/_core.pyx", "src/kernels/dispatch.c", "src/kernels/kernels.c"],
    include_dirs=["src/kernels"],
    depends=sorted(glob("src/kernels/*.h")),
    define_macros=[("Py_LIMITED_API", "0x030B0000")] if STABLE_ABI else [],
    py_limited_api=STABLE_ABI,
)

setup(
    ext_modules=cythonize([core], include_path=["src"], build_dir="build/cython"),
    cmdclass={"build_ext": BuildCore},
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if STABLE_ABI else {},
)
