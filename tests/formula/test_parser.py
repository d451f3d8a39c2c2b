import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scalespline import ScalesplineError
from scalespline._formula.formula import term_label
from scalespline._terms.term_kinds import parse

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)


def labels(text):
    return [term_label(term) for term in parse(text).terms]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("z ~ 1", []),
        ("z ~ (a + b + c)^2", ["a", "b", "c", "a:b", "a:c", "b:c"]),
        ("z ~ (a + b)**9:c - a:c", ["b:c", "a:b:c"]),
        ("z ~ a * b * c - a:b:c", ["a", "b", "c", "a:b", "a:c", "b:c"]),
        ("z ~ (a + b):c + b:a + a:b", ["a:c", "b:c", "b:a"]),
        (
            "z~tps(log(cal),k=20)*tps(x,y)",
            ["tps(log(cal))", "tps(x, y)", "tps(log(cal)):tps(x, y)"],
        ),
        (
            "`my z` ~ `soil type` + tps(`east (m)`, été) + offset(t)",
            ["soil type", "tps(`east (m)`, été)"],
        ),
        ("z ~ I(x^2) + tps(x.1, k=all)", ["I(x^2)", "tps(x.1)"]),
    ],
)
def test_terms(text, expected):
    assert labels(text) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("z tps(x)", "expected '~'"),
        ("z ~ tps(x", r"expected '\)'"),
        ("z ~ s(x)", "Did you mean 'tps'"),
        ("z ~ tps(x, by=f)", "Write f . tps"),
        ("z ~ x + (1 | g)", "write re"),
        ("cbind(a, b) ~ x", "pass trials="),
        ("z ~ tps(x, kk=3)", "no option 'kk'"),
        ("z ~ tps(x, k=2.5)", "k must be a count"),
        ("z ~ tps(x, 100)", "k=100"),
        ("z ~ cyclic(x)", "needs period="),
        ("z ~ 0 + offset(x)", "no intercept and no term"),
        ("z ~ 2 + x", "1 and 0"),
        ("z ~ (a + b)^1.5", "whole number"),
        ("z ~ (x)^2", r"I\(\)"),
        ("z ~ te(a, log(b), k=c(5, 5))", r"Write tps\(a\) \* tps\(log\(b\)\)"),
        ("z ~ ti(a, b)", r"Write tps\(a\):tps\(b\)"),
        ("z ~ x^2", r"I\(\)"),
        ("z ~ a:offset(b)", "offset"),
        ("z ~ tps(x, m=2) + tps(x, m=3):a", "different options"),
        ("z ~ __import__('os').system('true')", "Cannot parse"),
        ("z ~ " + "(" * 2000 + "x" + ")" * 2000, "limit of 40"),
        ("z ~ I(" + "-" * 2000 + "x)", "limit of 40"),
        ("z ~ I(x" + "+x" * 2000 + ")", "limit of 40"),
        ("z ~ " + "*".join(f"x{i}" for i in range(40)), "limit of 6"),
        ("z ~ " + "*".join(f"(a{i}+b{i}+c{i}+d{i})" for i in range(6)), "limit of 256"),
        ("z ~ x" + " + x" * 5000, "limit is 10,000"),
    ],
    ids=lambda value: value[:30],
)
def test_errors(text, message):
    with pytest.raises(ScalesplineError, match=message):
        parse(text)


PIECES = [
    *"xyz~+-*/^:(),= `'1",
    "tps(",
    "re(",
    "log(",
    "k=",
    "1e999",
    '"all"',
    "matern(",
    "stretch=",
    "domain=",
    "cubic(",
]


@seeded
@given(st.one_of(st.text(max_size=30), st.lists(st.sampled_from(PIECES), max_size=14).map("".join)))
def test_any_text_parses_or_is_refused(text):
    try:
        assert parse(f"z ~ {text}").response.column == "z"
    except ScalesplineError as error:
        assert "\n" not in str(error)  # noqa: PT017


def _combined(inner):
    operations = {"+": np.add, "-": np.subtract, "*": np.multiply}
    return st.tuples(inner, st.sampled_from(list(operations)), inner).map(
        lambda p: (f"({p[0][0]} {p[1]} {p[2][0]})", operations[p[1]](p[0][1], p[2][1]))
    )


@seeded
@given(
    st.recursive(
        st.sampled_from([("x", 2.0), ("-x^2", -4.0), ("1 / 4 / x", 0.125), ("2^-x", 0.25)]),
        _combined,
        max_leaves=8,
    )
)
def test_arithmetic_has_the_usual_precedence(case):
    text, value = case
    assert parse(f"0 * x + {text} ~ 1").response.evaluate({"x": 2.0}) == pytest.approx(value)


def test_the_last_word_on_the_intercept_stands():
    assert not any(parse(f"z ~ {each}").intercept for each in ("0 + x", "x - 1", "-1 + x", "1+x+0"))
    assert all(parse(f"z ~ {each}").intercept for each in ("x", "0 + x + 1", "x - 1 - 0"))
