"""MCMC draws as a mixture of a few normal posteriors, which predictions can use."""

from dataclasses import dataclass

import numpy as np

from scalespline._basis.basis import Basis
from scalespline._covariance.conditional import Sampled
from scalespline._covariance.uncertainty import SparseUncertainty, Uncertainty
from scalespline._families.family import Family
from scalespline._posterior.posterior import Posterior

_MEMBERS, _MOST_SLICES = 40, 8
_KEPT_DRAWS = 64  # by each member, for the correlations among sparse coefficients


@dataclass(frozen=True)
class Draw:
    """Draws with the same `cell` of the kernel parameters share a basis."""

    basis: Basis
    coefficients: np.ndarray
    prior_variances: np.ndarray
    family: Family
    parameters: dict[str, float]
    cell: tuple[int, ...]


def as_mixture(draws: list[Draw]) -> tuple[Posterior, ...]:
    """Full cells are cut into several members. Of the sparse ones, a fair sample stands for all."""
    by_cell: dict[tuple[int, ...], list[Draw]] = {}
    for draw in draws:
        by_cell.setdefault(draw.cell, []).append(draw)
    cells, share = [by_cell[key] for key in sorted(by_cell)], len(draws) / _MEMBERS
    members = [
        _member(part, len(part) / len(draws))
        for cell in cells
        if len(cell) >= share
        for part in _slices(cell, min(int(len(cell) / share), _MOST_SLICES))
    ]
    if sparse := [cell for cell in cells if len(cell) < share]:
        ends, room = np.cumsum([len(cell) for cell in sparse]), max(_MEMBERS - len(members), 1)
        hits = np.bincount(np.searchsorted(ends, (np.arange(room) + 0.5) * ends[-1] / room))
        weight = ends[-1] / len(draws) / room
        members += [_member(sparse[i], float(hits[i] * weight)) for i in np.flatnonzero(hits)]
    return tuple(sorted(members, key=lambda member: -member.weight))


def _slices(draws: list[Draw], count: int) -> list[list[Draw]]:
    """By the most skewed unpenalised coefficient or prior variance, which one normal would miss."""
    null = draws[0].basis.null_width
    values = np.array([np.r_[each.coefficients[:null], each.prior_variances] for each in draws])
    values = (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-300)
    order = np.argsort(values[:, np.abs((values**3).mean(axis=0)).argmax()], kind="stable")
    return [[draws[i] for i in part] for part in np.array_split(order, min(count, len(draws)))]


def _sparse_moments(
    dense: np.ndarray, others: np.ndarray, covariance: np.ndarray
) -> SparseUncertainty:
    """From the draws' deviations, one a row. Each coefficient's variance is that of all of them."""
    unit = np.maximum(dense.std(axis=0), 1e-300)
    regression = np.linalg.lstsq(dense / unit, others)[0] / unit[:, None]
    left = others - dense @ regression
    root = left[:: -(-len(left) // _KEPT_DRAWS)]
    root = root * left.std(axis=0) / np.maximum(np.linalg.norm(root, axis=0), 1e-300)
    return SparseUncertainty.of(regression.T.copy(), Sampled(root.T.copy()), covariance)


def _member(draws: list[Draw], weight: float) -> Posterior:
    """The moments of some draws that share a basis."""
    basis, values = draws[0].basis, np.array([each.coefficients for each in draws])
    dense, others = np.hsplit(values - values.mean(axis=0), [basis.width])
    covariance = dense.T @ dense / len(draws)
    priors = np.mean([each.prior_variances for each in draws], axis=0)
    uncertainty = Uncertainty(
        covariance,
        dict(zip(basis.subspaces, priors.tolist(), strict=True)),
        _sparse_moments(dense, others, covariance) if basis.sparse_blocks else None,
    )
    family = draws[0].family.at(np.median([each.family.values for each in draws], axis=0).tolist())
    return Posterior(weight, basis, values.mean(axis=0), uncertainty, family)
