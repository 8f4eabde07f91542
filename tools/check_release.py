"""Checks of the release's configuration, which itself runs only on GitHub."""

from workspace import require, uv


def workflows(space):
    """Check the GitHub workflows against their schema."""
    files = sorted(space.source.glob(".github/workflows/*.yml"))
    space.tool("check-jsonschema", "--builtin-schema=vendor.github-workflows", *files, show=True)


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
        wanted = {f"cp3{minor}-{tag}" for minor in (11, 12, 13, 14, 15, "14t") for tag in triples}
        require(set(listed) == wanted, f"cibuildwheel differs in {set(listed) ^ wanted}")
        select = space.cibuildwheel["overrides"][0]["select"]
        in_full = space.tool("cibuildwheel", *options, cwd=space.source, CIBW_BUILD=select).split()
        for build in listed:
            python, tag = build.split("-")
            needed = project["dependencies"] + space.cibuildwheel["test-requires"]
            version = f"3.{python[3:]}"
            target = ["--python-platform", triples[tag], "--python", space.python(version)]
            lines = "\n".join(needed + optional if build in in_full else needed)
            uv("pip", "compile", "--only-binary=:all:", *target, "-", stdin=lines)
