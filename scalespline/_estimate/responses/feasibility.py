"""Whether the rows can determine a joint model, and whether the memory can hold it."""

import itertools

import numpy as np

from scalespline._basis.basis import Basis
from scalespline._cluster.memory import Memory
from scalespline._errors import ScalesplineError
from scalespline._estimate.responses.covariances import Covariances
from scalespline._survey.census import Census, members

_DEPENDENT = 1e-9  # the least eigenvalue of some responses' correlations
_BEYOND_CHANCE = 4  # more rows than responses, since a few rounded readings may lie on a line
_SQUARES_HELD = 12  # matrices of all the dense copies, at the peak of a fit


def listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def check_responses(census: Census, names: list[str], basis: Basis) -> None:
    needed = basis.null_width + Covariances.of(basis, census.count).each_response + 1
    for r, name in enumerate(names):
        n, mean, scatter = census.having(r)
        if n < needed:
            raise ScalesplineError(
                f"The response {name} has {n} usable row(s), which are too few: its coefficients, "
                f"variances and correlations need at least {needed}. Leave it out of the formula."
            )
        if not scatter.any():
            raise ScalesplineError(
                f"The response {name} is {mean[0]:g} in every row. Leave it out of the formula."
            )
    groups: list[tuple[int, ...]] = [*itertools.combinations(range(census.count), 2)]
    groups += [tuple(np.flatnonzero(each)) for each in members(census.patterns, census.count)]
    for group in dict.fromkeys(groups):
        _check_independent(census, names, group)


def _check_independent(census: Census, names: list[str], group: tuple[int, ...]) -> None:
    n, _, scatter = census.having(*group)
    spreads = np.sqrt(np.diag(scatter))
    if n < len(group) + _BEYOND_CHANCE or not spreads.all():
        return
    values, vectors = np.linalg.eigh(scatter / spreads / spreads[:, None])
    if values[0] < _DEPENDENT:
        tied = [names[r] for r, k in zip(group, vectors[:, 0], strict=True) if abs(k) > 1e-3]
        how = (
            "the same up to scale" if len(tied) == 2 else "tied by a sum, as shares of a whole are,"
        )
        raise ScalesplineError(
            f"The responses {listed(tied)} are {how} in the {n:,} rows that have them. Leave one "
            "out of the formula: it adds nothing to the others."
        )


def check_room_for_copies(census: Census, basis: Basis, memory: Memory) -> None:
    """Of the dense products. The solver itself refuses a sparse factor that is too large."""
    count, patterns, p = census.count, len(census.patterns), basis.width
    columns = p + basis.sparse_width
    sums = 8.0 * patterns * (p + count) * (columns + count)
    slopes = 8.0 * count * columns * Covariances.of(basis, count).size
    copies = 8.0 * count**2 * p * (_SQUARES_HELD * p + 6 * basis.sparse_width)
    memory.require(
        f"{count} responses of {columns:,} columns each, in {patterns} pattern(s) of gaps, would",
        "The memory grows with the square of the responses. Fit fewer together, or lower k.",
        process=copies + 3 * (sums + slopes),
        each_task=2 * sums,
    )
