"""A folder outside the checkout, where the last commit is built, installed and tested."""

import hashlib
import os
import shlex
import shutil
import subprocess
import sys
import tomllib
from functools import cached_property
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
TOOLS = ["abi3audit", "auditwheel", "build", "check-jsonschema", "cibuildwheel", "patchelf"]
# Builds are kept until one of these changes.
BUILD_INPUTS = ["MANIFEST.in", "gakde", "pyproject.toml", "setup.py", "src"]


class CheckError(Exception):
    """A check did not hold. `output` is what the failing command printed, if it was captured."""

    def __init__(self, message, output=""):
        super().__init__(message)
        self.output = output


def require(condition, message):
    if not condition:
        raise CheckError(message)


def run(*command, cwd=None, show=False, stdin=None, **variables):
    """Run a command with extra environment variables, and return its output unless it is shown."""
    command = [str(part) for part in command]
    result = subprocess.run(
        command,
        cwd=cwd,
        env=os.environ | {name: str(value) for name, value in variables.items()},
        input=stdin,
        stdout=None if show else subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    if result.returncode:
        raise CheckError(f"exit {result.returncode}: {shlex.join(command)}", result.stdout or "")
    return result.stdout


def program(name):
    found = shutil.which(name, path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    require(found, f"{name} is not installed: docs/platforms.md lists what the checks need")
    return found


def uv(*arguments, **options):
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    path = ":".join([*map(str, sorted(pyenv.glob("versions/3.*/bin"))), os.environ["PATH"]])
    return run(program("uv"), *arguments, PATH=path, UV_PYTHON_DOWNLOADS="never", **options)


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

    def environment(self, name, version, *requirements):
        """Return the Python of a kept environment that has the requirements, all from wheels."""
        python = self.root / "environments" / name / "bin/python"
        if not python.exists():
            uv("venv", "--clear", "--python", version, python.parents[1])
        options = ["--only-binary=:all:", "--reinstall-package=gakde"]
        uv("pip", "install", "--python", python, *options, *requirements)
        return python

    @cached_property
    def _tools(self):
        return self.environment("tools", "3.11", *TOOLS).parent

    def tool(self, name, *arguments, **options):
        path = f"{self._tools}:{os.environ['PATH']}"
        return run(self._tools / name, *arguments, PATH=path, **options)

    def _kept(self, name, pattern, make):
        folder = self.builds / name
        if not any(folder.glob(pattern)):
            make(folder)
        return next(folder.glob(pattern))

    def sdist(self):
        def make(folder):
            self.tool("pyproject-build", "--sdist", "--outdir", folder, self.source)

        return self._kept("sdist", "*.tar.gz", make)

    def wheel(self, name, **variables):
        """Build from the sdist, so that a file left out of it is noticed."""

        def make(folder):
            unpacked = emptied(self.root / "unpacked")
            run("tar", "-xzf", self.sdist(), "--strip-components=1", cwd=unpacked)
            self.tool("pyproject-build", "--wheel", "--outdir", folder, unpacked, **variables)

        return self._kept(name, "*.whl", make)

    def repaired_wheel(self):
        def make(folder):
            wheel = self.wheel("gcc", CC="gcc", **self.cibuildwheel["linux"]["environment"])
            self.tool("auditwheel", "repair", "--wheel-dir", folder, wheel)

        return self._kept("repaired", "*.whl", make)

    def install(self, name, wheel, version="3.11", extras="", pins=()):
        """Return a Python with the wheel and what the tests cannot do without."""
        needed = self.cibuildwheel["test-requires"]
        return self.environment(name, version, f"gakde{extras} @ {wheel.as_uri()}", *needed, *pins)

    def test(self, python, *selection, emulator=(), **variables):
        """Run pytest beside no copy of the package, and with no compiler on the path."""
        folder = emptied(self.root / "testing")
        for name in self.cibuildwheel["test-sources"]:
            source = self.source / name
            (shutil.copytree if source.is_dir() else shutil.copy)(source, folder / name)
        command = [*emulator, python, "-m", "pytest", "-q", *selection, *self.pytest_arguments]
        run(*command, cwd=folder, show=True, PATH=python.parent, **variables)
