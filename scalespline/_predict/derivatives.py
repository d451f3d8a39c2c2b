"""The slope of a prediction along one column, as a difference of rows of the model matrix."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from scalespline._basis.basis import Basis, batches
from scalespline._basis.blocks import Inputs, marginals_of
from scalespline._basis.functionals import functionals
from scalespline._basis.lattice.lattice import CUBIC, pieces
from scalespline._data.places.crs import as_crs
from scalespline._errors import ScalesplineError, suggest
from scalespline._estimate.constraints.constraint import UNBOUNDED, Bounds, on_link_scale
from scalespline._families.family import Family
from scalespline._fitted.fitted import INTERVAL_DRAWS, Fitted
from scalespline._formula.formula import Atom
from scalespline._posterior.missed_pairs import MissedPairs
from scalespline._posterior.posterior import Posterior
from scalespline._predict.draws import Draws
from scalespline._predict.mixture import Mixture
from scalespline._predict.shaped import ShapedInterval
from scalespline._survey.rows import take
from scalespline._terms.chart import EARTH, metres_a_degree
from scalespline._terms.term import Variables

_RATE, _UNIT = "\0rate", "\0unit"
_OF_EXTENT, _OF_SPACING = 1e-5, 1e-3  # half of a difference is the less of these shares
_MISSED_STEPS = 10  # the missed prior is a second difference, which needs a longer step
_POLE = 90 - 1e-7
_ROWS_A_NODE = 3  # from here on, variances are found at the lattice's nodes


@dataclass(frozen=True)
class _Path:
    """Rows, and how fast each marginal's `where` changes with the column."""

    inputs: Inputs
    rates: Inputs

    def __getitem__(self, rows: slice) -> "_Path":
        return _Path(*({k: v[rows] for k, v in each.items()} for each in (self.inputs, self.rates)))

    def moved(self, steps: np.ndarray) -> Inputs:
        return self.inputs | {k: self.inputs[k] + (v.T * steps).T for k, v in self.rates.items()}

    def steps(self, limits: Mapping[str, np.ndarray], n: int) -> np.ndarray:
        """For each row, the longest step in the column that keeps every move within its limit."""
        speed = np.zeros(n)
        for label, rates in self.rates.items():
            for axis, limit in zip(rates.reshape(n, -1).T, limits[label], strict=True):
                np.maximum(speed, np.abs(axis) / limit, out=speed)
        return 1 / np.where(speed > 0, speed, 1)


