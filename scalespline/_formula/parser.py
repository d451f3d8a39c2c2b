"""The grammar of formulas.

formula := arithmetic "~" sum          sum     := product (("+" | "-") product)*
product := crossed ("*" crossed)*      crossed := unit (":" unit)*
unit    := "(" sum ")" | "1" | marginal "(" arguments ")" | column | function "(" arithmetic ")"
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

from scalespline._errors import ScalesplineError, suggest
from scalespline._formula.expression import FUNCTIONS, Expression
from scalespline._formula.formula import OFFSET, PLAIN, Atom, Formula, Term, Traits, term_label
from scalespline._formula.syntax import Syntax
from scalespline._formula.tokens import Tokens

MAX_TERMS = 256
MAX_INTERACTION = 6


class _Reader(Tokens):
    """A formula's tokens, with the marginals that it may name."""

    def __init__(self, text: str, marginals: Mapping[str, Syntax]) -> None:
        super().__init__(text)
        self.marginals = {**marginals, OFFSET: Syntax(Traits("either"), axes=1)}


def parse_with(text: str, marginals: Mapping[str, Syntax]) -> Formula:
    if not isinstance(text, str):
        raise ScalesplineError(
            f'The formula must be text such as "z ~ tps(x, y)", not {type(text).__name__}.'
        )
    tokens = _Reader(text, marginals)
    response = _arithmetic(tokens)
    tokens.expect("~")
    found = _sum(tokens)
    if tokens.at("^") or tokens.at("**") or tokens.at("/"):
        raise tokens.error("arithmetic between terms goes inside I(), as in I(x^2)")
    if tokens.peek().kind != "end":
        raise tokens.unexpected("'+', ':' or '*'")
    if not response.columns:
        raise tokens.error("the response names no column", 0)
    offsets, terms = [], []
    for term in sorted(filter(None, found), key=len):
        if all(atom.function != OFFSET for atom in term):
            terms.append(term)
        elif len(term) == 1:
            offsets.append(term[0].arguments[0])
        else:
            raise ScalesplineError(f"An offset cannot be in an interaction: {term_label(term)}.")
    _check_options_agree(terms)
    return Formula(text, response, tuple(terms), tuple(offsets))


def _check_options_agree(terms: list[Term]) -> None:
    """A marginal is one space throughout a formula; an interaction may only set its own k."""
    first: dict[Atom, Atom] = {}
    for atom in (atom for term in terms for atom in term):
        known = first.setdefault(atom, atom).options
        if any(name != "k" and known.get(name) != value for name, value in atom.options.items()):
            raise ScalesplineError(
                f"{atom.label} appears with different options; only k may differ between terms."
            )


def _distinct(terms: list[Term], tokens: _Reader) -> list[Term]:
    kept: dict[frozenset[Atom], Term] = {}
    for term in terms:
        earlier = kept.setdefault(frozenset(term), term)
        if len(term) == 1 and earlier[0].options != term[0].options:
            raise tokens.error(f"{term[0].label} appears twice with different options")
    if len(kept) > MAX_TERMS:
        raise tokens.error(f"it expands beyond the limit of {MAX_TERMS} terms")
    return list(kept.values())


def _cross(left: list[Term], right: list[Term], tokens: _Reader) -> list[Term]:
    if len(left) * len(right) > 4 * MAX_TERMS:
        raise tokens.error(f"it expands beyond the limit of {MAX_TERMS} terms")
    terms = [tuple(dict.fromkeys(a + b)) for a in left for b in right]
    if any(len(term) > MAX_INTERACTION for term in terms):
        raise tokens.error(f"an interaction is beyond the limit of {MAX_INTERACTION} marginals")
    return _distinct(terms, tokens)


def _sum(tokens: _Reader) -> list[Term]:
    terms = _product(tokens)
    while sign := tokens.accept("+", "-"):
        others = _product(tokens)
        if sign == "+":
            terms = _distinct(terms + others, tokens)
        elif () in others:
            raise tokens.error("a model always has an intercept")
        else:
            removed = set(map(frozenset, others))
            terms = [term for term in terms if frozenset(term) not in removed]
    return terms


def _product(tokens: _Reader) -> list[Term]:
    terms = _crossed(tokens)
    while tokens.accept("*"):
        others = _crossed(tokens)
        terms = _distinct(terms + others + _cross(terms, others, tokens), tokens)
    return terms


