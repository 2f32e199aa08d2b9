"""Production lines beside simulations. Usage: python -m benchmarks.lines [accuracy | signs | allocation | speed]"""

import itertools
import sys
import time
import warnings

import jax
import numpy as np

import jaxq as jq
from jaxq.networks._line.doubts import TILT, is_rough, tilted

from .line_cases import KINDS, line, padded, simulated

LINES, PARTS, PARTS_WITH_REPAIRS = 60, 200_000, 600_000


def accuracy():
    @jax.jit
    def measures(*arguments):
        model = jq.ProductionLine(*arguments)
        return model.throughput(), model.mean_in_buffer(), model.prob_starved()

    def found(arguments, tilt):
        means, buffers, *rest = arguments
        throughput, levels, starved = map(np.asarray, measures(*padded([tilted(means, buffers, tilt), buffers, *rest])))
        return throughput, levels[: len(buffers)].sum() + (1 - starved[: len(means)]).sum()

    span = lambda errors, digits=0: f"{errors.min():+.{digits}%} to {errors.max():+.{digits}%}"
    print("| lines | throughput: median error | range | WIP: median error | range | warned | range of the rest |")
    for kind, description in KINDS.items():
        rows = []
        for seed in range(LINES):
            arguments = line(kind, seed)
            truth = simulated(arguments, PARTS_WITH_REPAIRS if arguments[3].any() else PARTS, seed)
            throughputs, stocks = zip(*(found(arguments, tilt) for tilt in (0, -TILT, TILT)), strict=True)
            warned = is_rough(stocks, np.sum(arguments[1] + 1))
            rows.append([throughputs[0] / truth.throughput - 1, stocks[0] / truth.stock - 1, warned])
        rate, stock, warned = np.transpose(rows)
        print(
            f"| {description} | {np.median(abs(rate)):.1%} | {span(rate, 1)} | {np.median(abs(stock)):.1%} "
            f"| {span(stock)} | {warned.sum():.0f} | {span(stock[warned == 0])} |",
            flush=True,
        )


def signs():
    """A place more can only raise the true throughput. How often does the approximation's derivative say otherwise?"""
    slopes = jax.jit(jax.grad(lambda *own: jax.numpy.log(jq.ProductionLine(*own).throughput()), 1))
    for kind, description in KINDS.items():
        lines = [line(kind, seed) for seed in range(LINES)]
        least = np.array([np.asarray(slopes(*padded(own)))[: len(own[1])].min() for own in lines])
        print(f"{description}: {np.sum(least < -1e-4)} lines lose over 0.01% a place, and at most {-least.min():.2%}")


def _shared_out(arguments, places):
    def cost(buffers, means, *others):
        return -jq.ProductionLine(means, buffers, *others).throughput()

    start, rest = np.full(len(arguments[1]), places // len(arguments[1])), (arguments[0], *arguments[2:])
    return jq.allocate_servers(cost, start, args=rest, lower=0, constraints=lambda buffers: buffers.sum() - places)


def allocation():
    """On lines of five machines, what the best move of one place would gain. All moves share their random numbers."""
    gains, unit = [], np.eye(4, dtype=int)
    for kind, seed in itertools.product(["variable", "unreliable", "both"], range(8)):
        arguments = line(kind, seed, 5)
        best = _shared_out(arguments, max(arguments[1].sum(), 4)).x
        moved = [best + up - down for up, down in itertools.permutations(unit, 2) if min(best - down) >= 0]
        rates = [simulated((arguments[0], each, *arguments[2:]), PARTS, seed).throughput for each in [best, *moved]]
        gains.append(max(rates) / rates[0] - 1)
    print(
        f"On {len(gains)} lines, the best move gains a median of {np.median(gains):.2%}, and at most {max(gains):.2%}."
    )


def speed():
    """Run it alone, so that the first figure is from a cold start."""
    for seed in range(3):
        arguments, started = line("both", seed, 30), time.perf_counter()
        found = _shared_out(arguments, 290)
        print(f"290 places among 30 machines: {time.perf_counter() - started:.1f} s, feasible: {found.feasible}")
    model = jq.ProductionLine(*arguments)
    gradient = jax.jit(jax.grad(lambda buffers: jq.ProductionLine(arguments[0], buffers, *arguments[2:]).throughput()))
    for name, call, repeats in [
        ("throughput", model.throughput, 20),
        ("its gradient", lambda: gradient(arguments[1] * 1.0), 20),
        ("simulate, of a million parts", lambda: jq.simulate(model, jax.random.key(0), 100_000, 8), 1),
    ]:
        times = []
        for _ in range(1 + repeats):
            started = time.perf_counter()
            jax.block_until_ready(call())
            times.append(time.perf_counter() - started)
        print(f"{name}: {min(times[1:]):.2g} s, after {times[0] - min(times[1:]):.0f} s of compiling")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jq.ApproximationWarning)
    for name in sys.argv[1:] or ["speed", "accuracy", "signs", "allocation"]:
        {"accuracy": accuracy, "signs": signs, "allocation": allocation, "speed": speed}[name]()
