"""Each model as a function of a load below 1 and of one more positive number, for checks that must reach them all."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxq as jq

SAMPLE = np.linspace(0.01, 1.0, 200) ** 2 * 3
LINE = np.eye(40, k=1)


def erlang(stages, mean):
    """As a general phase-type distribution, whose transform needs a linear solve."""
    return jq.PhaseType(np.eye(stages)[0], stages / mean * (np.eye(stages, k=1) - np.eye(stages)))


def pair(first, second):
    return jnp.stack(jnp.broadcast_arrays(first, second), axis=-1)


def line(load, scv, nodes, method="qna"):
    return jq.OpenNetwork(load * np.eye(nodes)[0], LINE[:nodes, :nodes], 1.0, 1, 1.0, scv, method)


def day(load, patience, **options):
    return jq.TimeVaryingMMc(load * np.array([2.0, 5.0, 3.0]), 1.0, [2, 4, 3], 1.0, 1 / patience, states=64, **options)


def page(load, scv):
    database = jq.Station("db", jq.Empirical(SAMPLE), 2)
    web = jq.Station("web", jq.from_scv(0.5, scv), 6, calls=database)
    return jq.Workflow(load, jq.Parallel(web, jq.Station("ads", jq.LogNormal(-0.5, 1.0))))


def simulated(model):
    return jq.simulate(model, jax.random.key(0), customers=500, replications=4).mean_wait.value


def replayed(load, speed):
    gaps, services = np.random.default_rng(0).exponential(1.0, (2, 1000))
    return jq.sample_quantile(jq.replay(gaps / (3 * load), services / speed, 3) + services / speed, 0.95)


# The first word of each name is the model. Between them, the cases use each numerical method.
CASES = {
    "MG1 wait": lambda load, x: jq.MG1(load, erlang(8, 1.0)).wait_cdf(x),
    "MG1 percentile": lambda load, x: jq.MG1(load, jq.from_scv(1.0, x)).sojourn_quantile(0.95),
    "MG1 in time": lambda load, x: jq.MG1(load, jq.Empirical(SAMPLE)).mean_wait_at(10 * x),
    "GIM1": lambda load, x: jq.GIM1(jq.Weibull(x, 1.2 / load), 1.0).mean_wait(),
    "GIG1": lambda load, x: jq.GIG1(jq.from_scv(1 / load, x), jq.Gamma(2.0, 0.5)).mean_wait(),
    "MG1K": lambda load, x: jq.MG1K(load, erlang(4, x), 10).prob_blocked(),
    "ThresholdMG1": lambda load, x: jq.ThresholdMG1(load, jq.Exponential(x), erlang(4, 1.0), 3).mean_wait(),
    "BatchMG1": lambda load, x: jq.BatchMG1(load / 2, jq.from_scv(1.0, x), jq.Batch.geometric(2.0)).mean_wait(),
    "PriorityMG1": lambda load, x: jq.PriorityMG1(pair(load, load) / 2, [jq.from_scv(1.0, x)] * 2).mean_wait(),
    "VacationMG1": lambda load, x: jq.VacationMG1(load, erlang(8, 1.0), jq.Exponential(x)).mean_wait(),
    "BreakdownMG1": lambda load, x: jq.BreakdownMG1(load / 2, erlang(8, 1.0), 1.0, jq.from_scv(1.0, x)).mean_wait(),
    "FiniteSourceMG1": lambda load, x: jq.FiniteSourceMG1(8, load / 8, erlang(4, x)).mean_wait(),
    "ProcessorSharing": lambda load, x: jq.ProcessorSharing(load, erlang(8, 1.0)).mean_sojourn_given(x),
    "MMc": lambda load, x: jq.MMc(20 * load, 1.0, 20 + x).wait_sf(0.1),
    "MMcK": lambda load, x: jq.MMcK(20 * load, x, 20, 30).mean_wait(),
    "ErlangA": lambda load, x: jq.ErlangA(20 * load, 1.0, 15, x).service_level(0.1),
    "GIMc": lambda load, x: jq.GIMc(jq.from_scv(0.2 / load, x), 1.0, 5).mean_wait(),
    "GIGc": lambda load, x: jq.GIGc(
        jq.Erlang(2, 8 * load), jq.HyperExponential([0.5, 0.5], pair(1.0, 1 + x)), 4
    ).mean_wait(),
    "ImpatientMMc": lambda load, x: jq.ImpatientMMc(12 * load, 1.0, 10, jq.Uniform(0.1, x)).prob_abandon(),
    "StateDependentQueue": lambda load, x: jq.StateDependentQueue(3 * load, np.arange(1, 9) ** (x / 2), 2).wait_sf(0.5),
    "PriorityMMc": lambda load, x: jq.PriorityMMc(2 * pair(load, load), 1.0, 4).wait_sf(x),
    "KLB": lambda load, x: jq.approx.KLB(jq.from_scv(1 / load, x), jq.Gamma(2.0, 0.5)).mean_wait(),
    "GIGc from two moments": lambda load, x: jq.approx.GIGc(
        jq.Exponential(4 * load), jq.from_scv(1.0, x), 4
    ).mean_wait(),
    "OpenNetwork": lambda load, x: line(load, x, 40).end_to_end_sojourn(),
    "OpenNetwork spectral": lambda load, x: line(load, x, 2, "spectral").end_to_end_sojourn(),
    "Workflow": lambda load, x: page(load, x).end_to_end_quantile(0.99),
    "ProductionLine": lambda load, x: jq.ProductionLine(
        jnp.array([load, 1.0, load, 0.7]), 3, x, 0.01, 8.0
    ).throughput(),
    "ClosedNetwork": lambda load, x: jq.ClosedNetwork(pair(4 * load, 0.5), 12, x, [4, 1]).throughput(),
    "MulticlassNetwork": lambda load, x: jq.MulticlassNetwork(
        jnp.stack([pair(load, 0.4), pair(0.3, x)]), [4, 3], [2.0, 1.0]
    ).throughput(),
    "TimeVaryingMMc": lambda load, x: day(load, x).mean_in_queue(),
    "TimeVaryingMMc cyclic": lambda load, x: day(load, x, cyclic=True).prob_wait(),
    "TimeVaryingMG1": lambda load, x: jq.TimeVaryingMG1(pair(load, 1.1), jq.from_scv(1.0, x), 2.0).mean_wait(),
    "simulate a queue": lambda load, x: simulated(jq.MG1(load, jq.Shifted(jq.Exponential(2.0), x / 4))),
    "simulate a network": lambda load, x: simulated(jq.OpenNetwork([0.5, 0], LINE[:2, :2], pair(load, x / 2))),
    "replay": replayed,
}


def swept(case, loads, others):
    """The sum of the case's values, and its two derivatives, at each pair: an array of 3 by loads by others."""
    table = jq.sweep(lambda load, x: jnp.sum(CASES[case](load, x)), {"load": loads, "x": others}, grad=True)
    return np.stack([table.value, table.d_value_d_load, table.d_value_d_x])
