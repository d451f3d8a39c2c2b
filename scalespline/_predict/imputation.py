"""A row's missing responses, predicted from the fit and from the responses that it has.

Let V be the covariance of the fit's errors at the row, Ψ that of its noise, and e the residuals of
the responses o that it has. The others, m, are their fitted values plus C_mo·C_oo⁻¹·e.

A new row tells of both, so there C = V + Ψ. A fitted row has already moved the fit, and all that
its residuals still tell of is its noise, so there C = Ψ. The error has the covariance A·(V + Ψ)·A'
in either case, where A = [I, −C_mo·C_oo⁻¹].
"""

import functools
import itertools
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import dask
import numpy as np
import pandas as pd
from scipy import sparse

from scalespline._basis.basis import batches
from scalespline._basis.blocks import Inputs
from scalespline._basis.model_matrix import ModelMatrix
from scalespline._cluster.runner import Runner, task
from scalespline._data.columns import folded, resolve_names
from scalespline._data.covariates import Covariates
from scalespline._data.options import checked_options
from scalespline._data.sources import open_source
from scalespline._data.table import Frame, Kind
from scalespline._errors import ScalesplineError
from scalespline._fitted.joint_fit import JointFit
from scalespline._maps.surface import Layer
from scalespline._posterior.missed_prior import MissedPrior
from scalespline._predict.containers import by_row
from scalespline._predict.predictor import Predictor
from scalespline._predict.request import Request
from scalespline._survey.census import members
from scalespline._survey.rows import key_of, take


class Imputer(Predictor):
    """A function of whole rows. A response whose columns are not `available` is missing in all."""

    def __init__(
        self, joint: JointFit, covariates: Covariates | None, available: Collection[object]
    ) -> None:
        super().__init__(joint.first, Request(se=True), available, None, covariates)
        self.joint, present = joint, {folded(str(name)) for name in available}
        self._optional = [
            name
            for name in (*joint.encoder.formula.response.columns, joint.encoder.weights)
            if name and folded(name) in present
        ]
        self._means = np.column_stack([side.heaviest.mean for side in joint.sides.values()])

    @property
    def _columns(self) -> Mapping[str, Kind]:
        return {**super()._columns, **dict.fromkeys(self._optional, "number")}

    @property
    def layers(self) -> Mapping[str, Layer]:
        return {name + end: Layer() for name in self.joint.sides for end in ("", "_se")}

    def __call__(
        self, frame: Mapping[str, Any], length: int | None = None
    ) -> dict[str, np.ndarray]:
        n = len(next(iter(frame.values()))) if frame else length or 0
        if self._covariates:
            frame = self._covariates.applied(frame, self._columns)
        formula, count = self.joint.encoder.formula, len(self.joint.sides)
        columns = {name: frame.get(name, np.full(n, np.nan)) for name in formula.response.columns}
        values = np.column_stack([each.evaluate(columns) for each in formula.responses])
        values[~(measured := np.isfinite(values))] = np.nan
        errors = np.where(measured, 0.0, np.nan)
        variables, offset, bad = self.encoder.predictors(dict(frame), self.atoms, self.with_offset)
        weights = frame.get(self.joint.encoder.weights or "", np.ones(n))
        weights = np.where((weights > 0) & np.isfinite(weights), weights, 1.0)
        wanted = np.flatnonzero(~measured.all(axis=1) & (True if bad is None else ~bad))
        if len(wanted):
            variables, has = take(variables, wanted), measured[wanted]
            offset = np.zeros(1) if offset is None else offset[wanted, None]
            known = np.where(has, values[wanted] - offset, 0)
            fitted = self.joint.incomplete.holds(
                variables | {key_of(r): known[:, r] for r in range(count)}
            )
            basis, inputs = self.joint.first.basis, self.locate(variables, len(wanted))
            mean, spread = np.empty_like(known), np.empty_like(known)
            for rows, part, size in batches(inputs, len(wanted), 2 * basis.row_width + count**2):
                trend, covariance = self._fit_at(part, size)
                noise = self.joint.covariances[-1] / weights[wanted[rows], None, None]
                shift, spread[rows] = _given_others(
                    known[rows] - trend, has[rows], covariance, noise, fitted[rows]
                )
                mean[rows] = trend + shift
            values[wanted], errors[wanted] = np.where(has, values[wanted], mean + offset), spread
        return dict(
            zip(self.layers, np.stack([values.T, errors.T], 1).reshape(2 * count, n), strict=True)
        )

    def _fit_at(self, inputs: Inputs, n: int) -> tuple[np.ndarray, np.ndarray]:
        """The fitted values and V. Its covariances follow from the variances of sums of two."""
        joint, basis, count = self.joint, self.joint.first.basis, len(self.joint.sides)
        missed = MissedPrior(basis, inputs)
        dense = basis.columns(inputs, n, missed.smooth)
        others = basis.sparse_columns(inputs, n, missed.features)
        covariance = np.empty((n, count, count))
        for group in [*((r,) for r in range(count)), *itertools.combinations(range(count), 2)]:
            at = [
                (count * np.arange(k)[:, None] + group).ravel()
                for k in (basis.width, basis.sparse_width)
            ]
            copies = ModelMatrix(
                dense.repeat(len(group), axis=1),
                sparse.kron(others, np.ones((1, len(group))), "csr"),
            )
            prior = joint.covariances[:-1].take(group, 1).take(group, 2).sum(axis=(1, 2))
            total = joint.uncertainty.only(*at).variances(copies)
            total += missed.variances(dict(zip(basis.subspaces, prior, strict=True)))
            a, b = group[0], group[-1]
            if a != b:
                total = (total - covariance[:, a, a] - covariance[:, b, b]) / 2
            covariance[:, a, b] = covariance[:, b, a] = total
        return ModelMatrix(dense, others).times(self._means), covariance


