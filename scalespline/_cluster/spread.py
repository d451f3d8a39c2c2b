"""Calls of a pure function as tasks, for numerical code that knows nothing of dask."""

from collections.abc import Callable
from functools import partial
from typing import Any

from scalespline._cluster.runner import Runner, share, task

_WORTH_A_BAR = 16  # calls


class TaskSpread:
    """A copy that travels to a worker uses that worker's own threads."""

    def __init__(self, client: Any = None, progress: bool = False) -> None:
        self._client, self._progress = client, progress

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()

    def __call__(self, function: Callable[..., Any], calls: list[tuple[Any, ...]]) -> list[Any]:
        runner = Runner(self._client, self._progress and len(calls) >= _WORTH_A_BAR)
        if runner.client is None and not runner.progress:  # A graph would be a tenth of a solve.
            return spread_here(function, calls)
        distinct = {id(each): each for arguments in calls for each in arguments}
        shared = {key: share(each) for key, each in distinct.items()}
        tasks = [task(function, *(shared[id(each)] for each in arguments)) for arguments in calls]
        return runner.compute(tasks, "solving")


def spread_here(function: Callable[..., Any], calls: list[tuple[Any, ...]]) -> list[Any]:
    """On this process's threads, where sending the arguments would take longer than the calls."""
    return Runner(progress=False).call_here([partial(function, *each) for each in calls])
