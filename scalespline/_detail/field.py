"""The fitted field: fit it, predict from it, save it and load it."""

import hashlib
import math
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import zarr
from dask.delayed import Delayed

from scalespline._cluster.blas import single_threaded_blas
from scalespline._cluster.runner import Runner, share, task
from scalespline._data.storage.location import Location
from scalespline._data.storage.scratch import Scratch
from scalespline._detail.bucket import bucket_rows
from scalespline._detail.covariance import Covariance, Fixed, Scale
from scalespline._detail.patches import predict_field
from scalespline._detail.scale_fit import estimate_covariance
from scalespline._detail.tiles import Tiles
from scalespline._detail.tree import STORED
from scalespline._errors import Notice, ScalesplineError, warn

_LAYOUT = 1
_CHUNK_ROWS = 8192
_SLAB_ROWS = 64 * _CHUNK_ROWS
_FEWEST_LOCATIONS = 5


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


def fit_detail(
    partitions: Sequence[Delayed],
    rows_of: Delayed,
    *,
    bounds: Any,
    linear_trend: bool,
    covariance: Fixed,
    runner: Runner,
    seed: int,
    folder: Location | str | os.PathLike[str] | None = None,
) -> Detail:
    """Sort the rows into tiles, in one pass over the source, and estimate the covariance.

    Parameters
    ----------
    partitions
        Tasks that each give an iterable of `Frame`.
    rows_of
        A shared callable from a `Frame` to positions (n, 2), values, and weights or None.
    bounds
        The positions' box, [[west, south], [east, north]].
    linear_trend
        Whether the field's unknown mean is a plane, and not a constant.
    covariance
        The parameters that the user fixed.
    folder
        Path or URL, seen by every worker, in which to make the scratch folder.
    """
    _check_fixed(covariance)
    box = np.asarray(bounds, dtype=np.float64).reshape(2, 2)
    tiles = bucket_rows(partitions, rows_of, box, Scratch(folder), runner)
    _check_layout(tiles, linear_trend)
    search = task(estimate_covariance, share(tiles), share(covariance), linear_trend, seed)
    (found,) = runner.compute([search], "Estimating the covariance")
    if not found.converged:
        warn(
            Notice(
                "not_converged",
                "The estimation of the covariance for detail=True did not converge.",
                "Try holding the smoothness, as in matern(x, y, nu=1.5).",
            )
        )
    return Detail(
        found.scales, found.nugget, found.log_likelihood, found.converged, linear_trend, tiles
    )


def _check_fixed(fixed: Fixed) -> None:
    for name, value in asdict(fixed).items():
        if not (value is None or 0 < value < math.inf or (name == "nugget" and value == 0)):
            raise ScalesplineError(f"The {name} must be positive and finite, not {value}.")


def _check_layout(tiles: Tiles, linear_trend: bool) -> None:
    if tiles.starts[-1] < _FEWEST_LOCATIONS:
        raise ScalesplineError(
            f"detail=True needs at least {_FEWEST_LOCATIONS} distinct locations, and found "
            f"{tiles.starts[-1]}. Leave it out."
        )
    if linear_trend and not tiles.spans_plane:
        raise ScalesplineError(
            "The locations lie on one line, which cannot fix a plane. Use matern() for tps()."
        )
