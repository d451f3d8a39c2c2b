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

_NARROWEST_STRIP = 48
_TINY = 3000  # Up to this k(k + m)², plain loops cost less than calls to BLAS.


@compiled
def eliminate(panel: Pointer, update: Pointer, k: int, m: int) -> float:
    """Factorise a panel and subtract L₂L₂′ from the update. Gives log|L₁|, or NaN on failure."""
    height, below = k + m, at(panel, k)
    if k * height * height <= _TINY:
        return _eliminate_by_columns(panel, update, k, m)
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
    if k * height * height <= _TINY:
        _invert_by_columns(panel, inverse, corner, k, m)
        return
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
        # Only the lower triangle is wanted, so the product is formed in strips of columns.
        strip = max(_NARROWEST_STRIP, k // 6)
        for j in range(0, k, strip):
            y, z, target = at(work, j * m), at(below, j * height), at(inverse, j * height + j)
            width = min(strip, k - j)
            gemm(TRANSPOSED, PLAIN, k - j, width, m, -1.0, y, m, z, height, 1.0, target, height)


@compiled
def _eliminate_by_columns(panel: Pointer, update: Pointer, k: int, m: int) -> float:
    height, total = k + m, 0.0
    for j in range(k):
        column = at(panel, j * height)
        if not column[j] > 0:
            return math.nan
        root = math.sqrt(column[j])
        total += math.log(root)
        for i in range(j, height):
            column[i] /= root
        for later in range(j + 1, height):
            target = at(panel, later * height) if later < k else at(update, (later - k) * m - k)
            weight = column[later]
            for i in range(later, height):
                target[i] -= weight * column[i]
    return total


@compiled
def _invert_by_columns(panel: Pointer, inverse: Pointer, corner: Pointer, k: int, m: int) -> None:
    height = k + m
    for j in range(k - 1, -1, -1):
        column, target = at(panel, j * height), at(inverse, j * height)
        for i in range(j + 1, height):
            target[i] = 0.0
        diagonal = 1.0
        for later in range(j + 1, height):
            known = at(inverse, later * height) if later < k else at(corner, (later - k) * m - k)
            weight = column[later]
            total = target[later] + known[later] * weight
            for i in range(later + 1, height):
                target[i] += known[i] * weight
                total += known[i] * column[i]
            target[later] = -total / column[j]
            diagonal += total * weight
        target[j] = diagonal / (column[j] * column[j])
