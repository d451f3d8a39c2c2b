"""What the benchmarks share: their data, R, child processes and tables."""

import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
warnings.filterwarnings("ignore", message=".*saturated")


def surface(x, y):
    bump = 1.5 * np.exp(-((x - 0.3) ** 2 + (y - 0.7) ** 2) / 0.004)
    return np.sin(6 * x + 2 * y) * np.cos(9 * y) + bump + 0.4 * np.sin(25 * x * y)


def survey(n, seed=0):
    """x and y uniform on the unit square; z is the surface plus noise of sd 0.5."""
    rng = np.random.default_rng(seed)
    x, y = rng.random(n), rng.random(n)
    return pd.DataFrame(
        {"x": x, "y": y, "z": surface(x, y) + 0.5 * rng.standard_normal(n)}, copy=False
    )


def rmse(a, b):
    return float(np.sqrt(np.mean((np.asarray(a) - np.asarray(b)) ** 2)))


def timed(function, *args, **options):
    start = time.perf_counter()
    result = function(*args, **options)
    return time.perf_counter() - start, result


def in_r(package, fit, predict, data, new):
    """Seconds for R's `fit` on `d`, already in memory; and `predict` of its `m` at `new`."""
    with tempfile.TemporaryDirectory() as folder:
        lines = [f"suppressMessages(library({package}))"]
        for name, frame in (("d", data), ("new", new)):
            frame.to_numpy(float).T.tofile(f"{folder}/{name}")
            values = f'matrix(readBin("{name}", "double", {frame.size}), ncol={frame.shape[1]})'
            names = ", ".join(f'"{column}"' for column in frame)
            lines.append(f"{name} <- setNames(as.data.frame({values}), c({names}))")
        lines.append(f'seconds <- system.time(m <- {fit})[["elapsed"]]')
        lines.append(f'writeBin(c(seconds, as.numeric({predict})), "out")')
        subprocess.run(["Rscript", "-e", "; ".join(lines)], cwd=folder, check=True)
        out = np.fromfile(f"{folder}/out")
    return out[0], out[1:]


def in_child(script, *arguments):
    """Run `script --child ...` afresh, so that its peak memory is its own. Gives its `report`."""
    command = [sys.executable, script, "--child", *map(str, arguments)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def report(**figures):
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, ru_maxrss starts from the parent's
        peak = 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    print(json.dumps({**figures, "peak GB": peak / 1e9}))


def print_table(rows):
    """Dictionaries as a Markdown table."""

    def cell(value):
        if isinstance(value, float):
            return f"{value:.4g}"
        return f"{value:,}" if isinstance(value, int) else str(value)

    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns, ["---"] * len(columns)] + [
        [cell(row.get(k, "")) for k in columns] for row in rows
    ]
    print("\n".join("| " + " | ".join(line) + " |" for line in lines), end="\n\n", flush=True)
