"""The register of solvers. A new one is one file, and one entry here."""

import numpy as np

from scalespline._passes.sums import Sums
from scalespline._solvers.chain_solver import ChainSolver
from scalespline._solvers.dense import DenseSolver
from scalespline._solvers.layout import Layout
from scalespline._solvers.solver import Resources, Solver
from scalespline._solvers.sparse_solver import SparseSolver
from scalespline._solvers.tiled_solver import TiledSolver

SOLVERS: tuple[type[Solver], ...] = (DenseSolver, ChainSolver, TiledSolver, SparseSolver)
"""A system goes to the first that serves it."""

UNLIMITED = Resources()


def solver_for(sums: Sums, layout: Layout, resources: Resources) -> type[Solver]:
    return next(each for each in SOLVERS if each.serves(sums, layout, resources))


def solved(
    sums: Sums, layout: Layout, penalties: np.ndarray, resources: Resources = UNLIMITED
) -> Solver:
    return solver_for(sums, layout, resources)(sums, layout, penalties, resources)
