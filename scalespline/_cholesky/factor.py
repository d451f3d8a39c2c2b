"""A Cholesky factor, and what it gives."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from scalespline._cholesky.analysis import Analysis
from scalespline._cholesky.sweeps import backward, factorise_part, forward, invert_part
from scalespline._compiled import compiled
from scalespline._errors import ScalesplineError

# It calls a pure function on each tuple of arguments, side by side, and lists the results.
Spread = Callable[[Callable[..., Any], list[tuple[Any, ...]]], list[Any]]

_NOT_DEFINITE = "The matrix is not positive definite."


class Factor:
    """The factor L of PAP′ = LL′. Right-hand sides have shape (n,) or (n, r).

    `panels` holds an array for each part of the analysis, or else the diagonal of a diagonal L.
    """

    def __init__(
        self, analysis: Analysis, panels: list[np.ndarray], log_determinant: float
    ) -> None:
        self.analysis, self.log_determinant = analysis, log_determinant
        self._panels = panels

    def solve(self, b: np.ndarray) -> np.ndarray:
        """A⁻¹b."""
        return self._colour_in_place(self._columns(self.whiten(b))).reshape(np.shape(b))

    def whiten(self, b: np.ndarray) -> np.ndarray:
        """L⁻¹Pb, whose squared norm is b′A⁻¹b."""
        if not self.analysis.stages:
            return (self._columns(b) / self._panels[0][:, None]).reshape(np.shape(b))
        x = np.ascontiguousarray(self._columns(b).take(self.analysis.order, axis=0))
        self._sweep(forward, x, 1)
        return x.reshape(np.shape(b))

    def colour(self, z: np.ndarray) -> np.ndarray:
        """P′L⁻ᵀz, which has covariance A⁻¹ if z is white noise."""
        return self._colour_in_place(self._columns(z).copy()).reshape(np.shape(z))

    def selected_inverse(self, spread: Spread | None = None) -> np.ndarray:
        """A⁻¹ at the pattern's entries, in the order of the pattern's data."""
        if not self.analysis.stages:
            return 1 / self._panels[0] ** 2
        parts = self.analysis.parts()
        if len(parts) == 1 and isinstance(parts[0].entries, slice):
            # A chain in its own order has as many entries as its factor, so a copy would be dear.
            return invert_part(parts[0].outline, parts[0].indices, self._panels[0], np.empty(0))[0]
        inverse = np.empty(self.analysis.pattern_entries)
        corners = {number: np.empty(0) for number in self.analysis.stages[-1]}
        for stage in reversed(self.analysis.stages):
            calls = [
                (parts[each].outline, parts[each].indices, self._panels[each], corners.pop(each))
                for each in stage
            ]
            for each, (values, below) in zip(stage, _run(invert_part, calls, spread), strict=True):
                _put(inverse, parts[each].entries, values)
                corners.update(zip(parts[each].outline.children, below, strict=True))
        return inverse

    def _columns(self, b: np.ndarray) -> np.ndarray:
        b = np.asarray(b, np.float64)
        if b.ndim not in (1, 2) or len(b) != self.analysis.size:
            raise ScalesplineError(
                f"The right-hand side must have {self.analysis.size} rows, not shape {b.shape}."
            )
        return b[:, None] if b.ndim == 1 else b

    def _colour_in_place(self, x: np.ndarray) -> np.ndarray:
        if not self.analysis.stages:
            return x / self._panels[0][:, None]
        self._sweep(backward, x, -1)
        result = np.empty_like(x)
        result[self.analysis.order] = x
        return result

    def _sweep(self, steps: Callable[..., None], x: np.ndarray, direction: int) -> None:
        if x.size == 0:
            return
        parts = self.analysis.parts()
        scratch = np.empty(x.shape[1] * max(part.outline.tallest_panel for part in parts))
        for part, panels in zip(parts[::direction], self._panels[::direction], strict=True):
            steps(part.outline.fronts, part.rows, part.outline.columns.start, panels, x, scratch)


def factorise(analysis: Analysis, values: np.ndarray, spread: Spread | None = None) -> Factor:
    """Factorise a symmetric matrix. The result is the same to the bit for any `spread`.

    Parameters
    ----------
    analysis
        The analysis of the matrix's pattern.
    values
        The matrix's entries, in the order of the pattern's data.
    spread
        Runs independent subtrees side by side. By default they run one after another.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the matrix is not finite and positive definite.
    """
    values = np.require(values, np.float64, ["C", "W"])
    if values.shape != (analysis.pattern_entries,):
        raise ScalesplineError(
            f"The pattern has {analysis.pattern_entries} entries, "
            f"but the values have shape {values.shape}."
        )
    if not analysis.stages:
        if len(values) and not 0 < values.min() <= values.max() < math.inf:
            raise np.linalg.LinAlgError(_NOT_DEFINITE)
        return Factor(analysis, [np.sqrt(values)], float(np.log(values).sum()))
    parts, total = analysis.parts(), 0.0
    panels: dict[int, np.ndarray] = {}
    updates: dict[int, np.ndarray] = {}
    for stage in analysis.stages:
        calls = [
            (
                outline,
                indices,
                _taken(values, entries),
                [updates.pop(each) for each in outline.children],
            )
            for outline, indices, _, entries in (parts[number] for number in stage)
        ]
        for number, result in zip(stage, _run(factorise_part, calls, spread), strict=True):
            panels[number], updates[number], share = result
            total += share
        if math.isnan(total):
            raise np.linalg.LinAlgError(_NOT_DEFINITE)
    return Factor(analysis, [panels[number] for number in range(len(parts))], 2 * total)


@compiled
def _move(source: np.ndarray, target: np.ndarray, places: np.ndarray, gathering: bool) -> None:
    """numpy would first copy the places to 64 bits, and check each."""
    for i in range(len(places)):
        if gathering:
            target[i] = source[np.uint64(places[i])]
        else:
            target[np.uint64(places[i])] = source[i]


def _taken(values: np.ndarray, places: np.ndarray | slice) -> np.ndarray:
    if isinstance(places, slice):
        return values[places]
    _move(values, taken := np.empty(len(places)), places, True)
    return taken


def _put(target: np.ndarray, places: np.ndarray | slice, values: np.ndarray) -> None:
    if isinstance(places, slice):
        target[places] = values
    else:
        _move(np.require(values, requirements="W"), target, places, False)


def _run(
    function: Callable[..., Any], calls: list[tuple[Any, ...]], spread: Spread | None
) -> list[Any]:
    if spread is None or len(calls) == 1:
        return [function(*arguments) for arguments in calls]
    return spread(function, calls)
