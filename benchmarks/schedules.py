"""A generated day at a large call centre: the forward equations, their gradient, and `jaxq staff`."""

import os
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import jaxq as jq

from . import peers
from .timing import process, race

HOURS = 7 + (np.arange(168) + 0.5) / 12
SHAPE = 80 + 235 * np.exp(-((HOURS - 10.5) ** 2) / 5) + 170 * np.exp(-((HOURS - 15) ** 2) / 8)
CALLS = np.random.default_rng(0).poisson(8 * SHAPE) / 8
SERVERS, STATES = np.repeat(np.ceil(0.8 * CALLS.reshape(-1, 6).mean(axis=1) + 3).astype(int), 6), 512
PART = 12  # SciPy is timed on one period in this many, and scaled up.


def day(servers):
    return jq.TimeVaryingMMc(CALLS / 300, 1 / 240, servers, 300.0, 1 / 300)


def with_scipy(distributions):
    present, ends = np.arange(STATES), []
    for distribution, calls, servers in zip(distributions, CALLS[::PART], SERVERS[::PART], strict=True):
        births = np.full(STATES - 1, calls)
        deaths = np.minimum(present, servers) * 300 / 240 + np.maximum(present - servers, 0)
        moves = sparse.diags_array([births, -deaths - np.append(births, 0), deaths[1:]], offsets=[-1, 0, 1])
        ends.append(expm_multiply(moves.tocsr(), distribution))
    return ends


def equations():
    ours = lambda: day(SERVERS).mean_in_queue()
    numba = lambda: peers.uniformised_queues(CALLS / 300, 1 / 240, SERVERS, 300.0, 1 / 300, STATES)
    firsts, ends = (np.asarray(day(SERVERS).number_pmf_at(300.0 * np.arange(i, 168, PART), STATES - 1)) for i in (0, 1))
    np.testing.assert_allclose(ours(), numba(), 1e-7)
    np.testing.assert_allclose(ends, with_scipy(firsts), 0, 1e-9)
    (own, _), (compiled, _), (library, _) = race(ours, numba, lambda: with_scipy(firsts))
    print(f"Up to {SERVERS.max()} servers. The mean queues take {own:.3g} s.")
    print(f"Numba: {compiled:.3g} s, {compiled / own:.2f} times as long.")
    print(f"SciPy: {PART * library:.3g} s, {PART * library / own:.0f} times as long.")
    print("\n| measure | a value | with its gradient in the staff | ratio | compiling each |\n" + "| --- " * 5 + "|")
    for name, *arguments in [("mean_in_queue",), ("mean_wait",), ("service_level", 20.0)]:
        total = lambda servers, name=name, arguments=arguments: getattr(day(servers), name)(*arguments).sum()
        calls = (lambda fn=fn: fn(1.0 * SERVERS) for fn in (jax.jit(total), jax.jit(jax.value_and_grad(total))))
        (alone, first), (both, second) = race(*calls)
        print(f"| `{name}` | {alone:.3g} s | {both:.3g} s | {both / alone:.1f} | {first:.0f} s, {second:.0f} s |")


def command(folder):
    times = pd.date_range("2025-03-04 07:00", periods=168, freq="5min")
    pd.DataFrame({"time": times, "calls": CALLS}).to_csv(folder / "day.csv", index=False)
    goal = [
        "--service-time",
        "240",
        "--patience",
        "300",
        "--period",
        "1800",
        "--target-wait",
        "20",
        "--percentile",
        "80",
    ]
    log = Path(__file__).parents[1] / "examples" / "data" / "support_desk.csv"
    commands = ("staff", folder / "day.csv", *goal), ("plan", log, "--target-wait", "15")
    seconds = np.zeros((3, 2, 2))
    for index in np.ndindex(seconds.shape):
        os.environ["XDG_CACHE_HOME"] = str(folder / f"{index[0]} {index[2]}")
        seconds[index] = process("-m", "jaxq", *commands[index[2]]).seconds
    for label, (ours, plan) in zip(("a first run", "a later run"), seconds.min(axis=0), strict=True):
        print(f"In {label}, staff takes {ours:.1f} s and plan {plan:.1f} s: {ours / plan:.1f} times as long.")


if __name__ == "__main__":
    equations()
    with tempfile.TemporaryDirectory() as folder:
        command(Path(folder))
