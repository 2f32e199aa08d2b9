"""`GIGc`'s fits beside long simulations. Usage: python -m benchmarks.fits

Each pair of laws is tried at several numbers of servers, each at a load where about 2%, 20% or 70% wait, in turn.
"""

import itertools

import numba
import numpy as np
import pandas as pd

import jaxq as jq

ARRIVAL_SCVS, SHARES = (0.1, 1.0, 3.0, 10.0), (0.02, 0.2, 0.7)
SERVICES = [("gamma", scv) for scv in (0.1, 0.6, 3.0, 10.0)] + [("lognormal", scv) for scv in (0.1, 1.0, 10.0)]
# A simulation goes on, a batch at a time, until its standard error is this share of the wait.
BATCH, LEAST, MOST, GOAL = 2_000_000, 10, 100, 0.007


@numba.njit
def serve(gaps, services, free):
    """The mean wait and the share who wait. `free` is a heap of the servers' times, which carries on."""
    now, total, count = 0.0, 0.0, 0
    for i in range(len(gaps)):
        now += gaps[i]
        wait = max(free[0] - now, 0.0)
        total, count, done, place = total + wait, count + (wait > 0), now + wait + services[i], 0
        while 2 * place + 1 < len(free):
            child = 2 * place + 1
            if child + 1 < len(free) and free[child + 1] < free[child]:
                child += 1
            if free[child] >= done:
                break
            free[place], place = free[child], child
        free[place] = done
    free -= now
    return total / len(gaps), count / len(gaps)


def draws(random, family, scv, count):
    if family == "lognormal":
        return random.lognormal(-np.log1p(scv) / 2, np.log1p(scv) ** 0.5, count)
    return random.exponential(1.0, count) if scv == 1 else random.gamma(1 / scv, scv, count)


def load_for(random, scv, service, servers, share):
    gaps, services, low, high = draws(random, "gamma", scv, 400_000), draws(random, *service, 400_000), 0.0, 1.0
    for _ in range(10):
        load = (low + high) / 2
        is_over = serve(gaps / (load * servers), services, np.zeros(servers))[1] > share
        low, high = (low, load) if is_over else (load, high)
    return load


def simulated(random, scv, service, servers, load):
    free, waits = np.zeros(servers), []
    while len(waits) < LEAST or (
        len(waits) < MOST and np.std(waits, ddof=1) > GOAL * np.mean(waits) * len(waits) ** 0.5
    ):
        waits.append(
            serve(draws(random, "gamma", scv, BATCH) / (load * servers), draws(random, *service, BATCH), free)[0]
        )
    return np.mean(waits), np.std(waits, ddof=1) / len(waits) ** 0.5 / np.mean(waits)


def fitted(scv, service, servers, load):
    family, own = service
    law = jq.Gamma(1 / own, own) if family == "gamma" else jq.LogNormal(-np.log1p(own) / 2, np.log1p(own) ** 0.5)
    gaps = jq.Exponential(load * servers) if scv == 1 else jq.from_scv(1 / (load * servers), scv)
    return [float(model(gaps, law, servers).mean_wait()) for model in (jq.GIGc, jq.approx.GIGc)]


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
    table = pd.DataFrame(cases, columns=["scv", "service", "servers", "load", "share", "wait", "stderr"])
    table[["fit", "formula"]] = np.array([fitted(*case[:4]) for case in cases]) / table[["wait"]].to_numpy() - 1
    print(table.to_string())
    worst = table.groupby(["service", "scv"])["fit"].agg(
        lambda errors: errors.iloc[np.argmax(np.abs(errors.to_numpy()))]
    )
    print("| service | " + " | ".join(f"arrival SCV {scv:g}" for scv in ARRIVAL_SCVS) + " |\n" + "| --- " * 5 + "|")
    for service in SERVICES:
        print(
            f"| {service[0]}, SCV {service[1]:g} | "
            + " | ".join(f"{worst[service, s]:+.1%}" for s in ARRIVAL_SCVS)
            + " |"
        )
    print(table[["stderr", "fit", "formula"]].abs().agg(["count", "median", "max"]))


if __name__ == "__main__":
    report(cases())
