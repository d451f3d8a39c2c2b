"""The optimum of a penalised system under some conditions, by adding inequalities where they break.

Only the inequalities that bind, or nearly, are held. Every step needs only solves of the free
system, so dense and sparse models are treated alike and it is never factorised again. While they
are few, each costs one solve and the optimum is exact. Thousands are met by iteration, roughly.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import sparse

from scalespline._basis.basis import Basis
from scalespline._basis.model_matrix import ModelMatrix
from scalespline._covariance.uncertainty import Uncertainty
from scalespline._errors import ScalesplineError
from scalespline._estimate.constraints.conditions import Breaches, Condition
from scalespline._estimate.constraints.multipliers import least_multipliers, rough_multipliers
from scalespline._solvers.solver import Solver

_MOST_ROUNDS, _FIRST_ROWS = 80, 100
_MOST_EXACT = 600  # inequalities, and three more for each dense column
_ROUGH_MARGIN = 0.03  # standard errors
_SOLVED_VALUES = 2**22  # in one batch of right-hand sides
_ROUNDING = 1e-12  # of the fitted function's spread, whose sum cancels more than its level does
_IMPOSSIBLE = (
    "No fit of this formula meets its bounds and shapes everywhere. Widen the bounds, give the "
    "model an intercept, or check the range of its offset."
)


@dataclass
class _Inequalities:
    """[`dense`, `others`]·β ≥ `limits`, each from the condition `owners` at a site.

    `units` are their standard errors at unit noise variance.
    """

    dense: np.ndarray
    others: sparse.csr_array
    limits: np.ndarray
    owners: np.ndarray
    sites: np.ndarray
    multipliers: np.ndarray
    units: np.ndarray

    @classmethod
    def of(cls, found: Breaches, owner: int) -> "_Inequalities":
        n = len(found.limits)
        sites = np.pad(found.sites, ((0, 0), (0, 4 - found.sites.shape[1])))
        rows = found.rows.dense, found.rows.sparse
        return cls(*rows, found.limits, np.full(n, owner), sites, *np.zeros((2, n)))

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
            *rows, np.zeros(0), np.zeros(0, int), np.zeros((0, 4)), *np.zeros((2, 0))
        )
        self._targets = np.zeros(0)
        self._gram: np.ndarray | None = np.zeros((0, 0))  # None once they are too many
        self._uncertainty: Uncertainty | None = None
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

    def _margins_of(self, inequalities: _Inequalities) -> np.ndarray:
        """In standard errors at unit noise variance."""
        least = _ROUGH_MARGIN if self._gram is None else 0.0
        return np.maximum(self._margins, least)[inequalities.owners] * self._noise

    def _with_units(self, own: _Inequalities, variances: np.ndarray | None) -> _Inequalities:
        if variances is None:
            self._uncertainty = self._uncertainty or self._system.uncertainty(1.0)
            variances = self._uncertainty.variances(own.rows)
        return replace(own, units=np.sqrt(np.maximum(variances, 0)))

    def _optimise(self) -> None:
        held, margins = self._held, self._margins_of(self._held)
        rows, units, targets = held.rows, held.units, held.limits + margins * held.units
        shortfall, start = (targets - rows.times(self._free)) / units, held.multipliers * units

        def times_gram(scaled: np.ndarray) -> np.ndarray:
            pull = rows.transposed_times(scaled / units)
            return rows.times(self._covary(pull[:, None])[:, 0]) / units

        if self._gram is None:
            multipliers = rough_multipliers(times_gram, shortfall, start, margins.min() / 3)
            left = shortfall - times_gram(multipliers)
        else:
            gram = self._gram / units / units[:, None]
            multipliers = least_multipliers(gram, shortfall, start, margins / 10)
            left = shortfall - gram @ multipliers
            if (left > 0.1 * max(shortfall.max(), self._noise)).any():
                raise ScalesplineError(_IMPOSSIBLE)
        held.multipliers = multipliers / units
        # Some that do not bind are kept, since they soon might.
        order = np.argsort(np.where(multipliers > 0, -np.inf, -left))
        kept = np.sort(order[: self.binding * 3 // 2 + 32])
        self._held, self._targets = held[kept], targets[kept]
        self._gram = None if self._gram is None else self._gram[np.ix_(kept, kept)]

    def _candidates(self, coefficients: np.ndarray, fine: bool) -> Iterator[_Inequalities]:
        held, margins = self._held, self._margins_of(self._held) * self._held.units
        for owner, condition in enumerate(self.conditions):
            own = (held.owners == owner) & (held.multipliers > 0)
            near = np.median(margins[own]) / 2 if own.any() else 0.0
            if fine:
                seeds = condition.overlooked(coefficients, 0.0)
            else:
                known = held.sites[own, : 1 + len(condition.axes)]
                seeds = np.vstack([condition.valleys(coefficients, near), known])
            # Rows have no valleys, so that a few of their many breaches may mend the rest.
            most = (
                len(seeds)
                if condition.axes or (condition.arranged and not fine)
                else _FIRST_ROWS + self.binding
            )
            if found := condition.breaches(seeds, coefficients, near, most, self.basis):
                yield _Inequalities.of(found, owner)

    def _add(self, coefficients: np.ndarray, fine: bool) -> bool:
        """Whether any inequality was missed by over half its margin."""
        added, self.remainder = False, None
        for new in list(self._candidates(coefficients, fine)):
            before, edge = len(self._held.limits), None
            if before + len(new.limits) > _MOST_EXACT + 3 * self.basis.width:
                self._gram = None
            if self._gram is not None:
                edge = self._covariances(self._held.plus(new), new)
            new = self._with_units(new, None if edge is None else np.diag(edge[before:]))
            slack = new.rows.times(coefficients) - new.limits + self._rounding
            if (broken := slack < 0).any():
                if not new.units[broken].all():
                    raise ScalesplineError(_IMPOSSIBLE)
                worst = -float(slack.min()), self.conditions[new.owners[0]].is_shape
                self.remainder = max(self.remainder or worst, worst)
                if not before:  # Where the data lie far outside, rounding errors are large too.
                    self._noise = max(self._noise, (-slack[broken] / new.units[broken]).max() / 30)
            if (missed := np.flatnonzero(slack < self._margins_of(new) * new.units / 2)).size:
                self._held, added = self._held.plus(new[missed]), True
                if edge is not None:
                    edge = edge[np.ix_(np.r_[np.arange(before), before + missed], missed)]
                    self._gram = np.block([[self._gram, edge[:before]], [edge.T]])
        return added

    def solve(self, system: Solver, level: np.ndarray, sigma: float, fine: bool) -> np.ndarray:
        """The constrained coefficients. The system's own lack `level`, and so do those returned.

        With `fine`, the result is also checked on a grid ten times finer than the knots.
        """
        self._system, self._free, self._uncertainty = system, system.coefficients + level, None
        weight, held = np.trace(system.sums.gram[:1, :1]) or system.sums.n, self._held
        self._rounding = _ROUNDING * (np.sqrt(system.sums.square / weight) + abs(level).max() / 500)
        self._gram = None if self._gram is None else self._covariances(held, held)
        self._held = self._with_units(held, None if self._gram is None else np.diag(self._gram))
        self._noise = max(sigma, self._noise)
        for turn in itertools.count():
            if len(self._held.limits):
                self._optimise()
            coefficients, state = self._free + self.shift(), (self._held, self._gram)
            if not (self._add(coefficients, False) or (fine and self._add(coefficients, True))):
                break
            if turn >= _MOST_ROUNDS // (2 if self._gram is None else 1):
                self._held, self._gram = state
                break
        return coefficients - level
