"""The exact engine at k = 2000, beside this machine's X.T @ X rate, and on one and two workers."""

import numpy as np
from distributed import Client
from harness import print_table, rmse, surface, survey, timed

import scalespline as ss

K, N = 2000, 600_000


def fit(data, client=None):
    seconds, model = timed(ss.fit, f"z ~ tps(x, y, k={K})", data, engine="exact", client=client)
    new = survey(5000, 1)
    return {"seconds": seconds, "RMSE": rmse(model.predict(new).estimate, surface(new.x, new.y))}


def main():
    matrix = np.random.default_rng(0).random((20_000, K))
    best = min(timed(lambda: matrix.T @ matrix)[0] for _ in range(3))
    peak, data = len(matrix) * K**2 / best, survey(N)
    print(f"X.T @ X: {peak / 1e9:.1f} GFLOP/s. The times below are for whole fits, n = {N:,}.\n")
    ss.fit("z ~ tps(x, y, k=20)", data[:1000])
    rows = [{"on": "threads"} | fit(data)]
    for workers in (1, 2):
        options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with Client(n_workers=workers, **options) as client:
            ss.fit("z ~ tps(x, y, k=20)", data[:50_000], client=client)  # imports on the workers
            rows.append({"on": f"{workers} worker process(es)"} | fit(data, client))
    for row in rows:
        row["share of X.T @ X rate"] = N * K**2 / row["seconds"] / peak
        row["speed against one worker"] = rows[1]["seconds"] / row["seconds"]
    print_table(rows)


if __name__ == "__main__":
    main()
