"""Peirce's quincuncial projection, which maps each hemisphere conformally on a square.

The two squares lie side by side, with u from 0 to 2 and v from 0 to 1. The map continues over the
whole plane: it repeats after 2 along either axis, and after half a turn about any corner. With z
the stereographic projection of a point, 1/z is Weierstrass's ℘ of u + iv.
"""

import numpy as np
from scipy import special

_QUARTER = float(special.ellipk(0.5))
RADIANS_A_SIDE = 2 * _QUARTER
"""The scale at a square's centre, where it is largest. It falls to zero at the corners."""


def to_squares(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From unit vectors, of which (0, 1, 0) goes to the centre of the first square."""
    a, b, c = vectors.T
    inverse, unit = a - 1j * np.maximum(np.abs(b), 1e-12), np.maximum(1 - c, 0)
    w = np.sqrt(2 * unit) * special.elliprf(inverse - unit, inverse, inverse + unit) / _QUARTER
    u, v = (each.clip(1e-12, 1 - 1e-12) for each in (w.real, w.imag))
    return np.where(b < 0, 2 - u, u), v


def _stereographic(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    (s, c, d), (t, e, f) = (special.ellipj(_QUARTER * each, 0.5)[:3] for each in (u, v))
    above, below = (s * f + 1j * (c * d) * (t * e)) ** 2, (e * e + s * s * (t * t / 2)) ** 2
    return above / (2 * below - above)


def to_vectors(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    z = _stereographic(u, v)
    square = np.abs(z) ** 2
    return np.stack([2 * z.real, 2 * z.imag, 1 - square], axis=-1) / (1 + square)[..., None]


def relative_areas(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """The squared scale, over that at a square's centre."""
    size = np.abs(z := _stereographic(u, v))
    return 2 * size * np.abs(z * z - 1) / (1 + size * size) ** 2
