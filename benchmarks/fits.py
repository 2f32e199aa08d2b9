"""Measure the error of `GIGc`'s fitted mean wait against long simulations. Usage: python -m benchmarks.fits

Each pair of interarrival and service distributions is tried with several numbers of servers. The load is chosen so that
about 2%, 20% or 70% of customers wait, in rotation. This script only measures the settings in
jaxq/queues/_methods/phases/fits.py. It does not tune them.
"""

import heapq
import itertools

import numba
import numpy as np
import pandas as pd

import jaxq as jq

ARRIVAL_SCVS, SHARES = (0.1, 1.0, 3.0, 10.0), (0.02, 0.2, 0.7)
SERVICES = [("gamma", scv) for scv in (0.1, 0.6, 3.0, 10.0)] + [("lognormal", scv) for scv in (0.1, 1.0, 10.0)]
# A simulation runs from `LEAST` to `MOST` batches of `BATCH` customers, until its relative standard error is `GOAL`.
BATCH, LEAST, MOST, GOAL = 2_000_000, 10, 100, 0.007


@numba.njit
def serve(interarrivals, services, free):
    """The mean wait and the share who wait. `free`, a heap of the servers' finishing times, is updated in place."""
    now, total, count, heap = 0.0, 0.0, 0, list(free)
    for i in range(len(interarrivals)):
        now += interarrivals[i]
        wait = max(heap[0] - now, 0.0)
        total, count = total + wait, count + (wait > 0)
        heapq.heapreplace(heap, now + wait + services[i])
    free[:] = np.array(heap) - now
    return total / len(interarrivals), count / len(interarrivals)


def draws(random, family, scv, count):
    """Random times with a mean of 1."""
    if family == "lognormal":
        return random.lognormal(-np.log1p(scv) / 2, np.log1p(scv) ** 0.5, count)
    return random.exponential(1.0, count) if scv == 1 else random.gamma(1 / scv, scv, count)


def load_for(random, scv, service, servers, share):
    """The load per server at which about this `share` of customers wait, by bisection."""
    interarrivals, services = draws(random, "gamma", scv, 400_000), draws(random, *service, 400_000)
    low, high = 0.0, 1.0
    for _ in range(10):
        load = (low + high) / 2
        is_over = serve(interarrivals / (load * servers), services, np.zeros(servers))[1] > share
        low, high = (low, load) if is_over else (load, high)
    return load


def simulated(random, scv, service, servers, load):
    """The mean wait and its relative standard error, by batch means."""
    free, waits, error = np.zeros(servers), [], np.inf
    while len(waits) < MOST and error > GOAL:
        interarrivals = draws(random, "gamma", scv, BATCH) / (load * servers)
        waits.append(serve(interarrivals, draws(random, *service, BATCH), free)[0])
        if len(waits) >= LEAST:
            error = np.std(waits, ddof=1) / len(waits) ** 0.5 / np.mean(waits)
    return np.mean(waits), error


def fitted(scv, service, servers, load):
    """The mean wait by `GIGc`'s fit, and by the two-moment formula."""
    family, own = service
    times = jq.Gamma(1 / own, own) if family == "gamma" else jq.LogNormal(-np.log1p(own) / 2, np.log1p(own) ** 0.5)
    arrivals = jq.Exponential(load * servers) if scv == 1 else jq.from_scv(1 / (load * servers), scv)
    return [float(model(arrivals, times, servers).mean_wait()) for model in (jq.GIGc, jq.approx.GIGc)]


def cases():
    random, found = np.random.default_rng(1), []
    for (i, scv), (j, service) in itertools.product(enumerate(ARRIVAL_SCVS), enumerate(SERVICES)):
        for k, servers in enumerate((2, 10, 50, 200) if scv == 1 else (2, 10, 50)):
            share = SHARES[(i + j + k) % len(SHARES)]
            load = load_for(random, scv, service, servers, share)
            found.append((scv, service, servers, load, share, *simulated(random, scv, service, servers, load)))
            print(found[-1], flush=True)
    return found


def report(cases):
    """Print every case, then the worst errors as the table in docs/accuracy.md, and then a summary."""
    table = pd.DataFrame(cases, columns=["scv", "service", "servers", "load", "share", "wait", "stderr"])
    table[["fit", "formula"]] = np.array([fitted(*case[:4]) for case in cases]) / table[["wait"]].to_numpy() - 1
    print(table.to_string())
    worst = table.groupby(["service", "scv"])["fit"].agg(lambda errors: errors.iloc[np.argmax(np.abs(errors.values))])
    print("| service | " + " | ".join(f"arrival SCV {scv:g}" for scv in ARRIVAL_SCVS) + " |\n" + "| --- " * 5 + "|")
    for service in SERVICES:
        cells = " | ".join(f"{worst[service, scv]:+.1%}" for scv in ARRIVAL_SCVS)
        print(f"| {service[0]}, SCV {service[1]:g} | {cells} |")
    print(table[["stderr", "fit", "formula"]].abs().agg(["count", "median", "max"]))


if __name__ == "__main__":
    report(cases())
