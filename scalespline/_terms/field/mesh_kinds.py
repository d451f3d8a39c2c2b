"""The kinds of mesh, by the names under which they are stored."""

from collections.abc import Mapping
from typing import Any

from scalespline._terms.field.coast_mesh import CoastMesh
from scalespline._terms.field.field_mesh import FieldMesh
from scalespline._terms.field.folded_mesh import FoldedMesh
from scalespline._terms.field.globe_mesh import GlobeMesh
from scalespline._terms.field.mesh import Mesh

_KINDS: tuple[type[FieldMesh], ...] = (Mesh, GlobeMesh, FoldedMesh, CoastMesh)


def restored_mesh(stored: Mapping[str, Any]) -> Any:
    """A mesh that is made from another holds it as its `base`."""
    base = {"base": restored_mesh(stored["base"])} if "base" in stored else {}
    return {each.kind: each for each in _KINDS}[stored["kind"]].restored({**stored, **base})
