"""Arithmetic on columns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

MEASURED = "measured"


def _measured(*responses: np.ndarray) -> np.ndarray:
    """Each row's pattern, whose bit r is set if it has response r. NaN if it has none."""
    patterns = sum(np.isfinite(values) * 2.0**r for r, values in enumerate(responses))
    return np.where(patterns, patterns, np.nan)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "I": np.positive,
    "abs": np.abs,
    "asin": np.arcsin,
    "atan": np.arctan,
    "cos": np.cos,
    "exp": np.exp,
    "floor": np.floor,
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "sin": np.sin,
    "sqrt": np.sqrt,
    "tan": np.tan,
    "tanh": np.tanh,
}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "negative": np.negative,
    MEASURED: _measured,
    **FUNCTIONS,
}
# Of each operation, its derivative by each operand in turn.
_DERIVATIVES: dict[str, tuple[Callable[..., Any], ...]] = {
    "+": (lambda a, b: 1, lambda a, b: 1),
    "-": (lambda a, b: 1, lambda a, b: -1),
    "*": (lambda a, b: b, lambda a, b: a),
    "/": (lambda a, b: np.divide(1, b), lambda a, b: -np.divide(a, b * b)),
    "^": (lambda a, b: b * np.power(a, b - 1.0), lambda a, b: np.log(a) * np.power(a, b)),
    "negative": (lambda a: -1,),
    "I": (lambda a: 1,),
    "abs": (np.sign,),
    "asin": (lambda a: (1 - a * a) ** -0.5,),
    "atan": (lambda a: 1 / (1 + a * a),),
    "cos": (lambda a: -np.sin(a),),
    "exp": (np.exp,),
    "floor": (lambda a: 0,),
    "log": (lambda a: 1 / a,),
    "log10": (lambda a: 1 / (a * np.log(10)),),
    "log1p": (lambda a: 1 / (1 + a),),
    "log2": (lambda a: 1 / (a * np.log(2)),),
    "sin": (np.cos,),
    "sqrt": (lambda a: 0.5 / np.sqrt(a),),
    "tan": (lambda a: np.cos(a) ** -2,),
    "tanh": (lambda a: np.cosh(a) ** -2,),
}


@dataclass(frozen=True)
class Expression:
    """A column, a number, or an operation on expressions. Spacing does not affect equality."""

    operation: str
    operands: tuple["Expression", ...] = ()
    value: str | float | None = None
    text: str = field(default="", compare=False)

    @property
    def column(self) -> str | None:
        """The column's name, if the expression is nothing more."""
        return str(self.value) if self.operation == "column" else None

    @property
    def key(self) -> str:
        """Its name among the evaluated variables."""
        return self.column or self.text

    @property
    def columns(self) -> list[str]:
        if self.column is not None:
            return [self.column]
        return [name for operand in self.operands for name in operand.columns]

    def evaluate(self, columns: Mapping[str, Any]) -> Any:
        if self.column is not None:
            return columns[self.column]
        if self.operation == "number":
            return self.value
        with np.errstate(all="ignore"):  # the caller counts and reports what is not finite
            return _OPERATIONS[self.operation](*(each.evaluate(columns) for each in self.operands))

    def slope(self, columns: Mapping[str, Any], name: str) -> Any:
        """Its derivative by one column."""
        if self.column is not None or name not in self.columns:
            return float(self.column == name)
        values = [each.evaluate(columns) for each in self.operands]
        with np.errstate(all="ignore"):
            return sum(
                derivative(*values) * operand.slope(columns, name)
                for derivative, operand in zip(
                    _DERIVATIVES[self.operation], self.operands, strict=True
                )
                if name in operand.columns
            )
