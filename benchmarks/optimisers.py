"""`minimize` with no options, beside SciPy's best method on `jit(value_and_grad(cost))`. All data are generated.

Each problem runs in a new process for each side, and the CPU time includes compiling. SciPy's best method is the
quickest of those that come within 1e-5 of the lowest cost that any of them finds. Usage: python -m
benchmarks.optimisers
"""

import json
import subprocess
import sys
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxq as jq

TOLERANCE = 1e-5


class Task(NamedTuple):
    cost: Any
    x0: Any
    lower: Any = None
    constraints: Any = None


def appointments(patients=20, sessions=2000):
    """The intervals between appointments: waits plus five times the idle time. It is piecewise linear."""
    times = np.random.default_rng(0).lognormal(2.5, 0.5, (sessions, patients))

    def cost(intervals):
        waits = jq.replay(intervals, times)
        return jnp.mean(waits.sum(1) + 5 * (intervals.sum() + waits[:, -1] - times[:, :-1].sum(1)))

    return Task(cost, np.full(patients - 1, times.mean()), 0.0)


def schedule(loads=(2, 6, 9, 4, 1), length=2.0):
    """The servers in each period, with kinks at whole numbers."""
    loads = np.array(loads, float)
    cost = lambda servers: (
        3 * (loads * jq.TimeVaryingMMc(loads, 1.0, servers, length).mean_wait()).sum() + servers.sum()
    )
    return Task(cost, loads + 2, 1.0)


def latency_fit():
    """Least squares: a fixed delay, a mean service time and an SCV, from 60 means and 60 percentiles."""
    rates = np.linspace(5, 80, 60)

    def model(x):
        queue = jq.MG1(rates, jq.from_scv(x[1], x[2]))
        return x[0] + jnp.stack([queue.mean_sojourn(), queue.sojourn_quantile(0.95)])

    seen = np.stack([0.02 + 1 / (100 - rates), 0.02 + 3.2 / (100 - rates)]) * np.random.default_rng(0).lognormal(
        0, 0.05, (2, 60)
    )
    return Task(lambda x: jnp.sum(jnp.log(model(x) / seen) ** 2), np.array([0.01, 0.008, 1.5]), 1e-4)


def line_percentile(stages=4, requests=20_000):
    """The p99 of a replayed line, under a budget for its speeds."""
    random = np.random.default_rng(0)
    arrivals, needs = (
        np.cumsum(random.exponential(1.0, requests)),
        random.gamma(2.0, np.linspace(0.2, 0.4, stages)[:, None], (stages, requests)),
    )

    def cost(speeds):
        clock = arrivals
        for need, speed in zip(needs, speeds, strict=True):
            clock = clock + jq.replay(jnp.diff(clock), need / speed) + need / speed
        return jq.sample_quantile(clock - arrivals, 0.99)

    return Task(cost, np.ones(stages), 0.5, lambda speeds: speeds.sum() - 1.1 * stages)


def percentile_targets():
    """The least speed in all, at which three queues each meet a target for their p95."""
    p95 = lambda speeds: jq.MG1(np.array([0.5, 1.0, 2.0]), jq.Gamma(2.0, 0.5 / speeds)).sojourn_quantile(0.95)
    return Task(jnp.sum, np.full(3, 4.0), 0.1, lambda speeds: p95(speeds) - np.array([4.0, 3.0, 2.0]))


def simulated():
    """One speed, through a simulation with a fixed key."""
    wait = lambda speed: jq.simulate(
        jq.MG1(1.0, jq.LogNormal(-jnp.log(speed[0]) - 0.5, 1.0)), jax.random.key(0), 20_000
    )
    return Task(lambda speed: wait(speed).mean_sojourn.value + 2 * speed[0], np.array([3.0]), 1.05)


def network_budget(nodes=200):
    """A budget for the service rates of a Jackson network."""
    random = np.random.default_rng(0)
    outside, routing = random.uniform(0.5, 1.5, nodes), 0.6 * random.dirichlet(np.full(nodes, 0.1), nodes)
    cost = lambda rates: jq.OpenNetwork(outside, routing, 1 / rates).end_to_end_sojourn()
    return Task(cost, np.full(nodes, 5.0), 0.1, lambda rates: rates.sum() - 4 * nodes)


