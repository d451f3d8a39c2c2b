"""Can these points carry this model? Wahba (1990), section 6."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from scalespline._basis.basis import Basis
from scalespline._basis.design import Choices, Design
from scalespline._basis.resolution import lattice_spline
from scalespline._cluster.runner import Runner
from scalespline._estimate.engines import ALWAYS_EXACT_ROWS, basis_on, lattice_for
from scalespline._estimate.gaussian import Centred
from scalespline._estimate.rule import layout_of, subspaces_in_order
from scalespline._estimate.survey import open_survey
from scalespline._families.family import Gaussian
from scalespline._formula.parser import parse
from scalespline._passes.accumulator import Accumulator
from scalespline._passes.sums import Sums


@dataclass(frozen=True)
class Precheck:
    """What `precheck` finds.

    Attributes
    ----------
    condition : float
        Of the unpenalised columns at unit length. Above about 30 they are hard to tell apart.
    cosines : DataFrame
        Between the subspaces' kernel matrices. Near 1, two should be merged or one dropped.
    """

    condition: float
    cosines: pd.DataFrame


def subspace_cosines(basis: Basis, sums: Sums) -> np.ndarray:
    """tr(Σ_a Σ_b) = ‖Z_a'Z_b‖², with the null space projected out of each Z."""
    null, members = basis.null_width, layout_of(basis).members
    inverse = np.linalg.pinv(sums.gram[:null, :null], hermitian=True)
    carried = inverse @ sums.gram[:null]
    products = members.T @ (sums.gram - sums.gram[:, :null] @ carried) ** 2 @ members
    if basis.group:
        edge = sums.group_cross[:, :null]
        products[-1] = products[:, -1] = ((sums.group_cross - edge @ carried) ** 2).sum(
            axis=0
        ) @ members
        small, weight = inverse @ edge.T @ edge, sums.group_weight
        products[-1, -1] = weight @ (weight - 2 * (edge @ inverse * edge).sum(axis=1)) + np.vdot(
            small, small.T
        )
    norms = np.sqrt(np.maximum(np.diag(products), 1e-300))
    return products / norms / norms[:, None]


def precheck(
    formula: str,
    data: Any,
    *,
    weights: str | None = None,
    crs: Any = None,
    coords: Any = None,
    kernels: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    client: Any = None,
) -> Precheck:
    """Examine a design before fitting it.

    Parameters
    ----------
    formula, data, weights, crs, coords, kernels, read_options, storage_options, client
        As in `fit`.

    Returns
    -------
    Precheck
        With `condition`, of the null space, and `cosines`, between the penalised subspaces.
    """
    parsed, runner = parse(formula), Runner(client)
    opening: Any = {"read_options": read_options, "storage_options": storage_options}
    survey = open_survey(
        parsed, data, Gaussian(), runner, weights=weights, crs=crs, coords=coords, **opening
    )
    summary = survey.scan.summary
    choices = Choices(kernels=kernels or {}, geography=survey.geography, memory=runner.memory)
    design = Design(parsed, summary, choices)
    spline = lattice_spline(design.basis()) if summary.n > ALWAYS_EXACT_ROWS else None
    # A coarse lattice is ample for cosines, which the smoothest functions dominate.
    basis = basis_on(design, lattice_for(design, spline.label).scaled(4) if spline else None, {})
    sums = Accumulator(survey.source, summary.n).sums(basis, Centred(survey.scan.level))
    gram = sums.gram[: basis.null_width, : basis.null_width]
    norms = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    least, most = np.linalg.eigvalsh(gram / norms / norms[:, None])[[0, -1]]
    labels = subspaces_in_order(parsed, basis)
    cosines = pd.DataFrame(subspace_cosines(basis, sums), basis.subspaces, basis.subspaces)
    return Precheck(
        float(np.sqrt(most / least)) if least > 1e-13 else np.inf, cosines.loc[labels, labels]
    )
