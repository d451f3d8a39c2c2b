"""Numbers and missing values as people write them."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scalespline._data.options import ReadOptions, option

MISSING_LABELS = ("NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", "\\N")
_MISSING = pa.array(["", "na", "n/a", "#n/a", "nan", "-nan", "nat", "null", "none", "<na>", "\\n"])
_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_NEUTRAL_GROUPING = " '’\u00a0\u202f\u2009"
_WORDS = r"(?i:true|false|[+-]?inf(?:inity)?)"
_LIMIT_SIGN = r"(?:[<>]=?|[≤≥])\s*"
_NO_LIMIT = re.compile(
    rf"(?:{_LIMIT_SIGN}|b\.?|below )?(?:lo[dqr]|[mr]?d\.?l\.?|rl|detection.*)"
    r"|[nb][./ ]?d\.?|non.?detect\w*|not detected|trace|[<>]",
    re.I,
)


class Unreadable(Exception):
    """What is wrong with a column's values. The catcher adds which column it is."""


class Limit(Unreadable):
    """A detection limit, in a column that was read as plain numbers."""


def matches(texts: Any, pattern: str) -> Any:
    """Which texts are, as a whole, of the pattern."""
    return pc.match_substring_regex(texts, f"^(?:{pattern})$")


def first(texts: Any, where: Any) -> str | None:
    """The first text at which a condition holds."""
    found = texts.filter(where)
    return found[0].as_py() if len(found) else None


def trimmed(texts: Any, options: ReadOptions) -> Any:
    """Texts without outer spaces, and null where they stand for a missing number or date."""
    texts = pc.utf8_trim_whitespace(texts)
    missing = pc.is_in(pc.utf8_lower(texts), _MISSING)
    if options.na_values:
        missing = pc.or_(missing, pc.is_in(texts, pa.array(options.na_values)))
    return pc.if_else(missing, None, texts)


def numeral(decimal: str, thousands: str | None = None) -> str:
    """The pattern of a number with this decimal mark, its digits grouped or not."""
    marks, point = _grouping(decimal, thousands), re.escape(decimal)
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{marks}\d{{2,3}})*{marks}\d{{3}})"
    return rf"[+\-−–]?(?:{whole}(?:{point}\d*)?|{point}\d+){_EXPONENT}"


def _grouping(decimal: str, thousands: str | None) -> str:
    marks = thousands or _NEUTRAL_GROUPING + ("," if decimal == "." else ".")
    return "[" + "".join(re.escape(m) if m in "\\]^-[" else m for m in marks) + "]"


ANY_NUMBER = f"{numeral('.')}|{numeral(',')}|{_WORDS}"
# A detection limit, a unit or an accountant's minus does not make a measurement a label.
MEASUREMENT = (
    rf"(?:[<>]=?|[≤≥~$€£])? ?(?:{ANY_NUMBER})\s?[%°$€£]?|-?\d+[.,]\d+\s?°?\s?[\pL/²³]{{1,5}}"
    r"|-?\d+°.*|\([\d.,]+\)|[\d.,]+-"
)


def decimal_marks(texts: Any) -> set[str]:
    """The decimal marks that some text proves: 1,5 and 1,234.5 each prove one, 1,234 none."""
    point, comma = matches(texts, numeral(".")), matches(texts, numeral(","))
    proofs = {".": pc.and_not(point, comma), ",": pc.and_not(comma, point)}
    return {mark for mark, proof in proofs.items() if pc.any(proof).as_py()}


def doubtful(texts: Any, mark: str) -> str | None:
    """The first text in which the mark could be for decimals or for thousands."""
    return first(texts, matches(texts, rf"[+\-−–]?[1-9]\d{{0,2}}{re.escape(mark)}\d{{3}}"))


def ask_decimal(value: str) -> Unreadable:
    """The question to put about such a text."""
    mark = "," if "," in value else "."
    return Unreadable(
        f"holds {value!r}, where {mark!r} may mark decimals or thousands. "
        f"Pass {option('decimal', mark)} or {option('thousands', mark)}."
    )


