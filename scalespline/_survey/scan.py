"""One pass that summarises a table."""

import functools
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from scalespline._cluster.runner import Runner, share, stop_if_cancelled, task
from scalespline._data.columns import LimitError
from scalespline._data.places.crs import WIDEST_GAP_ROUND_THE_GLOBE
from scalespline._data.table import Frame
from scalespline._errors import ScalesplineError
from scalespline._families.family import Family
from scalespline._families.family_kinds import check_response
from scalespline._families.measurement import RowError
from scalespline._survey.encoder import Encoder, wrap_longitude
from scalespline._survey.excerpt import RUN_ROWS, SCATTERED_ROWS, Drawn, Excerpt, excerpt_of
from scalespline._survey.extent import extent_of
from scalespline._survey.no_data import Tails, merged_tails, naming_codes, tails_of, tails_of_frame
from scalespline._survey.rows import RESPONSE, Dropped, Rows, concatenate
from scalespline._survey.sampling import EVERY_HASH, Sample, Strata, hash_points
from scalespline._survey.sieve import contenders
from scalespline._terms.clock import MOST_STEPS
from scalespline._terms.scan_summary import ScanSummary
from scalespline._terms.splines.ranks import candidates_needed

SAMPLE_SIZE = 20_001
_FIRST_ROWS = 1 << 16
Axes = tuple[str, ...]
_Scored = tuple[Rows, np.ndarray]
_Hashed = tuple[np.ndarray, np.ndarray]
"""The hashes and places of the rows that could enter the sample, and so the excerpt."""


@dataclass
class _PartialScan:
    n: int
    dropped: Dropped
    total: float  # of the response less the offset
    extremes: dict[str, tuple[float, float]]
    levels: dict[str, Counter[str]]
    strata: dict[Axes, Strata]
    sample: Sample | None
    scored: _Scored | None
    times: dict[str, np.ndarray] = field(default_factory=dict)
    tails: dict[str, Tails] = field(default_factory=dict)
    scattered: Drawn = Drawn(SCATTERED_ROWS)  # noqa: RUF009  (it is frozen)
    runs: Drawn = Drawn(RUN_ROWS)  # noqa: RUF009
    read: int = 0  # rows, usable or not
    fault: RowError | None = None
    censored: Counter[int] = field(default_factory=Counter)
    limit: LimitError | None = None


@dataclass(frozen=True)
class Scan:
    """`encoder` is the one given, with longitudes now centred on the survey.

    `level` is the mean of the response less the offset. `scored` is a simple random sample of
    whole rows, drawn only on request. The `excerpt` costs almost nothing, and is always drawn.
    `censored` counts the rows on each side of their limits.
    """

    summary: ScanSummary
    encoder: Encoder
    dropped: Dropped
    level: float
    scored: Rows | None
    tails: dict[str, Tails]
    excerpt: Excerpt
    censored: Counter[int]


def _numeric_keys(encoder: Encoder) -> Axes:
    atoms = [atom for atom in encoder.atoms if not encoder.is_grouping(atom)]
    return tuple(dict.fromkeys(key for atom in atoms for key in atom.axes))


def _capacities(encoder: Encoder) -> dict[Axes, int]:
    needed: dict[Axes, int] = {}
    for formula in encoder.formulas:
        needed |= {k: max(v, needed.get(k, 0)) for k, v in candidates_needed(formula).items()}
    return needed | dict(encoder.candidates)


def _lowest(rows: Rows, hashes: np.ndarray) -> _Scored:
    chosen = np.argpartition(hashes, min(SAMPLE_SIZE, len(hashes) - 1))[:SAMPLE_SIZE]
    return rows[chosen], hashes[chosen]


def _samples(
    rows: Rows, encoder: Encoder, seed: int, prior: _PartialScan
) -> tuple[dict[Axes, Strata], Sample, _Hashed]:
    """They hold all that a merge with `prior` would keep."""
    keys, capacities = _numeric_keys(encoder), _capacities(encoder)
    bar = prior.sample.bar if prior.sample else EVERY_HASH
    strata = {}
    for axes in dict.fromkeys([*capacities, keys]):
        known = prior.strata.get(axes)
        columns = [rows.variables[key] for key in axes]
        # Other axes feed no sample, so no hash need pass for its sake once there are strata.
        own_bar = bar if axes == keys or not prior.n else np.uint64(0)
        points, index = contenders(columns, len(rows), seed, known, own_bar)
        hashes = hash_points(points, seed)
        if axes in capacities:
            exponent = (known.exponent,) if known else ()
            strata[axes] = Strata.of(points, hashes, capacities[axes], *exponent)
        if axes == keys:
            sample = Sample.of(points, hashes, SAMPLE_SIZE, bar)
            low = np.flatnonzero(hashes <= sample.bar)
            hashed = hashes[low], low if index is None else index[low]
    return strata, sample, hashed


