"""Whether the rows determine a model's unpenalised coefficients."""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from scalespline._basis.basis import Basis
from scalespline._errors import ScalesplineError
from scalespline._passes.sums import Sums


def check_null_space(basis: Basis, sums: Sums) -> None:
    """Refuse unpenalised columns that the rows cannot tell apart, naming the terms."""
    null = basis.null_width
    if sums.n <= null:
        raise ScalesplineError(
            f"The model has {null} unpenalised columns and needs more rows than that; "
            f"there are {sums.n}."
        )
    norms = np.sqrt(np.maximum(np.diag(sums.gram)[:null], 1e-300))
    cosines = sums.gram[:null, :null] / norms / norms[:, None]
    factor, failed = lapack.dpotrf(cosines, lower=True)
    done = failed - 1 if failed else null
    factor = factor[:done, :done]
    # A column that takes large weights of the others can hide behind its pivot's rounding error.
    inflation = np.square(lapack.dtrtri(factor, lower=True)[0]).sum(axis=1) if done else 0
    weak = np.flatnonzero((np.diag(factor) ** 2 < 1e-11) | (inflation > 1e14))
    if not failed and not weak.size:
        return
    column = int(weak[0]) if weak.size else failed - 1
    owners = np.repeat([b.term for b in basis.blocks], [b.width for b in basis.blocks])
    weights = np.linalg.solve(cosines[:column, :column], cosines[:column, column])
    partners = dict.fromkeys(owners[:column][np.abs(weights) > 1e-4])
    block = next(b for b, at in zip(basis.blocks, basis.slices, strict=True) if column < at.stop)
    crossed = [basis.marginals[piece.marginal] for piece in block.pieces]
    factors: Any = [each for each in crossed if each.parametric and each.levels]
    if block.term in partners and len(factors) == 1 < len(crossed):
        rarest = int(factors[0].shares.argmin())
        raise ScalesplineError(
            f"The term {block.term} is collinear in these rows, as when a level has too few "
            f"distinct rows for slopes of its own. The rarest level, {factors[0].levels[rarest]!r}"
            f", has {factors[0].shares[rarest] * sums.n:,.0f} row(s). Drop such levels, or write "
            "re() in place of the factor."
        )
    raise ScalesplineError(
        f"The term {owners[column]} is collinear with {' and '.join(partners) or 'zero'} in these "
        "rows. Remove one of them; a smooth already holds its own linear part."
    )
