"""MCMC: HMC on the whitened coefficients, and Metropolis steps in the parameters."""

import copy
import functools
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from scalespline._basis.coding import parametric_coding
from scalespline._estimate.iteration.laplace import Laplace
from scalespline._inference.chain_mixture import Draw, as_mixture
from scalespline._inference.chains import effective_size, r_hat
from scalespline._inference.latent import Frame, Hamiltonian, Latent, Whitened
from scalespline._inference.parameters import log_prior, named
from scalespline._inference.result import Result
from scalespline._inference.settings import KEPT_BASES, Settings

_CELL = 0.6  # kernel parameters move on a grid of this many posterior standard deviations
_STEPS = 3


def run_chain(
    prepared: tuple[Laplace, np.ndarray, np.ndarray], settings: Settings, seed: list[int]
) -> list[Draw]:
    """A new kernel costs O(k³ + n·k²), so the likelihood is held constant within small cells."""
    (laplace, centre, root), generator = prepared, np.random.default_rng(seed)
    laplace, at_kernel = copy.copy(laplace), laplace.at_kernel
    cell_size = _CELL * np.linalg.norm(root[at_kernel], axis=1)
    latent = Latent(laplace, laplace.mode(*laplace.unpack(centre)))

    @functools.lru_cache(maxsize=KEPT_BASES)
    def frame(cell: tuple[int, ...]) -> Frame:
        x = centre.copy()
        x[at_kernel] += cell_size * cell
        return latent.frame(laplace.unpack(laplace.within_bounds(x))[0])

    def state(x: np.ndarray) -> tuple[Whitened, float, tuple[int, ...]]:
        cell = tuple(np.round((x - centre)[at_kernel] / cell_size).astype(int).tolist())
        matrix = frame(cell).matrix
        target = Whitened(latent, frame(cell), laplace.hyperparameters(x, matrix))
        return target, log_prior(laplace, settings, x, matrix), cell

    x = laplace.within_bounds(centre + 1.5 * root @ generator.standard_normal(len(centre)))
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
            if (laplace.within_bounds(trial) == trial).all():
                other = state(trial)
                other_value = float(other[0].log_density(xi[:, None])[0])
                chance = float(np.exp(min(other_value + other[1] - value - prior, 0)))
                if generator.random() < chance:
                    x, value, (target, prior, cell) = trial, other_value, other
            reach *= np.exp(0.05 * (chance - 0.33) * warming)
        if not warming:
            # The kernel's parameters are reported as drawn, not as their cell has them.
            given, drawn = target.given, replace(target.frame.matrix, kernel=laplace.kernel_at(x))
            coefficients, values = (
                target.coefficients(xi[:, None])[:, 0],
                named(laplace, drawn, given),
            )
            variances = 1 / given.penalties
            draws.append(Draw(target.basis, coefficients, variances, given.family, values, cell))
    return draws


def summarise_chains(*chains: list[Draw]) -> Result:
    members = as_mixture([draw for chain in chains for draw in chain])
    coding = parametric_coding(members[0].basis)
    coefficients = np.array(
        [[coding.matrix @ d.coefficients[coding.columns] for d in chain] for chain in chains]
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
    failure = f"the chains have not mixed for {', '.join(poor)}"
    coords = {"chain": np.arange(len(chains)), "draw": np.arange(len(chains[0]))}
    names = {k: f"{k} (coefficient)" if k in coords else k for k in series}
    dataset = xr.Dataset({names[k]: (("chain", "draw"), v) for k, v in series.items()}, coords)
    return Result(members, table, failure if len(poor) else None, dataset)