def _summarise(
    rows: Rows, encoder: Encoder, seed: int, scoring: bool, prior: _PartialScan
) -> tuple[_PartialScan, _Hashed]:
    levels = {}
    for key, values in rows.variables.items():
        if isinstance(values, pd.Categorical):
            counts = np.bincount(values.codes, minlength=len(values.categories))
            levels[key] = +Counter(
                dict(zip(values.categories.tolist(), counts.tolist(), strict=True))
            )
    target, response = rows.response, rows.extents[RESPONSE]
    if rows.offset is not None:
        response = extent_of(target := target - rows.offset)
    extents = rows.extents | {RESPONSE: response}
    scored = None
    if scoring:
        columns = [rows.variables[key] for key in _numeric_keys(encoder)]
        scored = _lowest(rows, hash_points(np.array([*columns, target]), seed))
    timed = (atom.axes[0] for atom in encoder.atoms if atom.traits.reads == "steps")
    strata, sample, hashed = _samples(rows, encoder, seed, prior)
    return _PartialScan(
        len(rows),
        Dropped(),
        response.total,
        {key: (each.low, each.high) for key, each in extents.items()},
        levels,
        strata,
        sample,
        scored,
        {key: np.sort(pd.unique(rows.variables[key])) for key in timed},
    ), hashed


def _empty(dropped: Dropped) -> _PartialScan:
    return _PartialScan(0, dropped, 0.0, {}, {}, {}, None, None)


def _merge(*parts: _PartialScan) -> _PartialScan:
    dropped, read, fault = Dropped(), 0, None
    for part in parts:
        dropped.add(part.dropped)
        fault = fault or (part.fault and part.fault.after(read))
        read += part.read
    filled = [part for part in parts if part.n] or [_empty(dropped)]
    tails = functools.reduce(merged_tails, (part.tails for part in parts))
    censored = sum((part.censored for part in parts), Counter[int]())
    limit = next((part.limit for part in parts if part.limit), None)
    merged = replace(functools.reduce(_merge_two, filled), limit=limit)
    return replace(merged, dropped=dropped, tails=tails, read=read, fault=fault, censored=censored)


def _merge_two(a: _PartialScan, b: _PartialScan) -> _PartialScan:
    assert a.sample is not None
    assert b.sample is not None
    return _PartialScan(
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
        {key: np.union1d(each, b.times[key])[: MOST_STEPS + 1] for key, each in a.times.items()},
        scattered=a.scattered.followed_by(b.scattered, a.n).for_table_of(a.n + b.n),
        runs=a.runs.followed_by(b.runs, a.n),
    )


def _scan_partition(
    frames: Iterable[Frame],
    encoder: Encoder,
    family: Family,
    seed: int,
    scoring: bool,
) -> _PartialScan:
    total, response = _empty(Dropped()), encoder.formula.response.text
    for frame in frames:
        stop_if_cancelled()
        try:
            rows, dropped, kept = encoder.usable_rows(frame)
            check_response(family, rows.response, rows.trials, response, encoder.trials)
        except RowError as fault:  # The merge will count the rows before this partition.
            return replace(total, fault=fault.after(total.read), tails=tails_of_frame(frame))
        except ScalesplineError:
            with naming_codes() as tails:
                tails |= tails_of_frame(frame)
                raise
        total.read += len(kept)
        if rows.censored is not None:
            total.censored += Counter({k: int((rows.censored == k).sum()) for k in (-1, 1)})
        total.tails = merged_tails(total.tails, tails_of(frame, rows, kept))
        total.dropped.add(dropped)
        start, before, hashes, places = 0, total.n, [], []
        while start < len(rows):  # in growing parts, each sifted by the samples of those before
            size = max(_FIRST_ROWS, 4 * total.n)
            part = rows if len(rows) <= size and not start else rows[start : start + size]
            summary, hashed = _summarise(part, encoder, seed, scoring, total)
            total = _merge(total, summary)
            hashes.append(hashed[0])
            places.append(hashed[1] + start)
            start += size
        if len(rows):
            scattered, runs = total.scattered.for_table_of(total.n), total.runs
            rivals = scattered.rivals(rows, np.concatenate(hashes), np.concatenate(places))
            total.scattered = scattered.followed_by(rivals, before)
            total.runs = runs.followed_by(runs.rival_runs(rows, seed, before), before)
    return total


