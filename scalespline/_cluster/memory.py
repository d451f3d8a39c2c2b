"""How much memory this process and its tasks may take, and the refusal of work that needs more."""

import math
import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import psutil

from scalespline._cluster.worker import current_worker
from scalespline._errors import ScalesplineError

_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_LIBRARIES = 300e6  # bytes that Python and the libraries take before any work
_FATAL_SHARE = 0.95  # of its limit, at which dask ends a worker


class Allowance(NamedTuple):
    """Bytes, and whose limit they come from."""

    size: float
    source: str

    def shared(self, threads: int) -> "Allowance":
        source = self.source + f", shared by {threads} threads" * (threads > 1)
        return Allowance(self.size / threads, source)


_UNLIMITED = Allowance(math.inf, "no limit")


@dataclass(frozen=True)
class Memory:
    """What may be taken by the caller's `process`, by `one_task` that has a worker to itself, and
    by `each_task` while all of a worker's threads are busy. The default sets no limit."""

    process: Allowance = _UNLIMITED
    one_task: Allowance = _UNLIMITED
    each_task: Allowance = _UNLIMITED

    def require(
        self, what: str, remedy: str, process: float = 0, one_task: float = 0, each_task: float = 0
    ) -> None:
        """Refuse more bytes than there are. The message reads "`what` need about 2.0 GB"."""
        for needed, allowed, where in [
            (process, self.process, ""),
            (one_task, self.one_task, " in one task"),
            (each_task, self.each_task, " in each task"),
        ]:
            if needed > allowed.size:
                raise ScalesplineError(
                    f"{what} need about {_in_words(needed)}{where}, and "
                    f"{_in_words(allowed.size)} are available ({allowed.source}). {remedy}"
                )


def _in_words(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.0f} MB"


def _usable(limit: float, source: str) -> Allowance:
    return Allowance(max(_FATAL_SHARE * limit - _LIBRARIES, limit / 10), source)


def _control_group_limits() -> Iterator[int]:
    """Of this process's group and of every group above it, in either version of cgroups."""
    try:
        memberships = [line.split(":", 2) for line in _OWN_GROUPS.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, path in memberships:
        if controllers and "memory" not in controllers.split(","):
            continue
        root, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        # A container may see its own group at the root, under a path that names the host's.
        own = PurePosixPath(path.lstrip("/"))
        for group in (own, *own.parents):
            try:
                yield int((_GROUPS / root / group / name).read_text())
            except (OSError, ValueError):  # There is no such file, or it says "max".
                continue


def _slurm_limit() -> int:
    """SLURM counts in MiB, and 0 means the whole node."""

    def number(name: str) -> int:
        text = os.environ.get(f"SLURM_{name}", "")
        return int(text) if text.isdecimal() else 0

    processors = number("CPUS_ON_NODE") or number("CPUS_PER_TASK") or 1
    return 2**20 * (number("MEM_PER_NODE") or number("MEM_PER_CPU") * processors)


def _limits() -> Iterator[tuple[float, str]]:
    yield psutil.virtual_memory().total, "this machine's memory"
    yield _slurm_limit(), "the SLURM job's limit"
    for limit in _control_group_limits():
        yield limit, "the limit of this container or control group"
    if sys.platform != "win32":
        import resource

        for kind in (resource.RLIMIT_AS, resource.RLIMIT_RSS):
            yield resource.getrlimit(kind)[0], "the limit that ulimit sets"
    if worker := current_worker():
        yield worker.memory_manager.memory_limit or 0, "this worker's memory limit"


def available_memory(client: Any = None, threads: int = 1) -> Memory:
    """For tasks on the smallest worker of a `client`, or else on `threads` of this process."""
    process = min(_usable(limit, source) for limit, source in _limits() if limit > 0)
    if client is None:
        return Memory(process, process, process.shared(threads))
    alone, shared = [], []
    for worker in client.scheduler_info(n_workers=-1)["workers"].values():
        allowed = _usable(worker["memory_limit"] or math.inf, "a worker's memory limit")
        if worker["host"] in ("127.0.0.1", "::1", "localhost") or math.isinf(allowed.size):
            allowed = min(allowed, process)  # dask does not see every limit of this machine.
        alone.append(allowed)
        shared.append(allowed.shared(worker["nthreads"]))
    # Until a cluster's first worker has started, this process is the only guide.
    return Memory(process, min(alone, default=process), min(shared, default=process))
