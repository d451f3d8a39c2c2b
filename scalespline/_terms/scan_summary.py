"""All that a basis is built from."""

from dataclasses import dataclass, field

import numpy as np

from scalespline._terms.domain import Domain

MESH_SIZE = 4096


@dataclass(frozen=True)
class ScanSummary:
    """A summary of the usable rows, by variable key.

    `candidates` holds well-spread points for each smooth's axes, and `complete` says whether
    those are all the distinct ones. `sample` holds distinct rows of the numeric variables in hash
    order, which occurred `counts` times. `times` holds the distinct values of each variable that is
    read as steps, and `dates` names the variables that are days since 1970.
    `support_sizes` counts the rows of each observation that has several.

    All the rows lie within the terms' `domains`.
    """

    n: int
    extremes: dict[str, tuple[float, float]]
    levels: dict[str, dict[str, int]]
    candidates: dict[tuple[str, ...], np.ndarray]
    complete: dict[tuple[str, ...], bool]
    sample: dict[str, np.ndarray]
    counts: np.ndarray
    sample_is_complete: bool
    domains: dict[str, Domain]
    times: dict[str, np.ndarray] = field(default_factory=dict)
    dates: tuple[str, ...] = ()
    support_sizes: np.ndarray | None = None

    def mesh(self, axes: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The normalising mesh and its weights: the data where few, else a sample of them."""
        size = None if self.sample_is_complete else MESH_SIZE
        counts = self.counts[:size]
        return np.column_stack([self.sample[key][:size] for key in axes]), counts / counts.sum()
