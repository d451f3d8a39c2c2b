"""Cut a field's meshes by a coast."""

from dataclasses import replace
from typing import Any

import numpy as np

from scalespline._terms.field.coast_mesh import CoastMesh
from scalespline._terms.field.plan import MeshPlan

# A coarse B-spline reaches round the tip of a headland, so it must be small beside the survey.
FEWEST_COAST_CELLS = 120
_MOST_ADDED_CELLS = 24  # of the coarse level on each side, towards a coast beyond the survey
_CELLS_A_POINT = 0.6  # about so many are occupied, where a cell holds one point on average


def within_coast(plan: MeshPlan, shape: Any, points: np.ndarray | None) -> MeshPlan:
    """Given the distinct `points`, finer levels are left out if the coarse one resolves those.

    They would only take a share of the noise.
    """
    coarse, *finer = plan.meshes
    if points is not None and len(coarse.footprint(points)) > _CELLS_A_POINT * len(points):
        finer, plan = [], replace(plan, refinement=None)
    meshes = [CoastMesh.of(coarse.towards(shape.bounds, _MOST_ADDED_CELLS), shape, True)]
    meshes += [CoastMesh.of(each, shape, False) for each in finer]
    refinement = plan.refinement and CoastMesh.of(plan.refinement, shape, False)
    return replace(plan, meshes=tuple(meshes), refinement=refinement)
