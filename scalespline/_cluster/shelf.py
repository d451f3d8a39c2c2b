"""Large results that stay where tasks can use them again: in memory, in files or on the workers.

A cluster's workers keep their own, spill them to their own disks, and make again any that are lost.
Without a cluster they stay in this process, or go to a scratch folder when there are too many.
"""

import contextlib
import math
import mmap
import operator
import os
import pickle
import shutil
import tempfile
import threading
import uuid
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from dask.delayed import Delayed
from tqdm import tqdm

from scalespline._cluster.blas import single_threaded_blas
from scalespline._cluster.runner import Runner, share, task
from scalespline._errors import ScalesplineError

_IN_MEMORY, _MEMORY_SHARE = 400e6, 1 / 12  # bytes of one stage's results, and of all there are
_ALIGNMENT = 64


class Held:
    """One such result. A pickle of it has the value itself."""

    def __init__(self, read: Callable[[], Any], future: Any = None) -> None:
        self.get, self.future = read, future

    @classmethod
    def of(cls, value: Any) -> "Held":
        return cls(lambda: value)

    @classmethod
    def on_cluster(cls, future: Any) -> "Held":
        """The future's result is a pair, of which this is the second."""
        return cls(lambda: future.result()[1], future)

    def as_task(self) -> Delayed:
        return (
            task(operator.getitem, self.future, 1) if self.future else task(Held.value, share(self))
        )

    def value(self) -> Any:
        return self.get()

    def __reduce__(self) -> tuple[Any, ...]:
        return Held.of, (self.get(),)

    def __deepcopy__(self, _: Any) -> "Held":
        return self


def _remove(remove: Callable[[str], None], path: str, owner: int) -> None:
    if os.getpid() == owner:  # not in a forked child
        with contextlib.suppress(OSError):
            remove(path)


class _Folder:
    """A new one within `parent`. It lasts as long as any of its files is held."""

    def __init__(self, parent: str | None) -> None:
        try:
            os.makedirs(parent := parent or tempfile.gettempdir(), exist_ok=True)
            self.path = tempfile.mkdtemp(prefix="scalespline-scratch-", dir=parent)
        except OSError as error:
            raise ScalesplineError(
                f"Cannot make a scratch folder in {parent}: {error}. Name another with scratch=."
            ) from error
        weakref.finalize(self, _remove, shutil.rmtree, self.path, os.getpid())


class _File:
    """A value whose arrays are mapped into memory only while they are in use."""

    def __init__(self, folder: _Folder, head: bytes, buffers: list[pickle.PickleBuffer]) -> None:
        self._folder, self._path, self._head = folder, f"{folder.path}/{uuid.uuid4().hex}", head
        self._spans: list[slice] = []
        discard = weakref.finalize(self, _remove, os.remove, self._path, os.getpid())
        try:
            with open(self._path, "wb") as file:
                for each in buffers:
                    self._spans.append(slice(file.tell(), file.tell() + file.write(each.raw())))
                    file.write(bytes(_ALIGNMENT - file.tell() % _ALIGNMENT))
        except OSError as error:
            discard()
            raise ScalesplineError(
                f"Cannot write to the scratch folder in {os.path.dirname(folder.path)}: "
                f"{error.strerror}. Name one with room as scratch=, or use a wider resolution=."
            ) from None

    def read(self) -> Any:
        try:
            with open(self._path, "rb") as file:
                view = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
        except FileNotFoundError:
            raise ScalesplineError(
                f"The scratch folder {self._folder.path} was removed while a model needed it."
            ) from None
        return pickle.loads(self._head, buffers=[view[each] for each in self._spans])


class _Call:
    """A function and its arguments, which dask does not look into. Some come as futures."""

    def __init__(self, function: Callable[..., Any], arguments: Sequence[Any]) -> None:
        self.function, self.counts = function, [_count(each) for each in arguments]
        self.plain = [k for k, count in zip(arguments, self.counts, strict=True) if count == 0]

    def __call__(self, values: Sequence[Any]) -> Any:
        held, plain = iter(values), iter(self.plain)
        arguments = (
            next(held)
            if count < 0
            else [next(held) for _ in range(count)]
            if count
            else next(plain)
            for count in self.counts
        )
        with single_threaded_blas():
            return self.function(*arguments)


def _count(argument: Any) -> int:
    """Of the held values in a list; −1 for a lone one; and 0 for any other argument."""
    if isinstance(argument, list) and argument and isinstance(argument[0], Held):
        return len(argument)
    return -isinstance(argument, Held)


def _held_among(arguments: Sequence[Any]) -> list[Held]:
    lists = (each if isinstance(each, list) else [each] for each in arguments if _count(each))
    return [held for each in lists for held in each]


def _on_worker(call: _Call, pairs: list[tuple[Any, Any]]) -> Any:
    return call([each[1] for each in pairs])


def _paired(value: Any) -> tuple[None, Any]:
    return None, value


def _sliced(value: Any, where: slice) -> tuple[None, Any]:
    return None, value[where]


