"""Work that cannot fit in memory is refused with the figure, whoever sets the limit."""

import os
from types import SimpleNamespace

import pytest
from surveys import survey

import scalespline as ss
from scalespline._cluster import memory
from scalespline._cluster.memory import available_memory

DATA = survey(300).assign(positive=lambda d: d.z > 0)
GIB = 2**30


def usable(limit):
    return pytest.approx(0.95 * limit - 300e6)


@pytest.fixture(autouse=True)
def machine(tmp_path, monkeypatch):
    """Of 16 GiB, outside any job. Its control groups are under `tmp_path`."""
    monkeypatch.setattr(memory.psutil, "virtual_memory", lambda: SimpleNamespace(total=16 * GIB))
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)


@pytest.mark.parametrize(
    ("own", "files", "gibibytes"),
    [
        ("0::/", {"memory.max": 2 * GIB}, 2),
        ("0::/", {"memory.max": "max"}, 16),
        ("0::/job/step", {"job/memory.max": 3 * GIB, "job/step/memory.max": "max"}, 3),
        ("0::/job", {"other/memory.max": GIB}, 16),
        ("5:cpu:/\n4:memory:/docker/a1", {"memory/memory.limit_in_bytes": 4 * GIB}, 4),
        ("4:memory:/job\n0::/", {"memory/job/memory.limit_in_bytes": 5 * GIB}, 5),
        ("4:memory:/", {"memory/memory.limit_in_bytes": 2**63 - 4096}, 16),
    ],
)
def test_control_groups(tmp_path, own, files, gibibytes):
    for name, text in {"own": own, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert available_memory().process.size == usable(gibibytes * GIB)


@pytest.mark.parametrize(
    ("variables", "gibibytes"),
    [
        ({"MEM_PER_NODE": 2048}, 2),
        ({"MEM_PER_NODE": 0}, 16),
        ({"MEM_PER_CPU": 1024, "CPUS_ON_NODE": 6, "CPUS_PER_TASK": 2}, 6),
        ({"MEM_PER_CPU": 1024}, 1),
    ],
)
def test_slurm(monkeypatch, variables, gibibytes):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert available_memory().process.size == usable(gibibytes * GIB)


@pytest.mark.parametrize(
    ("workers", "alone", "threads"),
    [
        ([("a", 8, 1)] * 6 + [("b", 4, 2)], 4, 2),
        ([("a", 64, 8)], 64, 8),
        ([("127.0.0.1", 64, 1)], 16, 1),
        ([("a", 0, 4)], 16, 4),
        ([], 16, 1),
    ],
)
def test_a_task_may_take_no_more_than_the_smallest_worker(workers, alone, threads):
    listed = {
        i: {"host": host, "memory_limit": size * GIB, "nthreads": count}
        for i, (host, size, count) in enumerate(workers)
    }
    found = available_memory(SimpleNamespace(scheduler_info=lambda n_workers: {"workers": listed}))
    assert found.process.size == usable(16 * GIB)
    assert found.one_task.size == usable(alone * GIB)
    assert found.each_task.size * threads == usable(alone * GIB)


def test_a_fit_names_the_limit_that_it_meets(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1024")
    with pytest.raises(ss.ScalesplineError, match=r"about 1.5 GB, and 720 MB .*SLURM job"):
        ss.fit("z ~ tps(x, y, k=4000)", survey(5000))


@pytest.mark.filterwarnings("ignore:.*saturated")
def test_where_laplace_has_no_room_only_auto_does_without_it(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "10")
    arguments = "positive ~ tps(x, y, k=20)", survey(3000).assign(positive=lambda d: d.z > 0)
    assert "PQL" in ss.fit(*arguments, family="binomial").summary()
    for method in ("laplace", "nested", "mcmc", "mcml"):
        with pytest.raises(ss.ScalesplineError, match=r"model matrix.* MB in one task"):
            ss.fit(*arguments, family="binomial", method=method)


@pytest.mark.parametrize(
    ("method", "sampling", "count"),
    [
        ("mcmc", {"draws": 10**9}, "4,000,000,000"),
        ("mcmc", {"chains": 10**6}, "1,000,000,000"),
        ("mcml", {"draws": 10**9 - 1}, "999,999,999"),
    ],
)
def test_too_many_draws_of_a_sampler(method, sampling, count):
    with pytest.raises(ss.ScalesplineError, match=rf"{count} draws .* need about [\d,.]+ GB"):
        ss.fit("positive ~ x", DATA, family="binomial", method=method, sampling=sampling)


def test_too_many_draws_of_a_prediction(tmp_path):
    model = ss.fit("z ~ matern(x, y, k=20, range=0.5)", DATA)
    grid, figure = ss.grid(model, resolution=0.1), r"1,000,000,000 draws would need about 1,0\d\d"
    for data in (DATA, grid):
        with pytest.raises(ss.ScalesplineError, match=figure):
            model.predict(data, draws=10**9)
    with pytest.raises(ss.ScalesplineError, match=figure):
        model.to_zarr(grid, tmp_path / "map.zarr", draws=10**9)
    assert not (tmp_path / "map.zarr").exists()
    with pytest.raises(ss.ScalesplineError, match=r"at 100,000 rows would need about 24.0 GB"):
        model.predict(survey(100_000), draws=10**4)
