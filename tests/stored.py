"""One of everything that a user might pickle, and what each must still say when a later version loads it.

To pin a release, run this file with that release installed: python tests/stored.py tests/reference/pickles_N.xz
"""

import io
import lzma
import pickle
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxq as jq

DATA = Path(__file__).parents[1] / "examples" / "data"


def first_rows(name, count):
    return io.StringIO("".join((DATA / name).read_text().splitlines(True)[: count + 1]))


def distributions():
    yield from (jq.Exponential(2.0), jq.Deterministic(0.5), jq.Gamma(2.0, 0.25), jq.Erlang(2, 4.0), jq.Uniform(0, 1))
    yield from (jq.HyperExponential([0.5, 0.5], [1, 4]), jq.Coxian([4, 2], [0.5]), jq.InverseGaussian(0.5, 1.0))
    yield from (jq.Empirical(np.arange(9) / 9), jq.ThreeMoment(0.5, 0.6, 1.5), jq.LogNormal(-1, 0.5), jq.Pareto(4, 0.3))
    yield from (jq.from_scv(0.5, 2.0), jq.from_moments(0.5, 0.6, 1.5), jq.Weibull(2, 0.5), jq.Gamma(2, 1).scaled(0.2))
    yield from (jq.PhaseType([1, 0], [[-4, 2], [0, -2]]), jq.Shifted(jq.Exponential(4.0), 0.2))
    yield from (jq.Mixture([0.5, 0.5], [jq.Exponential(2.0), jq.Uniform(0, 1)]), jq.MMPP([1, 3], [[-1, 1], [1, -1]]))
    yield from (jq.Batch([0, 0.5, 0.5]), jq.Batch.geometric(2.0), jq.Batch.poisson(2.0))


def models():
    gaps, service = jq.Exponential(1.0), jq.Erlang(2, 4.0)
    yield from (jq.MG1(1, service), jq.GIM1(gaps, 2), jq.GIG1(gaps, service), jq.MG1K(1, service, 5))
    yield from (jq.ThresholdMG1(1, gaps, service, 2), jq.BatchMG1(0.5, service, jq.Batch.geometric(2.0)))
    yield from (jq.PriorityMG1([0.5, 0.5], [service] * 2), jq.VacationMG1(1, service, gaps))
    yield from (jq.BreakdownMG1(1, service, 0.1, gaps), jq.FiniteSourceMG1(5, 0.2, service))
    yield from (jq.ProcessorSharing(1, service), jq.MMc(1, 1, 2), jq.MMcK(1, 1, 2, 4), jq.ErlangA(1, 1, 2, 1))
    yield from (jq.GIMc(gaps, 1, 2), jq.GIGc(gaps, service, 2), jq.ImpatientMMc(1, 1, 2, service))
    yield from (jq.StateDependentQueue(1, [1, 2, 3], 2), jq.PriorityMMc([0.5, 0.5], 1, 2))
    yield from (jq.approx.KLB(gaps, service), jq.approx.GIGc(gaps, service, 2))
    yield from (jq.OpenNetwork([1, 0], [[0, 1], [0, 0]], 0.5), jq.ClosedNetwork([0.5, 1], 3))
    yield jq.MulticlassNetwork([[0.1, 0.4], [0.3, 0.2]], [2, 1])
    yield from (jq.TimeVaryingMMc([1, 2, 3, 2, 1], 1, 3, 1), jq.TimeVaryingMG1([1, 2, 3, 2, 1], service, 1))


def results():
    key, queue = jax.random.key(0), jq.MG1(1, jq.Erlang(2, 4.0))
    wait = lambda servers: jq.MMc([1.5, 4.0], 1.0, servers).mean_wait().sum()
    yield from (jq.minimize(lambda x: x + 1 / x, 2.0, lower=0.1), jq.fewest_servers(wait, 0.1))
    yield jq.allocate_servers(wait, [3, 6], constraints=lambda servers: servers.sum() - 9)
    yield jq.sensitivity(lambda queue: queue.mean_wait(), queue=queue)
    yield jq.estimate(lambda times: times.mean, np.arange(1.0, 30.0))
    yield jq.estimate_mean_in_system(np.arange(50.0), np.arange(50) + np.linspace(0.1, 0.8, 50))
    yield from (jq.simulate(queue, key, 1000), jq.simulate(jq.ClosedNetwork([0.5, 1], 3), key, 1000))
    yield jq.simulate(day := jq.TimeVaryingMGc([1, 2], jq.Erlang(2, 4.0), 2, 1.0), key)
    yield day


def plans():
    log = jq.read_log(first_rows("support_desk.csv", 300))
    calls = jq.read_log(first_rows("calls.tsv", 400), served_by="server", abandoned="outcome=HANG")
    yield from (
        log,
        calls,
        jq.plan(log, target_wait=15, percentile=90),
        jq.plan(log, arrival_rate=0.01, target_wait=15),
    )
    yield jq.plan(calls, calibrate=True, target_wait=20, adjust="servers")
    goal = {"service_time": 240, "patience": 300, "period": 1800, "target_wait": 20, "percentile": 80}
    forecast = jq.read_counts(DATA / "forecast.csv")
    yield from (forecast, jq.staff(forecast, **goal), jq.staff(forecast, shifts=DATA / "shifts.csv", **goal))
    yield jq.read_counts(first_rows("calls.tsv", 400), served_by="server", abandoned="outcome=HANG")
    times = [
        day + pd.Timedelta(minutes=30 * n)
        for day in pd.bdate_range("2030-01-07 09:00", periods=15, normalize=False)
        for n in range(3)
    ]
    past = pd.DataFrame({"time": times, "calls": np.random.default_rng(0).poisson(40, len(times))})
    yield jq.staff(jq.read_counts(past), history=True, record_days=2, **goal)


def reading(value):
    """Numbers or text that depend on the whole of `value`."""
    if hasattr(value, "to_dict"):
        return value.to_dict()
    if callable(getattr(value, "mean_wait", None)):
        return np.asarray(value.mean_wait()).tolist()
    return float(value.mean) if hasattr(value, "mean") else repr(value)


if __name__ == "__main__":
    values = [*distributions(), *models(), *results(), *plans()]
    pinned = [(type(value).__name__, pickle.dumps(value), reading(value)) for value in values]
    Path(sys.argv[1]).write_bytes(lzma.compress(pickle.dumps(pinned)))
