"""The search for a joint model's parameters, which starts from a fit of each response alone."""

import functools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from scalespline._basis.basis import Basis
from scalespline._basis.design import Design, KernelParameters
from scalespline._errors import ScalesplineError
from scalespline._estimate.engines import Engine, basis_on
from scalespline._estimate.estimate import Estimate
from scalespline._estimate.least_squares import estimate_gaussian
from scalespline._estimate.responses.covariances import Covariances
from scalespline._estimate.responses.joint_likelihood import JointSystem
from scalespline._estimate.smoothing.newton import tolerance_for
from scalespline._estimate.smoothing.rule import SmoothingSpec, resources_of
from scalespline._estimate.smoothing.trust_region import Point, descend
from scalespline._parameter import from_line, restraint, to_line
from scalespline._passes.pattern_sums import PatternAccumulator, PatternSums
from scalespline._passes.sums import Sums
from scalespline._posterior.lattice_gap import Gap
from scalespline._solvers.layout import layout_of

_WIDEST_ANGLE = 6.0  # that of a correlation of 0.99999
_WIDEST_RATIO = 25.0  # the log of a variance over its start
_LEAST_NOISE = 1e-10  # of a response's mean square, below which rounding swamps the RSS
_FINEST_TOLERANCE = 1e-4
_DIFFERENCE = 1e-2  # in a kernel's parameters


@dataclass(frozen=True)
class Cokriging:
    """The `system` at the best parameters, of the responses less their `levels`."""

    system: JointSystem
    levels: np.ndarray
    shape: KernelParameters
    converged: bool
    gap: Gap | None


@contextmanager
def _naming(response: str) -> Iterator[None]:
    try:
        yield
    except ScalesplineError as error:
        raise ScalesplineError(f"In the rows that have {response}: {error}") from None


class _Start(NamedTuple):
    """What the fit of one response gives. Its `variances` are the subspaces' and the noise's."""

    variances: np.ndarray
    least_noise: float
    tolerance: float

    @classmethod
    def of(cls, alone: Estimate) -> "_Start":
        """A variance at zero would have no slope to leave it by. So the noise starts at no less
        than a tenth of σ² over the share of rows left to it, and a subspace with some edf."""
        system, sums = alone.system, alone.system.sums
        least = _LEAST_NOISE * sums.square / sums.n
        scale = max(alone.family.scale, least)
        noise = scale * max(0.1 * sums.n / max(sums.n - system.edf, 1e-9), 1)
        variances = np.maximum(scale / system.penalties, 3 * noise / system.layout.strengths(sums))
        return cls(np.r_[variances, noise], least, tolerance_for(system))


