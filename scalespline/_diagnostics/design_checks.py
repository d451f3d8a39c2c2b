"""Can these points carry this model? Wahba (1990), section 6."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from scalespline._basis.basis import Basis
from scalespline._basis.design import Design
from scalespline._basis.lattice.resolution import lattice_spline
from scalespline._cluster.runner import Runner
from scalespline._data.objects import open_objects
from scalespline._estimate.engines import ALWAYS_EXACT_ROWS, basis_on, lattice_for
from scalespline._estimate.least_squares import Centred
from scalespline._estimate.smoothing.rule import subspaces_in_order
from scalespline._families.gaussian import Gaussian
from scalespline._passes.accumulator import Accumulator
from scalespline._passes.sums import Sums
from scalespline._solvers.layout import layout_of
from scalespline._survey.survey import open_survey
from scalespline._terms.term import Choices
from scalespline._terms.term_kinds import parse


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
    """tr(Σ_a Σ_b) = ‖Z_a'Z_b‖², with the null space projected out of each Z.

    Sparse columns are taken as they are, as if their coefficients were independent.
    """
    null, members = basis.null_width, layout_of(basis).members(basis.width)
    inverse = np.linalg.pinv(sums.gram[:null, :null], hermitian=True)
    carried = inverse @ sums.gram[:null]
    products = members.T @ (sums.gram - sums.gram[:, :null] @ carried) ** 2 @ members
    edge, first = sums.sparse_cross[:, :null], len(basis.penalised_widths)
    left = (sums.sparse_cross - edge @ carried) ** 2 @ members[:, :first]
    for a, rows in enumerate(basis.sparse_slices, first):
        products[a, :first] = products[:first, a] = left[rows].sum(axis=0)
        for b, columns in enumerate(basis.sparse_slices, first):
            gram, spread = sums.sparse_gram[rows, columns], edge[rows] @ inverse
            small = np.vdot(spread.T @ spread, edge[columns].T @ edge[columns])
            products[a, b] = (
                gram.data @ gram.data - 2 * np.vdot(gram @ edge[columns], spread) + small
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
    objects: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    client: Any = None,
) -> Precheck:
    """Examine a design before fitting it.

    Parameters
    ----------
    formula, data, weights, crs, coords, kernels, objects, read_options, storage_options, client
        As in `fit`.

    Returns
    -------
    Precheck
        With `condition`, of the null space, and `cosines`, between the penalised subspaces.

    Examples
    --------
    >>> import scalespline as ss
    >>> check = ss.precheck("z ~ tps(x, k=10) + tps(y, k=10)", ss.simulate(200))
    >>> bool(check.condition < 30)  # so the two straight lines can be told apart
    True
    """
    parsed, runner = parse(formula), Runner(client)
    opening: Any = {"read_options": read_options, "storage_options": storage_options}
    opening["objects"] = open_objects(objects, storage_options, read_options)
    survey = open_survey(
        parsed, data, Gaussian(), runner, weights=weights, crs=crs, coords=coords, **opening
    )
    summary = survey.scan.summary
    choices = Choices(
        kernels=kernels or {},
        objects=opening["objects"],
        geography=survey.geography,
        memory=runner.memory,
    )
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
