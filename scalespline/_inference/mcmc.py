"""MCMC: HMC on the whitened coefficients, and Metropolis steps in the parameters."""

import copy
import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from scalespline._basis.basis import Basis
from scalespline._basis.coding import parametric_coding
from scalespline._basis.evaluate import Uncertainty
from scalespline._estimate.laplace import Laplace
from scalespline._inference.chains import effective_size, r_hat
from scalespline._inference.latent import Frame, Hamiltonian, Latent, Whitened
from scalespline._inference.parameters import log_prior, named, within_bounds
from scalespline._inference.result import Result
from scalespline._inference.settings import Settings
from scalespline._model.posterior import Posterior

_CELL = 0.6  # kernel parameters move on a grid of this many posterior standard deviations
_MEMBERS = 40
_STEPS = 3


@dataclass(frozen=True)
class Draw:
    basis: Basis
    dense: np.ndarray
    group: np.ndarray
    prior_variances: np.ndarray
    dispersion: float
    parameters: dict[str, float]
    cell: tuple[int, ...]


def run_chain(
    prepared: tuple[Laplace, np.ndarray, np.ndarray], settings: Settings, seed: list[int]
) -> list[Draw]:
    """A new shape costs O(k³ + n·k²), so the likelihood is held constant within small cells."""
    (laplace, centre, root), generator = prepared, np.random.default_rng(seed)
    laplace, count = copy.copy(laplace), int(laplace.moving.sum())
    shaped = slice(count, count + len(laplace.free))
    cell_size = _CELL * np.linalg.norm(root[shaped], axis=1)
    latent = Latent(laplace, laplace.mode(*laplace.unpack(centre)))

    @functools.lru_cache(maxsize=_MEMBERS)
    def frame(cell: tuple[int, ...]) -> Frame:
        x = centre.copy()
        x[shaped] += cell_size * cell
        return latent.frame(laplace.unpack(within_bounds(laplace, x))[0])

    def state(x: np.ndarray) -> tuple[Whitened, float, tuple[int, ...]]:
        cell = tuple(np.round((x - centre)[shaped] / cell_size).astype(int).tolist())
        matrix = frame(cell).matrix
        target = Whitened(latent, frame(cell), *laplace.penalties_and_dispersion(x, matrix))
        return target, log_prior(laplace, settings, x, matrix), cell

    x = within_bounds(laplace, centre + 1.5 * root @ generator.standard_normal(len(centre)))
    target, prior, cell = state(x)
    xi, mover, reach, draws = (
        np.zeros(target.size),
        Hamiltonian(generator),
        2 / np.sqrt(max(len(x), 1)),
        [],
    )
    for iteration in range(settings.warmup + settings.draws):
        warming = iteration < settings.warmup
        xi, value = mover.move(target, xi, warming)
        for _ in range(_STEPS * bool(len(x))):
            trial, chance = x + reach * root @ generator.standard_normal(len(x)), 0.0
            if (within_bounds(laplace, trial) == trial).all():
                other = state(trial)
                other_value = float(other[0].log_density(xi[:, None])[0])
                chance = float(np.exp(min(other_value + other[1] - value - prior, 0)))
                if generator.random() < chance:
                    x, value, (target, prior, cell) = trial, other_value, other
            reach *= np.exp(0.05 * (chance - 0.33) * warming)
        if not warming:
            dense, group = target.coefficients(xi[:, None])
            matrix, penalties, dispersion = target.frame.matrix, target.penalties, target.dispersion
            values = named(laplace, matrix, penalties, dispersion)
            values |= {
                f"{a} {b}": float(np.exp(v))
                for (a, b), v in zip(laplace.free, x[shaped], strict=True)
            }
            draws.append(
                Draw(
                    matrix.basis, dense[:, 0], group[:, 0], 1 / penalties, dispersion, values, cell
                )
            )
    return draws


def _member(draws: list[Draw], weight: float) -> Posterior:
    """The moments of the draws that share a basis."""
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


def summarise_chains(*chains: list[Draw]) -> Result:
    cells: dict[tuple[int, ...], list[Draw]] = {}
    for draw in (draw for chain in chains for draw in chain):
        cells.setdefault(draw.cell, []).append(draw)
    kept = sorted(cells.values(), key=len, reverse=True)[:_MEMBERS]
    members = tuple(_member(each, len(each) / sum(map(len, kept))) for each in kept)

    coding = parametric_coding(members[0].basis)
    coefficients = np.array(
        [[coding.matrix @ d.dense[coding.columns] for d in chain] for chain in chains]
    )
    series = dict(zip(coding.names, np.moveaxis(coefficients, -1, 0), strict=True))
    series |= {
        k: np.array([[d.parameters[k] for d in chain] for chain in chains])
        for k in chains[0][0].parameters
    }
    table = pd.DataFrame(
        [(each.mean(), each.std(), r_hat(each), effective_size(each)) for each in series.values()],
        index=list(series),
        columns=["estimate", "sd", "r_hat", "ess"],
    )
    poor = table.index[(table["r_hat"] > 1.05) | (table["ess"] < 100)]
    doubt = f"the chains have not mixed for {', '.join(poor)}. Raise the draws in sampling="
    coords = {"chain": np.arange(len(chains)), "draw": np.arange(len(chains[0]))}
    names = {k: f"{k} (coefficient)" if k in coords else k for k in series}
    dataset = xr.Dataset({names[k]: (("chain", "draw"), v) for k, v in series.items()}, coords)
    return Result(members, table, doubt if len(poor) else None, dataset)
