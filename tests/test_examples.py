"""The scripts in examples/ run with no warning, and their answers agree with ones found in other ways."""

import re
import runpy
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import linalg, optimize, stats

import jaxq as jq
from tests.helpers import assert_close, stationary
from tests.line_oracles import plain_line
from tests.oracles import birth_death, standard_means, takacs_mean_wait
from tests.plain_multiclass import plain_service_levels
from tests.schedules import simulated_day

FOLDER = Path(__file__).parents[1] / "examples"
SCRIPTS = sorted({*FOLDER.glob("*.py"), *FOLDER.glob("papers/*.py")} - {FOLDER / "papers" / "common.py"})


@pytest.mark.long
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_example(script, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(script.parent)
    names = runpy.run_path(str(script), run_name="__main__")
    plt.close("all")
    printed = capfd.readouterr().out
    assert "nan" not in printed.lower().split()
    assert all((tmp_path / name).stat().st_size for name in re.findall(r"Wrote (\S+)", printed))
    globals()[f"check_{script.stem}"](names, printed)


def lindley(gaps, services):
    walk = np.append(0, np.cumsum(services[:-1] - gaps[: len(services) - 1]))
    return walk - np.minimum.accumulate(walk)


def check_appointments(names, printed):
    def cost(intervals):
        times = names["planned_on"]
        waits = np.array([lindley(intervals, session) for session in times])
        return np.mean(waits.sum(1) + 5 * (intervals.sum() + waits[:, -1] - times[:, :-1].sum(1)))

    best = np.asarray(names["best"].x)
    assert "Converged: True" in printed
    assert_close(names["best"].value, cost(best), 1e-10)
    assert all(cost(best + move) > cost(best) for move in 0.1 * np.vstack([np.eye(19), -np.eye(19)]))
    assert names["best_cost"] < names["even_cost"]


def check_dashboard(names, printed):
    found, truth = names["found"], names["TRUTH"]
    assert all(found.low[name] < value < found.high[name] for name, value in truth.items())
    true_service = names["service"](truth, names["peak"], names["replicas"])
    simulated = jq.simulate(true_service, jax.random.key(0), quantiles=0.95).end_to_end_quantile.value
    assert names["p95"].low < simulated < names["p95"].high < names["TARGET_MS"]


def check_hourly_report(names, printed):
    found, plan = names["found"], names["plan"]
    assert all(found.low[name] < value < found.high[name] for name, value in names["TRUTH"].items())
    true_level = lambda agents: names["level"](names["TRUTH"], names["forecast"], agents)
    assert np.all(true_level(plan.agents) >= 0.8)
    assert np.all(true_level(plan.agents - 2) < 0.8)


def check_robust_staffing(names, printed):
    random, agents = np.random.default_rng(0), np.arange(55.0, 90.0)[:, None]
    drawn = 600 * random.lognormal(0, 0.15, 20_000), random.uniform(4.5, 5.5, 20_000), random.uniform(1, 6, 20_000)
    costs = np.sort(names["cost"](agents, *drawn))
    assert abs(agents[costs.mean(1).argmin(), 0] - names["plans"]["the mean"]) <= 1
    assert abs(agents[costs[:, -2000:].mean(1).argmin(), 0] - names["plans"]["the worst 10%"]) <= 1


def check_frontier(names, printed):
    """Kleinrock's square-root rule."""
    flows, frontier = np.array([2, 2.5, 2.5]), names["frontier"]
    spare = np.sum(np.sqrt(flows * names["PRICES"])) ** 2 / (2 * frontier.hours)
    assert_close(frontier.cost, flows @ names["PRICES"] + spare, 1e-8)
    assert_close(frontier.price_of_an_hour, spare / frontier.hours, 1e-6)


def check_call_centre(names, printed):
    def answered(rate, agents):
        """A caller with `k` ahead moves up at the rate of the agents and of those `k`, and must outlast all of it."""
        ahead = np.arange(120)
        present = birth_death(rate, np.append(np.arange(1, agents + 1) / 240, agents / 240 + ahead[1:] / 90))
        later = stats.beta.sf(np.exp(-20 / 90), agents * 90 / 240 + 1, ahead + 1)
        return present[:agents].sum() + present[agents:] @ (later * agents / 240 / (agents / 240 + (ahead + 1) / 90))

    for rate, agents in zip(names["calls"], np.asarray(names["agents"], int), strict=True):
        assert answered(rate, agents - 1) < 0.8 <= answered(rate, agents)


def simulated_levels(counts, interval, servers, period, service, patience, x, days):
    random, servers = np.random.default_rng(0), servers.tolist()
    came, answered = sum(
        np.array(simulated_day(random, counts, interval, servers, period, service, patience, x)) for _ in range(days)
    )
    return answered / came


def check_batching_server(names, printed):
    """The wait is a number of exponential steps, since a full batch finishes requests at one rate."""
    rate, rates = float(names["result"].value), np.asarray(names["completion_rates"](0.13))
    found = birth_death(rate, rates)[:-1]
    late = found[48:] @ stats.gamma.sf(2.0, np.arange(1, 129), scale=1 / rates[-1]) / found.sum()
    assert_close(late, 0.01, 1e-6)


def check_clinic(names, printed):
    found = names["found"]
    levels = simulated_levels(names["patients"], 900, found.servers, 900, 2400, 1e12, 600, 20_000)
    assert_close(levels, [period["service_level"] for period in found.periods], 0, 0.015)
    assert levels.min() > 0.79
    assert found.total["erlang_c_periods_missed"] > 0


def check_shifts(names, printed):
    for found in (names["flexible"], names["rostered"]):
        levels = simulated_levels(names["forecast"].counts, 900, found.servers, 1800, 240, 300, 20, 1500)
        assert_close(levels, [period["service_level"] for period in found.periods], 0, 0.015)
        assert levels.min() > 0.79


def check_rush_speed(names, printed):
    """Erlang's two stages make it a Markov chain, on the number of stages still to be done."""

    def cost(speeds):
        stages, distribution, total = np.arange(120), np.eye(120)[0], 3 * speeds @ speeds
        for jobs, speed in zip(names["JOBS"], speeds, strict=True):
            moves = jobs * np.eye(120, k=2) + 20 * speed * np.eye(120, k=-1)
            moved = linalg.expm(
                np.block([[moves - np.diag(moves.sum(1)), (stages[:, None] + 1) // 2], [np.zeros(121)]])
            )
            distribution, total = distribution @ moved[:-1, :-1], total + distribution @ moved[:-1, -1]
        return total

    assert names["best"].converged
    assert_close(names["best"].x, optimize.minimize(cost, np.ones(6), bounds=[(0.1, 5)] * 6).x, 1e-3)


def check_demo(names, printed):
    def cost(rate):
        free = optimize.brentq(lambda u: 1 - np.exp((1 - np.sqrt(1 + 8 * rate * u)) / 2) - u, 1e-6, 1)
        return 0.5 / (rate * free) + 5 * rate

    assert_close(names["best"].x, optimize.minimize_scalar(cost, bounds=(0.6, 2), options={"xatol": 1e-9}).x, 1e-6)
    assert_close(names["result"].value, takacs_mean_wait(1.0, 0.2, 0.9, 48.6), 1e-7)
    point = names["point"]
    shape, load, wait = 1 / float(point.scv), float(point["load"]), float(point.value)
    assert_close((1 + 1 / ((1 + wait) * load * shape)) ** -shape, wait / (1 + wait), 1e-10)
    assert (
        jq.simulate(names["page"](names["sized"].x), jax.random.key(0), quantiles=0.99).end_to_end_quantile.low < 0.43
    )
    log = jq.read_log(names["log"])
    speed = float(re.search(r"serve at (\S+) times", printed)[1])
    assert_close(lindley(np.diff(log.arrivals), log.services / speed).mean(), 15.0, 5e-3)
    assert "For 80% answered in 20 s in every period" in printed


def check_network_budget(names, printed):
    found, prices = names["found"], names["PRICES"]
    options = found.x + np.indices([5] * 4).reshape(4, -1).T - 2
    options = options[(options.min(1) > 0) & (options @ prices <= 68)]
    assert found.feasible
    assert_close(found.value, names["network"](options).end_to_end_sojourn().min())


def check_percentile_target(names, printed):
    random, rate = np.random.default_rng(0), float(names["result"].value)
    services = random.lognormal(-0.32, 0.8, 4_000_000) / rate
    sojourns = lindley(random.exponential(1 / 3, len(services)), services) + services
    assert_close(np.quantile(sojourns, 0.99), 2.0, 0.015)


def check_tune_by_simulation(names, printed):
    def cost(speeds):
        pools = jq.approx.GIGc(names["ARRIVALS"], names["WORK"].scaled(1 / speeds), 3)
        sojourns = jq.simulate(pools, jax.random.key(1), 50_000, 8).mean_sojourn.value
        return sojourns / names["ARRIVALS"].mean + names["PRICES"] * speeds

    # On common random numbers, and with no gradient, 10% more or less speed costs more in each pool.
    slower, found, faster = cost(np.exp(names["log_speeds"]) * np.array([[0.9], [1.0], [1.1]]))
    assert np.all(found < np.minimum(slower, faster))


def check_jacobs_gaver(names, printed):
    assert_close(names["rows"].jaxq, names["rows"].recomputed, 1e-8)
    # The last table is from the paper's own, smaller, experiment.
    assert_close(names["table"]["mean"], names["table"]["printed mean"], 0.1)
    # Late on, the wait is set by the drift, and so by the mean.
    assert np.all(np.diff(names["study"].total_order["mean"]) > 0)
    assert np.all(names["study"].total_order["skew"] < 0.05)


def check_kraemer_langenbach_belz(names, printed):
    waits = dict(re.findall(r"(\S+)/1 +(\S+)  ", printed))
    assert_close(float(waits["E2/E2"]), standard_means("E2", "E2", 0.7)[0] / 0.7, 0.05)
    lines = names["axes"][0, 0].lines  # D/G/1: each curve, then its replayed points, of which the last is at load 0.8
    for curve, dots in zip(lines[2::2], lines[3::2], strict=True):
        assert_close(np.interp(0.8, *curve.get_data()), dots.get_ydata()[-1], 0.25)


def check_moghimihadji_rangan(names, printed):
    assert_close(names["rows"].jaxq, names["rows"].recomputed, 1e-8)
    assert_close(names["costs"]["jaxq, c2 = 10"], names["printed"], 1e-3)


def check_rodrigo(names, printed):
    assert_close(names["rows"].jaxq, names["rows"].recomputed_v, 1e-8)
    assert_close(names["needed"], 1_685_527, 1e-6)
    assert all(row["indirect"] < 0.3 * row["L"] for row in names["summary"])


def check_roughan(names, printed):
    # The number of stages of work is a chain that rises by two and falls by one.
    stages = stationary(0.5 * np.eye(700, k=2) + 2 * np.eye(700, k=-1))
    assert_close(names["tail"][names["k"]], [stages[2 * k + 1 :].sum() for k in names["k"]], 1e-8)
    # The server is busy for the slow and the fast services together, and idle for the rest.
    queue, fast = names["queue"], names["rows"][-1]["fast"]
    assert_close(1 - queue.number_pmf(0)[0], (1 - fast) / 0.9 + fast / 2, 1e-10)


def check_services(names, printed):
    assert names["best"].feasible
    assert_close(names["check"].value, names["TARGET"], 0.04)
    assert names["best"].value < names["PRICES"] @ names["alike"]


def check_patient_path(names, printed):
    assert_close(names["clinic"].end_to_end_quantile(names["levels"]), names["simulated"].value, 0.08)


def check_autoscaler(names, printed):
    random, counts = np.random.default_rng(0), names["rates"] * 10
    for staffing in names["staffing"].values():
        servers = staffing.astype(int).tolist()
        days = (simulated_day(random, counts, 10.0, servers, 10.0, 0.5, 1e12, 1 / 6) for _ in range(100))
        came, answered = sum(map(np.array, days))
        assert_close(answered.sum() / came.sum(), names["on_time"](staffing), 0, 0.002)
    assert names["targets"][1] < names["targets"][0] - 0.05


def check_emergency_department(names, printed):
    triage, check, on_duty = names["TRIAGE"], names["check"], names["department"](names["best"].x).servers.astype(int)
    times = [(minutes / 60, 0.5) for minutes in triage.minutes], on_duty, names["SKILLS"], [None, None, (4.0, 0.5)]
    by_hour, daily = plain_service_levels(names["RATES"], *times, triage.within.to_numpy() / 60, 1.0, days=2000)
    assert names["best"].feasible
    assert np.all(daily > triage.target - 0.005)
    assert_close(check.all_periods.service_level.value, daily, 0, 0.015)
    assert_close(check.service_level.value, by_hour, 0, 0.08)


def check_contact_centre(names, printed):
    calls, mixed = names["CALLS"], names["mixed"]
    times = [(minutes, 0.8) for minutes in calls.minutes], mixed.x[:, None], names["SKILLS"], [(10.0, 1.0)] * 3
    _, levels = plain_service_levels(calls[["a minute"]], *times, calls.within.to_numpy(), 500.0, days=200)
    assert mixed.feasible
    assert mixed.value < names["apart"].value
    assert np.all(levels > calls.target - 0.005)
    assert_close(names["check"].service_level.value, levels, 0, 0.015)


def check_line_buffers(names, printed):
    plain = {name: plain_line(names["line"](places), 150_000)["throughput"] for name, places in names["plans"].items()}
    assert names["best"].feasible
    assert plain["by allocate_servers"] > 1.015 * plain["evenly"]
    assert_close(-names["best"].value, plain["by allocate_servers"], 0.03)
