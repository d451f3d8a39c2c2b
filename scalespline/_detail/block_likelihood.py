"""A restricted likelihood that sees every scale at a bounded cost.

The locations are cut into blocks, the blocks' averages into blocks again, and so on up to one.
The differences within all these blocks are a complete set of contrasts. Each block's have their
joint density, and blocks are taken as independent. Of a level with many blocks, a sample serves.

Those levels alone see little at lags near a block's width, where gaps are predicted. So the search
also uses a level halfway between each two, and samples every level alike.
"""

import math
from dataclasses import dataclass
from itertools import chain

import numpy as np

from scalespline._detail.covariance import Covariance
from scalespline._detail.kriging import differences
from scalespline._detail.lapack import whiten
from scalespline._detail.tiles import Tiles
from scalespline._detail.tree import REPEATS, SCATTER, cut_into_blocks

_BLOCK = 128
_BLOCK_OF_SMALL_SURVEY = 256
_SMALL_SURVEY = 3000
_HALFWAY = 11  # √_BLOCK
_TILES_READ = 96
_NODES_A_LEVEL = 6000

_Level = tuple[list[np.ndarray], float]  # blocks, and how many each stands for in the whole


@dataclass(frozen=True)
class Terms:
    """The likelihood as a product of one-dimensional Gaussian densities."""

    residuals: np.ndarray  # standardised
    log_sds: np.ndarray
    remainder: float  # −log of the factors from the slopes and from repeated locations

    @property
    def loss(self) -> float:
        """The sample's negative log-likelihood, up to a constant."""
        return float(self.log_sds.sum() + self.residuals @ self.residuals / 2 + self.remainder)


class BlockLikelihood:
    """The sampled blocks, and their likelihood under any covariance."""

    def __init__(self, tiles: Tiles, seed: int) -> None:
        levels = _sample_levels(tiles, np.random.default_rng(seed))
        self.blocks = [block for blocks, _ in levels for block in blocks]
        self.finest = levels[0][0]
        self.nodes = np.concatenate(self.blocks)
        self._starts = np.cumsum([0, *map(len, self.blocks)]).tolist()
        self._data = np.concatenate([differences(each, True) for each in self.blocks])
        self._stands_for = np.concatenate(
            [np.full(len(block) - 1, weight) for blocks, weight in levels for block in blocks]
        )
        self._origin = np.median(self.nodes[:, :2], axis=0)
        # Repeats count in the same proportion as the locations do.
        self._thinning = levels[0][1]
        self.scatter = tiles.roots[:, SCATTER].sum() / self._thinning
        self.repeats = tiles.roots[:, REPEATS].sum() / self._thinning

    def terms(self, covariance: Covariance, linear_trend: bool) -> Terms:
        """Whiten every block, and take out the slopes that they share."""
        blurs, errors = covariance.blurs(self.nodes, self._origin)
        data, sds = self._data.copy(), np.empty(len(self._data))
        for i, (start, stop) in enumerate(zip(self._starts, self._starts[1:], strict=False)):
            factor, _ = covariance.factor(blurs[:, start:stop], errors[start:stop])
            own = slice(start - i, stop - i - 1)
            whiten(factor, data[own])
            sds[own] = factor.diagonal()
        basis, triangle = np.linalg.qr(data[:, 1 : 3 if linear_trend else 1])
        residuals = data[:, 0] - basis @ (basis.T @ data[:, 0])
        slopes = np.log(np.abs(triangle.diagonal())).sum()
        return Terms(residuals, np.log(sds), slopes + self._repeats_loss(covariance.nugget))

    def log_likelihood(self, covariance: Covariance, linear_trend: bool) -> float:
        """An estimate for the whole survey: each sampled block counts for those it stands for."""
        terms = self.terms(covariance, linear_trend)
        loss = self._stands_for @ (terms.log_sds + terms.residuals**2 / 2) + terms.remainder
        loss += (self._thinning - 1) * self._repeats_loss(covariance.nugget)
        contrasts = self._stands_for.sum() - 2 * linear_trend + self._thinning * self.repeats
        return float(-loss - contrasts * math.log(2 * math.pi) / 2)

    def _repeats_loss(self, nugget: float) -> float:
        if not (self.repeats and nugget):
            return 0.0
        return (self.repeats * math.log(nugget) + self.scatter / nugget) / 2


def _sample_levels(tiles: Tiles, rng: np.random.Generator) -> list[_Level]:
    """Some blocks of each level, the finest first. Halfway levels stand for nothing."""
    small = tiles.starts[-1] <= _SMALL_SURVEY
    size = _BLOCK_OF_SMALL_SURVEY if small else _BLOCK
    read = _spread_sample(len(tiles.roots), _TILES_READ, rng)
    unread = tiles.starts[-1] / np.diff(tiles.starts)[read].sum()
    blocks, halfway, averages = zip(*(_step(tiles.read(tile), size) for tile in read), strict=True)
    levels = [([*chain(*blocks)], unread), ([] if small else [*chain(*halfway)], 0.0)]
    above = _levels(np.concatenate(averages), size, unread)
    # Beyond the width of a tile, the tiles' own averages know the whole survey.
    levels += above if len(read) == len(tiles.roots) else above[:2] + _levels(tiles.roots, size, 1)
    return [_thinned(blocks, weight, rng) for blocks, weight in levels if blocks]


def _step(items: np.ndarray, size: int) -> tuple[list[np.ndarray], list[np.ndarray], np.ndarray]:
    """The items' blocks, the halfway level's blocks, and the first blocks' averages."""
    blocks, averages = cut_into_blocks(items, size)
    halfway = (
        cut_into_blocks(cut_into_blocks(items, _HALFWAY)[1], size)[0] if len(blocks) > 1 else []
    )
    return [b for b in blocks if len(b) > 1], [b for b in halfway if len(b) > 1], averages


def _levels(items: np.ndarray, size: int, weight: float) -> list[_Level]:
    levels: list[_Level] = []
    while len(items) > 1:
        blocks, halfway, items = _step(items, size)
        levels += [(blocks, weight), (halfway, 0.0)]
    return levels


def _thinned(blocks: list[np.ndarray], weight: float, rng: np.random.Generator) -> _Level:
    contrasts = np.array([len(block) - 1 for block in blocks])
    wanted = math.ceil(len(blocks) * _NODES_A_LEVEL / contrasts.sum())
    kept = _spread_sample(len(blocks), wanted, rng)
    return [blocks[i] for i in kept], weight * contrasts.sum() / contrasts[kept].sum()


def _spread_sample(count: int, wanted: int, rng: np.random.Generator) -> np.ndarray:
    """One index from each of `wanted` equal stretches, which are compact in space."""
    edges = np.linspace(0, count, min(wanted, count) + 1).astype(int)
    return rng.integers(edges[:-1], edges[1:])
