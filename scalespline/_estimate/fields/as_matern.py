"""A field that stands for a `tps` or `matern`, as detail=True asks, is described as one Matérn."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from scalespline._basis.design import Design
from scalespline._estimate.engines import Checked
from scalespline._estimate.estimate import Estimate
from scalespline._terms.field.field_term import Field
from scalespline._terms.field.matern_match import Spectra

_SQUARED_SPLINES = 0.55**2  # the mean sum of a row's squared quadratic B-splines


def _matched(estimate: Estimate, field: Field) -> Field:
    """With the Matérn nearest its fit. Where some of that is held, its levels are tied to it."""
    basis, system, scale = estimate.basis, estimate.system, estimate.family.scale
    own = [i for i, block in enumerate(basis.sparse_blocks) if block.term == field.label]
    variances = scale / system.penalties[len(system.layout.widths) :][own]
    blocks = basis.with_dependence(each.dependence for each in system.layout.sparse).sparse_blocks
    levels: Any = [blocks[i].fitted[0] for i in own]
    # The coarse level's cells that hold rows give the area over which the weight is spread.
    weights = system.sums.sparse_diagonal[basis.sparse_slices[own[0]]] / _SQUARED_SPLINES
    area = weights.sum() ** 2 / (weights @ weights) * field.parts[0].mesh.cell_size ** 2
    spacing, noise = math.sqrt(area / system.sums.n), scale * area / weights.sum()
    spectra = Spectra(levels, spacing, noise)
    matern = spectra.nearest_matern(np.asarray(variances), field.held or {})
    parts = spectra.nearest_levels(matern) if field.held else field.parts
    return replace(field, parts=parts, matern=matern)


def described_as_matern(
    design: Design, checked: Checked, estimated: Callable[[Design], Checked]
) -> tuple[Design, Checked]:
    """A Matérn with fixed parameters is `estimated` again. The first fit gave its others."""
    estimate = checked.estimate
    for label, marginal in estimate.basis.fields.items():
        if marginal.held is not None:
            matched = {label: _matched(estimate, marginal)}
            design = design.with_marginals(matched)
            if marginal.held:
                estimate.system.release()
                return design, estimated(design)
            basis = replace(estimate.basis, marginals=estimate.basis.marginals | matched)
            return design, replace(checked, estimate=replace(estimate, basis=basis))
    return design, checked
