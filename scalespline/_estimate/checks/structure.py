"""Structure left in the residuals, and whether it is a term's lack of knots or correlated noise."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from scalespline._basis.blocks import Block
from scalespline._estimate.checks.correlated import (
    Correlated,
    along_axis,
    in_row_order,
    is_noise_in_row_order,
    row_correlation,
)
from scalespline._estimate.checks.pairs import Likeness, codes_of, ladder, likeness, totals, visits
from scalespline._estimate.checks.sampled import Residuals
from scalespline._estimate.checks.series import (
    Correlation,
    correlation,
    hides_correlated_noise,
    is_noise,
)
from scalespline._estimate.estimate import Estimate
from scalespline._terms.splines.spline import Spline

_AGREED = 2.7  # standard errors, where the residuals are known to have structure
_SUPPLE = 1 / 15  # edf for each point, from which a curve can follow correlated noise
_OTHERS_LEVERAGE = 0.2
_PAUSE = 8  # rows of the excerpt that end a passage through a cell
_PLAIN_SHARE = 0.1  # of the residual variance
_STRONG_TAIL = 3.0


class Blur(NamedTuple):
    """A term whose knots miss this `share` of the residual variance; None if it is too faint to
    measure on the excerpt."""

    term: str
    share: float | None


@dataclass(frozen=True)
class Smoothed:
    """A term that holds a spline. It is `limited` if more knots could be had and used."""

    label: str
    blocks: list[Block]
    marginals: list[str]
    edf: float
    fullness: float  # the largest edf for each column
    limited: bool


def smoothed_terms(
    estimate: Estimate, full_rank: Collection[str], fixed: Collection[str]
) -> Iterator[Smoothed]:
    """`fixed` are the subspaces whose smoothing the user chose."""
    basis, system = estimate.basis, estimate.system
    blocks = [block for block in basis.blocks if block.penalised]
    blocks += [block.carrier for block in basis.sparse_blocks]
    copied_by = {block.term: [m.label for m in block.marginals] for block in basis.sparse_blocks}

    def splines(block: Block) -> list[tuple[int, Spline]]:
        pieces = [p for p in block.all_pieces if p.part == "s" and p.marginal in basis.splines]
        return [(p.width, basis.splines[p.marginal]) for p in pieces]

    for label in dict.fromkeys(block.term for block in blocks if splines(block)):
        own = [j for j, block in enumerate(blocks) if block.term == label]
        marginals = [p.marginal for j in own for p in blocks[j].all_pieces]
        limited = any(
            spline.label not in full_rank or spline.kernel.explicit or width < spline.width("s")
            for j in own
            if blocks[j].label not in fixed
            for width, spline in splines(blocks[j])
        )
        edf = system.edf_by_subspace[own]
        yield Smoothed(
            label,
            [blocks[j] for j in own],
            list(dict.fromkeys(marginals + copied_by.get(label, []))),
            float(edf.sum()),
            float((edf / np.maximum(system.layout.sizes[own], 1)).max()),
            limited,
        )


@dataclass(frozen=True)
class _Neighbourhoods:
    """The excerpt's scattered rows, placed as one term sees them.

    A row's `carrier` is the product of the term's linear factors.
    """

    residuals: Residuals
    term: Smoothed
    values: np.ndarray
    points: np.ndarray
    groups: np.ndarray
    carrier: np.ndarray | float
    dimension: int

    @classmethod
    def of(cls, residuals: Residuals, term: Smoothed) -> "_Neighbourhoods":
        kept = residuals.excerpt.scattered
        points, groups, dimension = [], [np.zeros(np.count_nonzero(kept), np.int64)], 0
        carrier: np.ndarray | float = 1.0
        for label in term.marginals:
            marginal = residuals.estimate.basis.marginals[label]
            where = residuals.inputs[label][kept]
            if spline := residuals.estimate.basis.splines.get(label):
                embedded = spline.chart.embed(where)
                some = np.sort(embedded[:: 1 + len(embedded) // 512], axis=0)
                low, high = some[len(some) // 50], some[-1 - len(some) // 50]
                points.append((embedded - low) / ((high - low).max() or 1.0))
                dimension += len(marginal.axes)
            elif marginal.parametric and not marginal.levels:
                carrier = carrier * marginal.features(where, "p")[:, 0]
            else:
                groups += [*where.reshape(len(where), -1).T]
        values, codes = residuals.values[kept], codes_of(*groups)
        return cls(residuals, term, values, np.hstack(points), codes, carrier, dimension)

    @cached_property
    def _rows(self) -> np.ndarray:
        """As `likeness` takes its units."""
        kept = self.residuals.excerpt.scattered
        weights = self.residuals.information[kept]
        carried = weights * self.carrier / weights.mean()
        return np.vstack(
            [
                carried * self.values / np.sqrt(weights / weights.mean()),
                carried * self.carrier,
                carried * self.residuals.probes[kept].T * np.sqrt(weights.mean()),
            ]
        )

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's distinct point, and a row of each point."""
        codes = codes_of(*self.points.T, self.groups)
        rows = np.empty(codes.max() + 1, np.int64)
        rows[codes] = np.arange(len(codes))
        return codes, rows

    @cached_property
    def _scales(self) -> list[np.ndarray]:
        """The distinct points' cells, from about as many as the fit resolves."""
        rows, edf = self._places[1], self.term.edf / (self.groups.max() + 1)
        cells = ladder(
            self.points[rows], self.groups[rows], 1.6 * (edf + 2) ** (-1 / self.dimension)
        )
        return [each for each in cells if each.max() > 0.8 * self.term.edf]

    @cached_property
    def _variance(self) -> float:
        return float(np.mean(self.values**2) / max(self._rows[1].mean(), 1e-300))

    def _among(self, cells: np.ndarray, units: np.ndarray) -> Likeness:
        return likeness(cells, units, self._variance, self.residuals.leverage)

    @cached_property
    def _by_scale(self) -> list[Likeness]:
        units = totals(self._places[0], self._rows)
        return [self._among(cells, units) for cells in self._scales]

    @cached_property
    def structure(self) -> Likeness:
        """Between distinct points, at the scale where it is plainest."""
        return max((each for each in self._by_scale if each.significant), default=Likeness())

    @property
    def share(self) -> float:
        """Finer cells see more of it. A short curve has too few cells, but shows it in order."""
        shares = [each.share for each in self._by_scale if each.significant]
        if not shares and self._is_curve and self._correlation.significant:
            shares = [self._correlation.value]
        return min(max(shares, default=0.0), 0.99)

    @property
    def is_finer_than_knots(self) -> bool:
        if not self.structure.significant:
            return False
        cells = self._scales[self._by_scale.index(self.structure)]
        return cells.max() > 2 * sum(block.width for block in self.term.blocks) * (
            self.groups.max() + 1
        )

    def across_tracks(self) -> list[tuple[Likeness, Likeness]]:
        """By scale: between separate passages through a cell, and between all of its points."""
        excerpt, found = self.residuals.excerpt, []
        index = excerpt.index[excerpt.scattered]
        for cells, every in zip(self._scales, self._by_scale, strict=True):
            cells = cells[self._places[0]]
            passages = visits(cells, index, _PAUSE * self.residuals.n / len(index))
            owners = np.empty(passages.max() + 1, np.int64)
            owners[passages] = cells
            found.append((self._among(owners, totals(passages, self._rows)), every))
        return found

    def cell_means(self) -> np.ndarray:
        """The part of each residual that the plainest structure explains."""
        if not self.structure.significant:
            return np.zeros(len(self.values))
        cells = self._scales[self._by_scale.index(self.structure)][self._places[0]]
        total, size = totals(cells, self._rows[:2])
        return (total / np.maximum(size, 1e-300))[cells] * self._root

    @property
    def _root(self) -> np.ndarray:
        return np.sqrt(self._rows[1]) * np.sign(self.carrier)

    @property
    def _is_curve(self) -> bool:
        return self.dimension == 1 and len(self.term.marginals) == 1

    @cached_property
    def _series(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """A curve's distinct points in order: their times, mean residuals, weights and codes."""
        kept = self.residuals.excerpt.scattered
        times = self.residuals.inputs[self.term.label][kept][self._places[1], 0]
        order = np.argsort(times)
        total, weights = totals(self._places[0], self._rows[:2])[:, order]
        return times[order] - times[order[0]], total / weights, weights, order

    @cached_property
    def _correlation(self) -> Correlation:
        _, means, weights, _ = self._series
        return correlation(means * np.sqrt(weights), np.arange(len(means)))

    def _is_noise_along_axis(self) -> bool:
        term, residuals, (times, means, weights, order) = self.term, self.residuals, self._series
        if self._correlation.significant or self.structure.significant:
            steps = np.diff(times) / np.quantile(np.diff(times), 0.05)
            even = np.mean(np.abs(steps - steps.round()) < 0.12) > 0.8
            recorded_in_order = np.mean(np.diff(order) == 1) > 0.9
            if is_noise(times, means, weights, term.edf, bool(even or recorded_in_order)):
                return True
        supple = term.edf > _SUPPLE * len(times)
        # A random field is meant to follow correlated noise, and another supple term shapes it.
        if not supple or residuals.estimate.basis.spline(term.label).kernel.stationary:
            return False
        if residuals.leverage - term.edf / residuals.n > _OTHERS_LEVERAGE:
            return False
        kept = residuals.excerpt.scattered
        partial = residuals.partial([term.label])[kept] * np.sqrt(
            residuals.information[kept].mean()
        )
        total = totals(self._places[0], self._rows[1:2] * partial)[0, order]
        return hides_correlated_noise(times, total / weights, weights)

    def correlated_along_axis(self) -> Correlated | None:
        if not (self._is_curve and self._is_noise_along_axis()):
            return None
        (axis,) = self.residuals.estimate.basis.spline(self.term.label).axes
        return along_axis(self.residuals, self._correlation, self.term.label, axis)


def _on_tracks(places: _Neighbourhoods) -> tuple[float, bool]:
    """The share of structure that separate tracks agree on, and whether each adds its own."""
    scales = places.across_tracks()
    agreed = max((a.share for a, _ in scales if a.z > _AGREED and a.is_large), default=0.0)
    # The finest cells that compare tracks precisely enough to tell.
    telling = [
        (across, every)
        for across, every in scales
        if every.significant and 3 * across.error + min(across.share, 0) < every.share
    ]
    if not telling:
        own = not agreed and is_noise_in_row_order(places.residuals)
        return (0.0 if own else places.share), own
    across, every = telling[-1]
    own = across.share + 2 * across.error < every.share * (0.4 if agreed else 0.7)
    return (min(agreed, 0.99) if own or agreed else places.share), own


def find_structure(
    residuals: Residuals, terms: list[Smoothed]
) -> tuple[list[Blur], Correlated | None]:
    """Terms take their turns from the plainest, and each removes what it explains.

    Otherwise one term's structure would show again in any whose variables are related to its own.
    """
    pending = [_Neighbourhoods.of(residuals, term) for term in terms]
    blurs: list[Blur] = []
    serial = row_correlation(residuals)
    while pending:
        # An interaction's cells hold its main effects' structure too, so it waits for them.
        pending.sort(key=lambda each: (len(each.term.marginals), -each.structure.z))
        places = pending.pop(0)
        term, share = places.term, places.share
        if correlated := places.correlated_along_axis():
            return blurs, correlated
        if not share:
            continue
        own = False
        if serial and places.dimension > 1:
            share, own = _on_tracks(places)
        # With knots to spare, faint structure is more likely the cost of one λ for all places.
        spare = term.fullness <= 0.5 and not places.is_finer_than_knots
        echo = any(each.term in term.marginals and (each.share or 0) > 2 * share for each in blurs)
        if term.limited and share > _PLAIN_SHARE * spare and not echo:
            blurs.append(Blur(term.label, share))
        if serial and own:
            return blurs, in_row_order(residuals, serial, term.label)
        serial, left = None if share else serial, places.values - places.cell_means()
        pending = [replace(each, values=left) for each in pending]
    if serial and is_noise_in_row_order(residuals):
        return blurs, in_row_order(residuals, serial)
    return blurs, None


def has_strong_tail(estimate: Estimate, term: Smoothed) -> bool:
    """Whether a fit without the finest quarter of the term's columns would leave much structure.

    This needs only the sums, so it sees a blur that an excerpt of a big survey is too small to
    show. Where those columns hold several times the noise, so would the next ones.
    """
    basis, system = estimate.basis, estimate.system
    for block, where in zip(basis.blocks, basis.slices, strict=True):
        if block.term != term.label or not block.penalised or block.joint:
            continue
        widths = [piece.width for piece in block.pieces]
        finest = np.zeros(block.width, bool)
        for piece, rank in zip(block.pieces, np.indices(widths), strict=True):
            if piece.part == "s" and piece.marginal in basis.splines:
                finest |= rank.ravel() >= 0.75 * piece.width
        if len(tail := where.start + np.flatnonzero(finest)):
            covariance = system.uncertainty(1.0).covariance[np.ix_(tail, tail)]
            if not (spread := np.sqrt(np.diag(covariance))).all():
                continue
            scaled = system.coefficients[tail] / spread
            wald = scaled @ np.linalg.solve(covariance / spread / spread[:, None], scaled)
            if wald / estimate.family.scale > _STRONG_TAIL * len(tail) + 15:
                return True
    return False