def _given_others(
    residuals: np.ndarray,
    measured: np.ndarray,
    errors: np.ndarray,
    noise: np.ndarray,
    fitted: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """What each missing response adds to its fitted value, and its standard error."""
    shift, spread, count = np.zeros_like(residuals), np.zeros_like(residuals), measured.shape[1]
    whole, patterns = errors + noise, measured @ 2 ** np.arange(count)
    telling, distinct = np.where(fitted[:, None, None], noise, whole), np.unique(patterns)
    for pattern, has in zip(distinct, members(distinct, count), strict=True):
        rows = np.flatnonzero(patterns == pattern)
        own = telling[rows][:, has]
        gains = np.linalg.solve(own[:, :, has], own[:, :, ~has])
        shift[np.ix_(rows, ~has)] = np.einsum("io,iom->im", residuals[rows][:, has], gains)
        left = np.zeros((len(rows), count, gains.shape[2]))
        left[:, ~has], left[:, has] = np.eye(gains.shape[2]), -gains
        variances = np.einsum("irm,irs,ism->im", left, whole[rows], left)
        spread[np.ix_(rows, ~has)] = np.sqrt(np.maximum(variances, 0))
    return shift, spread


def _beside(rows: pd.DataFrame, filled: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """A response that is a column of the rows is filled in its place."""
    rows, present = rows.copy(), {folded(str(name)) for name in rows.columns}
    own = resolve_names([name for name in names if folded(name) in present], rows.columns)
    for name in names:
        if f"{name}_se" in rows.columns:
            raise ScalesplineError(f"impute would replace the column '{name}_se'. Rename it.")
        rows[own.get(name, name)] = filled[name].to_numpy()
        rows[f"{name}_se"] = filled[f"{name}_se"].to_numpy()
    return rows


def _as_frame(frames: Iterable[Frame]) -> list[pd.DataFrame]:
    return [pd.DataFrame(each) for each in frames]


def _read(data: Any, opening: Mapping[str, Any]) -> pd.DataFrame:
    source = open_source(data, opening["storage_options"], checked_options(opening["read_options"]))
    shapes = source.points
    names = [k for k in source.row_names() if not shapes or k != shapes.column]
    kinds = source.kinds([*names, *(shapes.offered[:2] if shapes else ())])
    parts = Runner().compute(
        [task(_as_frame, each) for each in source.partitions(kinds)], "reading"
    )
    frames = [each for part in parts for each in part] or [pd.DataFrame(columns=list(kinds))]
    return pd.concat(frames, ignore_index=True)


def impute(
    joint: JointFit, data: Any, opening: Mapping[str, Any], covariates: Covariates | None
) -> Any:
    """It is lazy only for a dask frame."""
    make, names = functools.partial(Imputer, joint, covariates), list(joint.sides)
    filled = by_row(make, joint.first.place, data, opening)
    if isinstance(data, pd.DataFrame):
        return _beside(data, filled, names)
    if hasattr(data, "map_partitions"):
        meta = _beside(data._meta, filled._meta, names)
        return data.map_partitions(_beside, filled, names, meta=meta)
    return _beside(_read(data, opening), dask.compute(filled)[0], names)
