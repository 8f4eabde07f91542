"""Programs written against a release keep working, and the package keeps its shape."""

import ast
import inspect
import json
from collections import Counter
from functools import reduce
from pathlib import Path

import pytest

import gakde

# Each release's public names, with the parameters of those that can be called. Never edit one.
RELEASES = sorted((Path(__file__).parent / "data").glob("names_*.json"))
PACKAGE = Path(gakde.__file__).parent


def parameters(function):
    """Describe each parameter as [name, kind, default]."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_call_still_binds(release):
    pytest.importorskip("matplotlib")
    for name, released in json.loads(release.read_text()).items():
        member = reduce(getattr, name.split("."), gakde)
        if released is None:
            continue
        today = parameters(member)
        positional = [p for p in released if p[1] != "KEYWORD_ONLY"]
        assert today[: len(positional)] == positional, name
        assert [p for p in released if p not in today] == [], name
        assert [p for p in today if p not in released and p[2] is None] == [], name


@pytest.mark.parametrize("name", [n for n in gakde.__all__ if inspect.isclass(getattr(gakde, n))])
def test_a_public_class_shows_its_source(name):
    assert inspect.getsource(getattr(gakde, name)).startswith(f"class {name}")


def test_no_two_modules_or_classes_share_a_name():
    files = [path for path in PACKAGE.rglob("*.py*") if path.suffix in (".py", ".pyi")]
    names = Counter(path.stem.lstrip("_") for path in files if path.stem != "__init__")
    for path in files:
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        names.update(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


@pytest.mark.parametrize("estimator", [gakde.GAKDE, gakde.DensityOutlierDetector])
@pytest.mark.parametrize("name", ["cdf", "save", "logpdf"])
def test_a_mixtures_member_points_to_the_mixture(estimator, name):
    with pytest.raises(AttributeError, match=rf"call fit.*mixture_\.{name}"):
        getattr(estimator(), name)
    fitted = gakde.GAKDE(1, n_generations=1).fit([[0], [1], [3]])
    with pytest.raises(AttributeError, match=rf"does: use `.mixture_\.{name}"):
        getattr(fitted, name)


@pytest.mark.parametrize(
    "estimator", [gakde.TableKDE(), gakde.DensityOutlierDetector(gakde.TableKDE())]
)
def test_an_estimator_points_only_to_what_its_own_mixture_has(estimator):
    with pytest.raises(AttributeError, match="nor has its density, a TableMixture"):
        _ = estimator.to_onnx
    with pytest.raises(AttributeError, match=r"mixture_\.impute"):
        _ = estimator.impute
