"""With real worker processes."""

import os
import pickle
import signal
import subprocess
import sys
import time
import uuid

import dask
import dask.dataframe as dd
import pytest
from numpy.testing import assert_allclose
from processes import Killer, cluster
from s3_server import s3_server
from surveys import survey

import scalespline as ss
from scalespline._cholesky import supernodes
from scalespline._cli import main
from scalespline._cluster.runner import Runner
from scalespline._estimate.smoothing import search
from scalespline._fitted import term_tests

pytestmark = pytest.mark.filterwarnings("ignore:.*saturated")
NEW = survey(50, 1)
DATA = survey(6000).assign(positive=lambda d: d.z > 0)


@pytest.fixture(scope="module")
def client():
    with cluster(2, set_as_default=False) as client:
        yield client


def only_on_workers(parts=6):
    home = os.getpid()

    def read(rows):
        assert os.getpid() != home
        return rows

    pieces = [dask.delayed(read)(DATA[i::parts]) for i in range(parts)]
    return dd.from_delayed(pieces, meta=DATA[:0])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("z ~ tps(x, y, k=30) + tps(t, k=6)", {"engine": "exact", "folds": 3}),
        ("z ~ matern(x, y, k=30, range=0.5) + re(g)", {"engine": "lattice"}),
        (
            "positive ~ tps(x, y, k=30)",
            {"family": "binomial", "method": "pql", "engine": "lattice"},
        ),
        ("positive ~ tps(x, y, k=20)", {"family": "binomial"}),
        ("z, sqrt(truth + u - 1) ~ tps(x, y, k=20) + re(g)", {}),
    ],
)
def test_workers_read_the_rows_and_agree_with_threads(client, formula, options):
    # This comes first, so that the workers find the loops compiled.
    expected = ss.fit(formula, DATA, **options).predict(NEW, se=True)
    distributed = ss.fit(formula, only_on_workers(), client=client, progress=True, **options)
    assert_allclose(distributed.predict(NEW, se=True), expected, atol=1e-6)


def test_subtrees_of_a_sparse_factor_are_tasks(client, monkeypatch):
    labels, original = [], Runner.compute

    def recording(self, tasks, label, steps=None):
        labels.extend([label] * (self.client is client and len(tasks) > 1))
        return original(self, tasks, label, steps)

    monkeypatch.setattr(Runner, "compute", recording)
    monkeypatch.setattr(supernodes, "_SMALLEST_TASK", 0.0)
    monkeypatch.setattr(term_tests, "_CHEAP", 0.0)  # Systems worth dividing are never cheap.
    data = DATA.assign(a=(DATA.x * 400).astype(int), b=(DATA.x * 300 + 3 * DATA.y).astype(int))
    threaded, distributed = (
        ss.fit("z ~ y + re(a) + re(b)", data, smoothing=[1e-3, 1e-3], client=each)
        for each in (None, client)
    )
    assert "solving" in labels
    assert distributed.edf == pytest.approx(threaded.edf, rel=1e-12)
    assert_allclose(distributed.predict(data, se=True), threaded.predict(data, se=True), atol=1e-10)


def test_a_tasks_error_arrives_as_itself(client):
    with pytest.raises(ss.ScalesplineError, match="must not be negative"):
        ss.fit("x ~ y", DATA, weights="z", client=client)


def test_the_graph_does_not_grow_with_basis_times_chunks(monkeypatch):
    sizes, original = [], Runner.compute

    def measuring(self, tasks, label, steps=None):
        if label == "summing":
            sizes.append(len(pickle.dumps(dict(tasks[0].dask))))
        return original(self, tasks, label, steps)

    monkeypatch.setattr(Runner, "compute", measuring)
    for parts in (2, 20):
        ss.fit("z ~ tps(x, y, k=300)", dd.from_pandas(DATA, npartitions=parts), smoothing=1e-4)
    assert sizes[1] - sizes[0] < 8 * 300**2


