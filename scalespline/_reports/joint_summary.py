"""The summary of a model of several responses."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from scalespline._fitted.joint_fit import JointFit
from scalespline._reports.summary import Section, Summary, plain_data, summarise, table_sections


def stacked(joint: JointFit, table: str) -> pd.DataFrame:
    """One of the sides' tables, by response and then by its own index."""
    tables = {name: getattr(side, table) for name, side in joint.sides.items()}
    return pd.concat(tables, names=["response", None])


class JointSummary(Summary):
    _joint: JointFit

    @classmethod
    def of(cls, joint: JointFit) -> "JointSummary":
        summary = cls.written(joint.encoder.text, list(_sections(joint)))
        summary._joint = joint
        return summary

    def to_dict(self) -> dict[str, Any]:
        """The same facts as plain data, ready for JSON. Each response has a summary of its own."""
        joint = self._joint
        sides = {name: summarise(side).to_dict() for name, side in joint.sides.items()}
        shared = ("family", "criterion", "engine", "score", "log_likelihood", "converged", "crs")
        return {
            "formula": joint.encoder.text,
            "n": joint.n,
            "dropped": joint.dropped,
            **{key: next(iter(sides.values()))[key] for key in shared},
            "correlations": plain_data({k: v.to_dict() for k, v in joint.correlations.items()}),
            "responses": sides,
            "warnings": [*map(str, joint.warnings)],
            "warning_codes": [each.code for each in joint.warnings],
            "notes": [*map(str, joint.notes)],
        }


def _sections(joint: JointFit) -> Iterator[Section]:
    first, report = joint.first, joint.first.report
    rows = f"{joint.n:,}" + (f" ({joint.dropped:,} dropped)" if joint.dropped else "")
    crs = {"CRS": first.place.crs.split('"')[1]} if first.place.crs else {}
    yield "", {"family": "gaussian, identity link", "rows": rows, **crs}
    facts = {k: (f"{v.report.n:,}", v.sigma, f"{v.edf:.2f}") for k, v in joint.sides.items()}
    yield "Responses", pd.DataFrame(facts.values(), list(facts), ["rows", "sigma", "edf"])
    for term, table in joint.correlations.items():
        yield f"Correlations of {term}", table.map("{:z.3f}".format)
    for name in ("coefficients", "covariance_parameters"):
        if len(table := stacked(joint, name)):
            yield from table_sections(name.replace("_", " ").capitalize(), table)
    yield "", {"log-likelihood": f"{report.log_likelihood:.3f} (restricted)"}
    yield from (("Warning", str(each)) for each in joint.warnings)
    yield from (("Note", str(each)) for each in joint.notes)
    width = first.basis.width + first.basis.sparse_width
    internals = {
        "engine": f"{first.engine}, {width:,} columns for each response",
        "method": f"{report.method}, {'converged' if report.converged else 'NOT converged'}",
    }
    yield "Internals", internals
