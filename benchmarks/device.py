"""Check every model's value and gradient on the device that JAX finds, and time the main sweeps there.

The right answers were computed on a CPU, by `JAX_PLATFORMS=cpu python -m benchmarks.device --write`.
"""

import argparse
import functools
import json
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np

import jaxq as jq

from .every_model import CASES, swept
from .timing import race

CPU_VALUES = Path(__file__).with_name("cpu_values.json")
LOADS, OTHERS = [0.5, 0.85], [1.3]
# Devices round and sum differently, and the inversions and adaptive rules magnify that.
TOLERANCE = 1e-6
# Each sweep's function, and its number of loads. There are 100 values on the other axis.
SWEEPS = {
    "gamma/M/1 mean wait": (lambda load, x: jq.GIM1(jq.Gamma(x, 1 / x), 1 / load).mean_wait(), 10_000),
    "Erlang C": (CASES["MMc"], 1000),
    "finite-time wait": (lambda load, x: jq.MG1(load, jq.from_scv(1.0, x)).mean_wait_at(20.0), 1000),
    "M/G/1 percentile": (CASES["MG1 percentile"], 1000),
    "GI/G/1 mean wait": (CASES["GIG1"], 100),
    "simulated M/G/1, 4 runs of 500": (CASES["simulate a queue"], 100),
}


def attempt(case):
    """The case's numbers, or the error that it raised, and the seconds that it took."""
    began = time.perf_counter()
    try:
        found = swept(case, LOADS, OTHERS).ravel()
    except Exception as error:  # One model that cannot run should not hide the others.
        found = error
    return found, time.perf_counter() - began


def difference(found, expected):
    """The largest, as a share of the largest number."""
    return np.max(np.abs(found - expected)) / np.max(np.abs(expected))


def check_the_models():
    """Prints a row for each case, and returns the names of those that failed."""
    expected, failed = json.loads(CPU_VALUES.read_text()), []
    print("| case | difference from a CPU | seconds |\n| --- | --- | --- |")
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:  # Nearly all of the time is compiling.
        for case, (found, seconds) in zip(CASES, pool.map(attempt, CASES), strict=True):
            if isinstance(found, Exception):
                is_right, text = False, f"{type(found).__name__}: {str(found).partition(chr(10))[0]}"
            else:
                error = difference(found, expected[case])
                is_right, text = error <= TOLERANCE, f"{error:.0e}"
            if not is_right:
                failed.append(case)
            print(f"| {case} | {text}{'' if is_right else ' FAILED'} | {seconds:.0f} |", flush=True)
    return failed


def time_the_sweeps():
    """On the device, and side by side with that on the same machine's CPU."""
    print(
        f"\n| sweep, with gradients | scenarios | device | {os.cpu_count()} CPU cores | ratio |\n" + "| --- " * 5 + "|"
    )
    for name, (fn, loads) in SWEEPS.items():
        grid = {"load": np.linspace(0.05, 0.95, loads), "x": np.linspace(0.3, 3, 100)}
        run = functools.partial(jq.sweep, fn, grid, grad=True, progress=False)

        def on_the_cpu(run=run):
            with jax.default_device("cpu"):
                return run()

        (device, _), (cpu, _) = race(run, on_the_cpu, rounds=3)
        print(f"| {name} | {100 * loads:,} | {device:.3g} s | {cpu:.3g} s | {cpu / device:.2g} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="store this CPU's answers as the right ones")
    is_writing, device, began = parser.parse_args().write, jax.devices()[0], time.perf_counter()
    if is_writing:
        if device.platform != "cpu":
            parser.error("--write needs a CPU. Set JAX_PLATFORMS=cpu.")
        rows = [f'  "{case}": {json.dumps(swept(case, LOADS, OTHERS).ravel().tolist())}' for case in CASES]
        CPU_VALUES.write_text("{\n" + ",\n".join(rows) + "\n}\n")
        return
    print(f"JAX {jax.__version__} on {jax.device_count()} x {device.device_kind} ({device.platform})\n")
    failed = check_the_models()
    time_the_sweeps()
    print(f"\n{len(CASES) - len(failed)} of {len(CASES)} cases agree. It took {time.perf_counter() - began:.0f} s.")
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