class Slope:
    """Of the mean of `scale`, from the `posteriors` of the terms that were asked for."""

    def __init__(
        self,
        fitted: Fitted,
        column: str,
        atoms: Sequence[Atom],
        posteriors: Sequence[Posterior],
        scale: Family,
        with_offset: bool,
        bounds: Bounds,
    ) -> None:
        posteriors[0].require_columns("slopes")
        encoder, basis = fitted.encoder, posteriors[0].basis
        numeric = [atom for atom in encoder.formula.atoms if not encoder.is_grouping(atom)]
        if column not in (known := encoder.columns_of(numeric, offsets=True)):
            cause = (
                "is a factor"
                if column in encoder.columns_of(encoder.formula.atoms, False)
                else "is in no term"
            )
            raise ScalesplineError(
                f"There is no derivative along {column!r}, which {cause}. {suggest(column, known)}"
            )
        self.column, self.encoder, self.scale = column, encoder, scale
        self.atoms = [
            atom
            for atom in atoms
            if atom in numeric and column in encoder.columns_of([atom], False)
        ]
        self.offsets = encoder.formula.offsets if with_offset else ()
        self.limits = on_link_scale(bounds, fitted.family)
        self.linear = scale.link_name == "identity" and bounds == UNBOUNDED
        moving = {atom.label for atom in self.atoms}
        # Without a link or bounds, the terms that do not move have no part in the slope.
        kept = [block.label for block in basis.all_blocks if marginals_of(block) & moving]
        self.posteriors = [each.only(kept) if self.linear else each for each in posteriors]
        self.near: dict[str, Any] = {}
        self.far: dict[str, Any] = {}
        for atom in self.atoms:
            marginal = basis.marginals[atom.label]
            if atom.traits.reads == "steps":
                raise ScalesplineError(
                    f"{atom.label} moves in steps, so there is no derivative along {column!r}. "
                    "Leave it out with terms=."
                )
            extent = np.array([np.ptp(fitted.place.extent[each.key]) for each in atom.arguments])
            spacing = np.inf if marginal.spacing is None else marginal.spacing
            near = np.minimum(_OF_EXTENT * np.where(extent > 0, extent, 1), _OF_SPACING * spacing)
            self.near[atom.label] = near
            # A rough prior has no slope at a point, so take the one from knot to knot.
            self.far[atom.label] = spacing / 2 if marginal.rough else _MISSED_STEPS * near
        self.ellipsoid: tuple[float, ...] | None = None
        if column in (encoder.longitude, encoder.latitude):
            own = as_crs(fitted.place.crs).ellipsoid if fitted.place.crs else None
            major, minor = (own.semi_major_metre, own.semi_minor_metre) if own else (0, 0)
            self.ellipsoid = (major, 1 - minor / major) if own else EARTH

    @property
    def inputs(self) -> dict[str, Any]:
        """The columns that it reads, even if the chosen terms do not."""
        latitude = {str(self.encoder.latitude): "number"} if self.ellipsoid else {}
        return {self.column: self.encoder.kinds[self.column], **latitude}

    @property
    def described(self) -> str:
        if self.ellipsoid:
            return "per metre " + ("east" if self.column == self.encoder.longitude else "north")
        timed = self.encoder.kinds[self.column] != "number"
        return f"along {self.column}" + ", per day" * timed

    def with_rates(
        self, frame: Mapping[str, Any], variables: Variables, bad: np.ndarray | None
    ) -> tuple[Variables, np.ndarray | None]:
        """The variables with their derivatives beside them, and the rows that lack either."""
        arguments = [each for atom in self.atoms for each in atom.arguments]
        slopes = self.encoder.slopes(dict(frame), [*arguments, *self.offsets], self.column)
        ones = np.where(np.isfinite(frame[self.column]), 1.0, np.nan)
        rates = {each.key + _RATE: ones * k for each, k in zip(arguments, slopes, strict=False)}
        rates[_RATE] = ones * sum(slopes[len(arguments) :])
        rates[_UNIT] = ones
        if self.ellipsoid:
            latitude = frame[self.encoder.latitude or ""]
            east = self.column == self.encoder.longitude
            rates[_UNIT] = metres_a_degree(latitude, self.ellipsoid)[0 if east else 1]
            rates[_UNIT][np.abs(latitude) > _POLE] = np.nan
        lacking = ~np.logical_and.reduce([np.isfinite(each) for each in rates.values()])
        lacking = lacking if bad is None else lacking | bad
        return variables | rates, lacking if lacking.any() else None

    def at(
        self, variables: Variables, inputs: Inputs, offset: np.ndarray | None, spread: bool
    ) -> Mixture:
        """The slope's posterior. Under a link it is by the delta method."""
        unit, scale, path = variables[_UNIT], self.scale, self._path(variables, inputs)
        n, weights = len(unit), np.array([each.weight for each in self.posteriors])
        levels, means = self._differences(
            lambda at: np.array([each.at(at, n, False)[0] for each in self.posteriors]),
            path,
            variables,
            offset,
        )
        # The slope μ′(η)·η′ has the error on_slope·δη′ + on_level·δη.
        on_slope, on_level, level = np.ones(n), np.zeros(n), weights @ levels
        if not self.linear:
            on_slope, on_level = scale.mean_slope(level), scale.mean_bend(level) * (weights @ means)
            means = on_slope * means + on_level * (levels - level)
        variances = np.zeros_like(means)
        for i, posterior in enumerate(self.posteriors if spread and path.rates else ()):
            variances[i] = self._variances(posterior, path, on_slope, on_level)
        return Mixture(weights, means * self._free(level) / unit, variances / unit**2)

    def drawn(
        self, draws: Draws, variables: Variables, inputs: Inputs, offset: np.ndarray | None
    ) -> np.ndarray:
        unit, path = variables[_UNIT], self._path(variables, inputs)
        levels, slopes = self._differences(partial(draws.at, n=len(unit)), path, variables, offset)
        return slopes * self.scale.mean_slope(levels) * self._free(levels) / unit

    def ends(
        self,
        interval: ShapedInterval,
        variables: Variables,
        inputs: Inputs,
        offset: np.ndarray | None,
    ) -> np.ndarray:
        """(2, n), from the slopes of curves that have their shapes."""
        out = np.empty((2, n := len(variables[_UNIT])))
        for rows, part, _ in batches(inputs, n, 4 * INTERVAL_DRAWS):
            own = None if offset is None else offset[rows]
            slopes = self.drawn(interval.draws, take(variables, rows), part, own)
            out[:, rows] = np.quantile(slopes, interval.levels, axis=0, method="median_unbiased")
        return out

    def _path(self, variables: Variables, inputs: Inputs) -> _Path:
        rates = {}
        for atom in self.atoms:
            by_axis = np.array([variables[each.key + _RATE] for each in atom.arguments])
            rates[atom.label] = by_axis.T.reshape(inputs[atom.label].shape)
        return _Path(inputs, rates)

    def _differences(
        self,
        function: Callable[[Inputs], np.ndarray],
        path: _Path,
        variables: Variables,
        offset: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """η and η′, with the offset's."""
        steps = path.steps(self.near, len(variables[_UNIT]))
        before, after = (function(path.moved(sign * steps)) for sign in (-1, 1))
        level = (before + after) / 2 + (0 if offset is None else offset)
        return level, (after - before) / (2 * steps) + variables[_RATE]

    def _free(self, level: np.ndarray) -> np.ndarray:
        """Where a bound does not cut the mean off, and so make it flat."""
        return (level > self.limits[0]) & (level < self.limits[1])

    def _variances(
        self, posterior: Posterior, path: _Path, on_slope: np.ndarray, on_level: np.ndarray
    ) -> np.ndarray:
        basis, lattice = posterior.basis, posterior.basis.lattice
        plain = all(each.column for atom in self.atoms for each in atom.arguments)
        if not (
            lattice and self.scale.link_name == "identity" and plain and len(basis.marginals) == 1
        ):
            return self._by_row(posterior, path, on_slope, on_level)
        label, lattice = lattice.marginal, lattice.scaled(0.5)  # slopes are less smooth than values
        placed = lattice.place(path.inputs[label])
        nodes, places = lattice.nodes_of(placed.keys)
        if len(on_slope) < _ROWS_A_NODE * len(nodes):
            return self._by_row(posterior, path, on_slope, on_level)

        def logarithms(points: np.ndarray) -> np.ndarray:
            own = _Path({label: points}, {label: np.tile(path.rates[label][0], (len(points), 1))})
            exact = self._by_row(posterior, own, np.ones(len(points)), np.zeros(len(points)))
            return np.log(np.maximum(exact, 1e-300))[:, None]

        polynomials = lattice.coefficients(logarithms, nodes)[places, 0] @ pieces(lattice.d)
        return np.exp(placed.evaluate(polynomials[:, None], CUBIC)[:, 0])

    def _by_row(
        self, posterior: Posterior, path: _Path, on_slope: np.ndarray, on_level: np.ndarray
    ) -> np.ndarray:
        basis, uncertainty = replace(posterior.basis, lattice=None), posterior.uncertainty
        out = np.empty(len(on_slope))
        for rows, _, n in batches({}, len(out), 4 * basis.row_width):
            part, slope, level = path[rows], on_slope[rows], on_level[rows] / 2
            steps = part.steps(self.near, n)
            centre = 2 * steps * _straddles(basis, part.moved(-steps), part.moved(steps), n)
            ends = part.moved(centre - steps), part.moved(centre + steps)
            both = {k: np.concatenate([ends[0][k], ends[1][k]]) for k in basis.marginals}
            weights = [level - slope / (2 * steps), level + slope / (2 * steps)]
            matrix = functionals(basis, both, sparse.hstack([*map(sparse.diags_array, weights)]))
            out[rows] = uncertainty.variances(matrix)
            steps = part.steps(self.far, n)
            a, b = level - slope / (2 * steps), level + slope / (2 * steps)
            before, after = (
                MissedPairs(basis, uncertainty.prior, part.moved(sign * steps), with_roughness=True)
                for sign in (-1, 1)
            )
            missed = a * a * before.paired(before) + b * b * after.paired(after)
            out[rows] += np.maximum(missed + 2 * a * b * before.paired(after), 0)
        factors = basis.error_factors(path.inputs)
        return np.maximum(out, 0) * (1 if factors is None else factors**2)


def _straddles(basis: Basis, before: Inputs, after: Inputs, n: int) -> np.ndarray:
    """Where two rows have different sparse columns, whose covariances would take a solve.

    The standard error there is the one just beyond the edge of the cell.
    """
    differs = np.zeros(n, bool)
    for block in basis.sparse_blocks:
        patterns = [block.effect_columns(each) for each in (before, after)]
        a, b = (np.diff(np.r_[0, np.cumsum(k.indices + 1, dtype=int)][k.indptr]) for k in patterns)
        differs |= a != b
    return differs
