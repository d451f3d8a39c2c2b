"""Model format 3: a fitted model as a document of plain values, and back.

Every name here is part of the format, which docs/formats.md describes. What follows from the rest
is left out: the tables of the summary, and the posterior of a model that keeps its sums,
unless that is tiled and so takes long to solve.

Format 3 only adds entries to format 2, and each is written only where a model uses it. So an older
document is read as it is, and its model keeps the fingerprint by which unfinished maps know it.
"""

from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from scalespline._basis.basis import Basis
from scalespline._basis.blocks import Block, Joint, Piece, SparseBlock
from scalespline._basis.lattice.lattice import Lattice
from scalespline._cluster.blas import single_threaded_blas
from scalespline._covariance.conditional import CONDITIONALS
from scalespline._covariance.response_copies import OneCopy
from scalespline._covariance.uncertainty import SparseUncertainty, Uncertainty
from scalespline._errors import Notice
from scalespline._estimate.constraints.constraint import Constraint
from scalespline._estimate.measuring.noise_model import NoiseModel
from scalespline._estimate.smoothing.rule import SmoothingSpec, fixed_variances
from scalespline._families.family import Family
from scalespline._families.family_kinds import FAMILIES
from scalespline._families.measurement import Measurement
from scalespline._fitted.delta import Delta
from scalespline._fitted.fitted import FineScale, Fitted, Report
from scalespline._fitted.model_choice import ModelChoice
from scalespline._fitted.place import Place
from scalespline._formula.formula import Formula
from scalespline._kernels.radial import RadialFunction
from scalespline._passes.step_sums import StepSums
from scalespline._passes.sums import STORED_SUMS, Sums
from scalespline._posterior.posterior import Posterior, posterior_of
from scalespline._solvers.layout import layout_of
from scalespline._solvers.solver_kinds import UNLIMITED, solved
from scalespline._solvers.tiled_solver import Shadows
from scalespline._store.kriged.kriged_field import Detail
from scalespline._store.kriged.kriged_posterior import KrigedPosterior
from scalespline._store.stored_tiles import rebuild_tiles
from scalespline._survey.encoder import Encoder
from scalespline._terms.chart import Chart
from scalespline._terms.domain import Domain
from scalespline._terms.term_kinds import marginal_class

Document = dict[str, Any]
_CONDITIONALS = CONDITIONALS | {OneCopy.kind: OneCopy}

COLUMNS = ("kinds", "weights", "trials", "longitude", "latitude", "central_longitude")
RULE = ("criterion", "alpha", "smoothing", "start")
PLACE = ("crs", "coords", "extent", "footprints", "full_rank")
LATTICE = ("marginal", "origin", "step")
CONSTRAINT = ("bounds", "shift", "shape_shift")
NOTICE = ("code", "cause", "remedy", "term")
NOISE = ("level", "coefficients", "edf", "table")
CHOICE = ("deviance", "null_deviance", "aic", "anova")
REPORT = (
    *("n", "dropped", "edf", "penalties", "score", "log_likelihood", "converged", "method"),
    *("lattice_gap", "search", "cross_validation", "parameters", "posterior_draws"),
)


def _named(value: Any, names: tuple[str, ...]) -> Document:
    return {name: getattr(value, name) for name in names}


def picked(document: Mapping[str, Any], names: tuple[str, ...]) -> Document:
    return {name: document[name] for name in names}


def describe(fitted: Fitted) -> Document:
    if fitted.parts:
        parts = {name: describe(each) for name, each in fitted.parts.items()}
        return {"parts": parts, "cross_validation": fitted.report.cross_validation}
    skew = {} if fitted.skew is None else {"skew": fitted.skew}
    return _describe_whole(fitted) | _describe_measurement(fitted) | skew


def _describe_measurement(fitted: Fitted) -> Document:
    given = {k: v for k, v in asdict(fitted.encoder.measurement).items() if v is not None}
    noise = fitted.noise
    optional = {
        "measurement": given,
        "iterated": fitted.family.normal and not fitted.family.quadratic,
        "noise": noise
        and _named(noise, NOISE) | {"basis": noise.basis and _describe_basis(noise.basis)},
    }
    return {name: value for name, value in optional.items() if value}


