"""From a scanned survey to a checked estimate: the method, the engine and the rank."""

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from scalespline._basis.basis import Basis
from scalespline._basis.design import Design, KernelParameters
from scalespline._cluster.runner import share, task
from scalespline._errors import ScalesplineError
from scalespline._estimate.checks.findings import Findings, examine
from scalespline._estimate.engines import Checked, Engine, lattice_for
from scalespline._estimate.estimate import Estimate
from scalespline._estimate.fields.adaptation import Adaptation, HeldOut, starts_from_draft
from scalespline._estimate.fields.as_matern import described_as_matern
from scalespline._estimate.fields.leftover import leaves_only_noise
from scalespline._estimate.iteration.laplace_search import estimate_laplace
from scalespline._estimate.iteration.pql import Pql
from scalespline._estimate.least_squares import Centred, estimate_gaussian
from scalespline._estimate.measuring.settling import Measuring
from scalespline._estimate.narrowing import (
    PILOT_WIDTHS,
    final_widths,
    laplace_narrowly,
    pilot_widths,
    with_leading_columns,
)
from scalespline._estimate.pilot import Pilot
from scalespline._estimate.smoothing.rule import SmoothingSpec
from scalespline._families.family import Family
from scalespline._passes.accumulator import Accumulator
from scalespline._passes.sums import Sums
from scalespline._survey.excerpt import Excerpt
from scalespline._survey.row_source import KEPT_FOR_ITERATION
from scalespline._terms.splines.ranks import auto_ranks
from scalespline._terms.term import Choices

LAPLACE_ROWS, LAPLACE_WORK = 100_000, 5e9  # n, and n·p²
_WORTH_A_RANK = 2.0  # on the scale of −2·log-likelihood
_MOST_HIDDEN_INFLATION = 9.0  # that of a lag-1 correlation of 0.8


class Outcome(NamedTuple):
    design: Design
    checked: Checked
    findings: Findings


