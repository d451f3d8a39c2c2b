"""Formulas with no response, such as "~ depth + factor(ship)"."""

import re

from scalespline._errors import ScalesplineError
from scalespline._formula.formula import OFFSET, Formula
from scalespline._formula.tokens import Tokens


def quoted(name: str) -> str:
    """A column as a formula spells it."""
    return name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`"


def one_sided(text: object, option: str) -> str:
    """The text with its tilde, which the user may leave out."""
    terms = text.strip().removeprefix("~").strip() if isinstance(text, str) else ""
    if not terms or any(each == "~" for each in _symbols(terms)):
        raise ScalesplineError(
            f'{option} must be a formula with no response, such as "~ depth + factor(ship)", '
            f"not {text!r}."
        )
    return f"~ {terms}"


def _symbols(text: str) -> list[str]:
    tokens, found = Tokens(text), []
    while (token := tokens.take()).kind != "end":
        found += [token.text] * (token.kind == "symbol")
    return found


def terms_without_offsets(formula: Formula) -> str:
    """Its right-hand side as it was written, less each offset(...)."""
    text, tokens = formula.text, Tokens(formula.text)
    while not tokens.at("~"):
        tokens.take()
    start, kept = tokens.take().end, ""
    while (token := tokens.take()).kind != "end":
        if token[:2] == ("name", OFFSET) and tokens.accept("("):
            kept, depth = kept + text[start : token.start].rstrip().removesuffix("+"), 1
            while depth:
                depth += tokens.at("(") - tokens.at(")")
                start = tokens.take().end
    kept = (kept.rstrip() + text[start:]).strip().removeprefix("+").strip()
    return f"~ {'1 ' * (not kept or kept[0] == '-')}{kept}".strip()