def _describe_whole(fitted: Fitted) -> Document:
    report, sums, detail = fitted.report, fitted.sums, fitted.detail
    notices = {
        "warnings": [_named(each, NOTICE) for each in report.warnings],
        "notes": [_named(each, NOTICE) for each in report.notes],
    }
    return {
        "formula": fitted.encoder.text,
        "columns": _named(fitted.encoder, (*COLUMNS, "support")),
        "domains": [each.stored() for each in fitted.encoder.domains],
        "family": fitted.family.name,
        "rule": _named(fitted.rule, RULE),
        "place": _named(fitted.place, PLACE),
        "members": [
            _describe_member(each, sums is None or each.basis.tiled) for each in fitted.posteriors
        ],
        "level": fitted.level,
        "sums": sums and sums.stored(),
        "report": _named(report, REPORT) | notices,
        "model_choice": report.choice and _named(report.choice, CHOICE),
        "constraint": fitted.constraint and _describe_constraint(fitted.constraint),
        "detail": detail
        and {
            "term": detail.term,
            "chart": detail.chart.stored(),
            "fingerprint": detail.field.fingerprint,
        },
    }


def _describe_constraint(constraint: Constraint) -> Document:
    anchors = {name: column.to_numpy() for name, column in constraint.anchors.items()}
    return _named(constraint, CONSTRAINT) | {"anchors": anchors}


def _describe_member(member: Posterior, with_posterior: bool) -> Document:
    parameters = asdict(member.family)
    return {
        "weight": member.weight,
        "family_parameters": {k: v for k, v in parameters.items() if k != "held" or v},
        "basis": _describe_basis(member.basis),
        "posterior": _describe_posterior(member) if with_posterior else None,
    }


def _describe_posterior(member: Posterior) -> Document:
    uncertainty, own = member.uncertainty, member.uncertainty.sparse
    return {
        "mean": member.mean,
        "covariance": uncertainty.covariance,
        "prior_variances": dict(uncertainty.prior),
        "sparse": own
        and {
            "regression": own.regression,
            "kind": own.conditional.kind,
            **own.conditional.stored(),
        },
    }


def _describe_pieces(pieces: tuple[Piece, ...]) -> list[Any]:
    return [[piece.marginal, piece.part, piece.width] for piece in pieces]


def _describe_block(block: Block) -> Document:
    joint = block.joint
    return {
        "term": block.term,
        "label": block.label,
        "pieces": _describe_pieces(block.pieces),
        "joint": joint
        and {
            "pieces": _describe_pieces(joint.pieces),
            "anchors": joint.anchors,
            "whitening": joint.whitening,
        },
    }


def _describe_basis(basis: Basis) -> Document:
    return {
        "marginals": {
            label: {"kind": each.kind, "values": each.stored()}
            for label, each in basis.marginals.items()
        },
        "blocks": [_describe_block(block) for block in basis.blocks],
        "sparse_blocks": [
            {
                "marginals": [[each.label, each.part] for each in block.marginals],
                "carrier": _describe_block(block.carrier),
                "dependence": block.dependence,
            }
            for block in basis.sparse_blocks
        ],
        "lattice": basis.lattice and _named(basis.lattice, LATTICE),
    }


def rebuild(
    document: Document, kernels: Mapping[str, RadialFunction], open_detail: Callable[[str], Detail]
) -> Fitted:
    """`open_detail` gives the store's detail, if that has the fingerprint."""
    if parts := document.get("parts"):
        presence, amount = (rebuild(parts[k], kernels, open_detail) for k in ("presence", "amount"))
        return Delta.of(presence, amount, document["cross_validation"])
    domains = tuple(map(Domain.restored, document.get("domains", ())))
    encoder = Encoder(document["formula"], **picked(document["columns"], COLUMNS), domains=domains)
    measurement = Measurement(**document.get("measurement", {}))
    encoder = replace(encoder, support=document["columns"].get("support"), measurement=measurement)
    kind = FAMILIES[document["family"]]
    kind = kind.with_limits() if document.get("iterated") else kind
    if noise := document.get("noise"):
        own = noise["basis"] and _rebuild_basis(noise["basis"], encoder.dispersion_formula, kernels)
        noise = NoiseModel(**picked(noise, NOISE), basis=own)
    rule = SmoothingSpec(
        **picked(document["rule"], RULE), variances=fixed_variances(encoder.formula)
    )
    rule = replace(rule, scale=measurement.held_scale if kind.quadratic else None)
    notices: Any = {
        name: tuple(Notice(**picked(each, NOTICE)) for each in document["report"][name])
        for name in ("warnings", "notes")
    }
    choice = document["model_choice"] and ModelChoice(**picked(document["model_choice"], CHOICE))
    report = Report(**picked(document["report"], REPORT), **notices, choice=choice)
    bases = [_rebuild_basis(k["basis"], encoder.formula, kernels) for k in document["members"]]
    sums = document["sums"] and _rebuild_sums(document["sums"], bases[0])
    detail = document["detail"]
    if constraint := document.get("constraint"):
        anchors = pd.DataFrame(constraint["anchors"])
        constraint = Constraint(**picked(constraint, CONSTRAINT), anchors=anchors)
    members, level, shift = [], document["level"], constraint.shift if constraint else None
    for member, basis in zip(document["members"], bases, strict=True):
        family = replace(kind, **member["family_parameters"])
        with single_threaded_blas():  # so that it rounds as the fit did
            if member["posterior"]:
                members.append(_rebuild_posterior(member, basis, family, sums, report.penalties))
            else:
                system = solved(sums, layout_of(basis), report.penalties)
                members.append(posterior_of(basis, system, family, level, shift))
    if detail:
        field = open_detail(detail["fingerprint"])
        detail = FineScale(detail["term"], Chart.restored(detail["chart"]), field)
        members = [KrigedPosterior.of(each, detail) for each in members]
    place = Place(**picked(document["place"], PLACE))
    return Fitted(
        encoder,
        rule,
        place,
        tuple(members),
        report,
        level,
        sums,
        detail,
        constraint=constraint,
        noise=noise,
        skew=np.asarray(document["skew"]) if "skew" in document else None,
    )


