"""Workflows: accuracy beside simulations, sizing, and growth. Usage: python -m benchmarks.workflows [NAME ...]"""

import json
import sys
import time
import warnings

import jax
import numpy as np

import jaxq as jq

from .timing import process, race
from .workflow_graphs import KINDS, USUAL, generated

LEVELS = np.array([0.5, 0.95, 0.99])


def simulated(workflow, levels=LEVELS):
    return jq.simulate(workflow, jax.random.key(0), 250_000, 4, quantiles=levels).end_to_end_quantile


def accuracy():
    """The usual kind has 40 graphs with 20 trees. Each other kind has 12 graphs with 2 trees."""
    print(
        "| workflows | count | median error of p50, p95, p99 | range | warned | range of the rest |\n"
        + "| --- " * 6
        + "|"
    )
    for kind, make in KINDS.items():
        trees, draws = ([*range(19), 20], 2) if kind == USUAL else (range(2), 6)
        errors, warned, noise = [], [], []
        for workflow in (make(seed, draw) for seed in trees for draw in range(draws)):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", jq.ApproximationWarning)
                found = np.array([workflow.end_to_end_quantile(level) for level in LEVELS])
            truth = simulated(workflow)
            errors.append(found / truth.value - 1)
            warned.append(bool(caught))
            noise.append(truth.stderr / truth.value)
        errors, warned = np.array(errors), np.array(warned)
        span = lambda part: f"{part.min():+.0%} to {part.max():+.0%}" if part.size else ""
        medians = ", ".join(f"{each:.1%}" for each in np.median(np.abs(errors), axis=0))
        print(f"| {kind} | {len(errors)} | {medians} | {span(errors)} | {warned.sum()} | {span(errors[~warned])} |")
        print(
            f"Standard errors of the simulations: median {np.median(noise):.1%}, most {np.max(noise):.1%}.",
            file=sys.stderr,
            flush=True,
        )


def size(seed):
    """Runs in a new process. The target is a fifth above the p99 with no waits."""
    start, graph = time.perf_counter(), generated(seed, 30)
    p99 = lambda servers: graph.workflow(servers).end_to_end_quantile(0.99)
    target = 1.2 * float(p99(100 * graph.servers))
    best = jq.allocate_servers(np.sum, np.ceil(graph.offered / 0.5), constraints=lambda servers: p99(servers) - target)
    seconds = time.perf_counter() - start
    alike = (np.ceil(graph.offered / load) for load in np.arange(0.95, 0.0, -0.005))
    usual = next(servers for servers in alike if p99(servers) <= target)
    truth = float(simulated(graph.workflow(best.x), 0.99).value)
    print(json.dumps([seconds, best.value, usual.sum(), truth / target - 1]))


def sizing():
    print(
        "| graph | seconds | servers | with one utilization for all | simulated p99 beside the target |\n"
        + "| --- " * 5
        + "|"
    )
    for seed in range(3):
        program = f"from benchmarks.workflows import size; size({seed})"
        seconds, servers, usual, miss = json.loads(process("-W", "ignore", "-c", program).output)
        print(f"| {seed + 1} | {seconds:.0f} | {servers:.0f} | {usual:.0f} | {miss:+.1%} |", flush=True)


def growth():
    print("| stations | lines of code | compiling | a p99 | with its gradient in all servers |\n" + "| --- " * 5 + "|")
    for stations in (10, 30, 100):
        graph = generated(1, stations)
        p99 = lambda servers, graph=graph: graph.workflow(servers).end_to_end_quantile(0.99)
        calls = (
            lambda fn=fn, graph=graph: fn(graph.servers) for fn in (jax.jit(p99), jax.jit(jax.value_and_grad(p99)))
        )
        (alone, first), (both, second) = race(*calls)
        lines = jax.jit(p99).lower(graph.servers).as_text().count("\n")
        print(
            f"| {stations} | {lines:,} | {first:.1f} s, {second:.1f} s | {1e3 * alone:.0f} ms "
            f"| {both / alone:.1f} times that |"
        )


if __name__ == "__main__":
    for part in (growth, sizing, accuracy):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
