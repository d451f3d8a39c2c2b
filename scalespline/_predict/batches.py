"""Predictions for a stream of batches, each of which is shared out among the workers."""

from collections.abc import Callable

import numpy as np

from scalespline._cluster.runner import Runner, share, task
from scalespline._data.table import Frame
from scalespline._errors import ScalesplineError
from scalespline._maps.polygon_mask import PolygonMask
from scalespline._predict.predictor import Predictor
from scalespline._survey.rows import take

_FEWEST_ROWS = 5000


def _predict_rows(
    predictor: Predictor, mask: PolygonMask | None, frame: Frame
) -> dict[str, np.ndarray]:
    layers = predictor(frame)
    if mask is None or predictor.position is None:
        return layers
    x, y = (frame[name] for name in predictor.position)
    inside = mask.covers(x, y, predictor.crs)
    return {name: np.where(inside, values, np.nan) for name, values in layers.items()}


def predicting_on(
    runner: Runner, predictor: Predictor, mask: PolygonMask | None
) -> Callable[[Frame], dict[str, np.ndarray]]:
    """The predictor as a function that uses every thread. The model travels to a cluster once."""
    if mask:
        if predictor.position is None:
            raise ScalesplineError("Polygons can mask only a prediction at two position columns.")
        mask.check_crs(predictor.crs)
    shared = [share(predictor), share(mask)]
    if runner.client is not None:
        shared = runner.client.persist(shared, optimize_graph=False)

    def predict(frame: Frame) -> dict[str, np.ndarray]:
        n = max(map(len, frame.values()), default=0)
        size = max(-(-n // runner.threads), _FEWEST_ROWS)
        frames = (take(frame, slice(start, start + size)) for start in range(0, max(n, 1), size))
        parts = runner.compute([task(_predict_rows, *shared, share(k)) for k in frames], "rows")
        return {name: np.concatenate([each[name] for each in parts], axis=-1) for name in parts[0]}

    return predict