class Shelf:
    """Runs a stage of tasks, each of which returns a small result and a large one to be held."""

    def __init__(self, runner: Runner, scratch: str | None = None) -> None:
        self.runner, self.scratch = runner, scratch
        self._folder: Callable[[], _Folder | None] = lambda: None
        self._sent: weakref.WeakKeyDictionary[Held, Any] = weakref.WeakKeyDictionary()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return local_shelf, ()

    def __deepcopy__(self, _: Any) -> "Shelf":
        return self

    def hold(self, value: Any, count: int = 1) -> Held:
        """In this process. It is one of `count` values of about its size."""
        buffers: list[pickle.PickleBuffer] = []
        head = pickle.dumps(value, 5, buffer_callback=buffers.append) if count > 1 else b""
        room = min(_IN_MEMORY, _MEMORY_SHARE * self.runner.memory.process.size)
        if count * sum(each.raw().nbytes for each in buffers) <= room:
            return Held.of(value)
        with self._lock:
            self._folder = weakref.ref(folder := self._folder() or _Folder(self.scratch))
        return Held(_File(folder, head, buffers).read)

    def run(
        self, function: Callable[..., Any], calls: Sequence[Sequence[Any]], label: str = ""
    ) -> tuple[list[Any], list[Held]]:
        """An argument that is held, or a list of such, reaches the function as its values.

        Calls that are close in order run on one worker, in every stage. A stage with a `label`
        shows its progress.
        """
        if self.runner.client is not None:
            return self._gathered(self._submitted(function, calls), label)

        def one(arguments: Sequence[Any]) -> tuple[Any, Held]:
            small, large = _Call(function, arguments)([k.get() for k in _held_among(arguments)])
            return small, self.hold(large, len(calls))

        pool = ThreadPoolExecutor(self.runner.threads)
        try:
            with self.progress(label, len(calls), pool.map(one, calls)) as results:
                pairs = list(results)
        finally:
            pool.shutdown(cancel_futures=True)
        return [each[0] for each in pairs], [each[1] for each in pairs]

    def keep(self, tasks: Sequence[Delayed], label: str) -> tuple[list[Any], list[Held]]:
        """The same for the results of dask's own tasks."""
        if (client := self.runner.client) is not None:
            return self._gathered(client.compute(list(tasks), optimize_graph=False), label)

        def held(pair: tuple[Any, Any]) -> list[Any]:
            return [pair[0], self.hold(pair[1], len(tasks))]

        pairs = self.runner.compute([task(held, each) for each in tasks], label)
        return [each[0] for each in pairs], [each[1] for each in pairs]

    def slices(self, wanted: Sequence[tuple[Held, slice]]) -> list[Held]:
        """Parts of held values. They are cut where those lie, so that only the parts travel."""
        if (client := self.runner.client) is None:
            return [Held(lambda k=held, at=where: k.get()[at]) for held, where in wanted]  # type: ignore[misc]
        calls = [_Call(_sliced, each) for each in wanted]
        futures = client.map(_on_worker, calls, [[held.future] for held, _ in wanted], pure=False)
        return [Held.on_cluster(each) for each in futures]

    def fetch(self, values: Sequence[Held]) -> None:
        """Bring them to this process, so that they outlast the cluster."""
        for held in values:
            if held.future is not None:
                held.get, held.future = self.hold(held.get(), len(values)).get, None

    @contextlib.contextmanager
    def cleared_on_failure(self) -> Iterator[None]:
        """Its files go at once, though a traceback may go on referring to them."""
        try:
            yield
        except BaseException:
            if folder := self._folder():
                shutil.rmtree(folder.path, ignore_errors=True)
            raise

    def leave(self) -> None:
        """From now on work here, and quietly. The cluster may close."""
        self.runner = local_shelf().runner

    def progress(self, label: str, total: int | None, steps: Any = None) -> tqdm:
        quiet = not (label and self.runner.progress)
        return tqdm(steps, label, total, leave=False, disable=quiet, delay=0.5)

    def _future(self, held: Held) -> Any:
        client = self.runner.client
        if held.future is not None and held.future.client is client:
            return held.future
        if held not in self._sent:  # Scattered data would die with its worker.
            self._sent[held] = client.submit(
                _on_worker, _Call(_paired, [held.get()]), [], pure=False
            )
        return self._sent[held]

    def _submitted(self, function: Callable[..., Any], calls: Sequence[Sequence[Any]]) -> list[Any]:
        client, name = self.runner.client, function.__name__.strip("_")
        slots = [worker for worker, n in sorted(client.nthreads().items()) for _ in range(n)]
        with self.runner.sending():
            return [
                client.submit(
                    _on_worker,
                    _Call(function, arguments),
                    [self._future(each) for each in _held_among(arguments)],
                    key=f"{name}-{uuid.uuid4().hex}",
                    workers=slots[k * len(slots) // len(calls) :][:1] or None,
                    allow_other_workers=bool(slots),
                )
                for k, arguments in enumerate(calls)
            ]

    def _gathered(self, futures: list[Any], label: str) -> tuple[list[Any], list[Held]]:
        small = self.runner.client.map(operator.getitem, futures, [0] * len(futures), pure=False)
        with self.progress(label, len(futures)) as bar:
            results = self.runner.awaited(small, {each.key for each in small}, bar)
        return results, [Held.on_cluster(each) for each in futures]


def local_shelf() -> Shelf:
    """For work that a model does after its fit, on this process's threads."""
    runner = Runner(progress=False)
    runner.client = None
    return Shelf(runner)


def room_for_shelf(runner: Runner, scratch: str | None) -> float:
    """The free bytes of the disk that it would use. A cluster's workers have their own."""
    path = os.path.abspath(scratch or tempfile.gettempdir())
    while not os.path.exists(path):
        path = os.path.dirname(path)
    return math.inf if runner.client is not None else shutil.disk_usage(path).free
