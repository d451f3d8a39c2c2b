"""From a table's columns to the variables of a formula."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from scalespline._data.columns import label_of
from scalespline._data.table import Frame, Kind, Table
from scalespline._errors import ScalesplineError
from scalespline._families.measurement import Measurement, refuse_rows
from scalespline._formula.expression import Expression
from scalespline._formula.formula import Atom, Formula
from scalespline._survey.rows import RESPONSE, Dropped, Rows, key_of
from scalespline._terms.domain import Domain
from scalespline._terms.term import Variables
from scalespline._terms.term_kinds import parse

_UNDECIDED = 1e-300  # the side of a row whose limits do not say where its response lies


def as_numbers(column: np.ndarray) -> np.ndarray:
    """Times become days since 1970-01-01 UTC, and limits lose their sides."""
    if column.dtype.kind == "c":
        return column.real.copy()
    if column.dtype.kind != "M":
        return column
    return (column - np.datetime64("1970-01-01", "us")) / np.timedelta64(1, "D")


def wrap_longitude(degrees: np.ndarray, centre: float) -> np.ndarray:
    """The same longitudes within 180° of `centre`, rounded so that 245.1 and −114.9 coincide."""
    with np.errstate(invalid="ignore"):
        return np.round(degrees - 360 * np.floor((degrees - centre) / 360 + 0.5), 10)


def _as_labels(values: Any) -> pd.Categorical:
    if isinstance(values, pd.Categorical):
        return values
    codes, distinct = pd.factorize(values)
    return pd.Categorical.from_codes(codes, [label_of(each) for each in distinct])


def _joined(parts: list[pd.Categorical]) -> pd.Categorical:
    """One label for each combination, as in re(x, y)."""
    labels = parts[0]
    for part in parts[1:]:
        width = max(len(part.categories), 1)
        combined = labels.codes.astype(np.int64) * width + part.codes
        present = (labels.codes >= 0) & (part.codes >= 0)
        codes = np.full(len(combined), -1)
        codes[present], distinct = pd.factorize(combined[present])
        left, right = labels.categories[distinct // width], part.categories[distinct % width]
        names = [
            f"{a!r}, {b!r}" if "," in a + b else f"{a}, {b}"
            for a, b in zip(left, right, strict=True)
        ]
        labels = pd.Categorical.from_codes(codes, names)
    return labels


def formulas_read(formula: Formula, measurement: Measurement) -> list[Formula]:
    """A model's own, and those of its dispersion and of the other part of a delta family."""
    dispersion = measurement.dispersion and f"{formula.response.text} {measurement.dispersion}"
    return [formula, *(parse(text) for text in (dispersion, measurement.beside) if text)]


def _unusable(values: Any) -> np.ndarray | None:
    """Which entries are missing or infinite; None, cheaply, if none is."""
    good = values.codes >= 0 if isinstance(values, pd.Categorical) else np.isfinite(values)
    return None if good.all() else ~good


