"""Coarse clocks, nights in which servers work on, and cycles in the arrivals."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxq as jq
from tests.helpers import assert_close

START, DAY = pd.Timestamp("2030-01-07"), 86400


def log_of(arrivals, services, stamped="start", **columns):
    table = pd.DataFrame({"time": START + pd.to_timedelta(arrivals, "s"), "service": services, **columns})
    return jq.read_log(table, "time", "service", stamped=stamped)


def lindley(arrivals, services):
    walk = np.append(0, np.cumsum(services[:-1] - np.diff(arrivals)))
    return walk - np.minimum.accumulate(walk)


def is_spread(plan):
    return any("spread across it" in warning for warning in plan.warnings)


@pytest.mark.parametrize(("tick", "stamped"), [(1, "start"), (60, "start"), (1, "end")])
def test_arrivals_are_spread_across_a_coarse_tick(tick, stamped):
    random = np.random.default_rng(0)
    arrivals, services = np.cumsum(random.exponential(tick / 10, 8000)), random.exponential(tick / 20, 8000)
    stamps = tick * np.floor((arrivals + (stamped == "end") * services) / tick)
    found = jq.plan(log_of(stamps, services, stamped))
    assert is_spread(found)
    assert_close(found.current["mean_wait"], lindley(arrivals, services).mean(), 0.15)
    assert found.current["mean_wait"] == jq.plan(log_of(stamps, services, stamped)).current["mean_wait"]


def test_true_batches_stay_together():
    random = np.random.default_rng(0)
    services, timetable = random.exponential(6, 2000), np.repeat(60.0 * np.arange(400), 5)
    at_random = 60 * np.sort(random.integers(0, 400, 2000)).astype(float)
    for arrivals, columns in ((timetable, {}), (at_random, {"wait": lindley(at_random, services)})):
        found = jq.plan(log_of(arrivals, services, **columns))
        assert not is_spread(found)
        assert_close(found.current["mean_wait"], lindley(arrivals, services).mean(), 1e-9)


@pytest.mark.long
@pytest.mark.parametrize(("hours", "is_closed"), [(30, False), (0.05, True)])
def test_a_night_is_closed_only_if_the_servers_are_idle(hours, is_closed):
    random = np.random.default_rng(0)
    arrivals = np.sort(DAY * random.integers(0, 40, 2000) + 3600 * random.uniform(8, 16, 2000))
    services = random.exponential(3600 * hours, 2000)
    found = jq.plan(log_of(arrivals, services), servers=100, patience=1e6)
    assert any("Closed hours" in warning for warning in found.warnings) == is_closed
    assert_close(found.current["utilization"], services.sum() / (100 * 40 * 3600 * (8 if is_closed else 24)), 0.03)
    assert not (is_closed and any("cycle" in warning for warning in found.warnings))


@pytest.mark.parametrize(
    ("name", "length", "swing"), [("a daily", DAY, 0.7), ("a weekly", 7 * DAY, 0.4), (None, DAY, 0)]
)
def test_a_cycle_is_named(name, length, swing):
    random = np.random.default_rng(0)
    times = np.sort(random.uniform(0, 168 * DAY, 16000))
    arrivals = times[2 * random.random(16000) < 1 + swing * np.sin(2 * np.pi * times / length)]
    warnings = jq.plan(log_of(arrivals, random.exponential(600, len(arrivals)))).warnings
    cycles = re.findall(r"follow (a \w+) cycle, with a peak of (\S+)", " ".join(warnings))
    assert [cycle for cycle, _ in cycles] == ([name] if name else [])
    assert all(abs(float(peak) - 1 - swing) < 0.11 for _, peak in cycles)
