from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxq as jq
from jaxq.planning._plan.findings import Elasticities, LogSummary, PlanFigures, PlanGoal
from tests.helpers import assert_close


def generated(interarrivals, mean_service=0.6, seed=0, **columns):
    services = np.random.default_rng(seed).exponential(mean_service, len(interarrivals)).round(2)
    return jq.read_log(pd.DataFrame({"arrival": np.cumsum(interarrivals), "service": services} | columns))


POISSON = np.random.default_rng(1).exponential(1.0, 20_000)
LOG = generated(POISSON)


def waits(speed=1.0, servers=1):
    """The waits in `LOG`, from a plain loop over the times at which each server is next free."""
    free, found = np.zeros(servers), []
    for arrival, service in zip(LOG.arrivals, LOG.services, strict=True):
        first = free.argmin()
        found.append(max(free[first] - arrival, 0))
        free[first] = arrival + found[-1] + service / speed
    return np.array(found)


def test_a_mean_target_on_a_well_behaved_log():
    result = jq.plan(LOG, target_wait=0.25)
    assert_close([result.current["mean_wait"], waits(result.plan["speed"]).mean()], [waits().mean(), 0.25], 1e-8)
    low, high = result.plan["speed_limits"]
    assert low < 0.6 * (1 + np.sqrt(17)) / 2 < high < 1.1 * low  # M/M/1's answer
    assert_close([result.current["model_mean_wait"], result.current["poisson_mean_wait"]], [0.9, 0.9], 0.08)
    load = result.plan["utilization"]
    assert_close(list(result.plan["elasticity"].values())[:3], [1 / (1 - load), -1 - 1 / (1 - load), 0.5], 0.1)
    assert result.warnings == []


@pytest.mark.long
def test_a_percentile_in_servers():
    result = jq.plan(LOG, target_wait=0.05, percentile=95, adjust="servers")
    servers = result.plan["servers"]
    assert np.quantile(waits(1, servers), 0.95) <= 0.05 < np.quantile(waits(1, servers - 1), 0.95)
    low, high = result.current["percentile_wait_limits"]
    assert low < np.log(0.6 / 0.05) * 1.5 < high


@pytest.mark.long
def test_the_least_cost_in_speed_and_in_servers():
    assert_close(jq.plan(LOG, holding_cost=4, capacity_cost=1).plan["speed"], 0.6 + np.sqrt(4 * 0.6), 0.02)
    costs = 4 * jq.MMc(1.0, 1 / 0.6, np.arange(1, 6)).mean_in_system() + 0.1 * np.arange(1, 6)
    assert jq.plan(LOG, holding_cost=4, capacity_cost=0.1, adjust="servers").plan["servers"] == 1 + np.argmin(costs)


@pytest.mark.parametrize("options", [{}, {"horizon": 5.0}, {"percentile": 0.9}, {"servers": 2}], ids=str)
@pytest.mark.long
def test_a_poisson_model_meets_its_target(options):
    log = generated(POISSON[:300])
    speed = jq.plan(log, arrival_rate=2.0, target_wait=0.3, **options).plan["speed"]
    queue = jq.MG1(2.0, service := jq.Empirical(log.services / speed))
    measures = {
        "horizon": lambda: queue.mean_wait_at(5.0),
        "percentile": lambda: queue.wait_quantile(0.9),
        "servers": jq.GIGc(jq.Exponential(2.0), service, 2).mean_wait,
    }
    assert_close(measures.get(next(iter(options), ""), queue.mean_wait)(), 0.3, 1e-5)


def test_an_approximation_that_replaces_the_model_is_named():
    result = jq.plan(generated(POISSON[:300]), arrival_rate=1500.0, servers=1200)
    assert "approx.GIGc) replace it at today's capacity" in " ".join(result.warnings)


STEPS = np.arange(20_000)


@pytest.mark.parametrize(
    ("interarrivals", "words"),
    [
        (POISSON * np.where(STEPS % 50 == 0, 40, 0.2), "bursts"),
        (POISSON * (1.2 + 0.6 * np.sin(STEPS / 3000)), "rate changes"),
        (POISSON + 50_000 * (STEPS % 5000 == 4999), "Closed hours"),
        (POISSON / 2, "Overload"),
        (POISSON[:40], "Too few rows"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_irregularity_of_a_log_is_named(interarrivals, words):
    assert words in " ".join(jq.plan(generated(interarrivals)).warnings)


def test_recorded_waits_stand_beside_the_replay():
    result = jq.plan(generated(POISSON, wait=np.full(len(POISSON), 5.0)))
    assert result.current["recorded_mean_wait"] == 5
    assert "as recorded in the log" in str(result)
    assert "records a mean wait of 5 s" in result.warnings[0]


@pytest.mark.long
def test_a_daily_window_leaves_closed_time_out_of_the_rate():
    stamps = pd.date_range("2024-01-01", periods=3 * 1440, freq="min")
    log = jq.read_log(pd.DataFrame({"arrival": stamps, "service": 30.0}), since="09:00", until="11:00")
    assert_close(jq.plan(log, servers=2).log["arrival_rate"], 1 / 60)


@pytest.mark.parametrize("options", [{}, {"target_wait": 1, "percentile": 90}, {"holding_cost": 1, "capacity_cost": 2}])
def test_the_typed_dicts_have_the_keys_of_the_result(options):
    result = jq.plan(generated(POISSON[:40], wait=np.ones(40)), calibrate=True, **options)
    parts = [(result.goal, PlanGoal), (result.log, LogSummary), (result.plan["elasticity"], Elasticities)]
    for part, declared in [*parts, (result.current, PlanFigures), (result.plan, PlanFigures)]:
        assert type(part) is dict
        assert declared.__required_keys__ <= part.keys() <= declared.__annotations__.keys()


def test_the_report_in_the_manual_is_the_real_one():
    root = Path(__file__).parents[2]
    shown = (root / "docs" / "logs.md").read_text("utf-8").split("```text\n")[1].split("\n```")[0]
    assert str(jq.plan(jq.read_log(root / "examples" / "data" / "support_desk.csv"), target_wait=15)) == shown
