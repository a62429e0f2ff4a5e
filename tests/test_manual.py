"""The examples run, and the manual keeps up with the code."""

import re
import runpy
from pathlib import Path

import pytest

import napari_neurtv
from napari_neurtv.settings import SPECS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.stem)
def test_example_restores_its_data(path):
    names = runpy.run_path(str(path))
    assert names["after"] < names["before"] / 5


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_python_in_the_manual_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL):
        exec(block, names)
    assert isinstance(names["result"], napari_neurtv.Restoration)


@pytest.mark.parametrize(
    ("page", "names"), [("settings.md", SPECS), ("python.md", napari_neurtv.__all__)]
)
def test_every_public_name_is_documented(page, names):
    text = (ROOT / "docs" / page).read_text("utf-8")
    assert [name for name in names if f"`{name}" not in text] == []


def test_links_lead_somewhere():
    links = [
        page.parent / target
        for page in PAGES
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    ]
    assert links
    assert [link for link in links if not link.exists()] == []
