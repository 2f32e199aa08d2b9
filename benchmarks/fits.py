"""Measure the error of `GIGc`'s fits against long simulations. Usage: python -m benchmarks.fits [--percentiles]

Each pair of interarrival and service distributions is tried with several numbers of servers. The load is chosen so that
about 2%, 20% or 70% of customers wait, in rotation. This script only measures the settings in
jaxq/queues/_methods/phases/fits.py. It does not tune them.

It measures the mean wait, or with --percentiles those of the wait and the sojourn time, on fewer cases.
"""

import argparse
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
# The percentiles are measured for these services and pairs of servers and arrival SCV, from `LEAST` batches each.
PERCENTILES = (0.5, 0.95, 0.99, 0.999)
TAIL_SERVICES = [("gamma", 0.1), ("gamma", 3.0), ("lognormal", 1.0), ("lognormal", 10.0), ("Pareto", 0.8)]
TAIL_QUEUES = [(2, 1.0), (10, 1.0), (50, 1.0), (10, 3.0)]


@numba.njit
def serve(interarrivals, services, free):
    """Each customer's wait. `free`, a heap of the servers' finishing times, is updated in place."""
    now, waits, heap = 0.0, np.empty(len(interarrivals)), list(free)
    for i in range(len(interarrivals)):
        now += interarrivals[i]
        waits[i] = max(heap[0] - now, 0.0)
        heapq.heapreplace(heap, now + waits[i] + services[i])
    free[:] = np.array(heap) - now
    return waits


def pareto(scv):
    """The shape and the minimum of the Pareto distribution with this SCV and a mean of 1."""
    shape = 1 + (1 + 1 / scv) ** 0.5
    return shape, 1 - 1 / shape


def draws(random, family, scv, count):
    """Random times with a mean of 1."""
    if family == "Pareto":
        shape, minimum = pareto(scv)
        return minimum * (1 + random.pareto(shape, count))
    if family == "lognormal":
        return random.lognormal(-np.log1p(scv) / 2, np.log1p(scv) ** 0.5, count)
    return random.exponential(1.0, count) if scv == 1 else random.gamma(1 / scv, scv, count)


def load_for(random, scv, service, servers, share):
    """The load per server at which about this `share` of customers wait, by bisection."""
    interarrivals, services = draws(random, "gamma", scv, 400_000), draws(random, *service, 400_000)
    low, high = 0.0, 1.0
    for _ in range(10):
        load = (low + high) / 2
        is_over = np.mean(serve(interarrivals / (load * servers), services, np.zeros(servers)) > 0) > share
        low, high = (low, load) if is_over else (load, high)
    return load


def simulated(random, scv, service, servers, load):
    """The mean wait and its relative standard error, by batch means."""
    free, waits, error = np.zeros(servers), [], np.inf
    while len(waits) < MOST and error > GOAL:
        interarrivals = draws(random, "gamma", scv, BATCH) / (load * servers)
        waits.append(serve(interarrivals, draws(random, *service, BATCH), free).mean())
        if len(waits) >= LEAST:
            error = np.std(waits, ddof=1) / len(waits) ** 0.5 / np.mean(waits)
    return np.mean(waits), error


def parameters(scv, service, servers, load):
    """The arguments of `GIGc` for a case."""
    family, own = service
    arrivals = jq.Exponential(load * servers) if scv == 1 else jq.from_scv(1 / (load * servers), scv)
    if family == "Pareto":
        return arrivals, jq.Pareto(*pareto(own)), servers
    times = jq.Gamma(1 / own, own) if family == "gamma" else jq.LogNormal(-np.log1p(own) / 2, np.log1p(own) ** 0.5)
    return arrivals, times, servers


def fitted(*case):
    """The mean wait by `GIGc`'s fit, and by the two-moment formula."""
    return [float(model(*parameters(*case)).mean_wait()) for model in (jq.GIGc, jq.approx.GIGc)]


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


def simulated_percentiles(random, scv, service, servers, load):
    """The percentiles of the wait and then of the sojourn time, and their standard errors by the jackknife."""
    # Counts in narrow bins can be pooled. The mean of the batches' own percentiles would be biased by a heavy tail.
    edges, free, counts = np.geomspace(1e-4, 1e6, 20_001), np.zeros(servers), []
    for _ in range(LEAST):
        services = draws(random, *service, BATCH)
        waits = serve(draws(random, "gamma", scv, BATCH) / (load * servers), services, free)
        counts.append([np.searchsorted(np.sort(times), edges) for times in (waits, waits + services)])

    def percentiles(below):
        return np.concatenate([np.interp(PERCENTILES, each / each[-1], edges, left=0.0) for each in below])

    total = np.sum(counts, axis=0)
    return percentiles(total), np.std([percentiles(total - own) for own in counts], axis=0) * (LEAST - 1) ** 0.5


def percentile_cases(services=TAIL_SERVICES):
    """A row for each percentile of each case, where 20% or 70% wait. A wait's percentile of about 0 is left out."""
    rows = []
    for service, (k, (servers, scv)) in itertools.product(services, enumerate(TAIL_QUEUES)):
        random, share = np.random.default_rng(1), SHARES[1 + (TAIL_SERVICES.index(service) + k) % 2]
        case = scv, service, servers, load_for(random, scv, service, servers, share)
        queue = jq.GIGc(*parameters(*case))
        measures = itertools.product(("wait", "sojourn"), PERCENTILES)
        for (time, p), value, error in zip(measures, *simulated_percentiles(random, *case), strict=True):
            if time == "sojourn" or share >= 2 * (1 - p):
                rows.append((*case, time, p, error / value, float(getattr(queue, f"{time}_quantile")(p)) / value - 1))
    return pd.DataFrame(rows, columns=["scv", "service", "servers", "load", "time", "p", "stderr", "fit"])


def report_percentiles(table):
    """Print every case, then the worst errors as the table in docs/accuracy.md, and then a summary."""
    print(table.to_string())
    worst = table.groupby(["service", "time", "p"])["fit"].agg(lambda fit: fit.iloc[np.argmax(np.abs(fit.values))])
    columns = [("wait", p) for p in PERCENTILES[1:]] + [("sojourn", p) for p in PERCENTILES]
    print("| service | " + " | ".join(f"{time} p{100 * p:g}" for time, p in columns) + " |\n" + "| --- " * 8 + "|")
    for service in TAIL_SERVICES:
        cells = " | ".join(f"{worst[service, time, p]:+.1%}" for time, p in columns)
        print(f"| {service[0]}, SCV {service[1]:g} | {cells} |")
    print(table[["stderr", "fit"]].abs().groupby([table.time, table.p]).agg(["count", "median", "max"]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--percentiles", action="store_true", help="measure percentiles in place of the mean wait")
    if parser.parse_args().percentiles:
        report_percentiles(percentile_cases())
    else:
        report(cases())
