"""The package's folders import one way, and no two of its files or classes share a name."""

import re
from collections import Counter
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1] / "scalespline"
FILES = sorted(PACKAGE.rglob("*.py"))
ORDER = """
_version _errors _compiled _lanes _parameter _cluster _data _formula _kernels _families _cholesky
_terms _survey _multigrid _basis _passes _covariance _solvers _posterior _estimate _fitted _reports
_inference _fitting _store _maps _predict _diagnostics _plot _model _simulate _fit __init__ _cli
sklearn __main__
""".split()  # noqa: SIM905


def part_of(file):
    return file.relative_to(PACKAGE).parts[0].removesuffix(".py")


def imported_parts(file):
    """Also those that are imported inside a function, or for type checking alone."""
    text = file.read_text("utf-8")
    assert not re.search(r"^ *from \.", text, re.M), f"{file} has a relative import"
    for part in re.findall(r"^ *(?:from|import) scalespline(?:\.(\w+))?", text, re.M):
        yield part or "__init__"


def test_every_part_has_its_place_in_the_order():
    assert {part_of(file) for file in FILES} == set(ORDER)


def test_imports_run_one_way():
    upward = {
        (str(file.relative_to(PACKAGE)), part)
        for file in FILES
        for part in imported_parts(file)
        if ORDER.index(part) > ORDER.index(part_of(file))
    }
    assert upward == set()


def test_no_two_files_share_a_name():
    counts = Counter(file.name for file in FILES if file.name != "__init__.py")
    assert [name for name, count in counts.items() if count > 1] == []


def test_no_two_classes_share_a_name():
    texts = (file.read_text("utf-8") for file in FILES)
    counts = Counter(name for text in texts for name in re.findall(r"^class (\w+)", text, re.M))
    assert [name for name, count in counts.items() if count > 1] == []
