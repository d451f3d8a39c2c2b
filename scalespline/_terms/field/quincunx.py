"""Peirce's quincuncial projection, which maps each hemisphere conformally on a square.

The two squares lie side by side, with u from 0 to 2 and v from 0 to 1. The map continues over the
whole plane: it repeats after 2 along either axis, and after half a turn about any corner. With z
the stereographic projection of a point, 1/z is Weierstrass's ℘ of u + iv.
"""

import numpy as np
from scipy import special

from scalespline._compiled import compiled

_CENTRE, _TERMS, _CORNER = 0.7, 48, 0.5 - 0.5j
_QUARTER = float(special.ellipk(0.5))
RADIANS_A_SIDE = 2 * _QUARTER
"""The scale at a square's centre, where it is largest. It falls to zero at the corners."""


@compiled
def _sum_series(series: np.ndarray, zeta: np.ndarray, out: np.ndarray) -> None:
    """Horner's rule, for runs of points side by side."""
    x, y, real, imaginary = np.zeros(256), np.zeros(256), np.zeros(256), np.zeros(256)
    for first in range(0, len(zeta), 256):
        own = zeta[first : first + 256]
        for k in range(len(own)):
            x[k], y[k], real[k], imaginary[k] = own[k].real - _CENTRE, own[k].imag, 0, 0
        for term in series[::-1]:
            for k in range(256):
                a, b = real[k], imaginary[k]
                real[k], imaginary[k] = a * x[k] - b * y[k] + term, a * y[k] + b * x[k]
        for k in range(len(own)):
            out[first + k] = 1 - np.sqrt(1 - own[k]) * complex(real[k], imaginary[k])


def _series() -> np.ndarray:
    """About `_CENTRE`, of ∫ dt/√(1 − t⁴) from ζ to 1, over √(1 − ζ) and its value at 0."""
    (s, weights), count, radius = np.polynomial.legendre.leggauss(60), 256, 0.9
    zeta = _CENTRE + radius * np.exp(2j * np.pi * np.arange(count) / count)
    t = 1 - (1 - zeta[:, None]) * s**2
    values = 1 / (np.sqrt(1 + t) * np.sqrt(1 + 1j * t) * np.sqrt(1 - 1j * t)) @ weights
    return (np.fft.fft(values).real / count / radius ** np.arange(count))[:_TERMS] / (
        _QUARTER / 2**0.5
    )


_SERIES = _series()


def to_squares(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From unit vectors, of which (0, 1, 0) goes to the centre of the first square.

    A hemisphere's disc goes to its square by the lemniscatic arcsine. That is turned by quarters,
    so that one series serves.
    """
    a, b, c = vectors[:, 0], vectors[:, 1], -vectors[:, 2]
    turns = np.where(np.abs(a) > np.abs(c), np.sign(a), np.where(c < 0, -1j, 1j))
    zeta = (a + 1j * c) * turns.conj() / (1 + np.abs(b))
    w = np.empty_like(zeta)
    _sum_series(_SERIES, zeta, w)
    w = (0.5 + 0.5j) + _CORNER * turns * w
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
