"""Dense algebra on one front. Matrices are pointers to columns, and only lower triangles count.

A front has k pivots and a border of m rows. Its panel is the (k + m) × k matrix [L₁; L₂].
"""

import math
from typing import Any

from scalespline._cholesky.fortran import (
    LEFT,
    LOWER,
    NON_UNIT,
    PLAIN,
    RIGHT,
    TRANSPOSED,
    at,
    gemm,
    lauum,
    potrf,
    symm,
    syrk,
    trmm,
    trsm,
    trtri,
)
from scalespline._compiled import compiled

Pointer = Any


@compiled
def eliminate(panel: Pointer, update: Pointer, k: int, m: int) -> float:
    """Factorise a panel and subtract L₂L₂′ from the update. Gives log|L₁|, or NaN on failure."""
    height, below = k + m, at(panel, k)
    if potrf(LOWER, k, panel, height, 0) != 0:
        return math.nan
    if m > 0:
        trsm(RIGHT, LOWER, TRANSPOSED, NON_UNIT, m, k, 1.0, panel, height, below, height)
        syrk(LOWER, PLAIN, m, k, -1.0, below, height, 1.0, update, m)
    total = 0.0
    for j in range(k):
        total += math.log(panel[j * height + j])
    return total


@compiled
def invert(
    panel: Pointer, inverse: Pointer, corner: Pointer, work: Pointer, k: int, m: int
) -> None:
    """Takahashi's step, from the inverse's m × m corner Z₂₂ to its panel [Z₁₁; Z₂₁].

    With Y = L₂L₁⁻¹, Z₂₁ = −Z₂₂Y and Z₁₁ = (L₁L₁′)⁻¹ − Y′Z₂₁.
    """
    height, below = k + m, at(inverse, k)
    for j in range(k):
        for i in range(k):
            inverse[j * height + i] = panel[j * height + i]
        for i in range(m):
            work[j * m + i] = panel[j * height + k + i]
    trtri(LOWER, NON_UNIT, k, inverse, height, 0)
    if m > 0:
        trmm(RIGHT, LOWER, PLAIN, NON_UNIT, m, k, 1.0, inverse, height, work, m)
    lauum(LOWER, k, inverse, height, 0)
    if m > 0:
        symm(LEFT, LOWER, m, k, -1.0, corner, m, work, m, 0.0, below, height)
        gemm(TRANSPOSED, PLAIN, k, k, m, -1.0, work, m, below, height, 1.0, inverse, height)
