"""`OpenNetwork`'s two methods beside simulation, and `simulate` beside Ciw.

Usage: python -m benchmarks.networks [accuracy | hard | speed]
"""

import sys

import ciw
import jax
import numpy as np
import pandas as pd

import jaxq as jq

from .network_grid import HARD_LINES, line, networks
from .timing import race

METHODS = ("qna", "spectral")
# A relative error says little at a node where fewer than this share wait.
FEW = 0.01


def accuracy():
    rows = []
    for seed, (kind, shape, arguments) in enumerate(networks(seed=2027, repeats=4)):
        run = jq.simulate(jq.OpenNetwork(*arguments), jax.random.key(seed))
        waits = {method: jq.OpenNetwork(*arguments, method).mean_wait() for method in METHODS}
        simulated = {"wait": run.mean_wait.value, "stderr": run.mean_wait.stderr, "share": run.prob_wait.value}
        rows.append(pd.DataFrame(waits | simulated | {"kind": kind, "shape": shape, "service": arguments[2]}))
    nodes = pd.concat(rows, ignore_index=True)
    counted, rare = nodes[nodes.share >= FEW], nodes[nodes.share < FEW]
    print("| servers a node | nodes | method | median | 9 in 10 within | range |\n" + "| --- " * 6 + "|")
    for kind, group in [*counted.groupby("kind", sort=False), ("all", counted)]:
        for method in METHODS:
            errors = group[method] / group.wait - 1
            median, most = errors.abs().quantile([0.5, 0.9])
            spread = f"{errors.min():+.0%} to {errors.max():+.0%}"
            print(f"| {kind} | {len(group)} | `{method}` | {median:.1%} | {most:.0%} | {spread} |")
    noise = counted.stderr / counted.wait
    print(f"The simulations' standard error: median {noise.median():.1%}, at most {noise.max():.1%}.")
    for method in METHODS:
        worst = ((rare[method] - rare.wait).abs() / rare.service).max()
        print(f"At the {len(rare)} other nodes, {method} is out by at most {worst:.3f} service times.")


def hard():
    """In each line, the node at which the spectral method is worst."""
    print("| a line with | node | its wait, in services | `spectral` | `qna` |\n" + "| --- " * 5 + "|")
    for name, description in HARD_LINES.items():
        arguments = line(*description)
        run = jq.simulate(jq.OpenNetwork(*arguments), jax.random.key(0), customers=250_000)
        wait, stderr = run.mean_wait.value, run.mean_wait.stderr
        qna, spectral = (jq.OpenNetwork(*arguments, method).mean_wait() / wait for method in METHODS)
        node = int(np.argmax(np.where(run.prob_wait.value >= FEW, np.abs(np.log(spectral)), 0)))
        errors = " | ".join(f"{ratios[node] - 1:+,.0%}" for ratios in (spectral, qna))
        print(f"| {name} | {node + 1} | {wait[node] / arguments[2][node]:.2g} | {errors} |", end=" ")
        print(f"(standard error {stderr[node] / wait[node]:.1%})", flush=True)


def with_ciw(outside, routing, means, servers, scv, customers):
    def distribution(mean):
        return ciw.dists.Exponential(1 / mean) if scv == 1 else ciw.dists.Gamma(1 / scv, mean * scv)

    gaps = [distribution(1 / rate) if rate else None for rate in outside]
    network = ciw.create_network(
        gaps, service_distributions=list(map(distribution, means)), number_of_servers=servers, routing=routing.tolist()
    )
    ciw.Simulation(network).simulate_until_max_customers(customers)


def closed_with_ciw(demands, population, think_time, servers, time):
    """All arrive at once, and never leave."""
    stations = len(demands) + 1
    network = ciw.create_network(
        [ciw.dists.Sequential([0.0, np.inf])] + [None] * len(demands),
        batching_distributions=[ciw.dists.Deterministic(population)] * stations,
        service_distributions=[ciw.dists.Exponential(1 / mean) for mean in (think_time, *demands)],
        number_of_servers=[np.inf, *servers],
        routing=np.roll(np.eye(stations), 1, axis=1).tolist(),
    )
    ciw.Simulation(network).simulate_until_max_time(time)


def speed():
    """Ciw runs 4,000 customers, and its time is scaled up to those whom jaxq runs, warm-up included."""
    rework = np.array([[0, 0.6, 0.4], [0, 0, 0.8], [0.2, 0, 0]])
    cases = {
        "three exponential nodes with rework": (rework, [0.6, 2.0, 0.7], [1, 2, 1], 1),
        "a line of three gamma nodes": (np.eye(3, k=1), [0.8] * 3, [1] * 3, 0.5),
        "a line of five gamma nodes of ten servers": (np.eye(5, k=1), [8.0] * 5, [10] * 5, 0.25),
    }
    contests = {}
    for name, (routing, means, servers, scv) in cases.items():
        outside = np.eye(len(means))[0]
        model = jq.OpenNetwork(outside, routing, means, servers, scv, scv)
        customers = 16 * 125_000 * (1 + len(means)) / (1 + float(model.throughput().sum()))
        contests[name] = model, customers, with_ciw, (outside, routing, means, servers, scv, 4000)
    closed = [4.0, 0.3], 20, 10.0, [8, 1]
    time = 4000 / float(jq.ClosedNetwork(*closed).throughput())
    contests["20 customers in a closed network"] = (
        jq.ClosedNetwork(*closed),
        16 * 125_000,
        closed_with_ciw,
        (*closed, time),
    )

    print("| network | jaxq | compiling | Ciw | times as fast |\n" + "| --- " * 5 + "|")
    for name, (model, customers, peer, arguments) in contests.items():
        ours = lambda model=model: jq.simulate(model, jax.random.key(0))
        (own, compiling), (theirs, _) = race(ours, lambda peer=peer, arguments=arguments: peer(*arguments), rounds=3)
        theirs *= customers / 4000
        print(f"| {name} | {own:.2f} s | {compiling:.0f} s | {theirs:.0f} s | {theirs / own:.0f} |", flush=True)


if __name__ == "__main__":
    for part in (accuracy, hard, speed):
        if sys.argv[1:] in ([], [part.__name__]):
            part()
