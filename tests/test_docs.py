"""The examples in the README and the manual run, and their links lead somewhere."""

import re
import runpy
from pathlib import Path

import pytest

import gakde

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
OPTIONAL = {
    "dask",
    "distributed",
    "joblib",
    "matplotlib",
    "onnx",
    "onnxruntime",
    "pandas",
    "polars",
    "pyarrow",
    "sklearn",
}


def examples(page):
    return re.findall(r"(?ms)^```python\n(.*?)^```", page.read_text(encoding="utf-8"))


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    return tmp_path


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_a_pages_examples_run_in_order(page, empty_folder):
    scope = {}
    for example in examples(page):
        for name in OPTIONAL.intersection(re.findall(r"(?m)^(?:import|from) (\w+)", example)):
            pytest.importorskip(name)
        exec(compile(example, page.name, "exec"), scope)
    assert scope["gakde"] is gakde


def test_links_between_pages_lead_somewhere():
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name} links to {path}"
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
                anchors = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
                assert anchor in anchors, f"{page.name} links to {path}#{anchor}"


def test_the_api_page_has_every_public_name():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    members = [name for name in dir(gakde.KernelMixture) if not name.startswith("_")]
    names = [*gakde.__all__, *members, *gakde.datasets.__all__, *gakde.baselines.__all__]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []


def test_the_demo_reports_saves_and_draws(empty_folder, capsys):
    pytest.importorskip("matplotlib")
    runpy.run_path(str(ROOT / "examples/demo.py"))["main"](empty_folder)
    output = capsys.readouterr().out
    ours, scipys = map(float, re.findall(r"(?m)^  (?:gakde|SciPy) +(\S+)", output))
    assert ours > scipys
    assert 0.015 < float(re.search(r"(?m)^  h +(\S+)", output)[1]) < 0.035
    assert gakde.build_info()["instruction_set"] in output
    assert "same scores: True" in output
    assert "a Chinstrap" in output
    assert re.search(r"row 0: flipper_length_mm is 230, but .* is usual where", output)
    for picture in ("abalone.png", "penguins.png"):
        assert (empty_folder / picture).read_bytes().startswith(b"\x89PNG")
