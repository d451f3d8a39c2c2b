"""Rows that share a value of `support=` are one observation. One pass finds and checks them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from scalespline._cluster.runner import Runner, share, stop_if_cancelled, task
from scalespline._data.table import Frame
from scalespline._errors import Notice, ScalesplineError
from scalespline._survey.encoder import Encoder
from scalespline._survey.rows import Rows

_SHARED = ("response", "weights", "trials")
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Supports:
    """The values that several rows share, with the `sizes` and the `observations` of each.

    An observation's mean is the average of its rows' means, or their sum if it is `summed`.
    `spread` counts those whose rows do not all lie in one batch.
    """

    labels: pd.Index
    sizes: np.ndarray
    observations: Rows
    summed: bool
    spread: int

    def codes(self, rows: Rows) -> np.ndarray:
        """Each row's support, or −1 for a point observation."""
        assert rows.support is not None
        return np.r_[self.labels.get_indexer(rows.support.categories), -1][rows.support.codes]

    def shares(self, codes: np.ndarray) -> np.ndarray:
        """The weight of one row in each of these supports."""
        return np.ones(len(codes)) if self.summed else 1 / self.sizes[codes]

    def points(self, batches: Iterable[Rows]) -> Iterator[Rows]:
        for rows in batches:
            if (alone := self.codes(rows) < 0).any():
                yield rows if alone.all() else rows[alone]


def _merged(*tables: pd.DataFrame) -> pd.DataFrame:
    whole = pd.concat([each for each in tables if len(each)] or tables[:1])
    ways = {name: name[:3] if name[:3] in ("min", "max") else "sum" for name in whole.columns}
    return whole.groupby(level=0).agg(ways)


def _tally(frame: Frame, encoder: Encoder) -> pd.DataFrame:
    rows, _, kept = encoder.usable_rows(frame)
    labels = encoder.support_of(frame)
    assert labels is not None
    count, codes = len(labels.categories), labels.codes[kept].astype(np.intp) + 1
    sizes = np.bincount(codes, minlength=count + 1)
    every = np.bincount(labels.codes.astype(np.intp) + 1, minlength=count + 1)
    columns = {"rows": sizes, "lost": every - sizes, "batches": np.minimum(sizes, 1)}
    for name in _SHARED:
        if (values := getattr(rows, name)) is not None:
            for end, extreme, start in (("min", np.minimum, np.inf), ("max", np.maximum, -np.inf)):
                columns[f"{end} {name}"] = np.full(count + 1, start)
                extreme.at(columns[f"{end} {name}"], codes, values)
    table = pd.DataFrame({k: v[1:] for k, v in columns.items()}, labels.categories.astype(object))
    return table[(every[1:] > 0) & (table.index != "")]


def _tally_partition(frames: Iterable[Frame], encoder: Encoder) -> pd.DataFrame:
    tables = []
    for frame in frames:
        stop_if_cancelled()
        tables.append(_tally(frame, encoder))
    return _merged(*tables) if tables else pd.DataFrame({"rows": []})


def _shared_values(table: pd.DataFrame, name: str, encoder: Encoder) -> np.ndarray | None:
    if f"min {name}" not in table:
        return None
    low, high = table[f"min {name}"].to_numpy(), table[f"max {name}"].to_numpy()
    if (differing := np.flatnonzero(high - low > _ROUNDING * np.abs(high))).size:
        first, others = differing[0], len(differing) - 1
        what = f"The response {encoder.formula.response.text!r}"
        what = what if name == "response" else f"The column of {name}, {getattr(encoder, name)!r},"
        raise ScalesplineError(
            f"{what} differs within the support {table.index[first]!r} of column "
            f"{encoder.support!r}: it runs from {low[first]:.10g} to {high[first]:.10g}."
            + f" It also differs within {others:,} more."
            * (others > 0)
            + " Rows that share a support are one observation, so give each the same value, and "
            "leave the support of a point observation blank."
        )
    return low


def find_supports(
    partitions: Sequence[Delayed], encoder: Encoder, summed: bool, runner: Runner
) -> tuple[Supports | None, list[Notice]]:
    """None where every row is an observation of its own."""
    if encoder.support is None:
        return None, []
    shared = share(encoder)
    leaves = [task(_tally_partition, each, shared) for each in partitions]
    table = runner.reduce(leaves, _merged, "finding supports")
    notices = []
    if len(partial := table[(table["rows"] > 0) & (table["lost"] > 0)]):
        notices.append(
            Notice(
                "support_incomplete",
                f"{len(partial):,} support(s) of column {encoder.support!r} lost some of their "
                f"rows, such as {partial.index[0]!r}, which lost {partial['lost'].iloc[0]:,}. "
                f"Each is fitted as the {'sum' if summed else 'mean'} over the rows that are left.",
                "Give every row of a support its response and all its inputs.",
            )
        )
    if not len(table := table[table["rows"] > 1]):
        return None, notices
    response, weights, trials = (_shared_values(table, name, encoder) for name in _SHARED)
    assert response is not None
    observations = Rows({}, response, weights, trials, None)
    spread = int((table["batches"] > 1).sum())
    return Supports(table.index, table["rows"].to_numpy(), observations, summed, spread), notices
