"""Plain dense solutions written from the papers' equations. They share no code with the package."""

import itertools
import math

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv


def as_points(values):
    return np.asarray(values, dtype=float).reshape(len(values), -1)


def green(a, b, m):
    """E of Gu and Wahba's Theorem 2.1."""
    d, r = a.shape[1], cdist(a, b)
    if (2 * m - d) % 2 == 0:
        constant = (-1) ** round(m - d / 2 + 1) / (
            2 ** (2 * m - 1) * np.pi ** (d / 2) * gamma(m) * gamma(m - d / 2 + 1)
        )
        return constant * r ** (2 * m - d) * np.log(np.where(r > 0, r, 1))
    return gamma(d / 2 - m) / (4**m * np.pi ** (d / 2) * gamma(m)) * r ** (2 * m - d)


class ThinPlateSpace:
    """The polynomials and the reproducing kernels R_π and R_s, for a normalising mesh."""

    def __init__(self, mesh, m=2, radial=None, order=None):
        self.mesh, self.order = as_points(mesh), order or math.floor(m)
        self.radial = (
            (lambda a, b: radial(cdist(a, b))) if radial else (lambda a, b: green(a, b, m))
        )
        triangle = np.linalg.qr(self.monomials(self.mesh))[1]
        self.to_phi = np.linalg.inv(triangle) * math.sqrt(len(self.mesh))

    def monomials(self, x):
        powers = itertools.product(range(self.order), repeat=x.shape[1])
        kept = sorted((p for p in powers if sum(p) < self.order), key=sum)
        return np.column_stack([np.prod(x**p, axis=1) for p in kept])

    def phi(self, x):
        return self.monomials(as_points(x)) @ self.to_phi

    def polynomial(self, x):
        return self.phi(x)[:, 1:]

    def kernel(self, part, a, b):
        a, b, w, e = as_points(a), as_points(b), self.mesh, self.radial
        if part == "c":
            return np.ones((len(a), len(b)))
        if part == "p":
            return self.polynomial(a) @ self.polynomial(b).T
        pa, pb = (self.phi(x) @ self.phi(w).T / len(w) for x in (a, b))
        return e(a, b) - pa @ e(w, b) - e(a, w) @ pb.T + pa @ e(w, w) @ pb.T


def krige(kernel, null, y, noise, cross, new_null, prior):
    """Solve (4.2). Gives the fit at new points and its variance, in the kernel's units."""
    n, order = null.shape
    system = np.block(
        [[kernel + np.diag(noise * np.ones(n)), null], [null.T, np.zeros((order, order))]]
    )
    right = np.hstack([cross, new_null])
    weights = np.linalg.solve(system, right.T)
    return weights[:n].T @ y, prior - np.einsum("ij,ji->i", right, weights)


def anova(spaces, old, new, y, smoothing, keep=lambda parts: True):
    """A tensor product model. `smoothing` maps parts such as "sp" to λ; `keep` picks a component.

    Gives the fit and its variance divided by σ².
    """
    n = len(y)

    def kernel(a, b, chosen):
        total = np.zeros((len(a[0]), len(b[0])))
        for parts, value in smoothing.items():
            if chosen(parts):
                each = [s.kernel(p, u, v) for s, p, u, v in zip(spaces, parts, a, b, strict=True)]
                total += np.prod(each, axis=0) / (n * value)
        return total

    def null(x, chosen):
        columns = []
        for indices in itertools.product(*(range(len(s.to_phi)) for s in spaces)):
            column = np.prod(
                [s.phi(v)[:, i] for s, v, i in zip(spaces, x, indices, strict=True)], 0
            )
            columns.append(column * chosen("".join("p" if i else "c" for i in indices)))
        return np.column_stack(columns)

    def every(parts):
        return True

    prior = np.diag(kernel(new, new, keep))
    return krige(
        kernel(old, old, every),
        null(old, every),
        y,
        1.0,
        kernel(new, old, keep),
        null(new, keep),
        prior,
    )


def matern(distance, nu, length):
    if nu == 0.5:
        return np.exp(-distance / length)
    u = np.maximum(distance / length, 1e-300)
    with np.errstate(all="ignore"):
        return np.where(distance == 0, 1.0, u**nu * kv(nu, u) / (2 ** (nu - 1) * gamma(nu)))
