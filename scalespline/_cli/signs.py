"""Whether a map has gone negative where its response never does."""

from collections.abc import Sequence

import xarray as xr

from scalespline._data.source import Source
from scalespline._errors import Notice, warn
from scalespline._fitted.fitted import Fitted
from scalespline._survey.encoder import Encoder, as_numbers


def _is_ever_negative(source: Source, encoder: Encoder) -> bool:
    """Reading stops at the first batch that shows it."""
    response = encoder.formula.response
    cleaner = source.cleaner({name: encoder.kinds[name] for name in response.columns})
    for frame in map(cleaner, source.batches(cleaner.stored)):
        if (response.evaluate({k: as_numbers(v) for k, v in frame.items()}) < 0).any():
            return True
    return False


def doubt_negative_cells(estimates: Sequence[xr.DataArray], source: Source, fitted: Fitted) -> None:
    encoder = fitted.encoder
    remedy = "give --bounds 0 none, or a --family such as tweedie or lognormal"
    negative = sum(int((band < 0).sum()) for band in estimates)
    if not negative or _is_ever_negative(source, encoder):
        return
    share = negative / sum(int(band.count()) for band in estimates)
    warn(
        Notice(
            "map_negative",
            f"{encoder.formula.response.text!r} is never negative, but the map is in "
            f"{negative:,} cells ({share:.1%}).",
            f"If it cannot be, {'fit its logarithm' if fitted.is_side else remedy}.",
        )
    )
