"""MCMC draws as a mixture of a few normal posteriors, which predictions can use."""

from dataclasses import dataclass

import numpy as np

from scalespline._basis.basis import Basis
from scalespline._basis.evaluate import Uncertainty
from scalespline._estimate.posterior import Posterior

_MEMBERS, _MOST_SLICES = 40, 8


@dataclass(frozen=True)
class Draw:
    """Draws with the same `cell` of the kernel parameters share a basis."""

    basis: Basis
    dense: np.ndarray
    group: np.ndarray
    prior_variances: np.ndarray
    dispersion: float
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
    values = np.array([np.r_[each.dense[:null], each.prior_variances] for each in draws])
    values = (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-300)
    order = np.argsort(values[:, np.abs((values**3).mean(axis=0)).argmax()], kind="stable")
    return [[draws[i] for i in part] for part in np.array_split(order, min(count, len(draws)))]


def _member(draws: list[Draw], weight: float) -> Posterior:
    """The moments of some draws that share a basis."""
    dense, group = np.array([d.dense for d in draws]), np.array([d.group for d in draws])
    spread, group_spread, count = dense - dense.mean(axis=0), group - group.mean(axis=0), len(draws)
    basis, priors = draws[0].basis, np.mean([d.prior_variances for d in draws], axis=0)
    uncertainty = Uncertainty(
        spread.T @ spread / count,
        dict(zip(basis.subspaces, priors.tolist(), strict=True)),
        group.var(axis=0),
        group_spread.T @ spread / count,
    )
    dispersion = float(np.median([d.dispersion for d in draws]))
    return Posterior(weight, basis, dense.mean(axis=0), group.mean(axis=0), uncertainty, dispersion)
