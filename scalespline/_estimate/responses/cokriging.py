"""The search for a joint model's parameters, which starts from a fit of each response alone."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scalespline._basis.basis import Basis
from scalespline._basis.design import Design, KernelParameters
from scalespline._errors import ScalesplineError
from scalespline._estimate.engines import Engine, basis_on
from scalespline._estimate.estimate import Estimate
from scalespline._estimate.least_squares import estimate_gaussian
from scalespline._estimate.responses.covariances import Covariances
from scalespline._estimate.responses.joint_likelihood import JointSystem
from scalespline._estimate.smoothing.criteria import Slopes
from scalespline._estimate.smoothing.objective import Objective, Point, tolerance_for
from scalespline._estimate.smoothing.rule import SmoothingSpec, resources_of
from scalespline._estimate.smoothing.trust_region import descend
from scalespline._parameter import bounds_of, point_of, restraint, values_at
from scalespline._passes.pattern_sums import PatternAccumulator, PatternSums
from scalespline._passes.sums import Sums
from scalespline._posterior.lattice_gap import Gap
from scalespline._solvers.layout import layout_of
from scalespline._solvers.solver import Solver

_WIDEST_ANGLE = 6.0  # that of a correlation of 0.99999
_WIDEST_RATIO = 25.0  # the log of a variance over its start
_LEAST_NOISE = 1e-10  # of a response's mean square, below which rounding swamps the RSS
_FINEST_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Cokriging:
    """The `system` at the best parameters, of the responses less their `levels`."""

    system: JointSystem
    levels: np.ndarray
    kernel: KernelParameters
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


class _Search(Objective):
    """A point is the covariances' parameters, the sparse terms' dependence, and the kernels'.

    It starts from no correlation, each response's own variances, and the leader's other parameters.
    """

    def __init__(
        self, design: Design, patterns: PatternAccumulator, leader: Estimate, starts: list[_Start]
    ) -> None:
        self.design, self.patterns, self.lattice = design, patterns, leader.basis.lattice
        self.model = Covariances.of(leader.basis, len(starts))
        self.free = leader.system.layout.free
        self.at_dependence = slice(self.model.size, self.model.size + len(self.free))
        self.at_kernel = slice(self.at_dependence.stop, None)
        self.resources = resources_of(patterns.accumulator.source.runner)
        self._summed = functools.lru_cache(maxsize=1)(self._sum)
        logs = np.log([each.variances for each in starts]).T.ravel()
        angles, kernel = np.zeros(self.model.size - len(logs)), point_of(design.free, leader.kernel)
        self.start = np.r_[logs, angles, leader.system.layout.dependence, kernel]
        low = logs - _WIDEST_RATIO
        low[-len(starts) :] = np.log([each.least_noise for each in starts])
        own = (
            np.r_[low, angles - _WIDEST_ANGLE],
            np.r_[logs + _WIDEST_RATIO, angles + _WIDEST_ANGLE],
        )
        self.bounds = np.hstack([own, bounds_of([*self.free, *design.free.values()])])
        self.tolerances = [max(each.tolerance, _FINEST_TOLERANCE) for each in starts]
        # As for one response, a kernel's parameters are sought where new sums are cheap.
        self.coarse = bool(design.free and self.lattice and self.lattice.d > 1)

    def kernel(self, x: np.ndarray) -> KernelParameters:
        return values_at(self.design.free, x[self.at_kernel])

    def _sum(self, kernel: tuple, coarse: bool) -> tuple[Basis, PatternSums]:
        lattice = self.lattice.scaled(2) if self.lattice and coarse else self.lattice
        basis = basis_on(self.design, lattice, dict(kernel))
        return basis, self.patterns.sums(basis)

    def evaluate(self, x: np.ndarray) -> Point:
        basis, sums = self._summed(tuple(self.kernel(x).items()), self.coarse)
        blocks = layout_of(basis).at(x[self.at_dependence]).sparse
        basis = basis.with_dependence(each.dependence for each in blocks)
        try:
            joint = JointSystem(basis, sums, self.model.at(x), self.resources)
        except np.linalg.LinAlgError:
            return Point(x)
        prior = restraint(self.free, x[self.at_dependence])[0]
        return Point(x, joint.value + prior, joint.solver, joint)

    def slopes(self, point: Point) -> Slopes:
        own, at = Slopes(*point.state.slopes(self.model, point.x)), self.at_dependence
        _, pull, curvature = restraint(self.free, point.x[at])
        own.gradient[at] += pull
        own.hessian[at, at] += np.diag(curvature)
        return own.padded(len(point.x))

    def worth_a_step(self, system: Solver) -> float:
        return max(self.tolerances)

    def run(self) -> tuple[Point, bool]:
        best, converged, _ = descend(self, self.evaluate(self.start))
        if not (len(self.differenced) or max(self.tolerances) > 2 * min(self.tolerances)):
            return best, converged
        # A scarce response needs a finer tolerance for its variances and correlations. The ranges
        # are held for that, since a dense response has settled them.
        self.tolerances, held = [min(self.tolerances)], slice(self.model.size, None)
        self.bounds[:, held] = best.x[held]
        if self.coarse:
            self.coarse, best = False, Point(best.x)  # The coarse system is freed first.
            best = self.evaluate(best.x)
        best, settled, _ = descend(self, best)
        return best, converged and settled


def cokrige(
    design: Design, patterns: PatternAccumulator, rule: SmoothingSpec, engine: str
) -> Cokriging:
    """The densest response leads: it chooses the lattice, and the ranges at which all start."""
    names, runner = design.formula.response_names, patterns.accumulator.source.runner
    leading = int(patterns.densest)

    def lead(basis_at: Callable[[KernelParameters], Basis], near: Estimate | None) -> Estimate:
        def sums_at(kernel: KernelParameters) -> tuple[Basis, Sums]:
            return (basis := basis_at(kernel)), patterns.sums(basis, leading).of_response(leading)

        with _naming(names[leading]):
            return estimate_gaussian(sums_at, design.free, rule, runner, near)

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
    search = _Search(design, patterns, leader, starts)
    best, converged = search.run()
    if best.state is None:
        raise ScalesplineError(
            "The responses have too little noise for their joint system to be solved in double "
            "precision. Lower k, or fit them one at a time."
        )
    return Cokriging(best.state, patterns.levels, search.kernel(best.x), converged, checked.gap)
