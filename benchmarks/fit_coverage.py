"""How often the 95% intervals of `fit` hold the true values. Usage: python -m benchmarks.fit_coverage [SETS]

The data are generated. Their noise is skewed, is not of the size that the loss assumes, and has a factor for each day.
"""

import functools
import heapq
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import jaxq as jq


class Kind(NamedTuple):
    model: Callable
    truth: dict
    start: dict
    generate: Callable  # from a random generator: the arguments of `fit` after the start
    prediction: Callable


def noisy(random, means, days, day_sd, row_sd):
    """`means`, times a lognormal factor for each day and a gamma one for each row. Both have a mean of 1."""
    of_day = random.lognormal(-(day_sd**2) / 2, day_sd, days.max() + 1)[days]
    return np.asarray(means) * of_day * random.gamma(row_sd**-2, row_sd**2, len(days))


def daily_cycle(random, days, rows):
    """The day of each row, and its load as a share of the peak."""
    cycle = np.tile(0.35 + 0.55 * np.sin(np.pi * (np.arange(rows) + 0.5) / rows), days)
    return np.repeat(np.arange(days), rows), cycle * random.uniform(0.9, 1.1, days * rows)


def one_server(x, rate):
    return jq.MG1(rate, jq.from_scv(x["mean"], x["scv"])).mean_sojourn()


def one_server_data(random):
    days, load = daily_cycle(random, 10, 12)
    rate = 17 * load
    observed = noisy(random, one_server(ONE_SERVER.truth, rate), days, 0.08, 0.05 + 0.25 * load**2)
    return {"observed": observed, "args": (rate,), "groups": days}


def service(x, rate, replicas):
    pool = jq.MMc(rate, 1 / x["service"], 4 * replicas)
    return {"mean_ms": 1e3 * (x["delay"] + pool.mean_sojourn()), "p95_s": x["delay"] + pool.sojourn_quantile(0.95)}


def service_data(random):
    days, load = daily_cycle(random, 14, 24)
    rate = 200 * load
    replicas = np.ceil(rate * 0.04 / 4 / 0.85)
    shared = noisy(random, np.ones(len(days)), days, 0.04, 0.05)
    means = service(SERVICE.truth, rate, replicas)
    observed = {name: noisy(random, shared * own, days, 0.02, 0.05 / load) for name, own in means.items()}
    for own in observed.values():
        own[random.random(len(own)) < 0.05] = np.nan
    return {"observed": observed, "args": (rate, replicas), "groups": days}


def call_centre(x, calls, agents):
    queue = jq.ErlangA(calls / 3600, 1 / (240 * x["overhead"]), agents, 1 / x["patience"])
    return {"wait": queue.mean_wait(), "abandoned": queue.prob_abandon()}


def call_centre_data(random):
    days, load = daily_cycle(random, 14, 12)
    calls = random.poisson(150 * load)
    agents = np.ceil(calls / 15 * 1.15 * random.uniform(0.95, 1.3, len(calls)) + 0.5)
    means, shared = call_centre(CALL_CENTRE.truth, calls, agents), noisy(random, np.ones(len(days)), days, 0.2, 0.3)
    wait = noisy(random, shared * means["wait"], days, 0.1, 3 / np.sqrt(calls))
    abandoned = random.binomial(calls, np.minimum(shared * np.asarray(means["abandoned"]), 1)) / calls
    observed = {"wait": wait, "abandoned": abandoned}
    return {"observed": observed, "args": (calls, agents), "groups": days, "weights": calls}


def simulated_report(random, given):
    """Two weeks of a simulated call centre, whose load is steady within each day. Its first two hours are not kept."""
    rows, truth = [], CALL_CENTRE.truth
    for day in range(14):
        rate = random.uniform(60, 200)
        free = [0.0] * round(rate / 15 * truth["overhead"] * random.uniform(1.0, 1.25) + 1)
        times = np.sort(random.uniform(0, 14 * 3600, random.poisson(14 * rate)))
        services, patiences = random.exponential([[240 * truth["overhead"]], [truth["patience"]]], (2, len(times)))
        waits = []
        for time, service, patience in zip(times.tolist(), services.tolist(), patiences.tolist(), strict=True):
            waits.append(min(max(free[0] - time, 0.0), patience))
            if waits[-1] < patience:
                heapq.heapreplace(free, time + waits[-1] + service)
        calls, waited, left = (
            np.bincount(times.astype(int) // 3600, each) for each in (None, waits, waits == patiences)
        )
        for hour in range(2, 14):
            load = {"rate": rate, "mean": calls[2:].mean(), "count": calls[hour]}[given]
            rows.append((day, calls[hour], load, len(free), waited[hour] / calls[hour], left[hour] / calls[hour]))
    days, calls, loads, agents, wait, abandoned = np.array(rows).T
    return {
        "observed": {"wait": wait, "abandoned": abandoned},
        "args": (loads, agents),
        "groups": days,
        "weights": calls,
    }


ONE_SERVER = Kind(
    one_server, {"mean": 0.05, "scv": 2.0}, {"mean": 0.1, "scv": 1.0}, one_server_data, lambda x: one_server(x, 18.0)
)
SERVICE = Kind(
    service,
    {"service": 0.04, "delay": 0.02},
    {"service": 0.01, "delay": 0.05},
    service_data,
    lambda x: service(x, 360.0, 4)["p95_s"],
)
CALL_CENTRE = Kind(
    call_centre,
    {"overhead": 1.15, "patience": 300.0},
    {"overhead": 1.0, "patience": 100.0},
    call_centre_data,
    lambda x: jq.solve(lambda agents: call_centre(x, 250.0, agents)["wait"], 20.0, 1.0, 100.0).x,
)
KINDS = {
    "one server's mean response, 10 days of 12 rows": ONE_SERVER,
    "a service's mean and p95, 14 days of 24 rows": SERVICE,
    "a call centre's wait and abandonment, 14 days of 12 rows": CALL_CENTRE,
}
# These come from a simulated queue, and not from the model's formula.
SIMULATED = {
    f"a simulated call centre, given {rate}": CALL_CENTRE._replace(
        generate=functools.partial(simulated_report, given=given)
    )
    for given, rate in {
        "rate": "its true arrival rates",
        "mean": "the mean count of the 12 hours that share a rate",
        "count": "each hour's own count of calls",
    }.items()
}


def coverage(kind, sets, **options):
    """The share of the data sets whose intervals hold each true value, and the share with any warning."""
    truth, held, warned = kind.truth | {"prediction": kind.prediction(kind.truth)}, [], []
    for seed in range(sets):
        with warnings.catch_warnings(action="ignore"):
            found = jq.fit(kind.model, kind.start, **kind.generate(np.random.default_rng(seed)) | options)
            predicted = found.predict(kind.prediction)
        low, high = found.low | {"prediction": predicted.low}, found.high | {"prediction": predicted.high}
        held.append([low[name] <= value <= high[name] for name, value in truth.items()])
        warned.append(bool(found.warnings))
    return dict(zip(truth, np.mean(held, axis=0), strict=True)), np.mean(warned)


if __name__ == "__main__":
    print("| data | intervals that held the truth | fits with a warning |\n| --- | --- | --- |")
    for title, kind in (KINDS | SIMULATED).items():
        shares, warned = coverage(kind, int(sys.argv[1]) if len(sys.argv) > 1 else 600)
        print(
            f"| {title} | {', '.join(f'{name} {share:.1%}' for name, share in shares.items())} | {warned:.1%} |",
            flush=True,
        )
