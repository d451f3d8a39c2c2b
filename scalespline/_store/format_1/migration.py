"""From the tree of a format-1 model to a document of format 3.

That tree lists the fields of the classes that then held a model. Its one random intercept with
the most levels, the "group", becomes a sparse block. Any others stay dense blocks of indicators.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from scalespline._store.codec import decode
from scalespline._store.schema import Document

_CODES = {
    "The knots of (.*?) are saturated": "knots_saturated",
    "The fit did not converge: ": "separated",
    ".* did not converge": "not_converged",
    "The fit nearly interpolates": "interpolating",
    "The variance of (.*?) is estimated as zero": "variance_zero",
    r"The range of (.*?) \(\S+\) is far beyond": "range_unidentified",
    r"The range of (.*?) \(\S+\) is short": "range_below_knots",
    "The lattice departs": "lattice_gap",
    "The new rows reach": "beyond_knots",
    r"\S+ row\(s\) were dropped": "values_not_finite",
    "Of the rows that were dropped": "rows_dropped",
    "The criterion has several": "several_minima",
    "Between its knots, (.*?) varies": "field_unresolved",
    "The edf, smoothing": "laplace_start",
    ".* is mapped at full resolution": "two_estimators",
}
_DISPERSIONS = {"negative_binomial": "theta", "gamma": "shape"}


def migrated(tree: Any, read_array: Callable[[Any], np.ndarray]) -> Document:
    def read(node: Any) -> Any:
        if node["kind"] == "array":
            return read_array(node)
        fields = {name: decode(each, read) for name, each in node.get("fields", {}).items()}
        return {"kind": node["kind"], **fields} if "fields" in node else node

    old = decode(tree, read)
    members = [_member(each, old["family"]) for each in old["posteriors"]]
    detail = old["detail"]
    return {
        "formula": old["encoder"]["text"],
        "columns": old["encoder"],
        "family": old["family"],
        "rule": old["rule"],
        "place": old["place"],
        "members": members,
        "level": old["level"],
        "sums": old["sums"] and _sums(old["sums"]),
        "report": _report(old["report"], list(members[0]["posterior"]["prior_variances"])),
        "model_choice": None,
        "detail": detail and detail | {"fingerprint": detail["field"]["fingerprint"]},
    }


def _notice(text: str) -> Document:
    for pattern, code in _CODES.items():
        if found := re.match(pattern, text):
            term = re.sub(r"\[[ps]+\]$", "", found[1]) if found.groups() else None
            return {"code": code, "cause": text, "remedy": "", "term": term}
    return {"code": "other", "cause": text, "remedy": "", "term": None}


def _report(old: Document, subspaces: list[str]) -> Document:
    table = old["subspaces"].loc[subspaces]
    return old | {
        "edf": table["edf"].to_numpy(float),
        "penalties": old["n"] * table["smoothing"].to_numpy(float),
        "warnings": [*map(_notice, old["doubts"])],
        "notes": [*map(_notice, old["remarks"])],
    }


def _sums(old: Document) -> Document:
    size = len(old["group_weight"])
    diagonal = {"starts": np.arange(size + 1), "columns": np.arange(size)}
    return old | {
        "sparse_moment": old["group_moment"],
        "sparse_cross": old["group_cross"],
        "sparse_gram": diagonal | {"values": old["group_weight"]},
    }


def _marginal(old: Document) -> Document:
    match old["kind"]:
        case "linear":
            return {"kind": "linear", "values": {"centre": old["centre"], "scale": old["scale"]}}
        case "factor":
            return {"kind": "factor", "values": {"levels": old["levels"], "shares": old["shares"]}}
        case "random":
            return {"kind": "re", "values": {"levels": old["levels"]}}
    return {"kind": "spline", "values": old | {"most_missed": old["levels"]}}


def _block(old: Document) -> Document:
    def with_pieces(part: Document) -> Document:
        return part | {"pieces": [[p["marginal"], p["part"], p["width"]] for p in part["pieces"]]}

    return with_pieces(old) | {"joint": old["joint"] and with_pieces(old["joint"])}


def _basis(old: Document) -> Document:
    groups = {old["group"]["label"]: old["group"]} if old["group"] else {}
    return {
        "marginals": {k: _marginal(each) for k, each in (old["marginals"] | groups).items()},
        "blocks": [*map(_block, old["blocks"])],
        "sparse_blocks": [
            {
                "marginals": [(label, "")],
                "carrier": {"term": label, "label": label, "pieces": [], "joint": None},
                "dependence": (),
            }
            for label in groups
        ],
        "lattice": old["lattice"],
    }


def _group(old: Document) -> Document:
    """Its regression on the dense coefficients, and the variances that are left."""
    covariance, cross, size = old["covariance"], old["group_covariance"], len(old["group_variance"])
    unit = np.sqrt(np.diag(covariance))
    unit = np.where(unit > 0, unit, 1.0)
    values, vectors = np.linalg.eigh(covariance / unit / unit[:, None])
    keep = values > 1e-14 * values.max(initial=0)
    whitening = vectors[:, keep] / np.sqrt(values[keep]) / unit[:, None]
    loading = cross @ whitening
    return {
        "regression": loading @ whitening.T,
        "kind": "precision",
        "starts": np.arange(size + 1),
        "rows": np.arange(size),
        "values": np.ones(size),
        "scale": np.sqrt(np.maximum(old["group_variance"] - (loading**2).sum(axis=1), 0)),
        "order": np.arange(size),
    }


def _member(old: Document, family: str) -> Document:
    uncertainty, dispersion = old["uncertainty"], old["dispersion"]
    parameters = {_DISPERSIONS[family]: dispersion} if family in _DISPERSIONS else {}
    return {
        "weight": old["weight"],
        "family_parameters": {"noise_variance": 1 / dispersion}
        if family == "gaussian"
        else parameters,
        "basis": _basis(old["basis"]),
        "posterior": {
            "mean": np.r_[old["mean"], old["group_mean"]],
            "covariance": uncertainty["covariance"],
            "prior_variances": uncertainty["prior"],
            "sparse": _group(uncertainty) if old["basis"]["group"] else None,
        },
    }
