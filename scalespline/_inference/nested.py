"""Nested Laplace: a normal posterior at each point of a grid of covariance parameters."""

import copy
import itertools
import math
from dataclasses import replace

import numpy as np
import pandas as pd

from scalespline._estimate.iteration.laplace import Laplace, Mode
from scalespline._inference.parameters import log_prior, named
from scalespline._inference.result import Result
from scalespline._inference.settings import Settings
from scalespline._posterior.posterior import Posterior, posterior_of

Node = tuple[float, Posterior, dict[str, float]]  # log weight, conditional posterior, parameters


def integration_design(d: int) -> tuple[np.ndarray, np.ndarray]:
    """Standardised points and their log volumes: a grid, or a composite design."""
    if d <= 2:
        line = 0.8 * np.arange(-6, 7) if d == 1 else 1.3 * np.arange(-2, 3)
        points = np.array(list(itertools.product(line, repeat=d)))
        return points, np.zeros(len(points))
    corners = np.array(list(itertools.product((-1, 1), repeat=d))) if d <= 4 else np.zeros((0, d))
    shell = 1.1 * np.vstack([corners, math.sqrt(d) * np.eye(d), -math.sqrt(d) * np.eye(d)])
    # The volume that gives a standard normal its variance.
    volume = d * 1.1**2 / 2 - math.log(len(shell) * (1.1**2 - 1))
    return np.vstack([np.zeros(d), shell]), np.r_[0, np.full(len(shell), volume)]


def conditional_posterior(laplace: Laplace, mode: Mode) -> Posterior:
    """Centred on the mean, which the likelihood's skew moves away from the mode."""
    posterior = posterior_of(mode.matrix.basis, mode.system, mode.given.family)
    return replace(posterior, mean=posterior.mean + laplace.skew_shift(mode))


def evaluate_node(
    prepared: tuple[Laplace, np.ndarray, np.ndarray], settings: Settings, point: np.ndarray
) -> Node:
    laplace, centre, root = prepared
    laplace, x = copy.copy(laplace), centre + root @ point  # it remembers its last mode
    inside = laplace.within_bounds(x)
    matrix, given = laplace.unpack(inside)
    mode = laplace.mode(matrix, given)
    density = log_prior(laplace, settings, inside, matrix) - mode.value / 2
    values = named(laplace, matrix, given)
    return (
        density if (inside == x).all() else -math.inf,
        conditional_posterior(laplace, mode),
        values,
    )


def integrate(volumes: np.ndarray, *nodes: Node) -> Result:
    logs = np.array([node[0] for node in nodes]) + volumes
    weights = np.exp(logs - logs.max())
    weights[weights < 1e-3] = 0
    weights /= weights.sum()
    values = pd.DataFrame([node[2] for node in nodes])
    mean = weights @ values
    table = pd.DataFrame(
        {"estimate": mean, "sd": np.sqrt(weights @ (values - mean) ** 2)}, dtype=float
    )
    return Result(
        tuple(replace(n[1], weight=float(w)) for n, w in zip(nodes, weights, strict=True) if w),
        table,
    )
