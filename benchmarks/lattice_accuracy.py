"""The lattice against the exact engine, on uniform data and on Baja's ship tracks."""

import numpy as np
import pandas as pd
from harness import SHARED_DATA, print_table, survey, timed

import scalespline as ss


def compare(name, data, new, k):
    runs = [
        timed(ss.fit, f"z ~ tps(x, y, k={k})", data, engine=each) for each in ("lattice", "exact")
    ]
    lattice, exact = (model.predict(new, se=True) for _, model in runs)
    gap = np.abs(lattice.estimate - exact.estimate) / exact.se
    return {
        "data": name,
        "n": len(data),
        "k": k,
        "lattice seconds": runs[0][0],
        "exact seconds": runs[1][0],
        "rms gap (se)": np.sqrt(np.mean(gap**2)),
        "worst gap (se)": gap.max(),
        "worst se gap (%)": 100 * np.abs(lattice.se / exact.se - 1).max(),
    }


if __name__ == "__main__":
    ss.fit("z ~ tps(x, y, k=20)", survey(200_000), engine="lattice")
    baja = pd.read_csv(SHARED_DATA / "baja_bathymetry.csv.xz").set_axis([*"xyz", "test"], axis=1)
    rows = [compare("uniform", survey(1_000_000), survey(100_000, 1), 500)]
    print_table(rows + [compare("Baja", baja, baja, k) for k in (500, 1000)])