def _rebuild_sums(document: Document, basis: Basis) -> Sums:
    if tiles := document.get("multigrid") or document.get("tiles"):
        outline = _rebuild_sums(document | {"multigrid": None, "tiles": None}, basis)
        return rebuild_tiles(tiles, basis, outline, _rebuild_sums(tiles["sample"], basis))
    if steps := document.get("steps"):
        distinct = list(steps["blocks"])
        blocks = [distinct[each] for each in steps["which"]]
        return StepSums(**picked(document, STORED_SUMS), widths=steps["widths"], blocks=blocks)
    stored, size = document["sparse_gram"], len(document["sparse_moment"])
    entries = stored["values"], stored["columns"], stored["starts"]
    gram = sparse.csr_array(entries, shape=(size, size))
    gram.check_format(full_check=True)  # compiled loops trust its indices
    return Sums(
        **picked(document, STORED_SUMS), sparse_gram=gram, sparse_cross=document["sparse_cross"]
    )


def _rebuild_posterior(
    member: Document, basis: Basis, family: Family, sums: Any, penalties: np.ndarray
) -> Posterior:
    document, weight = member["posterior"], member["weight"]
    covariance, own = document["covariance"], document["sparse"]
    if own:
        if own["kind"] in _CONDITIONALS:
            conditional = _CONDITIONALS[own["kind"]].restored(own)
        else:  # That of tiles is not stored, since the sums give it again.
            shadows = Shadows(sums, layout_of(basis), penalties, UNLIMITED)
            conditional = shadows.conditional(family.scale)
        own = SparseUncertainty.of(own["regression"], conditional, covariance)
    uncertainty = Uncertainty(covariance, document["prior_variances"], own)
    return Posterior(weight, basis, np.asarray(document["mean"]), uncertainty, family)


def _rebuild_block(document: Document) -> Block:
    def pieces(stored: Any) -> tuple[Piece, ...]:
        return tuple(Piece(*each) for each in stored)

    if joint := document["joint"]:
        joint = Joint(pieces(joint["pieces"]), joint["anchors"], joint["whitening"])
    return Block(document["term"], document["label"], pieces(document["pieces"]), joint)


def _rebuild_basis(
    document: Document, formula: Formula, kernels: Mapping[str, RadialFunction]
) -> Basis:
    atoms = {atom.label: atom for atom in formula.atoms}
    marginals: dict[str, Any] = {
        label: marginal_class(each["kind"]).restored(atoms[label], each["values"], kernels)
        for label, each in document["marginals"].items()
    }
    parts = {(k, part.part): part for k, each in marginals.items() for part in each.parts or [each]}
    sparse_blocks = tuple(
        SparseBlock(
            tuple(parts[key] for key in each["marginals"]),
            _rebuild_block(each["carrier"]),
            each["dependence"],
        )
        for each in document["sparse_blocks"]
    )
    lattice = document["lattice"] and Lattice(**picked(document["lattice"], LATTICE))
    return Basis(marginals, tuple(map(_rebuild_block, document["blocks"])), sparse_blocks, lattice)