def pools(count=50):
    """The agents in each of many call centres, with a price on abandonment."""
    loads = np.geomspace(2, 200, count)
    return Task(
        lambda agents: jnp.sum(agents + 10 * loads * jq.ErlangA(loads, 1.0, agents, 0.5).prob_abandon()),
        1.2 * loads,
        1.0,
    )


def service_rate():
    return Task(
        lambda rate: jq.GIM1(jq.InverseGaussian(2.0, 1.0), rate[0]).mean_in_system() + 5 * rate[0], np.ones(1), 0.55
    )


def worst_wait(count=8):
    """The longest of several waits, under a budget: a kink at which all of them are equal."""
    loads = np.linspace(1, 8, count)
    cost = lambda rates: jq.MG1(loads, jq.Gamma(2.0, 0.5 / rates)).mean_wait().max()
    return Task(cost, 1.3 * loads, 1.01 * loads, lambda rates: rates.sum() - 1.3 * loads.sum())


TASKS = {
    "one service rate": service_rate,
    "one speed, by simulation": simulated,
    "3 parameters, by least squares": latency_fit,
    "3 speeds, under percentile targets": percentile_targets,
    "4 speeds, for a replayed p99": line_percentile,
    "5 periods of a schedule": schedule,
    "8 rates, for the longest wait": worst_wait,
    "19 appointments": appointments,
    "24 periods of a schedule": lambda: schedule(6 + 4 * np.sin(np.arange(24) / 3), 1.0),
    "50 call centres": pools,
    "120 appointments": lambda: appointments(121, 500),
    "200 nodes, under a budget": network_budget,
}


def by_jaxq(task):
    began = time.process_time()
    found = jq.minimize(task.cost, task.x0, lower=task.lower, constraints=task.constraints)
    return [
        (
            "converged" if found.converged else "FAILED",
            float(found.value),
            int(found.evaluations),
            time.process_time() - began,
        )
    ]


def by_scipy(task):
    began = time.process_time()
    compiled, options = jax.jit(jax.value_and_grad(task.cost)), {}
    both = lambda x: tuple(map(np.asarray, compiled(x)))
    both(task.x0)
    if task.constraints:
        slack = lambda x: -jnp.atleast_1d(task.constraints(x))
        options["constraints"] = {"type": "ineq", "fun": jax.jit(slack), "jac": jax.jit(jax.jacrev(slack))}
        jax.block_until_ready([options["constraints"][part](task.x0) for part in ("fun", "jac")])
    compiling, rows = time.process_time() - began, []
    bounds = optimize.Bounds(np.broadcast_to(task.lower, task.x0.shape))
    for method in ["SLSQP"] if task.constraints else ["SLSQP", "L-BFGS-B"]:
        began = time.process_time()
        found = optimize.minimize(
            both, task.x0, jac=True, method=method, bounds=bounds, options={"maxiter": 1000}, **options
        )
        is_feasible = not task.constraints or np.all(task.constraints(found.x) <= 1e-6)
        rows.append(
            (method, float(found.fun) if is_feasible else np.inf, found.nfev, compiling + time.process_time() - began)
        )
    return rows


def best(side, name):
    command = [sys.executable, "-m", __spec__.name, side, name]
    rows = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    lowest = min(row[1] for row in rows)
    return min((row for row in rows if not row[1] > lowest + TOLERANCE * abs(lowest)), key=lambda row: row[3])


if __name__ == "__main__" and sys.argv[1:2] in (["jaxq"], ["scipy"]):
    print(json.dumps({"jaxq": by_jaxq, "scipy": by_scipy}[sys.argv[1]](TASKS[sys.argv[2]]())))
elif __name__ == "__main__":
    print("| problem | jaxq | evaluations | SciPy | evaluations | ratio of times | jaxq's cost less SciPy's |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    totals = np.zeros(2)
    for name in sys.argv[1:] or TASKS:
        (verdict, ours, count, seconds), (method, theirs, their_count, their_seconds) = (
            best("jaxq", name),
            best("scipy", name),
        )
        totals += seconds, their_seconds
        cells = [name, f"{seconds:.1f} s" if verdict == "converged" else verdict, count]
        cells += [
            f"{their_seconds:.1f} s, {method}",
            their_count,
            f"{seconds / their_seconds:.2f}",
            f"{ours / theirs - 1:+.0e}",
        ]
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
    print(f"| all | {totals[0]:.1f} s | | {totals[1]:.1f} s | | {totals[0] / totals[1]:.2f} | |")
