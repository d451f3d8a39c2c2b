"""The optimum of a penalised system under some conditions, by adding inequalities where they break.

Only the few inequalities that bind, or nearly, are held. Each costs one solve of the free system,
so dense and sparse models are treated alike and nothing is factorised again.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np
from scipy import sparse

from scalespline._basis.basis import Basis
from scalespline._basis.model_matrix import ModelMatrix
from scalespline._errors import ScalesplineError
from scalespline._estimate.constraints.conditions import Breaches, Condition
from scalespline._estimate.constraints.multipliers import least_multipliers
from scalespline._solvers.solver import Solver

_MOST_ROUNDS, _MOST_BINDING, _MOST_ADDED = 80, 4000, 1000
_SOLVED_VALUES = 2**22  # in one batch of right-hand sides
_ROUNDING = 1e-12  # of the fitted function's spread, whose sum cancels more than its level does
_IMPOSSIBLE = (
    "No fit of this formula meets its bounds and shapes everywhere. Widen the bounds, give the "
    "model an intercept, or check the range of its offset."
)


@dataclass
class _Inequalities:
    """[`dense`, `others`]·β ≥ `limits`, each from the condition `owners` at a site."""

    dense: np.ndarray
    others: sparse.csr_array
    limits: np.ndarray
    owners: np.ndarray
    sites: np.ndarray
    multipliers: np.ndarray

    @classmethod
    def of(cls, found: Breaches, owner: int) -> "_Inequalities":
        n = len(found.limits)
        sites = np.pad(found.sites, ((0, 0), (0, 4 - found.sites.shape[1])))
        rows = found.rows.dense, found.rows.sparse
        return cls(*rows, found.limits, np.full(n, owner), sites, np.zeros(n))

    @property
    def rows(self) -> ModelMatrix:
        return ModelMatrix(self.dense, self.others)

    def __getitem__(self, index: np.ndarray | slice) -> "_Inequalities":
        return _Inequalities(*(getattr(self, each.name)[index] for each in fields(self)))

    def plus(self, new: "_Inequalities") -> "_Inequalities":
        pairs = ((getattr(self, each.name), getattr(new, each.name)) for each in fields(self))
        return _Inequalities(
            *(
                sparse.vstack(p, "csr") if sparse.issparse(p[0]) else np.concatenate(p)
                for p in pairs
            )
        )


class Exchange:
    """It keeps its inequalities from one system to the next.

    After `solve`, `remainder` is the worst breach that it had to leave, on the link scale, and
    whether that is of a shape.
    """

    def __init__(self, basis: Basis, conditions: list[Condition]) -> None:
        self.basis, self.conditions = basis, conditions
        self.remainder: tuple[float, bool] | None = None
        self._margins = np.array([each.margin for each in conditions])
        rows = np.zeros((0, basis.width)), sparse.csr_array((0, basis.sparse_width))
        self._held = _Inequalities(
            *rows, np.zeros(0), np.zeros(0, int), np.zeros((0, 4)), np.zeros(0)
        )
        self._targets = np.zeros(0)
        self._gram: np.ndarray = np.zeros((0, 0))
        self._noise = 0.0  # the unit of the margins

    @property
    def binding(self) -> int:
        return int(np.count_nonzero(self._held.multipliers))

    def _covary(self, right: np.ndarray) -> np.ndarray:
        """V·right at unit noise variance, for columns."""
        scale = self._system.scale[:, None]
        return scale * self._system.solve(scale * right)

    def _covariances(self, every: _Inequalities, new: _Inequalities) -> np.ndarray:
        out = np.empty((len(every.limits), count := len(new.limits)))
        for start in range(0, count, size := max(1, _SOLVED_VALUES // len(self._free))):
            own = slice(start, start + size)
            out[:, own] = every.rows.times(self._covary(new[own].rows.toarray().T))
        return out

    def shift(self, of_shapes: bool = False) -> np.ndarray:
        """The constrained coefficients less the free ones, or the shapes' part of that."""
        counted = np.array([each.is_shape or not of_shapes for each in self.conditions])
        pull = self._held.rows.transposed_times(self._held.multipliers * counted[self._held.owners])
        return self._covary(pull[:, None])[:, 0]

    def excess(self, coefficients: np.ndarray) -> float:
        """What makes the penalised deviance an exact penalty function for the inequalities held."""
        left = self._targets - self._held.rows.times(coefficients)
        return 4 * float(self._held.multipliers @ np.maximum(left, 0))

    def _optimise(self) -> None:
        held, units = self._held, np.sqrt(np.diag(self._gram))
        margins = self._margins[held.owners] * self._noise
        self._targets = held.limits + margins * units
        shortfall = (self._targets - held.rows.times(self._free)) / units
        gram = self._gram / units / units[:, None]
        multipliers = least_multipliers(gram, shortfall, held.multipliers, margins / 10)
        left = shortfall - gram @ multipliers
        if (left > 0.1 * max(shortfall.max(), self._noise)).any():
            raise ScalesplineError(_IMPOSSIBLE)
        held.multipliers = multipliers / units
        # Some that do not bind are kept, since they soon might.
        order = np.argsort(np.where(multipliers > 0, -np.inf, -left))
        kept = np.sort(order[: self.binding * 3 // 2 + 32])
        self._held, self._gram, self._targets = (
            held[kept],
            self._gram[np.ix_(kept, kept)],
            self._targets[kept],
        )

    def _candidates(self, coefficients: np.ndarray, fine: bool) -> Iterator[_Inequalities]:
        held, units = self._held, np.sqrt(np.diag(self._gram))
        for owner, condition in enumerate(self.conditions):
            own = (held.owners == owner) & (held.multipliers > 0)
            near = condition.margin * self._noise * np.median(units[own]) / 2 if own.any() else 0.0
            if fine:
                seeds = condition.overlooked(coefficients, 0.0)
            else:
                known = held.sites[own, : 1 + len(condition.axes)]
                seeds = np.vstack([condition.valleys(coefficients, near), known])
            if found := condition.breaches(seeds, coefficients, near, _MOST_ADDED, self.basis):
                yield _Inequalities.of(found, owner)

    def _add(self, coefficients: np.ndarray, fine: bool) -> bool:
        """Whether any inequality was missed by over half its margin."""
        added, self.remainder = False, None
        for new in list(self._candidates(coefficients, fine)):
            before, every = len(self._held.limits), self._held.plus(new)
            edge = self._covariances(every, new)
            units = np.sqrt(np.maximum(np.diag(edge[before:]), 1e-300))
            slack = new.rows.times(coefficients) - new.limits
            if (broken := slack < -self._rounding).any():
                if (np.diag(edge[before:])[broken] <= 0).any():
                    raise ScalesplineError(_IMPOSSIBLE)
                worst = -float(slack.min()), self.conditions[new.owners[0]].is_shape
                self.remainder = max(self.remainder or worst, worst)
            if not before:  # Where the data are far outside, so is the scale of rounding errors.
                self._noise = max(
                    self._noise, float(np.max((-slack - self._rounding) / units)) / 30
                )
            wanted = self._margins[new.owners] * self._noise * units / 2
            if (missed := np.flatnonzero(slack < wanted - self._rounding)).size:
                kept = np.r_[np.arange(before), before + missed]
                self._held, edge, added = every[kept], edge[np.ix_(kept, missed)], True
                self._gram = np.block([[self._gram, edge[:before]], [edge.T]])
        return added

    def solve(self, system: Solver, level: np.ndarray, sigma: float, fine: bool) -> np.ndarray:
        """The constrained coefficients. The system's own lack `level`, and so do those returned.

        With `fine`, the result is also checked on a grid ten times finer than the knots.
        """
        self._system, self._free = system, system.coefficients + level
        weight = np.trace(system.sums.gram[:1, :1]) or system.sums.n
        self._rounding = _ROUNDING * (np.sqrt(system.sums.square / weight) + abs(level).max() / 500)
        self._gram = self._covariances(self._held, self._held)
        self._noise = max(sigma, self._noise) if len(self._gram) else sigma
        for turn in range(_MOST_ROUNDS + 1):
            if len(self._gram):
                self._optimise()
            coefficients = self._free + self.shift()
            state = self._held, self._gram
            if not (self._add(coefficients, False) or (fine and self._add(coefficients, True))):
                break
            if turn == _MOST_ROUNDS or self.binding > _MOST_BINDING:
                self._held, self._gram = state
                break
        return coefficients - level
