"""The names under which a map's axes are stored, as a column may be called anything."""

import re
from collections.abc import Hashable

import xarray as xr

_ORIGINAL = "scalespline_name"
# To zarr and NetCDF a slash is a group, and zarr's own files begin with a dot.
_UNFIT = r"[/\\\x00-\x1f]|^[^\w\x80-\U0010ffff]|\s$|(?<=^zarr)\.(?=json$)"


def _storable(name: Hashable, is_dimension: bool) -> str:
    """CF separates the names of other coordinates than dimensions with spaces."""
    return re.sub(_UNFIT if is_dimension else _UNFIT + r"|\s", "_", str(name))


def layer_of_response(layer: str, response: str) -> str:
    """Its name in a map of several responses, such as `estimate_Cd`."""
    return _storable(f"{layer}_{response}", False)


def kind_of_layer(name: Hashable) -> str:
    """Such as "estimate", whichever response it is of, and wherever a band lies in a cube."""
    return re.split("[ _]", str(name))[0]


def stored_names(frame: xr.Dataset) -> dict[Hashable, str]:
    """The new name of each dimension and coordinate that cannot be stored under its own."""
    names = list(dict.fromkeys([*frame.dims, *frame.variables]))
    changed: dict[Hashable, str] = {}
    for name in names:
        if (new := _storable(name, name in frame.dims)) != name:
            while new in names or new in changed.values():
                new += "_"
            changed[name] = new
    return changed


def with_stored_names(frame: xr.Dataset) -> xr.Dataset:
    changed = stored_names(frame)
    marked = {
        name: frame[name].assign_attrs({_ORIGINAL: name}).variable
        for name in changed
        if name in frame.coords
    }
    return frame.assign_coords(marked).rename(changed)


def with_own_names(dataset: xr.Dataset) -> xr.Dataset:
    marked = [name for name, each in dataset.variables.items() if _ORIGINAL in each.attrs]
    if not marked:
        return dataset
    dataset = dataset.copy()
    for variable in dataset.variables.values():
        variable.encoding.pop("coordinates", None)
    return dataset.rename({name: dataset.variables[name].attrs.pop(_ORIGINAL) for name in marked})
