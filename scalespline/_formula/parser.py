"""The grammar of formulas.

formula := left "~" sum                left    := arithmetic ("," arithmetic)*
sum     := ["-"] summand (("+" | "-") summand)*
summand := "0" | product               product := crossed ("*" crossed)*
crossed := power (":" power)*          power   := unit | "(" sum ")" "^" count
unit    := "(" sum ")" | "1" | marginal "(" arguments ")" | column | function "(" arithmetic ")"
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

from scalespline._errors import ScalesplineError, suggest
from scalespline._formula.expression import FUNCTIONS, MEASURED, Expression
from scalespline._formula.formula import OFFSET, PLAIN, Atom, Formula, Term, Traits, term_label
from scalespline._formula.syntax import Syntax
from scalespline._formula.tokens import Tokens

MAX_TERMS = 256
MAX_INTERACTION = 6
MAX_RESPONSES = 10
_TENSOR_PRODUCTS = {"te": " * ", "t2": " * ", "ti": ":"}
_FROM_R = {
    "s": "Did you mean 'tps'? A random effect is re(g), and a curve for each level f * tps(x).",
    "cbind": 'Make the successes the response, and pass trials= with family="binomial". '
    'Several responses are written "a, b ~ x".',
    "poly": "Write tps(x) for a curve, or x + I(x^2).",
}


class _Reader(Tokens):
    """A formula's tokens, with the marginals that it may name."""

    def __init__(self, text: str, marginals: Mapping[str, Syntax]) -> None:
        super().__init__(text)
        self.marginals = {**marginals, OFFSET: Syntax(Traits("either"), axes=1)}
        self.intercept = True


def parse_with(text: str, marginals: Mapping[str, Syntax]) -> Formula:
    if not isinstance(text, str):
        raise ScalesplineError(
            f'The formula must be text such as "z ~ tps(x, y)", not {type(text).__name__}.'
        )
    tokens = _Reader(text, marginals)
    response = _left_side(tokens)
    tokens.expect("~")
    found = _sum(tokens)
    if tokens.at("^") or tokens.at("**") or tokens.at("/"):
        raise tokens.error("arithmetic between terms goes inside I(), as in I(x^2)")
    if tokens.peek().kind != "end":
        raise tokens.unexpected("'+', ':' or '*'")
    offsets, terms = [], []
    for term in sorted(filter(None, found), key=len):
        if all(atom.function != OFFSET for atom in term):
            terms.append(term)
        elif len(term) == 1:
            offsets.append(term[0].arguments[0])
        else:
            raise ScalesplineError(f"An offset cannot be in an interaction: {term_label(term)}.")
    _check_options_agree(terms)
    if not terms and not tokens.intercept:
        raise ScalesplineError(f"The formula {text!r} has no intercept and no term to fit.")
    return Formula(text, response, tuple(terms), tuple(offsets), tokens.intercept)


def _left_side(tokens: _Reader) -> Expression:
    responses: list[Expression] = []
    while not responses or tokens.accept(","):
        start, response = tokens.peek().start, _arithmetic(tokens)
        if not response.columns:
            raise tokens.error("the response names no column", start)
        if any(response == each or response.key == each.key for each in responses):
            raise tokens.error(f"the response {response.text} appears twice", start)
        if len(responses) == MAX_RESPONSES:
            raise tokens.error(f"it is beyond the limit of {MAX_RESPONSES} responses", start)
        responses.append(response)
    if len(responses) == 1:
        return responses[0]
    return Expression(MEASURED, tuple(responses), text=tokens.text_since(0))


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
    """As in R, the last of `+ 1`, `- 1`, `+ 0` and `- 0` decides on the intercept."""
    terms: list[Term] = []
    sign: str | None = tokens.accept("-") or "+"
    while sign:
        if tokens.peek().kind == "number" and float(tokens.peek().text) == 0:
            tokens.take()
            tokens.intercept, others = sign == "-", []
        elif () in (others := _product(tokens)):
            tokens.intercept = sign == "+"
        if sign == "+":
            terms = _distinct(terms + others, tokens)
        else:
            removed = set(map(frozenset, others))
            terms = [term for term in terms if frozenset(term) not in removed]
        sign = tokens.accept("+", "-")
    return terms


def _power(terms: list[Term], tokens: _Reader) -> list[Term]:
    """Every interaction of up to that many of the terms."""
    order = float(tokens.peek().text) if tokens.peek().kind == "number" else 0.0
    if order < 1 or not order.is_integer():
        raise tokens.unexpected("a whole number, as in (a + b + c)^2,")
    if len(terms) == 1:
        raise tokens.error("arithmetic between terms goes inside I(), as in I(x^2)")
    tokens.take()
    whole = terms
    for _ in range(min(int(order), len(terms)) - 1):
        whole = _distinct(whole + _cross(whole, terms, tokens), tokens)
    return whole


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
        return _power(terms, tokens) if tokens.accept("^", "**") else terms
    if token.kind == "number":
        if float(token.text) != 1:
            raise tokens.error("the only numbers among terms are 1 and 0, for an intercept or none")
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


def _as_interaction(function: str, tokens: _Reader) -> str:
    """Our way to write one of mgcv's tensor products, from the arguments that follow."""
    axes: list[str] = []
    while tokens.peek().kind in ("name", "quoted") and not tokens.at("=", 1):
        axes.append(_arithmetic(tokens).text)
        if not tokens.accept(","):
            break
    return _TENSOR_PRODUCTS[function].join(f"tps({each})" for each in axes or "ab")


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
    if token.text in _TENSOR_PRODUCTS:
        problem = f"{token.text}() is mgcv's. Write {_as_interaction(token.text, tokens)}"
        raise tokens.error(problem, token.start)
    if token.text not in FUNCTIONS:
        hint = _FROM_R.get(token.text) or suggest(token.text, [*tokens.marginals, *FUNCTIONS])
        raise tokens.error(f"unknown function {token.text!r}. {hint}", token.start)
    argument = _arithmetic(tokens)
    tokens.expect(")")
    return Expression(token.text, (argument,), text=tokens.text_since(token.start))
