"""`jaxq plan` on large generated logs, beside `pandas.read_csv` with date parsing. Each runs as its own process.

Usage: python -m benchmarks.logs [ROWS ...]
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from .timing import process

READ = (
    "import sys, time, pandas; start = time.perf_counter(); pandas.read_csv(sys.argv[1], parse_dates=['arrival']); "
    "print(time.perf_counter() - start)"
)


def write_log(path, rows):
    random = np.random.default_rng(0)
    stamps = np.datetime64("2025-01-01") + np.cumsum(random.exponential(1e6, rows)).astype("timedelta64[us]")
    pd.DataFrame({"arrival": stamps.astype(str), "service": random.lognormal(-0.8, 0.8, rows).round(4)}).to_csv(
        path, index=False
    )


def plan(path):
    with tempfile.TemporaryDirectory() as os.environ["XDG_CACHE_HOME"]:  # Nothing compiled is kept between runs.
        return process("-m", "jaxq", "plan", path, "--target-wait", "0.3", "--json")


if __name__ == "__main__":
    print(
        "| rows | `read_csv` | start-up | `jaxq plan` | (plan - start-up) / `read_csv` | memory |\n"
        + "| --- " * 6
        + "|"
    )
    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder) / "small.csv", Path(folder) / "large.csv"
        write_log(small, 3000)  # Start-up is the same command on this: importing and compiling.
        for rows in [int(float(n)) for n in sys.argv[1:]] or [10**6, 10**7]:
            write_log(large, rows)
            runs = [(float(process("-c", READ, large).output), plan(small).seconds, *plan(large)[:2]) for _ in range(3)]
            reading, start_up, whole, memory = np.min(runs, axis=0)
            cells = f"{reading:.2f} s | {start_up:.1f} s | {whole:.1f} s | {(whole - start_up) / reading:.1f}"
            print(f"| {rows:,} | {cells} | {memory:,.0f} MB |", flush=True)
