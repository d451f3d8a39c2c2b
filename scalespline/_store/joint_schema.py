"""A model of several responses as a document of plain values, and back.

Each response's side is a whole model's document. Equal arrays are stored once, so the sides share
their basis and the precision of the sparse coefficients.
"""

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

from scalespline._covariance.uncertainty import SparseUncertainty, Uncertainty
from scalespline._errors import Notice
from scalespline._fitted.fitted import Fitted
from scalespline._fitted.joint_fit import JointFit
from scalespline._store.schema import Document, describe
from scalespline._survey.census import RowFilter


def describe_joint(joint: JointFit) -> Document:
    own = joint.uncertainty.sparse
    return {
        "formula": joint.encoder.text,
        "responses": {name: describe(side) for name, side in joint.sides.items()},
        "covariances": joint.covariances,
        "posterior": {
            "covariance": joint.uncertainty.covariance,
            "regression": own and own.regression,
        },
        "incomplete": joint.incomplete.bits,
        "n": joint.n,
        "dropped": joint.dropped,
        "warnings": [asdict(each) for each in joint.warnings],
        "notes": [asdict(each) for each in joint.notes],
    }


def _sharing(side: Fitted, whole: Any) -> Fitted:
    """With the one precision for all, so that it is factorised only once."""
    posterior, own = side.heaviest, side.heaviest.uncertainty.sparse
    assert own is not None
    conditional: Any = own.conditional
    own = replace(own, conditional=replace(conditional, whole=whole))
    uncertainty = replace(posterior.uncertainty, sparse=own)
    return replace(side, posteriors=(replace(posterior, uncertainty=uncertainty),))


def rebuild_joint(document: Document, rebuild_side: Callable[[Document], Fitted]) -> JointFit:
    sides = {name: rebuild_side(each) for name, each in document["responses"].items()}
    first, stored = next(iter(sides.values())), document["posterior"]
    own: Any = first.heaviest.uncertainty.sparse
    if own:
        whole = own.conditional.whole
        sides = {name: _sharing(side, whole) for name, side in sides.items()}
        own = SparseUncertainty.of(stored["regression"], whole, stored["covariance"])
    kinds = {name: kind for side in sides.values() for name, kind in side.encoder.kinds.items()}
    return JointFit(
        replace(first.encoder, text=document["formula"], kinds=kinds),
        sides,
        Uncertainty(stored["covariance"], {}, own),
        document["covariances"],
        RowFilter(document["incomplete"]),
        document["n"],
        document["dropped"],
        tuple(Notice(**each) for each in document["warnings"]),
        tuple(Notice(**each) for each in document["notes"]),
    )
