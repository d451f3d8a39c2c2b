import ast
import pickle
import re
from pathlib import Path

import scalespline as ss
from scalespline._errors import Notice

PACKAGE = Path(ss.__file__).parent
MANUAL = Path(__file__).resolve().parents[2] / "docs" / "warnings.md"


def codes_in_the_source():
    for path in PACKAGE.rglob("*.py"):
        if "Notice(" not in (text := path.read_text(encoding="utf-8")) or "_store" in path.parts:
            continue
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Notice":
                assert isinstance(node.args[0], ast.Constant), f"{path}:{node.lineno}"
                yield node.args[0].value


def test_the_manual_lists_every_code_once_with_a_cause_and_a_remedy():
    listed = re.findall(r"^\| `(\w+)` \| .+ \| .+ \|$", MANUAL.read_text(encoding="utf-8"), re.M)
    assert sorted(listed) == sorted(set(codes_in_the_source()))


def test_a_warning_keeps_its_fields_through_pickling():
    copy = pickle.loads(pickle.dumps(Notice("a_code", "Why.", "How.", "tps(x)").as_warning()))
    assert type(copy) is ss.ScalesplineWarning
    assert (str(copy), copy.code, copy.remedy, copy.term) == (
        "Why. How.",
        "a_code",
        "How.",
        "tps(x)",
    )