class _Search:
    """A point is the covariances' parameters, the sparse terms' dependence, and the kernels'."""

    def __init__(self, design: Design, patterns: PatternAccumulator, leader: Estimate) -> None:
        self.design, self.patterns, self.lattice = design, patterns, leader.basis.lattice
        self.model = Covariances.of(leader.basis, len(patterns.levels))
        self.free = leader.system.layout.free
        self.dependence = slice(self.model.size, self.model.size + len(self.free))
        self.resources = resources_of(patterns.accumulator.source.runner)
        # As for one response, a kernel's parameters are sought where new sums are cheap.
        self.coarse = bool(design.free and self.lattice and self.lattice.d > 1)
        self._summed = functools.lru_cache(maxsize=1)(self._sum)

    def shape(self, x: np.ndarray) -> KernelParameters:
        values = from_line(self.design.free.values(), x[self.dependence.stop :])
        return dict(zip(self.design.free, values, strict=True))

    def _sum(self, shape: tuple, coarse: bool) -> tuple[Basis, PatternSums]:
        lattice = self.lattice.scaled(2) if self.lattice and coarse else self.lattice
        basis = basis_on(self.design, lattice, dict(shape))
        return basis, self.patterns.sums(basis)

    def evaluate(self, x: np.ndarray) -> Point:
        basis, sums = self._summed(tuple(self.shape(x).items()), self.coarse)
        blocks = layout_of(basis).at(x[self.dependence]).sparse
        basis = basis.with_dependence(each.dependence for each in blocks)
        try:
            system = JointSystem(basis, sums, self.model.at(x), self.resources)
        except np.linalg.LinAlgError:
            return Point(x, math.inf, None)
        return Point(x, system.value + restraint(self.free, x[self.dependence])[0], system)

    def _own_slopes(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """With zeros for the kernels' parameters."""
        gradient, information = point.state.slopes(self.model, point.x)
        _, pull, curvature = restraint(self.free, point.x[self.dependence])
        gradient[self.dependence] += pull
        information[self.dependence, self.dependence] += np.diag(curvature)
        kernels = 0, len(self.design.free)
        return np.pad(gradient, kernels), np.pad(information, kernels)

    def slopes(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """Those in a kernel's parameters come from differences, each of which needs new sums."""
        own, size = slice(self.dependence.stop), len(point.x)
        gradient, hessian = self._own_slopes(point)
        steps, rises = _DIFFERENCE * np.eye(size), dict[int, float]()
        for i in range(own.stop, size):
            below = self.evaluate(point.x - steps[i]).value - point.value
            moved = self.evaluate(point.x + steps[i])
            above = moved.value - point.value
            if not math.isfinite(below + above):  # Beside a point without a score, it is held.
                continue
            gradient[i] = (above - below) / (2 * _DIFFERENCE)
            hessian[i, i] = (above + below) / _DIFFERENCE**2
            change = (self._own_slopes(moved)[0] - gradient)[own]
            hessian[i, own] = hessian[own, i] = change / _DIFFERENCE
            for j, other in rises.items():
                both = self.evaluate(point.x + steps[i] + steps[j]).value - point.value
                mixed = both - above - other if math.isfinite(both) else 0.0
                hessian[i, j] = hessian[j, i] = mixed / _DIFFERENCE**2
            rises[i] = above
        return gradient, hessian

    def run(self, starts: list[_Start], leader: Estimate) -> tuple[Point, bool]:
        """From no correlation, each response's own variances, and the leader's other parameters."""
        logs = np.log([each.variances for each in starts]).T
        low, high = logs - _WIDEST_RATIO, logs + _WIDEST_RATIO
        low[-1] = np.log([each.least_noise for each in starts])
        angles, kernels = np.zeros(self.model.size - logs.size), self.design.free
        shape = to_line(kernels.values(), (leader.shape[key] for key in kernels))
        x = np.r_[logs.ravel(), angles, leader.system.layout.dependence, shape]
        limits = np.transpose(
            [
                *zip(low.flat, high.flat, strict=True),
                *[(-_WIDEST_ANGLE, _WIDEST_ANGLE)] * len(angles),
                *(each.bounds for each in (*self.free, *kernels.values())),
            ]
        )
        tolerances = [max(each.tolerance, _FINEST_TOLERANCE) for each in starts]
        best, converged = self._descend(self.evaluate(x), self.slopes, limits, max(tolerances))
        if refining := self.coarse:
            self.coarse, best = False, best._replace(state=None)
            best = self.evaluate(best.x)
        if refining or max(tolerances) > 2 * min(tolerances):
            # A scarce response needs a finer tolerance for its variances and correlations. The
            # ranges are held for that, since a dense response has settled them.
            limits[:, self.model.size :] = best.x[self.model.size :]
            best, settled = self._descend(best, self._own_slopes, limits, min(tolerances))
            converged &= settled
        return best, converged

    def _descend(
        self, point: Point, slopes: Callable[[Point], Any], limits: np.ndarray, tolerance: float
    ) -> tuple[Point, bool]:
        for _ in range(self.model.count):  # More responses may take more steps than one descent.
            x = point.x
            point, converged = descend(
                point,
                self.evaluate,
                slopes,
                limits,
                lambda _: tolerance,
                lambda _: None,
                lambda at: at.state.solver.release(),
            )
            if converged or np.array_equal(x, point.x):
                break
        return point, converged


def cokrige(
    design: Design, patterns: PatternAccumulator, rule: SmoothingSpec, engine: str
) -> Cokriging:
    """The densest response leads: it chooses the lattice, and the ranges at which all start."""
    names, runner = design.formula.response_names, patterns.accumulator.source.runner
    leading = int(patterns.densest)

    def lead(basis_at: Callable[[KernelParameters], Basis], near: Estimate | None) -> Estimate:
        @functools.lru_cache(maxsize=1)
        def cached(shape: tuple) -> tuple[Basis, Sums]:
            basis = basis_at(dict(shape))
            return basis, patterns.sums(basis, leading).of_response(leading)

        with _naming(names[leading]):
            return estimate_gaussian(
                lambda at: cached(tuple(at.items())), design.free, rule, runner, near
            )

    checked = Engine(engine, design, patterns.accumulator, iterative=False).run(lead)
    leader = checked.estimate
    leader.system.release()
    basis = leader.basis.with_dependence(each.dependence for each in leader.system.layout.sparse)
    sums = patterns.sums(basis)

    def follow(r: int) -> Estimate:
        own = sums.of_response(r)
        with _naming(names[r]):
            return estimate_gaussian(lambda _: (basis, own), {}, rule, runner, draft=True)

    starts = [_Start.of(leader if r == leading else follow(r)) for r in range(len(names))]
    search = _Search(design, patterns, leader)
    best, converged = search.run(starts, leader)
    if best.state is None:
        raise ScalesplineError(
            "The responses have too little noise for their joint system to be solved in double "
            "precision. Lower k, or fit them one at a time."
        )
    return Cokriging(best.state, patterns.levels, search.shape(best.x), converged, checked.gap)
