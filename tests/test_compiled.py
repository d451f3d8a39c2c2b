"""The cache of compiled loops."""

import importlib
import pickle
import sys

import numba

SOURCE = """
from scalespline._compiled import compiled

@compiled
def twice(x):
    return 2 * x
"""


def test_a_cache_that_names_a_module_of_an_earlier_release_is_replaced(tmp_path, monkeypatch):
    (tmp_path / "a_loop.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def loaded():
        loop = importlib.import_module("a_loop").twice
        del sys.modules["a_loop"]
        assert loop(2) == 4
        return bool(loop.stats.cache_hits)

    assert not loaded()
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(pickle.dumps(numba.__version__) + b"cscalespline._passes.gone\nLanes\n.")
    assert [loaded(), loaded()] == [False, True]
