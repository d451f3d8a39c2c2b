"""The sparse Cholesky beside CHOLMOD's on the same BLAS, and on the patterns that models give.

The peer needs a C compiler and SuiteSparse (Debian: libsuitesparse-dev).
"""

import ctypes
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from harness import print_table, timed
from numba.extending import get_cython_function_address
from scipy import sparse
from threadpoolctl import threadpool_limits

from scalespline._cholesky import analyse, factorise

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
import sparse_patterns as patterns

# Each gives a graph, and the positions or order that `analyse` is told.
CASES = {
    "512² lattice": lambda: patterns.lattice(512),
    "1024² lattice": lambda: patterns.lattice(1024),
    "two levels": lambda: patterns.two_levels(512),
    "two levels, wrapped": lambda: patterns.two_levels(512, wrap=True),
    "two levels, with holes": lambda: patterns.with_holes(512),
    "three levels, with tracks": lambda: patterns.with_tracks(384),
    "dense rows": lambda: patterns.with_dense_rows(256),
    "islands": lambda: patterns.islands(256),
    "regions": lambda: (patterns.regions(100_000)[0], None),
    "crossed effects": lambda: (patterns.crossed(50_000)[0], None),
    "chain of blocks": lambda: (patterns.chain(1461, 137)[0], None, np.arange(1461 * 137)),
    "diagonal": lambda: (sparse.csr_array((500_000, 500_000)), None),
}


def best(function, *arguments, repeats=2):
    seconds = [timed(function, *arguments)[0] for _ in range(repeats - 1)]
    last, result = timed(function, *arguments)
    return min([last, *seconds]), result


def on_two_threads(function, calls):
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(lambda arguments: function(*arguments), calls))


def residual(lower, x, b):
    product = lower @ x + lower.T @ x - lower.diagonal() * x
    return float(np.linalg.norm(product - b) / np.linalg.norm(b))


def load_cholmod(folder):
    os.environ["OMP_THREAD_LIMIT"] = "1"
    source, library = Path(__file__).with_name("cholmod_peer.c"), f"{folder}/peer.so"
    subprocess.run(
        ["cc", "-O2", "-shared", "-fPIC", source, "-o", library, "-lcholmod"], check=True
    )
    peer = ctypes.CDLL(library)
    for name in ("dgemm", "dgemv", "dsyrk", "dtrsm", "dtrsv", "dpotrf"):
        module = "scipy.linalg.cython_" + ("lapack" if name == "dpotrf" else "blas")
        address = get_cython_function_address(module, name)
        ctypes.c_void_p.in_dll(peer, f"{name}_address").value = address
    peer.analyse.restype = ctypes.c_double
    return peer


def against_cholmod(peer):
    """CHOLMOD may use our ordering, and it refactorises into memory that it already holds."""
    graph, positions = patterns.lattice(512)
    lower, b = patterns.definite_matrix(graph), np.random.default_rng(0).random(512**2)
    analysing, analysis = timed(analyse, lower, positions)
    starts, rows, order = (
        each.astype(np.int32) for each in (lower.indptr, lower.indices, analysis.order)
    )
    arrays = (each.ctypes for each in (starts, rows, lower.data, order))
    peer_analysing, flops = timed(peer.analyse, len(b), *arrays)
    ours, theirs = [], []
    for _ in range(5):
        ours.append(timed(factorise, analysis, lower.data)[0])
        seconds, succeeded = timed(peer.factorise)
        assert succeeded
        theirs.append(seconds)
    x = b.copy()
    peer.solve(x.ctypes)
    peer.finish()
    results = [
        ("scalespline", analysing, analysis.flops, ours, factorise(analysis, lower.data).solve(b)),
        ("CHOLMOD", peer_analysing, flops, theirs, x),
    ]
    return [
        {
            "512² lattice, one thread": name,
            "analysis s": analysing,
            "Gflop": flops / 1e9,
            "factor s": min(seconds),
            "time against CHOLMOD's": min(seconds) / min(theirs),
            "residual": residual(lower, x, b),
        }
        for name, analysing, flops, seconds, x in results
    ]


def measure(name):
    graph, *hints = CASES[name]()
    lower = patterns.definite_matrix(graph)
    size, b = lower.shape[0], np.random.default_rng(0).random((lower.shape[0], 64))
    analysing, analysis = timed(analyse, lower, *hints)
    threaded = best(factorise, analysis, lower.data, on_two_threads)[0]
    factorising, factor = best(factorise, analysis, lower.data)
    inverting, inverse = best(factor.selected_inverse)
    solving, x = best(factor.solve, b[:, 0])
    trace = 2 * inverse @ lower.data - inverse[lower.indptr[:-1]] @ lower.diagonal()
    return {
        "pattern": name,
        "n": size,
        "Gflop": analysis.flops / 1e9,
        "peak GB": analysis.peak_bytes / 1e9,
        "analysis s": analysing,
        "factor s": factorising,
        "inverse s": inverting,
        "solve s": solving,
        "64 solves s": timed(factor.solve, b)[0],
        "factor's gain on 2 threads": factorising / threaded,
        "inverse's": inverting / best(factor.selected_inverse, on_two_threads)[0],
        "residual": residual(lower, x, b[:, 0]),
        "tr(A⁻¹A)/n − 1": trace / size - 1,
    }


def main():
    graph, positions = patterns.lattice(20)
    lower = patterns.definite_matrix(graph)
    factor = factorise(analyse(lower, positions), lower.data)  # This compiles the loops.
    factor.solve(factor.selected_inverse()[:400])
    with threadpool_limits(1), tempfile.TemporaryDirectory() as folder:
        print_table(against_cholmod(load_cholmod(folder)))
        print_table([measure(name) for name in sys.argv[1:] or CASES])
    lower = patterns.definite_matrix(patterns.at_random(100_000, degree=10)[0])
    seconds, analysis = timed(analyse, lower)
    print(f"A random graph needs {analysis.peak_bytes / 1e9:.0f} GB, found in {seconds:.1f} s.")


if __name__ == "__main__":
    if len(sys.argv) > 1 and not set(sys.argv[1:]) <= set(CASES):
        sys.exit(f"The patterns are: {', '.join(CASES)}.")
    main()