@dataclass(frozen=True)
class Encoder:
    """Turns frames into rows. Under a geographic CRS, `longitude` and `latitude` name columns.

    A row outside one of the `domains` is unusable.
    """

    text: str
    kinds: dict[str, Kind]
    weights: str | None = None
    trials: str | None = None
    longitude: str | None = None
    latitude: str | None = None
    central_longitude: float = 0.0
    domains: tuple[Domain, ...] = ()
    candidates: Mapping[tuple[str, ...], int] = field(default_factory=dict, compare=False)
    """Room that the scan keeps for some axes, beyond what the formula's text asks."""
    support: str | None = None
    measurement: Measurement = field(default_factory=Measurement)
    line: str | None = None

    @classmethod
    def for_table(
        cls,
        formula: Formula,
        table: Table,
        weights: str | None,
        trials: str | None,
        support: str | None,
        measurement: Measurement,
    ) -> "Encoder":
        formulas = formulas_read(formula, measurement)
        atoms = [atom for each in formulas for atom in each.atoms]
        for option, name in (("weights", weights), ("trials", trials), ("support", support)):
            if name is not None and not isinstance(name, str):
                raise ScalesplineError(f"{option} must be the name of a column.")
        numeric = [name for k in formulas for e in (k.response, *k.offsets) for name in e.columns]
        numeric += [name for name in (weights, trials, *measurement.columns) if name]
        plain: list[str] = []
        labelled = [] if support is None else [support]
        for atom in atoms:
            for argument in atom.arguments:
                if argument.column is None or atom.traits.reads in ("points", "steps"):
                    numeric += argument.columns
                else:
                    (plain if atom.traits.reads == "either" else labelled).append(argument.column)
        typed = list(dict.fromkeys(numeric + plain))
        kinds = table.kinds(typed)
        for name in numeric:
            if kinds[name] == "label":
                kinds[name] = "number"  # reading it so names the first value that is not one
        kinds |= {name: "label" for name in labelled if name not in typed}
        candidates = {atom.axes: atom.traits.candidates for atom in formula.atoms if atom.kind}
        encoder = cls(formula.text, kinds, weights, trials, candidates=candidates, support=support)
        return replace(encoder, measurement=measurement)

    def with_limits(self) -> "Encoder":
        """It reads texts such as <0.4 in the columns that serve only the response."""
        others = {name for each in self.formulas for name in each.inputs}
        others |= {self.weights, self.trials, *self.measurement.columns}  # type: ignore[arg-type]
        own: Any = dict.fromkeys(set(self.formula.response.columns) - others, "limited")
        return replace(self, kinds=self.kinds | own)

    @cached_property
    def formula(self) -> Formula:
        return parse(self.text)

    @cached_property
    def formulas(self) -> list[Formula]:
        return formulas_read(self.formula, self.measurement)

    @cached_property
    def atoms(self) -> list[Atom]:
        """Of all the `formulas`."""
        return list(dict.fromkeys(atom for each in self.formulas for atom in each.atoms))

    @property
    def dispersion_formula(self) -> Formula:
        return parse(f"{self.formula.response.text} {self.measurement.dispersion or '~ 1'}")

    def is_grouping(self, atom: Atom) -> bool:
        if atom.traits.reads == "either":
            return self.kinds.get(atom.arguments[0].column or "") == "label"
        return atom.traits.reads == "labels"

    def columns_of(self, atoms: Iterable[Atom], offsets: bool) -> dict[str, Kind]:
        expressions = [argument for atom in atoms for argument in atom.arguments]
        expressions += self.formula.offsets if offsets else ()
        return {name: self.kinds[name] for each in expressions for name in each.columns}

    def predictors(
        self, frame: Frame, atoms: Iterable[Atom], offsets: bool
    ) -> tuple[Variables, np.ndarray | None, np.ndarray | None]:
        """For every row: the atoms' variables, the offset, and which rows lack a usable value."""
        columns, atoms = self._numbers(frame), list(atoms)
        variables = self._variables(frame, columns, atoms)
        offset = self._offset(columns, _length(frame)) if offsets else None
        checked = [*variables.values(), *([] if offset is None else [offset])]
        masks = [mask for mask in map(_unusable, checked) if mask is not None]
        masks += self.outside(variables, atoms).values()
        return variables, offset, np.logical_or.reduce(masks) if masks else None

    def outside(self, variables: Variables, atoms: Iterable[Atom]) -> dict[str, np.ndarray]:
        """For each of the atoms' domains that excludes some rows: which those are."""
        labels = {atom.label for atom in atoms} if self.domains else ()
        masks = {str(k): k.excludes(variables) for k in self.domains if k.term in labels}
        return {name: mask for name, mask in masks.items() if mask.any()}

    def support_of(self, frame: Frame) -> pd.Categorical | None:
        return None if self.support is None else _as_labels(frame[self.support])

    def slopes(self, frame: Frame, expressions: Iterable[Expression], name: str) -> list[Any]:
        """Their derivatives by one column, which for a time are per day."""
        columns = self._numbers(frame)
        return [each.slope(columns, name) for each in expressions]

    def rows(self, frame: Frame) -> tuple[Rows, Dropped]:
        """The complete rows with a positive weight, and an account of the others."""
        return self.usable_rows(frame)[:2]

    def usable_rows(self, frame: Frame) -> tuple[Rows, Dropped, np.ndarray]:
        """As `rows`, with which of the frame's rows they are."""
        rows, dropped, kept = self._whole_rows(frame)
        if self.measurement.part == "presence":
            rows = replace(rows, response=(rows.response > 0).astype(float))
        elif self.measurement.part == "amount":
            kept, positive = kept.copy(), rows.response > 0
            rows, kept[kept] = rows[positive], positive
        elif self.formula.is_joint:
            rows = self._with_responses(rows, frame, kept)
        return rows, dropped, kept

    def _with_responses(self, rows: Rows, frame: Frame, kept: np.ndarray) -> Rows:
        """Each of several responses, less the offset, becomes a variable. A missing one is 0."""
        variables = dict(rows.variables)
        for r, response in enumerate(self.formula.responses):
            values = response.evaluate(frame)[kept] - (0 if rows.offset is None else rows.offset)
            variables[key_of(r)] = np.where(np.isfinite(values), values, 0.0)
        return replace(rows, variables=variables, offset=None)

    def _check_measurement(self, rows: Rows, usable: np.ndarray) -> None:
        if rows.errors is not None:
            self.measurement.check_errors(rows.errors, usable)
        if rows.censored is not None:
            rule = f"The limits must all bound {self.formula.response.text!r} on one side"
            refuse_rows(usable & (rows.censored == _UNDECIDED), rows.response, rule)
            self.measurement.check_sides(rows.censored, usable)
        if self.measurement.part:
            rule = f"For a delta family, {self.formula.response.text!r} must not be negative"
            refuse_rows(usable & (rows.response < 0), rows.response, rule)

    def _sides(self, frame: Frame, columns: Mapping[str, np.ndarray]) -> np.ndarray | None:
        """From the column of them and from written limits, which a falling response reverses."""
        sides = columns[name] if (name := self.measurement.censored) else None
        for name in (name for name, kind in self.kinds.items() if kind == "limited"):
            written, given = frame[name].imag, 0.0 if sides is None else sides
            own = written * np.sign(self.formula.response.slope(columns, name))
            agreed = (np.abs(own) == 1) & (own != -given) & (given != _UNDECIDED)
            sides = np.where(written == 0, given, np.where(agreed, own, _UNDECIDED))
        return sides

    def _whole_rows(self, frame: Frame) -> tuple[Rows, Dropped, np.ndarray]:
        columns = self._numbers(frame)
        errors = self.measurement.errors
        censored = self.measurement.censored
        rows = Rows(
            self._variables(frame, columns, self.atoms),
            self.formula.response.evaluate(columns),
            columns[self.weights] if self.weights else None,
            columns[self.trials] if self.trials else None,
            self._offset(columns, _length(frame)),
            self.support_of(frame),
            columns[errors] if errors else None,
            self._sides(frame, columns),
            offset_beside=self._offset(columns, _length(frame), beside=True),
            line=frame[self.line] if self.line else None,
        )
        named: dict[str, Any] = {
            **rows.variables,
            self.formula.response.text: rows.response,
            self.weights or "the weights": rows.weights,
            self.trials or "the trials": rows.trials,
            errors or "the errors": rows.errors,
            censored or "the censoring": rows.censored,
            "the offset": rows.offset,
            "an offset": rows.offset_beside,
        }
        finite = {key for key, extent in rows.extents.items() if extent.finite}
        finite |= {self.formula.response.text} if RESPONSE in finite else set()
        masks = {
            name: mask
            for name, values in named.items()
            if values is not None and name not in finite and (mask := _unusable(values)) is not None
        }
        outside = self.outside(rows.variables, self.atoms)
        if not masks and not outside and rows.weights is None and rows.trials is None:
            self._check_measurement(rows, every := np.broadcast_to(True, len(rows)))
            return rows, Dropped(), every
        bad, dropped = np.zeros(len(rows), bool), Dropped()
        if masks:
            absent = np.zeros(len(rows), bool)
            for name, column in frame.items():
                if name in (self.support, self.line):  # A blank there loses no row.
                    continue
                if self.formula.is_joint and name in self.formula.response.columns:
                    continue
                gaps = pd.isna(column)
                dropped.missing += Counter({name: int(gaps.sum())})
                absent |= gaps
            for name, mask in masks.items():
                dropped.not_finite += Counter({name: int((mask & ~absent).sum())})
                bad |= mask
        for domain in self.domains:
            if len(beyond := np.flatnonzero(outside.get(name := str(domain), False) & ~bad)):
                place = (f"{key} = {rows.variables[key][beyond[0]]:.8g}" for key in domain.axes)
                dropped.outside[name], dropped.first_outside[name] = len(beyond), ", ".join(place)
                bad[beyond] = True
        if rows.weights is not None:
            if (negative := rows.weights[~bad & (rows.weights < 0)]).size:
                raise ScalesplineError(
                    f"The weights in column {self.weights!r} must not be negative; "
                    f"found {negative[0]:g}."
                )
            dropped.zero_weight = int((~bad & (rows.weights == 0)).sum())
            bad |= rows.weights == 0
        if rows.trials is not None:  # no trials, no information
            empty = ~bad & (rows.trials == 0) & (rows.response == 0)
            dropped.zero_weight += int(empty.sum())
            bad |= empty
        self._check_measurement(rows, ~bad)
        dropped.total = int(np.count_nonzero(bad))
        return (rows[~bad] if dropped.total else rows), dropped, ~bad

    def _numbers(self, frame: Frame) -> dict[str, np.ndarray]:
        columns = {k: as_numbers(v) for k, v in frame.items() if isinstance(v, np.ndarray)}
        if self.latitude in columns:
            latitude = columns[self.latitude]
            beyond = latitude[(np.abs(latitude) > 90) & np.isfinite(latitude)]
            if beyond.size:
                raise ScalesplineError(
                    f"Column {self.latitude!r} is read as latitude but holds {beyond[0]:g}. Are "
                    "the columns swapped? Longitude comes first, in the term or in coords."
                )
        if self.longitude in columns:
            name = self.longitude
            columns[name] = wrap_longitude(columns[name], self.central_longitude)
        return columns

    def _variables(
        self, frame: Frame, columns: Mapping[str, np.ndarray], atoms: Iterable[Atom]
    ) -> Variables:
        def labels(argument: Expression) -> pd.Categorical:
            name = argument.column
            return _as_labels(frame[name] if name else argument.evaluate(columns))

        variables: Variables = {}
        for atom in atoms:
            if self.is_grouping(atom):
                variables[atom.label] = _joined([labels(each) for each in atom.arguments])
            else:
                for argument in atom.arguments:
                    variables[argument.key] = argument.evaluate(columns)
        return variables

    def _offset(
        self, columns: Mapping[str, np.ndarray], length: int, beside: bool = False
    ) -> np.ndarray | None:
        offsets = (
            [k for each in self.formulas[1:] for k in each.offsets]
            if beside
            else self.formula.offsets
        )
        return sum((k.evaluate(columns) for k in offsets), np.zeros(length)) if offsets else None


def _length(frame: Frame) -> int:
    return len(next(iter(frame.values()), ()))
