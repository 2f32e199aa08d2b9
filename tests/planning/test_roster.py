import itertools
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxq as jq
from jaxq.planning._staff import milp, roster
from jaxq.planning._staff.demand import demand_from, with_every_service
from jaxq.planning._staff.shifts import read_shifts


def demand_and_shifts(times, shifts, **options):
    counts = jq.read_counts(pd.DataFrame({"time": times, "calls": 10, "aht": 60}), **options)
    demand = demand_from(with_every_service(counts), None)
    return demand, read_shifts(pd.DataFrame(shifts), demand, 1.0, counts._formats)


def round_the_clock(hours, minutes=60):
    """A day, and a shift of each length from each of its periods."""
    times = pd.date_range("2030-01-07", periods=1440 // minutes, freq=f"{minutes}min")
    ends = [(start, start + pd.Timedelta(hours=length)) for start in times for length in hours]
    return times, [{"start": f"{start:%H:%M}", "end": f"{end:%H:%M}"} for start, end in ends]


@pytest.mark.parametrize("written", ["local", "offsets", "utc"])
@pytest.mark.parametrize(
    ("zone", "saturday", "hours"),
    [("Europe/London", "2030-03-30", 7), ("Europe/London", "2030-10-26", 9), ("America/New_York", "2030-03-09", 7)],
)
def test_a_night_shift_costs_the_hours_that_pass_when_the_clocks_change(zone, saturday, hours, written):
    times = pd.date_range(f"{saturday} 12:00", periods=96, freq="30min", tz=zone)
    text = {"local": times.tz_localize(None), "offsets": times, "utc": times.tz_convert("UTC")}[written].astype(str)
    options = {} if written == "offsets" else {"timezone": zone}
    rows = {"start": ["22:00", "22:00", "06:00"], "end": ["06:00", "06:00", "22:00"], "breaks": ["", "04:00-05:00", ""]}
    _, shifts = demand_and_shifts(text, rows, **options)
    assert shifts.costs[:4].tolist() == [hours, 8, hours - 1, 7]
    assert (shifts.cover.sum(axis=0)[:4] / 2).tolist() == [hours, 8, hours - 1, 7]
    assert set(shifts.costs[4:]) == {16}


def test_the_zone_gives_the_length_of_a_shift_that_starts_before_the_counts():
    times = pd.date_range("2030-03-31 04:00", periods=2, freq="h")
    _, shifts = demand_and_shifts(times, {"start": ["22:00"], "end": ["06:00"]}, timezone="Europe/London")
    assert shifts.costs.tolist() == [7]


def test_short_breaks_between_intervals_are_no_changes_of_the_clocks():
    times = [f"2030-01-07 {hour}:00-{hour}:45" for hour in (10, 11, 12)]
    assert demand_and_shifts(times, {"start": ["10:00"], "end": ["13:00"]})[1].costs.tolist() == [3]


def test_a_cover_from_many_shifts_is_the_cheapest_and_has_no_gap():
    demand, shifts = demand_and_shifts(*round_the_clock((4, 6, 8, 10)))
    found = roster.covering(shifts, demand, np.full(24, 7.0), 0.0)
    assert (shifts.cover @ found.people).tolist() == [7] * 24
    assert found.gap == 0


def test_a_dive_and_its_bound_are_on_either_side_of_the_cheapest_cover():
    random = np.random.default_rng(0)
    options = np.array(list(itertools.product(range(4), repeat=7)))
    for _ in range(10):
        matrix = np.column_stack([random.random((6, 6)) < 0.5, np.ones(6)])
        costs, least = np.append(random.uniform(1, 2, 6), 9), random.integers(1, 4, 6)
        x, bound = milp.cover_by_diving(costs, matrix, least, np.full(7, 3.0))
        lowest = np.min((options @ costs)[(options @ matrix.T >= least).all(axis=1)])
        assert (matrix @ x >= least).all()
        assert x.max() <= 3
        assert bound - 1e-9 <= lowest <= costs @ x + 1e-9


def test_a_solver_that_runs_out_of_time_leaves_a_cover_and_its_gap(monkeypatch):
    def relaxations_only(costs, integrality, real=optimize.milp, **rest):
        return optimize.OptimizeResult(x=None) if integrality else real(costs, **rest)

    monkeypatch.setattr(optimize, "milp", relaxations_only)
    demand, shifts = demand_and_shifts(*round_the_clock((5, 10, 15)))
    found = roster.covering(shifts, demand, np.ones(24), 0.0)
    assert (shifts.cover @ found.people >= 1).all()
    assert found.gap == pytest.approx(1 - 24 / (shifts.costs @ found.people), abs=1e-4)
    assert found.gap > 0.039  # The hours are a multiple of 5.


@pytest.mark.long
@pytest.mark.skipif(os.name == "nt", reason="It prints through the C library of a POSIX system.")
def test_what_the_solver_prints_from_c_stays_out_of_a_pipe():
    script = """
import ctypes, numpy as np
from scipy import optimize
from jaxq.planning._staff import milp
printf, real = ctypes.CDLL(None).printf, optimize.milp
optimize.milp = lambda *arguments, **options: printf(b"noise") and real(*arguments, **options)
printf(b"before ")
print(milp.cheapest(np.ones(1), np.ones((1, 1)), [1.5], (0, 9)).x)
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout == b"before [2.]\n"


@pytest.mark.long
@pytest.mark.parametrize("most", [None, 1])
def test_a_roster_from_many_shifts_meets_the_goal_at_little_more_than_the_hours_needed(most):
    times, shifts = round_the_clock((3, 4, 5, 6, 7, 8), minutes=30)
    calls = 10 + 150 * np.sin(np.linspace(0, np.pi, 48)) ** 4
    counts = jq.read_counts(pd.DataFrame({"time": times, "calls": calls}))
    shifts = pd.DataFrame(shifts).assign(most=most)
    found = jq.staff(counts, service_time=240, patience=300, target_wait=20, percentile=80, shifts=shifts)
    assert jq.TimeVaryingMMc(calls / 1800, 1 / 240, found.servers, 1800.0, 1 / 300).service_level(20.0).min() >= 0.8
    assert found.total["cost"] <= 1.02 * sum(period["needed"] for period in found.periods) / 2
