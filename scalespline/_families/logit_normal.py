"""Moments of p = expit(η) for a normal η, by Gauss–Hermite quadrature."""

import math

import numpy as np
from scipy import special

_MOST_NODES, _ORDERS, _ITERATIONS = 200, 16, 60
_WIDEST = 400.0  # a variance of η at which p is nearly always 0 or 1


def _rule(variance: np.ndarray, least: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Good to about 1e-7, up to a variance of 16."""
    largest = float(variance.max(initial=0))
    count = min(least + 3 + math.ceil(7 * math.sqrt(largest) + 10 * largest), _MOST_NODES)
    nodes, weights = special.roots_hermitenorm(count)
    return nodes, weights / weights.sum()


def expected(eta: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of p, and of p·(1 − p)."""
    sd, mean, slope = np.sqrt(variance), np.zeros_like(eta), np.zeros_like(eta)
    for node, weight in zip(*_rule(variance), strict=True):
        p = special.expit(eta + node * sd)
        mean += weight * p
        slope += weight * p * (1 - p)
    return mean, slope


def curved_covariances(eta: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """Mehler's series Σ_k c_k·c_k'·ρ^k from k = 2, where c_k = E[p·He_k] / √k!."""
    variance = np.maximum(covariances.diagonal(0, -2, -1), 1e-300)
    (nodes, weights), sd = _rule(variance, _ORDERS), np.sqrt(variance)
    values = special.expit(eta[..., None] + sd[..., None] * nodes)
    correlations = np.clip(covariances / sd[..., None] / sd[..., None, :], -1, 1)
    total = np.zeros_like(covariances)
    for k in range(_ORDERS, 1, -1):
        own = values @ (weights * special.eval_hermitenorm(k, nodes)) / math.sqrt(math.factorial(k))
        total += own[..., None] * own[..., None, :]
        total *= correlations
    return total * correlations


def normal_with(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of η that give p these, by fixed-point iteration."""
    mean = mean.clip(1e-150, 1 - 1e-15)
    small, sign = np.minimum(mean, 1 - mean), np.where(mean > 0.5, -1, 1)
    eta, spread = special.logit(small), np.log1p(variance / (small * (1 - small)) ** 2)
    for _ in range(_ITERATIONS):
        nodes, weights = _rule(spread)
        values = special.expit(eta[..., None] + np.sqrt(spread)[..., None] * nodes)
        own = values @ weights
        ratio = variance / small**2
        found = (values / own[..., None] - 1) ** 2 @ weights
        factor = np.log1p(ratio) / np.maximum(np.log1p(found), 1e-300)
        eta = eta + special.logit(small) - special.logit(own)
        spread = np.minimum(spread * np.where(found > 1e-20, factor, 1), _WIDEST)
    return sign * eta, spread