def _crossed(tokens: _Reader) -> list[Term]:
    terms = _unit(tokens)
    while tokens.accept(":"):
        terms = _cross(terms, _unit(tokens), tokens)
    return terms


def _unit(tokens: _Reader) -> list[Term]:
    token = tokens.peek()
    if tokens.accept("("):
        with tokens.nested():
            terms = _sum(tokens)
        tokens.expect(")")
        return terms
    if token.kind == "number":
        if float(token.text) != 1:
            raise tokens.error("a model always has an intercept, and 1 is the only number allowed")
        tokens.take()
        return [()]
    if token.kind == "name" and token.text in tokens.marginals and tokens.at("(", 1):
        return [(_marginal(tokens),)]
    if token.kind not in ("name", "quoted"):
        raise tokens.unexpected("a term")
    expression = _primary(tokens)
    if not expression.columns:
        raise tokens.error(f"the term {expression.text} names no column")
    return [(Atom(PLAIN, (expression,)),)]


def _marginal(tokens: _Reader) -> Atom:
    function = tokens.take().text
    tokens.expect("(")
    arguments, options = [], {}
    while not tokens.at(")"):
        if tokens.peek().kind == "name" and tokens.at("=", 1):
            name = tokens.take().text
            if name in options:
                raise tokens.error(f"{name} is given twice")
            tokens.take()
            options[name] = _option(tokens)
        else:
            arguments.append(_arithmetic(tokens))
        if not tokens.accept(","):
            break
    tokens.expect(")")
    syntax = tokens.marginals[function]
    atom = Atom(function, tuple(arguments), options, syntax.traits)
    syntax.check(atom)
    return atom


def _option(tokens: _Reader) -> Any:
    if tokens.peek().kind == "string":
        return tokens.take().text[1:-1]
    if tokens.peek().kind == "name" and tokens.peek().text != "pi" and not tokens.at("(", 1):
        return tokens.take().text  # a shell may have eaten the quotes of k="all"
    if not tokens.accept("("):
        return _constant(tokens)
    values = [_constant(tokens)]
    while tokens.accept(","):
        values.append(_constant(tokens))
    tokens.expect(")")
    return tuple(values) if len(values) > 1 else values[0]


def _constant(tokens: _Reader) -> float:
    expression = _arithmetic(tokens)
    if set(expression.columns) - {"pi"}:
        raise tokens.error(f"the option {expression.text} must be a number")
    return float(expression.evaluate({"pi": math.pi}))


def _chain(tokens: _Reader, operand: Callable[[_Reader], Expression], *symbols: str) -> Expression:
    start = tokens.peek().start
    left = operand(tokens)
    while symbol := tokens.accept(*symbols):
        left = Expression(symbol, (left, operand(tokens)), text=tokens.text_since(start))
        tokens.check_depth(_height(left))
    return left


def _height(expression: Expression) -> int:
    return 1 + max(map(_height, expression.operands), default=0)


def _arithmetic(tokens: _Reader) -> Expression:
    return _chain(tokens, lambda each: _chain(each, _signed, "*", "/"), "+", "-")


def _signed(tokens: _Reader) -> Expression:
    start = tokens.peek().start
    with tokens.nested():
        if tokens.accept("-"):
            return Expression("negative", (_signed(tokens),), text=tokens.text_since(start))
        base = _primary(tokens)
        if tokens.accept("^", "**"):
            return Expression("^", (base, _signed(tokens)), text=tokens.text_since(start))
        return base


def _primary(tokens: _Reader) -> Expression:
    token = tokens.peek()
    if tokens.accept("("):
        inner = _arithmetic(tokens)
        tokens.expect(")")
        return inner
    if token.kind not in ("number", "name", "quoted"):
        raise tokens.unexpected("a column or a number")
    tokens.take()
    if token.kind == "number":
        return Expression("number", value=float(token.text), text=token.text)
    if token.kind == "quoted" or not tokens.accept("("):
        return Expression("column", value=token.text, text=tokens.text_since(token.start))
    if token.text in tokens.marginals:
        raise tokens.error(f"{token.text}() must be a term of its own", token.start)
    if token.text not in FUNCTIONS:
        hint = suggest(
            "tps" if token.text in ("s", "te") else token.text, [*tokens.marginals, *FUNCTIONS]
        )
        raise tokens.error(f"unknown function {token.text!r}. {hint}", token.start)
    argument = _arithmetic(tokens)
    tokens.expect(")")
    return Expression(token.text, (argument,), text=tokens.text_since(token.start))
