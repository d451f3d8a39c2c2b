"""The parametric terms as users read them: raw numbers, and factors against their first level."""

import itertools
from dataclasses import dataclass

import numpy as np

from scalespline._basis.basis import INTERCEPT, Basis
from scalespline._basis.blocks import Block, Piece, row_products
from scalespline._errors import ScalesplineError
from scalespline._terms.parametric import Linear


@dataclass(frozen=True)
class Coding:
    """The named coefficients are `matrix` times the basis's coefficients at `columns`."""

    names: list[str]
    columns: np.ndarray
    matrix: np.ndarray

    @property
    def log_determinant(self) -> float:
        return float(np.linalg.slogdet(self.matrix)[1])


def parametric_coding(basis: Basis) -> Coding:
    """Both codings span one space, so rows that cover the factors' cells give the map exactly."""

    def parametric(block: Block) -> bool:
        return all(basis.marginals[piece.marginal].parametric for piece in block.all_pieces)

    inner = basis.only([*filter(parametric, basis.blocks)])
    if not inner.width:
        return Coding([], np.zeros(0, int), np.zeros((0, 0)))
    crossed = any(len(block.pieces) > 1 for block in inner.blocks)
    n, generator = 50 + inner.width * (25 if crossed else 2), np.random.default_rng(0)
    inputs: dict[str, np.ndarray] = {}
    for label, marginal in inner.marginals.items():
        if isinstance(marginal, Linear):
            inputs[label] = marginal.centre + marginal.scale * generator.standard_normal(n)
        else:
            inputs[label] = generator.permutation(n) % len(marginal.levels)

    def raw(piece: Piece) -> tuple[list[str], np.ndarray]:
        marginal = inner.marginals[piece.marginal]
        values = marginal.features(inputs[piece.marginal], "r")[:, -piece.width :]
        names = [f"{marginal.label}[{each}]" for each in marginal.levels[-piece.width :]]
        return names or [marginal.label], values

    names, columns = [], []
    for block in inner.blocks:
        parts = [raw(piece) for piece in block.pieces]
        names += [":".join(each) or INTERCEPT for each in itertools.product(*(p[0] for p in parts))]
        columns.append(row_products([part[1] for part in parts], n))
    own, users = inner.columns(inputs, n), np.hstack(columns)
    norms = np.linalg.norm(own, axis=0)
    mapping = np.linalg.lstsq(own / norms, users)[0] / norms[:, None]
    misfit = np.linalg.norm(own @ mapping - users, axis=0) / np.linalg.norm(users, axis=0)
    if misfit.max() > 1e-6:
        raise ScalesplineError(
            f"The term {names[misfit.argmax()]} needs its lower-order terms too."
        )
    return Coding(names, basis.indices(parametric), np.linalg.inv(mapping))