@pytest.mark.parametrize("stage", ["summing", "searching"])
def test_a_killed_worker_changes_nothing(client, stage, tmp_path, monkeypatch):
    formula, name = "z ~ tps(x, y, k=40) + tps(t, k=8)", uuid.uuid4().hex
    monkeypatch.setattr(search, "_TASK_WORK", 0)  # A grid this small would stay with the caller.
    expected = ss.fit(formula, only_on_workers(), client=client).predict(NEW, se=True)

    original = Runner.compute

    def arming(self, tasks, label, steps=None):
        if label == stage:
            client.register_plugin(Killer(tmp_path, ("visit", "path_at")), name=name)
        return original(self, tasks, label, steps)

    monkeypatch.setattr(Runner, "compute", arming)
    model = ss.fit(formula, only_on_workers(), client=client)
    client.wait_for_workers(2)
    client.unregister_worker_plugin(name)
    assert (tmp_path / ("visit" if stage == "summing" else "path_at")).exists()
    assert_allclose(model.predict(NEW, se=True), expected, rtol=0, atol=1e-10)


def test_a_model_and_a_map_on_s3_are_replaced(client):
    """Every array costs requests, so the model is small. test_six_workers.py stores a spline."""
    with s3_server() as options:
        DATA.to_parquet("s3://survey/a.parquet", storage_options=options)
        remote = {"storage_options": options}
        model = ss.fit("z ~ x + y", "s3://survey/*.parquet", client=client, **remote)
        grid = ss.grid(x=(0, 1, 0.1), y=(1, 0.5, -0.1))
        for each in (ss.fit("z ~ x + y", NEW), model):
            each.save("s3://survey/model.zarr", overwrite=True, **remote)
            loaded = ss.load("s3://survey/model.zarr", **remote)
            loaded.to_zarr(
                grid, "s3://survey/map.zarr", tile=10, overwrite=True, client=client, **remote
            )
        assert_allclose(
            ss.open_map("s3://survey/map.zarr", options).se,
            model.predict(grid, se=True).se,
            rtol=1e-6,
        )


def test_the_command_joins_a_cluster_or_starts_one(client, tmp_path):
    DATA.to_parquet(tmp_path / "a.parquet")
    for i, where in enumerate([["--scheduler", client.scheduler.address], ["--workers", "1"]]):
        output = str(tmp_path / str(i))
        # Unlike the other tests' workers, this one starts as a user's does, with nothing imported.
        with dask.config.set({"distributed.worker.multiprocessing-method": "spawn"}):
            assert main(["fit", "z ~ x", str(tmp_path / "a.parquet"), "-o", output, *where]) == 0
        assert ss.load(output).n == len(DATA)


def test_ctrl_c_cancels_the_clusters_work(client, tmp_path):
    ss.fit("z ~ tps(x, y, k=20)", DATA).save(tmp_path / "model")
    arguments = "predict model --resolution 0.0002 --tile 100 -o map --scheduler"
    command = [sys.executable, "-m", "scalespline", *arguments.split(), client.scheduler.address]

    def tasks():
        return client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))

    def wait_until(condition):
        deadline = time.monotonic() + 90
        while not condition() and time.monotonic() < deadline:
            time.sleep(0.05)

    def heed_sigint():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(
        command, cwd=tmp_path, stderr=subprocess.PIPE, text=True, preexec_fn=heed_sigint
    ) as child:
        wait_until(lambda: any((tmp_path / "map" / "unfinished-tiles").glob("tile-*")))
        child.send_signal(signal.SIGINT)
        assert child.communicate(timeout=60)[1].strip() == "scalespline: interrupted"
    assert child.returncode == 130
    wait_until(lambda: tasks() < 100)
    assert tasks() < 100
    assert len(list((tmp_path / "map" / "unfinished-tiles").iterdir())) < 2000
