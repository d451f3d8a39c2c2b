"""The manual's Python blocks run, and its links lead somewhere."""

import re
from pathlib import Path
from unittest import mock

import pytest

from scalespline._terms.term_kinds import TERMS

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
@pytest.mark.filterwarnings("error::scalespline.ScalesplineWarning")
@mock.patch.dict(TERMS)  # One page adds a term.
def test_code_blocks_run_without_a_warning(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(block, page.name, "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(
        r"\]\((?!https?:|#)([^)#\s]+\.(?:md|png|py|ipynb))", page.read_text("utf-8")
    )
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_a_term_takes_under_40_lines():
    (block,) = BLOCK.findall((ROOT / "docs" / "architecture.md").read_text("utf-8"))
    assert len(block.splitlines()) < 40
