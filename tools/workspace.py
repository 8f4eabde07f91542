"""A folder outside the checkout, where the last commit is built, installed and tested."""

import hashlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from functools import cached_property
from pathlib import Path
from zipfile import ZipFile

CHECKOUT = Path(__file__).resolve().parents[1]
TOOLS = [
    "abi3audit",
    "auditwheel",
    "build",
    "check-jsonschema",
    "cibuildwheel",
    "cython",
    "patchelf",
    "setuptools",
]
CORE = "gakde/_engine/_core.abi3.so"
# Builds are kept until one of these changes.
BUILD_INPUTS = ["MANIFEST.in", "gakde", "licenses", "pyproject.toml", "setup.py", "src"]


class CheckError(Exception):
    """A check did not hold. `output` is what the failing command printed, if it was captured."""

    def __init__(self, message, output=""):
        super().__init__(message)
        self.output = output


def require(condition, message):
    if not condition:
        raise CheckError(message)


def run(*command, cwd=None, show=False, stdin="", **variables):
    """Run a command with extra environment variables, and return its output unless it is shown."""
    command, lines = [str(part) for part in command], []
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    # Even output that is shown goes through a pipe, since Python under Wine cannot use a file.
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, cwd=cwd, env=environment, errors="replace", **pipes) as process:
        with process.stdin:
            process.stdin.write(stdin)
        for line in process.stdout:
            (sys.stdout.write if show else lines.append)(line)
    if process.returncode:
        raise CheckError(f"exit {process.returncode}: {shlex.join(command)}", "".join(lines))
    return "".join(lines)


