"""Calls of a pure function as tasks, for numerical code that knows nothing of dask."""

from collections.abc import Callable
from typing import Any

from scalespline._cluster.runner import Runner, share, task


class TaskSpread:
    """A copy that travels to a worker uses that worker's own threads."""

    def __init__(self, client: Any = None) -> None:
        self._client = client

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()

    def __call__(self, function: Callable[..., Any], calls: list[tuple[Any, ...]]) -> list[Any]:
        tasks = [task(function, *map(share, arguments)) for arguments in calls]
        return Runner(self._client, progress=False).compute(tasks, "solving")