@dataclass(frozen=True)
class Procedure:
    """`method` is "auto", "laplace" or "pql"."""

    family: Family
    rule: SmoothingSpec
    method: str
    engine: str
    accumulator: Accumulator
    weigh: Centred
    measuring: Measuring

    def _gaussian(
        self,
        design: Design,
        basis_at: Callable[[KernelParameters], Basis],
        near: Estimate | None,
        draft: bool = False,
    ) -> Estimate:
        near = near or self._on_few_steps(design, basis_at)

        def sums_at(kernel: KernelParameters) -> tuple[Basis, Sums]:
            return (basis := basis_at(kernel)), self.accumulator.sums(basis, self.weigh)

        runner = self.accumulator.source.runner
        return estimate_gaussian(sums_at, design.free, self.rule, runner, near, draft)

    def _draft(
        self, design: Design, basis_at: Callable[[KernelParameters], Basis], near: Estimate | None
    ) -> Estimate:
        """Without the rows on which intervals will be checked, so that the check is fair."""
        source = self.accumulator.source
        if source.kept and not (source.supports or design.basis().tiled):
            rest = Accumulator(source, self.accumulator.n, HeldOut.of(design.basis()))
            with contextlib.suppress(ScalesplineError):  # those rows may be a factor's whole level
                return replace(self, accumulator=rest)._gaussian(design, basis_at, near, True)
        return self._gaussian(design, basis_at, near, True)

    def _on_few_steps(
        self, design: Design, basis_at: Callable[[KernelParameters], Basis]
    ) -> Estimate | None:
        """A start for a long model through time."""
        if self.accumulator.source.supports or (pilot := Pilot.of(basis_at({}))) is None:
            return None
        few = replace(self, accumulator=Accumulator(self.accumulator.source, 0, pilot))
        try:
            found = few._gaussian(design, lambda kernel: pilot.thinned(basis_at(kernel)), None)
        except ScalesplineError:  # those steps may lack a factor's level; the whole fit decides
            return None
        return replace(found, steps=[], minima=[], grid=None)

    def _general(
        self, design: Design, basis_at: Callable[[KernelParameters], Basis], near: Estimate | None
    ) -> Estimate:
        n, width = design.summary.n, design.basis().row_width
        needed = 32.0 * n * width
        small = n <= LAPLACE_ROWS and n * width**2 <= LAPLACE_WORK
        small &= needed <= design.memory.one_task.size and not self.accumulator.source.supports
        small &= not design.basis().tiled
        laplace = self.method == "laplace" or (
            self.method == "auto" and small and self.rule.criterion != "gcv"
        )
        if laplace:
            what = "This method holds the model matrix in memory, and would"
            design.memory.require(what, 'Use method="pql", or lower k.', one_task=needed)
            if not near and (drafted := self._from_leading_columns(design, basis_at)):
                return drafted
        start = self._by_pql(design, basis_at, near, laplace)
        if not laplace or start.separated:
            return start
        return self._by_laplace(estimate_laplace, design, basis_at, start)

    def _by_pql(
        self,
        design: Design,
        basis_at: Callable[[KernelParameters], Basis],
        near: Estimate | None,
        before_laplace: bool,
    ) -> Estimate:
        # For Laplace it is only a start, unless that may fail.
        tolerance = 1.0 if before_laplace and self.family.concave else 1e-2
        pql = Pql(basis_at, design.free, self.rule, self.accumulator, tolerance, near)
        return pql.run(self.family)

    def _by_laplace(
        self,
        function: Callable[..., Estimate | None],
        design: Design,
        basis_at: Callable[[KernelParameters], Basis],
        start: Estimate,
    ) -> Any:
        source, arguments = self.accumulator.source, (basis_at, design.free, self.rule, start)
        work = task(function, source.gathered(), *map(share, arguments))
        return source.runner.compute([work], "Laplace")[0]

    def _from_leading_columns(
        self, design: Design, basis_at: Callable[[KernelParameters], Basis]
    ) -> Estimate | None:
        """A Laplace fit. None if the smooths have few columns to spare, or prove to need them."""
        whole = basis_at({})
        for width in PILOT_WIDTHS:
            if (
                whole.lattice
                or whole.stepwise
                or design.free
                or not (widths := pilot_widths(whole, width))
            ):
                break
            narrow = functools.partial(with_leading_columns, basis_at, widths)
            pilot = self._by_pql(design, narrow, None, before_laplace=True)
            if enough := final_widths(pilot, widths):
                finish = functools.partial(laplace_narrowly, enough)
                return self._by_laplace(finish, design, basis_at, pilot)
        return None

    def at_rank(self, design: Design, anchor_design: Design | None = None) -> Checked:
        gaussian = self.family.quadratic
        engine = Engine(self.engine, design, self.accumulator, iterative=not gaussian)
        anchor = None
        if anchor_design is not None:
            label = engine.lattice_label
            anchor = lattice_for(anchor_design, label) if label and gaussian else None
        drafts = gaussian and engine.lattice_label is None and starts_from_draft(design)
        measured = functools.partial(self.measuring.around, self.accumulator, self.weigh.level)
        estimator = measured(self._gaussian if gaussian else self._general)
        drafter = measured(self._draft) if drafts else None
        adaptation = Adaptation(estimator, drafter, self.accumulator.source, self.weigh)
        # The first estimate has no name here, so that it can be freed once it has served.
        return adaptation.run(
            design, engine.run(functools.partial(drafter or estimator, design), anchor)
        )

    def _simplified(self, design: Design, anchor: Design | None) -> tuple[Design, Checked] | None:
        """The fit with a simpler form of a field, if that leaves nothing but noise."""
        source, rule = self.accumulator.source, self.rule
        if not self.family.quadratic or source.supports or rule.smoothing or rule.start:
            return None
        for label, marginal in design.basis().fields.items():
            simpler = marginal.simplified()
            if simpler and source.keep(design.summary.n, KEPT_FOR_ITERATION):
                checked = self.at_rank(simple := design.with_marginals({label: simpler}), anchor)
                if leaves_only_noise(checked.estimate, marginal, source, self.weigh):
                    return simple, checked
        return None

    def _examined(self, design: Design, excerpt: Excerpt, anchor: Design | None) -> Outcome:
        design, checked = self._simplified(design, anchor) or (design, self.at_rank(design, anchor))
        design, checked = described_as_matern(design, checked, self.at_rank)
        if self.accumulator.source.supports:  # The checks take each row for an observation.
            return Outcome(design, checked, Findings())
        full_rank = [label for label, each in design.smooths.items() if each.full_rank]
        level, fixed = self.weigh.level, self.rule.smoothing
        excerpt = self.measuring.prepared_excerpt(excerpt, checked.estimate)
        return Outcome(design, checked, examine(checked.estimate, excerpt, level, full_rank, fixed))

    def run(self, design: Design, choices: Choices, excerpt: Excerpt) -> Outcome:
        """Where k="auto", double the rank while the criterion gains or the residuals ask for it."""
        ladders = auto_ladders(design)
        if not ladders:
            return self._examined(design, excerpt, None)
        steps = [
            dict(zip(ladders, ranks, strict=True)) for ranks in zip(*ladders.values(), strict=True)
        ]
        largest = Design(design.formula, design.summary, choices, steps[-1])
        best = last = self._examined(design, excerpt, largest)
        for ranks in steps[1:]:
            if all(last.design.smooths[label].full_rank for label in ranks):
                break
            larger = Design(design.formula, design.summary, choices, ranks)
            last = self._examined(larger, excerpt, largest)
            if _is_worth_its_rank(last, best, self.rule):
                best = last
            elif not any(blur.term in ladders for blur in last.findings.blurs):
                break
        return best


def _score(estimate: Estimate, rule: SmoothingSpec) -> float:
    """A working model's GCV is in units of the fit's own dispersion, so it cannot compare fits.
    There the rows' likelihood takes the place of the RSS."""
    if rule.criterion != "gcv" or estimate.family.quadratic or not estimate.family.free:
        return estimate.value
    sums, edf = estimate.system.sums, estimate.system.edf
    slack = max(1 - rule.alpha * edf / sums.n, 1e-30)
    return float(-2 * sums.totals[0] - 2 * sums.n * math.log(slack))


def _is_worth_its_rank(larger: Outcome, smaller: Outcome, rule: SmoothingSpec) -> bool:
    """Correlated or overdispersed noise gives each added degree of freedom a gain of its own, as a
    mean then has a larger variance. As in Mallows' Cp, the rank must gain twice that."""
    new, old = larger.checked.estimate, smaller.checked.estimate
    inflation = 1.0
    if not larger.findings.blurs:
        if found := larger.findings.correlated:
            inflation = found.correlation.inflation
        if found := smaller.findings.correlated:  # The larger fit may hide what it has followed.
            inflation = max(inflation, min(found.correlation.inflation, _MOST_HIDDEN_INFLATION))
    if not smaller.findings.blurs:
        inflation = max(inflation, smaller.findings.dispersion or 1.0)
    by_noise = (inflation - 1) * max(new.system.edf - old.system.edf, 0)
    return _score(old, rule) - _score(new, rule) >= _WORTH_A_RANK + 2 * by_noise


def auto_ladders(design: Design) -> dict[str, tuple[int, ...]]:
    atoms = design.formula.atoms
    return {atom.label: auto_ranks(atom) for atom in atoms if atom.options.get("k") == "auto"}
