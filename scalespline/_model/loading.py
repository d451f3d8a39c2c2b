"""`load`: from a store to the kind of model that it holds."""

from collections.abc import Mapping
from typing import Any

from scalespline._fitted.joint_fit import JointFit
from scalespline._kernels.radial import RadialFunction
from scalespline._model.joint_model import JointModel
from scalespline._model.model import Model
from scalespline._store.models import load_model


def load(
    store: Any,
    *,
    kernels: Mapping[str, RadialFunction] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Model:
    """Open a model that `Model.save` wrote.

    Parameters
    ----------
    store : path or URL
    kernels : mapping, optional
        The functions of any ``radial()`` terms, as they were given to `fit`.
    storage_options : mapping, optional
        Passed to fsspec.

    Returns
    -------
    Model
        The model as it was saved.

    Examples
    --------
    >>> import scalespline as ss
    >>> model = ss.fit("z ~ tps(x, y, k=40)", ss.simulate(200, range=0.5))
    >>> model.save("model.zarr")
    >>> ss.load("model.zarr").formula
    'z ~ tps(x, y, k=40)'
    """
    fitted = load_model(store, kernels or {}, storage_options)
    return JointModel(fitted) if isinstance(fitted, JointFit) else Model(fitted)
