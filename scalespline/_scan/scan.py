"""One pass that summarises a table."""

import functools
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from scalespline._basis.census import Census
from scalespline._basis.marginals import axes_of
from scalespline._basis.ranks import candidates_needed
from scalespline._cluster.runner import Runner, share, stop_if_cancelled, task
from scalespline._data.table import Frame
from scalespline._errors import ScalesplineError
from scalespline._scan.rows import Dropped, Encoder, Rows, concatenate, wrap_longitude
from scalespline._scan.sampling import Sample, Strata, hash_points

SAMPLE_SIZE = 20_001
Axes = tuple[str, ...]
_Scored = tuple[Rows, np.ndarray]


@dataclass
class _Partial:
    n: int
    dropped: Dropped
    total: float  # of the response less the offset
    extremes: dict[str, tuple[float, float]]
    levels: dict[str, Counter[str]]
    strata: dict[Axes, Strata]
    sample: Sample | None
    scored: _Scored | None


@dataclass(frozen=True)
class Scan:
    """`encoder` is the one given, with longitudes now centred on the survey.

    `level` is the mean of the response less the offset. `scored` is a sample of whole rows.
    """

    census: Census
    encoder: Encoder
    dropped: Dropped
    level: float
    scored: Rows | None


_RESPONSE = "~"  # no variable's key


def _numeric_keys(encoder: Encoder) -> Axes:
    atoms = [atom for atom in encoder.formula.atoms if not encoder.is_grouping(atom)]
    return tuple(dict.fromkeys(key for atom in atoms for key in axes_of(atom)))


def _lowest(rows: Rows, hashes: np.ndarray) -> _Scored:
    chosen = np.argpartition(hashes, min(SAMPLE_SIZE, len(hashes) - 1))[:SAMPLE_SIZE]
    return rows[chosen], hashes[chosen]


def _summarise(
    rows: Rows, dropped: Dropped, encoder: Encoder, seed: int, scoring: bool, prior: _Partial
) -> _Partial:
    keys = _numeric_keys(encoder)

    @functools.cache
    def hashed(axes: Axes) -> tuple[np.ndarray, np.ndarray]:
        points = np.array([rows.variables[key] for key in axes]).reshape(len(axes), len(rows))
        return points, hash_points(points, seed)

    strata = {}
    for axes, capacity in candidates_needed(encoder.formula).items():
        known = (prior.strata[axes].exponent,) if axes in prior.strata else ()
        strata[axes] = Strata.of(*hashed(axes), capacity, *known)
    levels = {}
    for key, values in rows.variables.items():
        if isinstance(values, pd.Categorical):
            counts = np.bincount(values.codes, minlength=len(values.categories))
            levels[key] = +Counter(
                dict(zip(values.categories.tolist(), counts.tolist(), strict=True))
            )
    target = rows.response if rows.offset is None else rows.response - rows.offset
    numbers = {_RESPONSE: target} | {key: rows.variables[key] for key in keys}
    return _Partial(
        len(rows),
        dropped,
        float(target.sum()),
        {key: (float(values.min()), float(values.max())) for key, values in numbers.items()},
        levels,
        strata,
        Sample.of(*hashed(keys), SAMPLE_SIZE, prior.sample),
        _lowest(rows, hash_points(np.vstack([hashed(keys)[0], target]), seed)) if scoring else None,
    )


def _empty(dropped: Dropped) -> _Partial:
    return _Partial(0, dropped, 0.0, {}, {}, {}, None, None)


def _merge(*parts: _Partial) -> _Partial:
    dropped = Dropped()
    for part in parts:
        dropped.add(part.dropped)
    filled = [part for part in parts if part.n] or [_empty(dropped)]
    return replace(functools.reduce(_merge_two, filled), dropped=dropped)


def _merge_two(a: _Partial, b: _Partial) -> _Partial:
    assert a.sample is not None
    assert b.sample is not None
    return _Partial(
        a.n + b.n,
        a.dropped,
        a.total + b.total,
        {
            key: (min(low, b.extremes[key][0]), max(high, b.extremes[key][1]))
            for key, (low, high) in a.extremes.items()
        },
        {key: counts + b.levels[key] for key, counts in a.levels.items()},
        {axes: strata.merge(b.strata[axes]) for axes, strata in a.strata.items()},
        a.sample.merge(b.sample),
        a.scored
        and b.scored
        and _lowest(concatenate([a.scored[0], b.scored[0]]), np.r_[a.scored[1], b.scored[1]]),
    )


def _scan_partition(
    frames: Iterable[Frame],
    encoder: Encoder,
    check: Callable[[Rows], None],
    seed: int,
    scoring: bool,
) -> _Partial:
    total = _empty(Dropped())
    for frame in frames:
        stop_if_cancelled()
        rows, dropped = encoder.rows(frame)
        check(rows)
        part = (
            _summarise(rows, dropped, encoder, seed, scoring, total)
            if len(rows)
            else _empty(dropped)
        )
        total = _merge(total, part)
    return total


def _central_longitude(degrees: np.ndarray) -> float:
    """Opposite the middle of the widest gap, so that no seam runs through the survey."""
    ordered = np.unique(degrees)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    widest = gaps.argmax()
    return float((ordered[widest] + gaps[widest] / 2) % 360 - 180)


def scan(
    partitions: Sequence[Delayed],
    encoder: Encoder,
    check: Callable[[Rows], None],
    seed: int,
    runner: Runner,
    scoring: bool = False,
    recentre: bool = True,
) -> Scan:
    """Summarise the usable rows. `check` raises for values that the family cannot take."""
    shared = share(encoder), share(check)
    leaves = [task(_scan_partition, each, *shared, seed, scoring) for each in partitions]
    total: _Partial = runner.reduce(leaves, _merge, "scanning")
    if total.sample is None:
        raise ScalesplineError(f"There are no usable rows{_why_none(total.dropped)}.")
    sample = dict(zip(_numeric_keys(encoder), total.sample.points, strict=True))
    candidates = {axes: each.points.T.copy() for axes, each in total.strata.items()}
    extremes = dict(total.extremes)
    level = float(np.clip(total.total / total.n, *extremes.pop(_RESPONSE)))
    scored = total.scored[0] if total.scored else None
    if recentre and (key := encoder.longitude or "") in sample:
        views = [points[:, axes.index(key)] for axes, points in candidates.items() if key in axes]
        seen = np.concatenate([sample[key], extremes[key], *views])
        centre = _central_longitude(seen)
        encoder = replace(encoder, central_longitude=centre)
        sample[key], seen = wrap_longitude(sample[key], centre), wrap_longitude(seen, centre)
        extremes[key] = (float(seen.min()), float(seen.max()))
        for view in views + ([scored.variables[key]] if scored else []):
            view[:] = wrap_longitude(view, centre)
    census = Census(
        n=total.n,
        extremes=extremes,
        levels={key: dict(counts) for key, counts in total.levels.items()},
        candidates=candidates,
        complete={axes: each.complete for axes, each in total.strata.items()},
        sample=sample,
        counts=total.sample.counts,
        sample_is_complete=total.sample.complete,
    )
    return Scan(census, encoder, total.dropped, level, scored)


def _why_none(dropped: Dropped) -> str:
    reasons = [f"{count:,} lack {name!r}" for name, count in dropped.missing.items()]
    reasons += [f"{count:,} have no finite {name}" for name, count in dropped.not_finite.items()]
    reasons += [f"{dropped.zero_weight:,} have zero weight"] if dropped.zero_weight else []
    return f": of {dropped.total:,}, " + ", ".join(reasons) if reasons else ": the table is empty"
