"""The runner keeps the same promises on threads and on worker processes."""

import functools
import os
import signal
import socket
import threading
import time
import warnings

import numpy as np
import pytest
from distributed import default_client
from processes import forked_workers
from threadpoolctl import threadpool_info, threadpool_limits

from scalespline import ScalesplineError, ScalesplineWarning
from scalespline._cluster import connect as connecting
from scalespline._cluster import runner as running
from scalespline._cluster.connect import connect
from scalespline._cluster.runner import Runner, share, task
from scalespline._errors import Notice, warn


@pytest.fixture(scope="module")
def client():
    with forked_workers(), connect(None, 2) as client:
        yield client


@pytest.fixture(params=["threads", "cluster"])
def runner(request, client):
    runner = Runner(client, progress=False)
    if request.param == "threads":
        runner.client = None
    return runner


def test_calls_here_stay_in_this_process(runner):
    assert runner.call_here([os.getpid, lambda: 2]) == [os.getpid(), 2]


def test_results_keep_their_order(runner):
    table = share({"values": [10, 20, 30]})
    tasks = [task(lambda shared, i: shared["values"][i], table, i) for i in (2, 0, 1)]
    assert runner.compute(tasks, "reading") == [30, 10, 20]
    assert runner.compute([], "nothing") == []


@pytest.mark.parametrize("partitions", [1, 2])
def test_threads_are_started_only_for_tasks_that_can_overlap(partitions):
    runner = Runner(progress=False)
    runner.client = None
    arguments = share([]), share({})
    leaves = [task(lambda *_: {threading.get_ident()}, *arguments) for _ in range(partitions)]
    used = runner.reduce([task(set, each) for each in leaves], set.union, "folding")
    assert (used == {threading.get_ident()}) == (partitions == 1)


def test_the_reduction_tree_is_fixed(runner):
    leaves = [task(str, i) for i in range(9)]
    tree = runner.reduce(leaves, lambda *parts: f"({''.join(parts)})", "folding")
    assert tree == "((0123)(4567)8)"


def test_the_bar_counts_each_leaf_once(runner, monkeypatch):
    counts = []

    class Bar(running.tqdm):
        def __exit__(self, *error):
            counts.append((self.desc, self.n, self.total))
            super().__exit__(*error)

    monkeypatch.setattr(running, "tqdm", Bar)
    runner.progress = True
    assert runner.reduce([task(int, i) for i in range(9)], lambda *p: sum(p), "adding") == 36
    assert counts == [("adding", 9, 9)]


@pytest.mark.parametrize("kind", [ScalesplineError, MemoryError, FileNotFoundError])
def test_an_error_deep_in_the_tree_arrives_as_itself(runner, kind):
    def leaf(i):
        if i == 5:
            raise kind("the fifth")
        return i

    with pytest.raises(kind, match="the fifth"):
        runner.reduce([task(leaf, i) for i in range(9)], lambda *p: sum(p), "adding")


def test_ctrl_c_drops_the_waiting_tasks(runner, tmp_path):
    def step(i, caller=os.getpid()):  # noqa: B008  (the test's process, not the worker's)
        (tmp_path / str(i)).touch()
        try:
            (tmp_path / "signalled").touch(exist_ok=False)
        except FileExistsError:
            time.sleep(0.2)
        else:
            os.kill(caller, signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            runner.compute([task(step, i) for i in range(200)], "waiting")
    finally:
        signal.signal(signal.SIGINT, previous)
    # This runs only once the workers are free of whatever was left queued.
    assert runner.compute([task(int, 1)], "again") == [1]
    assert len(list(tmp_path.iterdir())) < 100


def test_blas_has_one_thread_in_a_task_and_is_restored(runner):
    def blas_threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    with threadpool_limits(2):
        before = blas_threads()
        assert runner.compute([task(blas_threads) for _ in range(4)], "asking") == [{1}] * 4
        assert blas_threads() == before == {2}


def test_a_large_shared_value_raises_no_warning(runner):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert runner.compute([task(np.sum, share(np.ones(2_000_000)))], "adding") == [2e6]


def test_a_warning_in_a_task_arrives_with_its_code(runner):
    notice = Notice("a_code", f"Why, on {runner.client}.", "How.", "tps(x)")
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        runner.compute([task(functools.partial(warn, notice))], "warning")
        deadline = time.monotonic() + 20  # A worker's events travel apart from its results.
        while not (ours := [w.message for w in said if w.category is ScalesplineWarning]):
            assert time.monotonic() < deadline
            time.sleep(0.02)
    assert (ours[0].code, ours[0].remedy, ours[0].term) == ("a_code", "How.", "tps(x)")


def test_a_local_cluster_is_active_and_listens_on_loopback_only(client):
    assert Runner().client is default_client() is client
    assert Runner().threads == 2

    def hosts():
        import psutil

        sockets = psutil.Process().net_connections()
        return {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN}

    assert functools.reduce(set.union, client.run(hosts).values(), hosts()) == {"127.0.0.1"}


def test_an_unreachable_scheduler_is_named(monkeypatch):
    monkeypatch.setattr(connecting, "_PATIENCE", 0.3)
    with socket.socket() as deaf:  # bound, so that the port is ours, but not listening
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(ScalesplineError, match=address), connect(address, None):
            pass
