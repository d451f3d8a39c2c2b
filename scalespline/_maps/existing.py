"""What lies where a map is to be written, and how much of it is scalespline's own."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from scalespline._data.storage.downloads import downloaded
from scalespline._data.storage.location import Location
from scalespline._data.storage.outputs import refuse_foreign, refuse_unless_replaceable
from scalespline._data.storage.ownership import Contents, Foreign, arrays_in, foreign_in_store
from scalespline._data.storage.plain_zarr import attributes_of, dimensions_of
from scalespline._maps import geotiff, netcdf
from scalespline._maps.georeference import GRID_MAPPING
from scalespline._maps.names import kind_of_layer

# A map of format 1 need not record its contents. It then holds these attributes, and layers whose
# `long_name` matches.
_ATTRIBUTES = ["Conventions", "formula", "family", "AREA_OR_POINT", "OVR_RESAMPLING_ALG"]
_LAYERS = {
    "estimate": "estimate of ",
    "se": "standard error of ",
    "lower": "lower end of the ",
    "upper": "upper end of the ",
    "exceedance": "probability that ",
    "draws": "posterior draws of ",
}


@dataclass(frozen=True)
class Existing:
    """A file or store that exists. `foreign` is found at once for a file, to read it only once."""

    location: Location
    attrs: Mapping[str, Any]
    foreign: Foreign | None = None

    @classmethod
    def at(cls, location: Location, form: str) -> "Existing":
        if form == "zarr":
            return cls(location, attributes_of(location))
        if location.is_folder():
            return cls(location, {})
        with downloaded(location) as path:
            try:
                attrs, foreign = (_in_geotiff if form == "geotiff" else _in_netcdf)(path)
            except (OSError, RuntimeError):  # it cannot be read, so it is not ours
                return cls(location, {})
        return cls(
            location, attrs, Foreign(foreign.added + _beside(location, form), foreign.changed)
        )

    @property
    def kind(self) -> Any:
        return self.attrs.get("scalespline_kind")

    def check_replaceable(self, overwrite: bool = True) -> None:
        if (
            self.kind is None
            and self.foreign is None
            and _is_layer("estimate", attributes_of(self.location / "estimate"))
        ):
            # xarray drops the root's attributes when it appends a variable to a map.
            refuse_foreign(self.location, _in_zarr(self.location, self.attrs))
        refuse_unless_replaceable(self.location, self.kind, "map", overwrite)
        refuse_foreign(self.location, self.foreign or _in_zarr(self.location, self.attrs))


def _is_layer(name: str, attrs: Mapping[str, Any]) -> bool:
    kind = kind_of_layer(name)
    return kind in _LAYERS and str(attrs.get("long_name")).startswith(_LAYERS[kind])


def _inferred(variables: Mapping[str, tuple[list[str], Mapping[str, Any]]]) -> Contents:
    """The contents of a map that records none, from each variable's dimensions and attributes."""
    ours, listed = {GRID_MAPPING}, ""
    for name, (dims, attrs) in variables.items():
        if _is_layer(name, attrs):
            ours |= {name, *dims}
            listed += f" {attrs.get('coordinates', '')} "
    names = [name for name in variables if name in ours or f" {name} " in listed]
    return Contents(_ATTRIBUTES, dict.fromkeys(names, ""))


def _in_zarr(store: Location, attrs: Mapping[str, Any]) -> Foreign:
    files, contents = store.files(), Contents.recorded(attrs)
    if contents and contents.arrays:
        return foreign_in_store(store, contents, files)
    names = arrays_in(files)
    inferred = _inferred({k: (dimensions_of(store / k), attributes_of(store / k)) for k in names})
    if attrs.get("scalespline_status") == "unfinished" and "estimate" not in map(
        kind_of_layer, names
    ):
        inferred = Contents(_ATTRIBUTES, dict.fromkeys(names, ""))  # the axes are written first
    added = foreign_in_store(store, inferred, files).added
    return Foreign(added, list(inferred.arrays) if contents else [])


def _in_netcdf(path: str) -> tuple[dict[str, Any], Foreign]:
    with netcdf.netcdf4().Dataset(path) as file:
        attrs = {name: file.getncattr(name) for name in file.ncattrs()}
        if attrs.get("scalespline_kind") != "map":
            return attrs, Foreign([], [])
        variables = {k: (list(v.dimensions), v.__dict__) for k, v in file.variables.items()}
        recorded = Contents.recorded(attrs)
        contents = recorded if recorded and recorded.arrays else _inferred(variables)
        added = [name for name in [*variables, *file.groups] if name not in contents.arrays]
        if recorded:
            found = netcdf.checksums(file)
            changed = [k for k in found | recorded.arrays if found.get(k) != recorded.arrays.get(k)]
        else:  # other programs seldom choose the compression that a map has
            layers = {k: v for k, v in file.variables.items() if k in _LAYERS and v.ndim}
            changed = [k for k, v in layers.items() if (v.filters() or {}).get("complevel") != 1]
            changed += [] if "estimate" in variables else ["estimate"]
    return attrs, Foreign(added + contents.added_attributes(attrs), changed)


def _in_geotiff(path: str) -> tuple[dict[str, Any], Foreign]:
    attrs, bands, is_cog = geotiff.describe(path)
    added = [f"the band {name!r}" for name in bands if kind_of_layer(name) not in _LAYERS]
    added += Contents(_ATTRIBUTES, {}).added_attributes(attrs)
    recorded = Contents.recorded(attrs)
    intact = (
        geotiff.is_intact(path, recorded) if recorded else is_cog and bands[0].startswith("est")
    )
    return attrs, Foreign(added, [] if intact else ["its bands or tags"])


def _beside(location: Location, form: str) -> list[str]:
    """GDAL's files beside a GeoTIFF, other than statistics, which are dropped with the old map."""
    if form != "geotiff":
        return []
    suffixes = [each for each in (".ovr", ".msk") if location.beside(each).exists()]
    notes = location.beside(geotiff.SIDECAR).read() or b""
    if re.search(rb'<MDI key="(?!STATISTICS_)|<GDALRasterAttr|<CategoryNames|<ColorTable', notes):
        suffixes.append(geotiff.SIDECAR)
    return [f"{location.name}{suffix} beside it" for suffix in suffixes]
