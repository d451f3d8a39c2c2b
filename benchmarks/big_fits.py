"""Fits with k = 1000 to more rows than memory holds, beside the time to get the rows twice."""

import argparse
import os
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from operator import itemgetter
from pathlib import Path

import dask.dataframe as dd
import pyarrow.parquet as pq
from dask.system import CPU_COUNT
from harness import in_child, print_table, report, rmse, surface, survey, timed

import scalespline as ss

FORMULA = "z ~ tps(x, y, k=1000)"
ROWS = 2_000_000


def partition(seed):
    return survey(ROWS, seed + 10)


def read_file(path):
    """With pyarrow's defaults: one thread a file, a row group at a time."""
    with pq.ParquetFile(path) as file:
        return sum(
            file.read_row_group(i, use_threads=False).num_rows for i in range(file.num_row_groups)
        )


def read_file_tuned(path):
    """With the fit's own settings, which are faster."""
    with pq.ParquetFile(path, pre_buffer=False, buffer_size=1 << 14) as file:
        groups = range(file.num_row_groups)
        return sum(len(b) for i in groups for b in file.iter_batches(2**20, [i], use_threads=False))


def in_threads(function, items):
    with ThreadPoolExecutor(CPU_COUNT) as pool:
        return list(pool.map(function, items))


def evict(paths):
    """Drop the files from the page cache, so that they are next read from the disk."""
    for path in paths:
        with open(path, "rb") as file:
            os.fsync(file)
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def cache(paths):
    in_threads(read_file, paths)


STARTS = {"Parquet on disk": evict, "Parquet in the page cache": cache}


def child(source, n, folder=None):
    count, tuned = int(n) // ROWS, None
    ss.fit("z ~ tps(x, y, k=20)", survey(600_000), engine="lattice")  # loads the compiled loops
    if source == "lazy":
        data = dd.from_map(partition, range(count), meta=survey(1)[:0])
        getting = timed(in_threads, lambda seed: len(partition(seed)), [*range(count)] * 2)[0]
        seconds, model = timed(ss.fit, FORMULA, data)
    else:
        data = sorted(Path(folder).glob("*.parquet"))[:count]

        def from_the_start(*call):
            STARTS[source](data)
            return timed(*call)

        getting = from_the_start(in_threads, read_file, data * 2)[0]
        tuned = from_the_start(in_threads, read_file_tuned, data * 2)[0]
        seconds, model = from_the_start(ss.fit, FORMULA, data)
    new = survey(10_000, 1)
    error = rmse(model.predict(new).estimate, surface(new.x, new.y))
    row = {"fit seconds": seconds, "rows twice": getting, "ratio": seconds / getting}
    report(**row, **({"ratio to tuned reading": seconds / tuned} if tuned else {}), RMSE=error)


def median_round(rounds, *arguments):
    """Each round is a new process. A few seconds on a shared machine vary by a third."""
    results = [in_child(__file__, *arguments) for _ in range(rounds)]
    results.sort(key=itemgetter("ratio"))
    ratios = f"{results[0]['ratio']:.2f} to {results[-1]['ratio']:.2f}"
    return results[rounds // 2] | {"ratios of all rounds": ratios}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lazy", type=float, nargs="*", default=[1e9])
    parser.add_argument("--parquet", type=float, nargs="*", default=[1e7, 1e8])
    parser.add_argument("--rounds", type=int, default=9, help="of each Parquet fit")
    options, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as folder:
        count = int(max(options.parquet, default=0)) // ROWS
        in_threads(lambda i: partition(i).to_parquet(f"{folder}/{i:04}.parquet"), range(count))
        for source in STARTS if hasattr(os, "posix_fadvise") else [*STARTS][1:]:
            for n in map(int, options.parquet):
                figures = median_round(options.rounds, source, n, folder)
                rows.append({"source": source, "n": n} | figures)
    rows += [
        {"source": "lazy", "n": n} | in_child(__file__, "lazy", n) for n in map(int, options.lazy)
    ]
    print_table(rows)


if __name__ == "__main__":
    if "--child" in sys.argv:
        child(*sys.argv[2:])
    else:
        main()
