"""How many functions each space gets when the formula does not say."""

import math

from scalespline._formula.formula import Atom, Formula

AUTO_RANKS = {1: (25, 50, 100, 200, 400), 2: (125, 250, 500, 1000, 2000)}
FULL_INTERACTION_POINTS = 200
_INTERACTION_COLUMNS = 400
_BLOCK_ENTRIES = 3e7
FEWEST_FOR_A_COPY = 150
_CANDIDATES = 32_768


def default_rank(atom: Atom, distinct: int) -> int:
    if atom.function == "lines":
        return max(1, min(35, distinct // 4))
    if len(atom.arguments) == 1:
        return distinct if distinct <= 200 else 50
    return 500


def auto_ranks(atom: Atom) -> tuple[int, ...]:
    return AUTO_RANKS[min(len(atom.arguments), 2)]


def interaction_ranks(dimensions: list[int], other_columns: int, copies: int | None) -> list[int]:
    """Ranks for the smooth marginals of a term, whose product stays near a fixed budget.

    A sparse term has `copies` of that product, and its cost is that of their diagonal blocks.
    """
    budget = _INTERACTION_COLUMNS if copies is None else math.sqrt(_BLOCK_ENTRIES / copies)
    budget /= max(other_columns, 1)
    if len(dimensions) == 1:
        return [max(10 if dimensions[0] == 1 else 30, int(budget))]
    shares = [min(d, 2) for d in dimensions]
    per_axis = min(budget ** (1 / sum(shares)), 12)
    return [max(4, math.ceil(per_axis**share)) for share in shares]


def candidates_needed(formula: Formula) -> dict[tuple[str, ...], int]:
    """For each smooth's axes, how many candidate points the scan should keep."""
    needed: dict[tuple[str, ...], int] = {}
    for atom in formula.atoms:
        if atom.is_smooth:
            k = atom.options.get("k")
            wanted = auto_ranks(atom)[-1] if k == "auto" else k if isinstance(k, float) else 0
            capacity = max(_CANDIDATES, atom.traits.candidates, 32 * int(min(wanted, _CANDIDATES)))
            needed[atom.axes] = max(needed.get(atom.axes, 0), capacity)
    return needed
