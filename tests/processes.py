"""Real processes for tests. They are forked from one server, so they share its imports."""

import functools
import multiprocessing
import os
import signal
import sys
from contextlib import contextmanager
from multiprocessing import forkserver
from unittest import mock

import cloudpickle
import dask
from distributed import Client, WorkerPlugin


@functools.cache
def _start_server():
    forkserver.set_forkserver_preload(["preloaded"])
    # Left to itself, the server would import from the working folder, and not from our path.
    with mock.patch.dict(os.environ, PYTHONPATH=os.pathsep.join(sys.path), PYTHONSAFEPATH="1"):
        forkserver.ensure_running()


def forked_workers():
    """The settings under which a local cluster takes its workers from the server."""
    _start_server()
    # Idle workers would otherwise keep measuring themselves.
    settings = {
        "worker.multiprocessing-method": "forkserver",
        "worker.profile.enabled": False,
        "worker.memory.monitor-interval": "2s",
        "admin.system-monitor.interval": "2s",
        "admin.tick.interval": "1s",
    }
    return dask.config.set({f"distributed.{name}": each for name, each in settings.items()})


@contextmanager
def cluster(workers, threads=1, **options):
    """A client of worker processes on loopback. A worker that dies is replaced."""
    loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        forked_workers(),
        Client(
            n_workers=workers, threads_per_worker=threads, host="127.0.0.1", **loopback, **options
        ) as client,
    ):
        yield client


class Killer(WorkerPlugin):
    """Kills the first worker that finishes a task of each kind, and notes it in `folder`."""

    def __init__(self, folder, kinds):
        self.folder, self.kinds = folder, kinds

    def transition(self, key, start, finish, **_):
        kind = str(key).partition("-")[0]
        if finish == "memory" and kind in self.kinds:
            try:
                (self.folder / kind).touch(exist_ok=False)
            except FileExistsError:
                return
            os.kill(os.getpid(), signal.SIGKILL)


def exit_code_of(function):
    """Call a function in a process of its own."""
    _start_server()
    context = multiprocessing.get_context("forkserver")
    child = context.Process(target=_call, args=[cloudpickle.dumps(function)])
    child.start()
    child.join()
    return child.exitcode


def _call(pickled):
    cloudpickle.loads(pickled)()
