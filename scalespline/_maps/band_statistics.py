"""Each band's range, mean and standard deviation, as GDAL's tags hold them."""

from collections.abc import Iterator, Sequence

import numpy as np


class BandStatistics:
    """They are gathered a window at a time. Bands are numbered from 1."""

    def __init__(self, bands: int) -> None:
        self.low, self.high = np.full((2, bands + 1), np.nan)
        self.cells, self.count, self.mean, self.squares = np.zeros((4, bands + 1))

    def add(self, bands: Sequence[int], windows: np.ndarray) -> None:
        for band, window in zip(bands, windows, strict=True):
            self.cells[band] += window.size
            if not len(values := window[np.isfinite(window)].astype(float)):
                continue
            self.low[band] = np.fmin(self.low[band], values.min())
            self.high[band] = np.fmax(self.high[band], values.max())
            # Squares about each part's own mean lose no digits to a large level.
            shift = values.mean() - self.mean[band]
            share = len(values) / (self.count[band] + len(values))
            self.squares[band] += len(values) * values.var() + shift**2 * share * self.count[band]
            self.mean[band] += shift * share
            self.count[band] += len(values)

    def tags(self) -> Iterator[tuple[int, dict[str, str]]]:
        """For each band that has a value."""
        for band in np.flatnonzero(self.count).tolist():
            figures = {
                "MINIMUM": self.low[band],
                "MAXIMUM": self.high[band],
                "MEAN": self.mean[band],
                "STDDEV": np.sqrt(self.squares[band] / self.count[band]),
                "VALID_PERCENT": 100 * self.count[band] / self.cells[band],
            }
            yield band, {f"STATISTICS_{name}": repr(float(each)) for name, each in figures.items()}
