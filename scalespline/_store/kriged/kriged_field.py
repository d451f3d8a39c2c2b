"""A kriged field: predict from it, save it and load it."""

import hashlib
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import zarr

from scalespline._cluster.blas import single_threaded_blas
from scalespline._errors import ScalesplineError
from scalespline._store.kriged.covariance import Covariance, Scale
from scalespline._store.kriged.patches import predict_field
from scalespline._store.kriged.tiles import Tiles
from scalespline._store.kriged.tree import STORED

_LAYOUT = 1
_CHUNK_ROWS = 8192
_SLAB_ROWS = 64 * _CHUNK_ROWS


@dataclass(frozen=True, eq=False)
class Detail:
    """A Gaussian field given the whole survey.

    Attributes
    ----------
    scales
        One or two Matérn components, the one with more variance first.
    nugget
        The noise variance of a row of weight 1.
    log_likelihood
        The restricted log-likelihood, approximated by blocks.
    """

    scales: tuple[Scale, ...]
    nugget: float
    log_likelihood: float
    converged: bool
    linear_trend: bool
    tiles: Tiles

    @property
    def fingerprint(self) -> str:
        """Equal for two fields only if their data and parameters are."""
        text = repr((_LAYOUT, self.scales, self.nugget, self.linear_trend, self.tiles.digest))
        return hashlib.sha256(text.encode()).hexdigest()

    def predict(
        self, positions: np.ndarray, *, se: bool = True
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Mean and variance of the field, trend included and noise left out.

        Parameters
        ----------
        positions
            Shape (n, 2). A position that is not finite gives NaN.
        se
            If false, the variance is None.
        """
        positions = np.asarray(positions, dtype=np.float64)
        finite = np.isfinite(positions).all(axis=1)
        out = np.full((1 + se, len(positions)), np.nan)
        if finite.any():
            with single_threaded_blas():
                covariance = Covariance(self.scales, self.nugget, self.tiles.extent)
                out[:, finite] = predict_field(
                    self.tiles, covariance, positions[finite], self.linear_trend, se
                )
        return out[0], out[1] if se else None

    def save(self, group: zarr.Group) -> None:
        """Write into an empty group, a slab at a time. The attributes, last, mark it whole."""
        tiles, count = self.tiles, int(self.tiles.starts[-1])
        locations = group.create_array(
            "locations", shape=(count, STORED), chunks=(_CHUNK_ROWS, STORED), dtype="f8"
        )
        for start in range(0, count, _SLAB_ROWS):
            stop = min(start + _SLAB_ROWS, count)
            locations[start:stop] = tiles.rows(start, stop)
        group.create_array("tile_starts", data=tiles.starts)
        group.create_array("tile_roots", data=tiles.roots)
        attributes: dict[str, Any] = {
            "layout": _LAYOUT,
            "scales": [asdict(scale) for scale in self.scales],
            "nugget": self.nugget,
            "log_likelihood": self.log_likelihood,
            "converged": self.converged,
            "linear_trend": self.linear_trend,
            "digest": tiles.digest,
        }
        group.attrs.update(attributes)


def load_detail(group: zarr.Group) -> Detail:
    """Open a saved field. Its locations stay in the store, and are read as predictions need."""
    attrs: dict[str, Any] = dict(group.attrs)
    if attrs.get("layout") != _LAYOUT:
        raise ScalesplineError(
            "The model's detail is incomplete or from a newer scalespline. "
            "Save it again, or upgrade."
        )
    arrays: Any = group
    tiles = Tiles(
        arrays["locations"], arrays["tile_starts"][:], arrays["tile_roots"][:], attrs["digest"]
    )
    return Detail(
        tuple(Scale(**scale) for scale in attrs["scales"]),
        attrs["nugget"],
        attrs["log_likelihood"],
        attrs["converged"],
        attrs["linear_trend"],
        tiles,
    )
