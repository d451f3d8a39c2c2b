"""`ar1(t)` and `rw(t)`: effects that are a Markov chain over time steps.

Only the steps that have rows get a coefficient. Over a lag of l steps, u(t + l) = a·u(t) + e, where
e has the variance v. So Q is tridiagonal whatever the gaps, and the effect at any other step is a
weighted sum of its two fitted neighbours, plus an independent departure.
"""

import functools
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import linalg, sparse

from scalespline._errors import Notice, ScalesplineError
from scalespline._formula.formula import Atom, Traits
from scalespline._formula.syntax import POSITIVE, Option, Syntax
from scalespline._kernels.radial import RadialFunction
from scalespline._parameter import Parameter
from scalespline._terms.clock import Clock, clock_for
from scalespline._terms.sparse_marginal import SparseMarginal
from scalespline._terms.term import Context, TermKind, Variables

_MOST_CORRELATION = 1 - 1e-6
_FAINTEST = 1e-30  # of a correlation, so that no long gap changes the pattern of Q
_FARTHEST = 2.0**52


@dataclass(frozen=True)
class Serial(SparseMarginal):
    """`steps` are those that have rows, counted from the first. Its effect has the variance 1."""

    draws_departures: ClassVar[bool] = True

    axes: tuple[str, ...] = field()
    clock: Clock
    steps: np.ndarray

    @abstractmethod
    def transition(self, lag: Any) -> tuple[Any, Any]:
        """a and v."""

    @abstractmethod
    def variance_at(self, where: np.ndarray) -> np.ndarray:
        """The prior's."""

    @property
    def size(self) -> int:
        return len(self.steps)

    @property
    def is_chain(self) -> bool:
        return True

    @property
    def times(self) -> np.ndarray:
        return self.clock.times_of(self.steps)

    def thinned(self, places: np.ndarray) -> Self:
        return replace(self, steps=self.steps[places])

    def locate(self, variables: Variables) -> np.ndarray:
        times, clock = variables[self.axes[0]], self.clock
        count = clock.count(times)
        for time in times[clock.misfits(times) | (np.abs(count) > _FARTHEST)]:
            raise ScalesplineError(
                f"{self.label} has steps of {clock.step_in_words} from "
                f"{clock.written(self.times[0])}, and {clock.written(time)} is not one of them. "
                "Round the times, or fit with a shorter step=."
            )
        return np.round(count)

    def check_fitted(self, variables: Variables, where: np.ndarray) -> None:
        fitted = self.steps[np.searchsorted(self.steps, where).clip(max=self.size - 1)]
        for time in variables[self.axes[0]][fitted != where]:
            raise ScalesplineError(
                f"{self.label} has the time {self.clock.written(time)}, which was not seen in the "
                "fit. Fit afresh to add steps."
            )

    def notes(self) -> Iterator[Notice]:
        first, last = map(self.clock.written, self.times[[0, -1]])
        yield Notice(
            "time_step",
            f"{self.label} has steps of {self.clock.step_in_words} from {first} to {last}, and "
            f"{self.size:,} of those {self.steps[-1] + 1:,.0f} have rows.",
            term=self.label,
        )

    def _bridge(self, near: Any, far: Any) -> tuple[Any, Any, Any]:
        """The weights of two known effects at these lags on either side, and the variance left.

        `far` is infinite where one side has none.
        """
        known = np.isfinite(far)
        (a, v), (b, w) = self.transition(near), self.transition(np.where(known, far, 1))
        b = b * known
        whole = w + b**2 * v
        return a * w / whole, b * v / whole, v * w / whole

    def _neighbours(self, where: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The last fitted step up to each, or else the first; the lag to it, and to the next."""
        place = (np.searchsorted(self.steps, where, "right") - 1).clip(0)
        near, following = where - self.steps[place], np.r_[self.steps[1:], np.inf][place]
        return place, np.abs(near), np.where(near > 0, following - where, np.inf)

    def columns(self, where: np.ndarray) -> sparse.csr_array:
        place, near, far = self._neighbours(where)
        held = np.column_stack([np.ones(len(where), bool), np.isfinite(far)])
        weights = np.column_stack(self._bridge(near, far)[:2])[held]
        entries = weights, (place[:, None] + [0, 1])[held], np.r_[0, held.sum(axis=1).cumsum()]
        return sparse.csr_array(entries, shape=(len(where), self.size))

    def prior_variances(self, where: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        missed = self._bridge(*self._neighbours(where)[1:])[2]
        return self.variance_at(where) - missed, missed

    def correlations(self, a: np.ndarray, b: np.ndarray, missed: bool) -> np.ndarray:
        """What is missed is correlated only within one gap, where it is a Markov chain too."""
        steps, places = np.unique(np.r_[a[:, 0], b[:, 0]], return_inverse=True)
        if missed:
            _, near, far = self._neighbours(steps)
            gaps, left = np.searchsorted(self.steps, steps), self._bridge(near, far)[2]
            lags = np.maximum(np.abs(steps[:, None] - steps), 1)
            passed = self._bridge(lags, far)[0] * left[:, None]
            among = passed * (gaps[:, None] == gaps) * (near[:, None] < near)
            among += among.T + np.diag(left)
        else:
            columns = self.columns(steps)
            among = columns @ self.prior_solve(columns.T.toarray())
        spread = np.sqrt(np.maximum(among.diagonal(), 1e-150))
        return (among / spread / spread[:, None])[np.ix_(places[: len(a)], places[len(a) :])]

    def departures(
        self, where: np.ndarray, noise: Callable[[int], np.ndarray]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """By Lévy's construction: a gap is halved again and again, and each midpoint is drawn
        given its two ends. Outside the fitted steps, the ends lie at lags that double."""

        @functools.lru_cache(maxsize=128)
        def at(step: int) -> Any:
            place = int(np.searchsorted(self.steps, step))
            if place < self.size and self.steps[place] == step:
                return 0.0
            if 0 < place < self.size:
                low, high = map(int, self.steps[place - 1 : place + 1])
            else:
                edge, sign = (int(self.steps[-1]), 1) if place else (0, -1)
                reach = 1 << (abs(step - edge) - 1).bit_length()
                inner, outer = edge + sign * (reach // 2), edge + sign * reach
                if step == outer:
                    a, v = self.transition(float(abs(outer - inner)))
                    return a * at(inner) + np.sqrt(v) * noise(step)
                low, high = sorted((inner, outer))
            while (middle := (low + high) // 2) != step:
                low, high = (middle, high) if middle < step else (low, middle)
            left, right, v = self._bridge(float(step - low), float(high - step))
            return left * at(low) + right * at(high) + np.sqrt(v) * noise(step)

        rows = np.flatnonzero(self._neighbours(where)[1])
        rows = rows[np.argsort(where[rows], kind="stable")]
        steps, starts = np.unique(where[rows], return_index=True)
        for step, group in zip(steps, np.split(rows, starts[1:]), strict=False):
            yield group, at(int(step))

    @functools.cached_property
    def _bands(self) -> np.ndarray:
        """The diagonal of Q, and the one below it."""
        a, v = self.transition(np.diff(self.steps))
        return np.array([np.r_[1, 1 / v] + np.r_[a**2 / v, 0], np.r_[-a / v, 0]])

    def precision(self) -> Any:
        diagonal, links = self._bands[0], self._bands[1, :-1]
        return sparse.diags_array([links, diagonal, links], offsets=[-1, 0, 1], format="csr")

    def log_determinant(self) -> float:
        return float(-np.log(self.transition(np.diff(self.steps))[1]).sum())

    def prior_solve(self, right: np.ndarray) -> np.ndarray:
        return linalg.solveh_banded(self._bands, right, lower=True)

    def positions(self) -> np.ndarray:
        return np.arange(float(self.size))[:, None]

    def pairs_with(self, other: SparseMarginal) -> Any:
        """A row in a gap holds both of its ends."""
        gaps = 1.0 * (np.diff(self.steps) > 1)
        if not gaps.any():
            return None
        pairs = sparse.diags_array([gaps, np.ones(self.size), gaps], offsets=[-1, 0, 1]).tocsr()
        pairs.eliminate_zeros()
        return pairs

    def stored(self) -> dict[str, Any]:
        return {"clock": asdict(self.clock), "steps": self.steps}

    @classmethod
    def restored(
        cls, atom: Atom, stored: Mapping[str, Any], kernels: Mapping[str, RadialFunction]
    ) -> Self:
        return cls(atom.label, atom.axes, **{**stored, "clock": Clock(**stored["clock"])})


@dataclass(frozen=True)
class Autoregression(Serial):
    """Effects l steps apart have the `correlation` to the power l."""

    kind: ClassVar[str] = "ar1"

    correlation: float
    estimated: bool

    def transition(self, lag: Any) -> tuple[Any, Any]:
        a = np.power(self.correlation, lag)
        return np.where(np.abs(a) < _FAINTEST, _FAINTEST, a), (1 - a) * (1 + a)

    def variance_at(self, where: np.ndarray) -> np.ndarray:
        return np.ones(len(where))

    @functools.cached_property
    def _start(self) -> float:
        return min(0.5 ** (1 / float(np.median(np.diff(self.steps)))), 0.9999)

    @property
    def free(self) -> dict[str, Parameter]:
        limits = -_MOST_CORRELATION, _MOST_CORRELATION
        parameter = Parameter(self._start, *limits, domain=(-1.0, 1.0))
        return {"correlation": parameter} if self.estimated else {}

    def described(self, atom: Atom) -> dict[str, float]:
        return {"correlation": self.correlation}

    def stored(self) -> dict[str, Any]:
        return super().stored() | {"correlation": self.correlation, "estimated": self.estimated}


@dataclass(frozen=True)
class RandomWalk(Serial):
    """Its first effect is one step from zero. It walks on from there, and also back."""

    kind: ClassVar[str] = "rw"

    @property
    def has_variance(self) -> bool:
        return False

    def transition(self, lag: Any) -> tuple[Any, Any]:
        return np.ones_like(lag), lag

    def variance_at(self, where: np.ndarray) -> np.ndarray:
        return np.abs(where) + 1


def _fields(atom: Atom, context: Context) -> tuple[str, tuple[str, ...], Clock, np.ndarray]:
    (key,), summary = atom.axes, context.summary
    times, name = summary.times[key], atom.arguments[0].text
    dated = any(key in (column, f"floor({column})") for column in summary.dates)
    clock = clock_for(times, dated, atom.options.get("step"), atom.label, name)
    steps = np.unique(np.round(clock.count(times)))
    if len(steps) < 2:
        raise ScalesplineError(f"All the times of {atom.label} are in one step. Lower step=.")
    return atom.label, atom.axes, clock, steps


def _design_autoregression(atom: Atom, context: Context) -> Autoregression:
    given = atom.options.get("correlation")
    return Autoregression(*_fields(atom, context), given or 0.0, given is None)


_TRAITS, _OPTIONS = Traits("steps", random=True), {"variance": POSITIVE, "step": POSITIVE}
_CORRELATION = Option(lambda v: isinstance(v, float) and abs(v) < 1, "a number between -1 and 1")
AR1 = TermKind(
    "ar1",
    Syntax(_TRAITS, 1, _OPTIONS | {"correlation": _CORRELATION}),
    _design_autoregression,
    Autoregression,
)
RW = TermKind(
    "rw",
    Syntax(_TRAITS, 1, _OPTIONS),
    lambda atom, context: RandomWalk(*_fields(atom, context)),
    RandomWalk,
)