def parse_numbers(texts: Any, options: ReadOptions, name: str) -> np.ndarray:
    """Texts as float64, NaN where missing."""
    if options.decimal != ",":
        try:
            return _floats(pc.if_else(pc.equal(texts, ""), None, texts))
        except pa.ArrowInvalid:
            pass
    texts = trimmed(texts, options)
    decimal = options.decimal or _own_decimal(texts)
    valid = matches(texts, f"{numeral(decimal, options.thousands)}|{_WORDS}")
    if (stray := first(texts, pc.invert(valid))) is not None:
        raise _not_a_number(stray, decimal, name)
    texts = pc.replace_substring_regex(texts, _grouping(decimal, options.thousands), "")
    texts = pc.utf8_lower(texts)
    for old, new in {decimal: ".", "−": "-", "–": "-", "d": "e", "true": "1", "false": "0"}.items():
        texts = pc.replace_substring(texts, old, new)
    return _floats(texts)


def parse_limits(texts: Any, options: ReadOptions) -> tuple[np.ndarray, np.ndarray]:
    """The numbers in texts such as <0.4 and >100, and −1 or 1 for their sides. Others give 0."""
    texts = trimmed(texts, options)
    written = matches(texts, f"{_LIMIT_SIGN}(?:{numeral('.')}|{numeral(',')})").fill_null(False)
    limits, where = texts.filter(written), written.to_numpy(zero_copy_only=False)
    bare = pc.replace_substring_regex(limits, f"^{_LIMIT_SIGN}", "")
    # In a workbook, limits are typed with the local mark while numeric cells always give points.
    if len(marks := decimal_marks(bare)) == 1 and not options.thousands:
        options = replace(options, decimal=marks.pop())
    values, sides = np.zeros((2, len(texts)))
    values[where] = parse_numbers(bare, options, "")
    sides[where] = np.where(matches(limits, "[<≤].*").to_numpy(zero_copy_only=False), -1, 1)
    return values, sides


def _floats(texts: Any) -> np.ndarray:
    return pc.cast(texts, pa.float64()).to_numpy(zero_copy_only=False)


def _own_decimal(texts: Any) -> str:
    marks = decimal_marks(texts)
    if not marks and (value := doubtful(texts, ",")):
        raise ask_decimal(value)
    return "," if marks == {","} else "."


def _not_a_number(value: str, decimal: str, name: str) -> Unreadable:
    if re.fullmatch(ANY_NUMBER, value):
        other = "," if decimal == "." else "."
        return Unreadable(
            f"holds {value!r}, which is not a number with the decimal mark {decimal!r}. "
            f"Use one mark throughout; for {other!r}, pass {option('decimal', other)}."
        )
    if re.fullmatch(r"\d{4}-(0[1-9]|1[0-2])", value):
        return Unreadable(
            f"holds {value!r}, which is not a number. If it is a month, pass "
            f"{option('date_format', '%Y-%m')}."
        )
    value = value[:60]
    term = name if name.isidentifier() else f"`{name}`"
    otherwise = f"If the column holds labels, write factor({term})"
    if not re.match(_LIMIT_SIGN, value):  # Rows that are dropped for being low bias all the rest.
        missing = f"If it marks a missing value, pass {option('na_values', [value])}"
        otherwise = f"{missing}; i{otherwise[1:]}"
    if re.fullmatch(f"{_LIMIT_SIGN}(?:{numeral('.')}|{numeral(',')})", value):
        return Limit(
            f"holds the limit {value!r}, and only the one response of a new fit can be censored. "
            f"Write a number in its place. {otherwise}."
        )
    if _NO_LIMIT.fullmatch(value):
        return Unreadable(
            f"holds {value!r}, which is not a number and gives no limit. If it is a response below "
            "detection, write the limit in its place, as in <0.4; or write the limit as a number, "
            f"and mark its row with -1 in a column for censored= (--censored). {otherwise}."
        )
    return Unreadable(
        f"holds {value!r}, which is not a number. {otherwise}, or recode a response as 0 and 1."
    )
