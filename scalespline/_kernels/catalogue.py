"""The kernels by their stored names, with the numbers that define each."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from scalespline._errors import ScalesplineError
from scalespline._kernels.bernoulli import Cubic, Cyclic
from scalespline._kernels.kernel import Kernel
from scalespline._kernels.lines import TruncatedLines
from scalespline._kernels.radial import Radial, RadialFunction
from scalespline._kernels.sphere import Sphere
from scalespline._kernels.stationary import Convolution, Matern, PoweredExponential
from scalespline._kernels.thin_plate import ThinPlate

_KERNELS: dict[str, tuple[type[Kernel], tuple[str, ...]]] = {
    "convolution": (Convolution, ("range", "radius", "nu", "cell_area")),
    "cubic": (Cubic, ("m", "low", "high")),
    "cyclic": (Cyclic, ("m", "period")),
    "lines": (TruncatedLines, ("unit",)),
    "matern": (Matern, ("range", "radius", "nu")),
    "powexp": (PoweredExponential, ("range", "radius", "power")),
    "sphere": (Sphere, ()),
    "thin_plate": (ThinPlate, ("m", "unit")),
}
_NAMES = {kind: name for name, (kind, _) in _KERNELS.items()}
_PROBE_DISTANCES = np.array([0.0, 0.1, 0.5, 1.0])


def _probe(kernel: Radial) -> list[float]:
    """Code is never stored: only a few values that identify the user's function."""
    values = kernel.cross(np.zeros((1, 1)), kernel.unit * _PROBE_DISTANCES[:, None])[0]
    return [float(kernel.function.order), *values.tolist()]


def stored_kernel(kernel: Kernel) -> dict[str, Any]:
    if isinstance(kernel, Radial):
        return {"kind": "radial", "name": kernel.name, "unit": kernel.unit, "probe": _probe(kernel)}
    kind = _NAMES[type(kernel)]
    return {"kind": kind} | {name: getattr(kernel, name) for name in _KERNELS[kind][1]}


def restored_kernel(stored: Mapping[str, Any], functions: Mapping[str, RadialFunction]) -> Kernel:
    if stored["kind"] != "radial":
        kind, names = _KERNELS[stored["kind"]]
        return kind(**{name: stored[name] for name in names})
    name = stored["name"]
    if name not in functions:
        raise ScalesplineError(
            f"This model uses the radial function {name!r}, and a store holds no code. "
            f"Load it with kernels={{{name!r}: function}}."
        )
    kernel = Radial(name, stored["unit"], functions[name])
    if not np.allclose(_probe(kernel), stored["probe"], rtol=1e-9, atol=0):
        raise ScalesplineError(
            f"The kernel {name!r} is not the function that the model was fitted with."
        )
    return kernel
