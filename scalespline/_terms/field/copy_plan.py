"""Choose the cells of a field that has a copy for each step or level."""

import math
from typing import NamedTuple

from scalespline._terms.field.plan import cell_ratios

# The nodes of each of T copies are at most the greater of √(entries / T) and nodes / T². Many
# copies fill in to T dense blocks, and a few make each separator T times as wide.
_MOST_ENTRIES, _MOST_NODES = 3e7, 2e5
_FEWEST_CELLS, _FEWEST_COAST_CELLS, _MARGIN_CELLS = 10, 24, 10
_MOST_LONE_CELLS = 64
# Cells in the gap between positions. With about one, a surface overshoots to reach the rows.
_WANTED, _NEEDED = 2.0, 1.4


class CopyCells(NamedTuple):
    """The fine level has `fine_cells` across. A `lone` coarse level stands without it.

    They are `cramped` if their cost made them too wide for the rows.
    """

    fine_cells: int = 0
    lone: bool = False
    cramped: bool = False

    @classmethod
    def of(cls, positions: float, copies: int, coastal: bool) -> "CopyCells":
        """For so many `positions` in each copy. A coast cuts off the mesh's margin."""
        nodes = max(math.sqrt(_MOST_ENTRIES / copies), _MOST_NODES / copies**2)
        affordable = math.sqrt(nodes) - (0 if coastal else _MARGIN_CELLS)
        fewest, gaps = _FEWEST_COAST_CELLS if coastal else _FEWEST_CELLS, math.sqrt(positions)
        cells = round(max(min(_WANTED * gaps, affordable), fewest))
        lone = cells <= _MOST_LONE_CELLS  # One level costs far less than two.
        return cls(cells * cell_ratios(cells)[0] if lone else cells, lone, cells < _NEEDED * gaps)