def program(name):
    found = shutil.which(name, path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    require(found, f"{name} is not installed: docs/platforms.md lists what the checks need")
    return found


def uv(*arguments, **options):
    return run(program("uv"), *arguments, UV_PYTHON_DOWNLOADS="never", **options)


def core_of(wheel):
    return ZipFile(wheel).read(CORE)


def emptied(folder):
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    return folder


class Workspace:
    def __init__(self, root, pytest_arguments):
        self.root, self.pytest_arguments = root, pytest_arguments
        self.source = emptied(root / "source")
        run("git", "clone", "--quiet", CHECKOUT, self.source)
        self.commit = run("git", "rev-parse", "--short", "HEAD", cwd=self.source).strip()
        inputs = run("git", "ls-tree", "HEAD", *BUILD_INPUTS, cwd=self.source)
        self.builds = root / "builds" / hashlib.sha256(inputs.encode()).hexdigest()[:12]
        self.pyproject = tomllib.loads((self.source / "pyproject.toml").read_text())
        self.cibuildwheel = self.pyproject["tool"]["cibuildwheel"]

    def conda(self, name, *packages):
        """Return the folder of a kept environment with these packages from conda-forge."""
        prefix = self.root / "conda" / name
        if not (prefix / "ready").exists():
            shutil.rmtree(prefix, ignore_errors=True)
            options = ["--yes", "--override-channels", "--channel=conda-forge"]
            run(program("micromamba"), "create", *options, "--prefix", prefix, *packages)
            (prefix / "ready").touch()
        return prefix

    def python(self, version):
        """Return an interpreter from conda-forge. A final t in the version means free-threaded."""
        build = f"python_abi=*=*_cp{version.replace('.', '')}"
        return (
            self.conda(f"python-{version}", f"python={version.rstrip('t')}", build) / "bin/python"
        )

    def toolchain(self, arch):
        """Return the folder of the GCC that the manylinux_2_28 image has, with that glibc."""
        system = "linux-64" if arch == "x86_64" else f"linux-{arch}"
        return self.conda(f"gcc-{arch}", f"gcc_{system}=14", f"sysroot_{system}=2.28")

    def environment(self, name, version, *requirements):
        """Return the Python of a kept environment that has the requirements, all from wheels."""
        python = self.root / "environments" / name / "bin/python"
        if not python.exists():
            uv("venv", "--clear", "--python", self.python(version), python.parents[1])
        options = ["--only-binary=:all:", "--reinstall-package=gakde"]
        uv("pip", "install", "--python", python, *options, *requirements)
        return python

    @cached_property
    def _tools(self):
        return self.environment("tools", "3.11", *TOOLS).parent

    def tool(self, name, *arguments, **options):
        path = f"{self._tools}:{os.environ['PATH']}"
        return run(self._tools / name, *arguments, PATH=path, **options)

    def kept(self, name, pattern, make):
        """Return the file that `make` writes to a folder, unless these sources already have it."""
        folder = self.builds / name
        if not any(folder.glob(pattern)):
            make(folder)
        return next(folder.glob(pattern))

    def sdist(self):
        def make(folder):
            self.tool("pyproject-build", "--sdist", "--outdir", folder, self.source)

        return self.kept("sdist", "*.tar.gz", make)

    def wheel(self, name, version="3.11", **variables):
        """Build from the sdist, so that a file left out of it is noticed."""

        def make(folder):
            options = ["--wheel", "--python", self.python(version), "--out-dir", folder]
            uv("build", *options, self.sdist(), **variables)

        return self.kept(name, "*.whl", make)

    def manylinux_wheel(self, arch="x86_64", version="3.11"):
        """Build against glibc 2.28, and bundle OpenMP. auditwheel finds the tag."""
        name = f"{arch}-{version}"

        def make(folder):
            gcc = self.toolchain(arch) / f"bin/{arch}-conda-linux-gnu-gcc"
            settings = {"CC": gcc, "LDSHARED": f"{gcc} -shared", "CFLAGS": "-DNDEBUG -fwrapv"}
            settings |= self.cibuildwheel["linux"]["environment"]
            plain = self.wheel(name, version, _PYTHON_HOST_PLATFORM=f"linux-{arch}", **settings)
            libraries = Path(run(gcc, "-print-file-name=libgomp.so").strip()).resolve().parent
            # For another processor, auditwheel takes no tag, and writes the oldest that fits.
            tag = ["--plat=manylinux_2_28_x86_64", "--only-plat"] if arch == "x86_64" else []
            options = [*tag, "--wheel-dir", folder]
            self.tool("auditwheel", "repair", *options, plain, LD_LIBRARY_PATH=libraries)

        repaired = self.kept(f"{name}-repaired", "*.whl", make)
        print(f"{repaired.name}: {repaired.stat().st_size / 1e6:.1f} MB")
        glibcs = re.findall(rf"manylinux_2_(\d+)_{arch}", repaired.name)
        require(any(int(minor) <= 28 for minor in glibcs), "the wheel needs a glibc after 2.28")
        return repaired

    def install(self, name, wheel, version="3.11", extras="", pins=()):
        """Return a Python with the wheel and what the tests cannot do without."""
        needed = self.cibuildwheel["test-requires"]
        return self.environment(name, version, f"gakde{extras} @ {wheel.as_uri()}", *needed, *pins)

    def main_job(self, python, compiler="gcc", emulator=(), **variables):
        """Run every estimator on the installed package alone. Then run the C that it exports."""
        folder, script = emptied(self.root / "exported"), self.source / "tools/main_job.py"
        run(*emulator, python, "-I", script, cwd=folder, show=True, **variables)
        sources = sorted(folder.glob("*.c"))
        run(compiler, "-std=c11", "-Wall", "-Werror", *sources, "-lm", "-o", folder / "main.exe")
        run(*emulator, folder / "main.exe", show=True, **variables)

    def test(self, python, *selection, emulator=(), **variables):
        """Run pytest beside no copy of the package, and with no compiler on the path."""
        folder = emptied(self.root / "testing")
        for name in self.cibuildwheel["test-sources"]:
            source = self.source / name
            (shutil.copytree if source.is_dir() else shutil.copy)(source, folder / name)
        command = [*emulator, python, "-m", "pytest", "-q", *selection, *self.pytest_arguments]
        run(*command, cwd=folder, show=True, PATH=python.parent, **variables)
