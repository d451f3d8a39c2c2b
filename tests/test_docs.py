"""The manual's Python blocks and the docstrings' examples run, and its links lead somewhere."""

import doctest
import re
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import scalespline as ss
from scalespline._terms.term_kinds import TERMS

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PUBLIC = {name: getattr(ss, name) for name in ss.__all__ if not name.startswith("_")}
METHODS = {f"Model.{name}": getattr(ss.Model, name) for name in dir(ss.Model) if name[0] != "_"}
EXAMPLES = {
    name: each.__doc__ for name, each in (PUBLIC | METHODS).items() if ">>>" in each.__doc__
}


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
@pytest.mark.filterwarnings("error::scalespline.ScalesplineWarning")
@mock.patch.dict(TERMS)  # One page adds a term.
@pytest.mark.manual
def test_code_blocks_run_without_a_warning(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(block, page.name, "exec"), names)


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.filterwarnings("error::scalespline.ScalesplineWarning")
def test_docstring_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(EXAMPLES[name], {}, name, None, None)
    result = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    assert result.attempted > 0
    assert result.failed == 0


def test_the_api_reference_has_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert set(re.findall(r"^::: scalespline\.(\w+)$", page, re.MULTILINE)) == set(PUBLIC)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(
        r"\]\((?!https?:|#)([^)#\s]+\.(?:md|png|py|ipynb))", page.read_text("utf-8")
    )
    assert [target for target in targets if not (page.parent / target).exists()] == []


@mock.patch.dict(TERMS)
def test_the_term_that_the_architecture_adds_gives_the_dense_solution(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (block,) = BLOCK.findall((ROOT / "docs" / "architecture.md").read_text("utf-8"))
    exec(block, names := {"__name__": "__main__"})
    hour, model = names["hour"], ss.load("ring.zarr")
    z, tie = np.sin(hour * np.pi / 6) + names["noise"], model.covariance_parameters.tie.iloc[0]

    shift = np.roll(np.eye(24), 1, axis=0)
    precision = model.n * model.smoothing.iloc[0] * (np.eye(24) - tie * (shift + shift.T) / 2)
    columns = np.c_[np.ones(len(hour)), np.eye(24)[hour]]
    system = columns.T @ columns + block_diag(0, precision)
    expected = columns @ np.linalg.solve(system, columns.T @ z)
    assert_allclose(model.predict({"hour": hour}).estimate, expected, atol=1e-8)
