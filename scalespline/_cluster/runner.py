"""Run dask tasks, with progress and clean cancellation."""

import sys
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import dask
from dask.core import get_dependencies, istask
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from tqdm import tqdm

from scalespline._cluster.blas import single_threaded_blas
from scalespline._cluster.memory import Memory, available_memory
from scalespline._cluster.worker import current_worker, slot_released
from scalespline._errors import ScalesplineError, person_is_watching

_FAN_IN = 4
_SHARED = "shared-"
_SHORT_GRAPH = 32  # nodes
_thread = threading.local()


def share(value: Any) -> Delayed:
    """One graph node that many tasks read. Unlike scattered data, it outlives a lost worker."""
    return dask.delayed(value, name=_SHARED + uuid.uuid4().hex, traverse=False)


def task(function: Callable[..., Any], *args: Any) -> Delayed:
    """A call as a task. Pass anything large or nested through `share`."""
    name = getattr(function, "__name__", "task").strip("_")
    return dask.delayed(_call, pure=False)(
        function, *args, dask_key_name=f"{name}-{uuid.uuid4().hex}"
    )


def _call(function: Callable[..., Any], *args: Any) -> Any:
    with single_threaded_blas():
        return function(*args)


def stop_if_cancelled() -> None:
    """For long tasks on threads, which nothing else can interrupt."""
    if (event := getattr(_thread, "cancelled", None)) and event.is_set():
        raise CancelledError


def _finished(_: Any) -> None:
    """Marks a task as done without keeping its result alive."""


def _is_one_chain(tasks: Sequence[Delayed]) -> bool:
    """Whether each call waits for the last, as with one partition, so that threads cannot help."""
    if len(tasks) != 1 or len(tasks[0].dask) > _SHORT_GRAPH:
        return False
    graph = dict(tasks[0].dask)
    calls = {key for key, node in graph.items() if istask(node) and _SHARED not in str(key)}
    return all(len(calls & get_dependencies(graph, key)) <= 1 for key in calls)


def _active_client() -> Any:
    if "distributed" not in sys.modules or current_worker():
        return None
    from distributed import default_client

    try:
        client = default_client()
    except ValueError:
        return None
    return None if client.asynchronous else client


def _client_holding(tasks: Sequence[Delayed]) -> Any:
    """Inside a task, the worker's own client if the tasks read data that the cluster holds."""
    if current_worker() is None:
        return None
    from distributed import futures_of, get_client

    return get_client() if futures_of(tasks) else None


class Runner:
    """Computes tasks on the given client, else on the active one, else on threads.

    Inside a task of a cluster no client counts as active, so the work stays on that worker.
    """

    def __init__(self, client: Any = None, progress: bool | None = None) -> None:
        if client is not None and not hasattr(client, "nthreads"):
            raise ScalesplineError(f"client must be a distributed.Client, not {client!r}.")
        if getattr(client, "asynchronous", False):
            raise ScalesplineError("client must not be asynchronous: this call waits for it.")
        self.client = client if client is not None else _active_client()
        self.progress = person_is_watching() if progress is None else progress

    @property
    def threads(self) -> int:
        """How many tasks run at once."""
        if self.client is None:
            if worker := current_worker():
                return int(worker.state.nthreads)
            return int(dask.config.get("num_workers", None) or CPU_COUNT)
        return max(1, sum(self.client.nthreads().values()))

    @cached_property
    def memory(self) -> Memory:
        """What this process and the tasks may take."""
        return available_memory(self.client, self.threads)

    def compute(
        self, tasks: Sequence[Delayed], label: str, steps: Sequence[Delayed] | None = None
    ) -> list[Any]:
        """The tasks' results. The bar counts `steps`, which by default are the tasks."""
        marks = [dask.delayed(_finished)(step) for step in steps or ()] if self.progress else []
        counted = marks or tasks
        with tqdm(
            total=len(counted), desc=label, disable=not self.progress, leave=False, delay=0.5
        ) as bar:
            work = [*tasks, *marks], {each.key for each in counted}, bar
            if (client := self.client or _client_holding(tasks)) is None:
                return self._on_threads(*work)[: len(tasks)]
            with slot_released():
                return self._on_client(client, *work)[: len(tasks)]

    def reduce(self, leaves: Sequence[Delayed], merge: Callable[..., Any], label: str) -> Any:
        """Fold the leaves with `merge(*parts)` in a fixed tree, so that reruns round alike."""
        level = list(leaves)
        while len(level) > 1:
            groups = [level[i : i + _FAN_IN] for i in range(0, len(level), _FAN_IN)]
            level = [task(merge, *group) if len(group) > 1 else group[0] for group in groups]
        return self.compute(level, label, steps=leaves if len(leaves) > 1 else None)[0]

    def call_here(self, calls: Sequence[Callable[[], Any]]) -> list[Any]:
        """The calls' results, from threads of this process even where there is a client."""
        with ThreadPoolExecutor(min(self.threads, CPU_COUNT)) as pool:
            return list(pool.map(_call, calls))

    def _on_threads(self, tasks: list[Delayed], counted: set[Any], bar: tqdm) -> list[Any]:
        if _is_one_chain(tasks):
            return [dask.get(dict(tasks[0].dask), tasks[0].key, callbacks=[])]

        def advance(key: Any, *_: Any) -> None:
            if key in counted:
                bar.update()

        # A pool of our own: after an error or Ctrl-C, no task is left running behind the caller.
        cancelled = threading.Event()
        pool = ThreadPoolExecutor(
            self.threads, initializer=lambda: setattr(_thread, "cancelled", cancelled)
        )
        try:
            callbacks = [(None, None, None, advance, None)]
            return list(
                dask.compute(
                    *tasks,
                    scheduler="threads",
                    pool=pool,
                    callbacks=callbacks,
                    optimize_graph=False,
                )
            )
        finally:
            cancelled.set()
            pool.shutdown(cancel_futures=True)

    def _on_client(
        self, client: Any, tasks: list[Delayed], counted: set[Any], bar: tqdm
    ) -> list[Any]:
        with self.sending():
            futures = client.compute(tasks, optimize_graph=False)
        return self.awaited(futures, counted, bar)

    @staticmethod
    @contextmanager
    def sending() -> Iterator[None]:
        """A basis travels once, as one node; scattering it would not survive a lost worker."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Sending large graph")
            yield

    @staticmethod
    def awaited(futures: list[Any], counted: set[Any], bar: tqdm) -> list[Any]:
        """The futures' results. After an error, none is left running."""
        from distributed import KilledWorker, as_completed

        if not futures:
            return []
        client = futures[0].client
        try:
            for future in as_completed(futures, loop=client.loop):
                if future.status == "error":
                    future.result()
                if future.key in counted:
                    bar.update()
            return list(client.gather(futures))
        except BaseException as error:
            client.cancel(futures)
            if isinstance(error, KilledWorker):
                raise ScalesplineError(
                    f"Every worker that ran the task {error.task} died, most likely for lack of "
                    "memory. Give the workers more memory or fewer threads, or lower k."
                ) from error
            raise