def _scan_up_to_limit(*arguments: Any) -> _PartialScan:
    """A written limit may only call for another scan, so no worker should log it as a failure."""
    try:
        return _scan_partition(*arguments)
    except LimitError as error:
        return replace(_empty(Dropped()), limit=error.with_traceback(None))


def _central_longitude(degrees: np.ndarray) -> float:
    """Opposite the middle of the widest gap, so that no seam runs through the survey.

    One that goes round the globe must have a seam, and keeps the usual one.
    """
    ordered = np.unique(degrees)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    if gaps[widest := gaps.argmax()] < WIDEST_GAP_ROUND_THE_GLOBE:
        return 0.0
    return float((ordered[widest] + gaps[widest] / 2) % 360 - 180)


def scan(
    partitions: Sequence[Delayed],
    encoder: Encoder,
    family: Family,
    seed: int,
    runner: Runner,
    scoring: bool = False,
    recentre: bool = True,
) -> Scan:
    """Summarise the usable rows. It refuses responses that the family cannot take."""
    shared = share(encoder), share(family)
    leaves = [task(_scan_up_to_limit, each, *shared, seed, scoring) for each in partitions]
    total: _PartialScan = runner.reduce(leaves, _merge, "scanning")
    if total.limit:
        raise total.limit
    if total.fault:
        with naming_codes() as tails:
            tails |= total.tails
            raise total.fault.located()
    if total.sample is None and total.read > total.dropped.total:
        raise ScalesplineError("A delta family needs some positive responses, and all are zero.")
    if total.sample is None:
        for domain in encoder.domains:
            if count := total.dropped.outside[str(domain)]:
                raise ScalesplineError(
                    f"No row lies within {domain}; {count:,} lie outside it, the first at "
                    f"{total.dropped.first_outside[str(domain)]}. Are its coordinates in the "
                    "survey's units, with x first? If it has another CRS, give the survey's crs=."
                )
        raise ScalesplineError(f"There are no usable rows{_why_none(total.dropped)}.")
    sample = dict(zip(_numeric_keys(encoder), total.sample.points, strict=True))
    candidates = {axes: each.points.T.copy() for axes, each in total.strata.items()}
    extremes = dict(total.extremes)
    level = float(np.clip(total.total / total.n, *extremes.pop(RESPONSE)))
    scored = total.scored[0] if total.scored else None
    excerpt = excerpt_of(total.scattered, total.runs, total.n)
    if recentre and (key := encoder.longitude or "") in sample:
        views = [points[:, axes.index(key)] for axes, points in candidates.items() if key in axes]
        seen = np.concatenate([sample[key], extremes[key], *views])
        centre = _central_longitude(seen)
        encoder = replace(encoder, central_longitude=centre)
        sample[key], seen = wrap_longitude(sample[key], centre), wrap_longitude(seen, centre)
        extremes[key] = (float(seen.min()), float(seen.max()))
        for view in views + [each.variables[key] for each in (scored, excerpt.rows) if each]:
            view[:] = wrap_longitude(view, centre)
    summary = ScanSummary(
        n=total.n,
        extremes=extremes,
        levels={key: dict(counts) for key, counts in total.levels.items()},
        candidates=candidates,
        complete={axes: each.complete for axes, each in total.strata.items()},
        sample=sample,
        counts=total.sample.counts,
        sample_is_complete=total.sample.complete,
        domains={each.term: each for each in encoder.domains},
        times=total.times,
        dates=tuple(key for key, kind in encoder.kinds.items() if kind == "time"),
    )
    return Scan(
        summary, encoder, total.dropped, level, scored, total.tails, excerpt, total.censored
    )


def _why_none(dropped: Dropped) -> str:
    reasons = [f"{count:,} lack {name!r}" for name, count in dropped.missing.items()]
    reasons += [f"{count:,} have no finite {name}" for name, count in dropped.not_finite.items()]
    reasons += [f"{dropped.zero_weight:,} have zero weight"] if dropped.zero_weight else []
    return f": of {dropped.total:,}, " + ", ".join(reasons) if reasons else ": the table is empty"
