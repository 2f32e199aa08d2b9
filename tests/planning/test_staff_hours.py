"""Paid hours, level staff, backlogs and the trade's figures, mostly against a discrete-event simulation."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest

import jaxq as jq
from jaxq.cli.main import main
from jaxq.planning._staff.demand import demand_from
from jaxq.planning._staff.repetition import repetition
from jaxq.planning._staff.service_doubts import service_doubts
from tests.helpers import assert_close
from tests.planning.desk_simulation import assert_agrees, simulated
from tests.planning.test_staff import column, frame

HOUR, DAY = 3600, 86400
EMAILS = [3] * 9 + [12] * 8 + [5] * 7
DAY_SHIFT = pd.DataFrame({"start": ["09:00"], "end": ["17:00"]})


def office_days(days, calls, **more):
    """Hourly counts from 09:00 on weekdays."""
    dates = pd.bdate_range("2030-01-07", periods=days) + pd.Timedelta(hours=9)
    return pd.concat([frame(calls, date, "1h", **more) for date in dates])


def check(found, runs, cycle=None, prefix=""):
    """The service and the hours of the schedule, or of Erlang C's, agree with a simulation of it."""
    starts = pd.to_datetime(column(found, "start"))
    system, total, servers = found.system, found.total, column(found, prefix + "servers")
    given = (starts - starts[0]).total_seconds().to_numpy(), system["period"], column(found, "arrivals"), servers
    sums, hours = simulated(*given, system["mean_service"], found.goal["target_wait"], runs, system["patience"], cycle)
    in_time, among = {
        "missed": (sums["served_in_time"], sums["arrivals"]),
        "answered": (sums["served_in_time"] + sums["left_in_time"], sums["arrivals"]),
        "ignored": (sums["served_in_time"], sums["served"]),
    }[found.goal["abandons"]]
    ratios = {
        "service_level": (in_time, among),
        "mean_wait": (sums["wait"], sums["arrivals"]),
        "mean_answer_wait": (sums["answer_wait"], sums["served"]),
    }
    for key, (above, below) in ratios.items():
        assert_agrees(total[prefix + key], above.sum(axis=1), below.sum(axis=1))
        if not prefix and (key == "service_level" or not cycle or found.method == "given"):
            assert_agrees(column(found, key), above, below)
    assert_agrees(total[prefix + "worked_hours"], hours)
    assert_close(total[prefix + "paid_hours"], total[prefix + "worked_hours"])


@pytest.mark.long
def test_long_services_get_level_staff_and_every_hour_is_paid():
    found = jq.staff(jq.read_counts(frame([5] * 24)), service_time=HOUR, target_wait=600, percentile=80)
    assert np.all(np.diff(found.servers) >= 0) and np.ptp(found.servers[-10:]) <= 1
    assert column(found, "service_level").min() >= 0.8
    assert 120 < found.total["worked_hours"] < found.total["erlang_c_worked_hours"]
    check(found, 2000)
    check(found, 500, prefix="erlang_c_")


@pytest.mark.long
@pytest.mark.parametrize(("calls", "service", "target"), [(50, 300, 60), (21, 400, 200), (9, 900, 600), (4, 900, 7200)])
def test_a_flat_load_gets_level_staff(calls, service, target):
    found = jq.staff(jq.read_counts(frame([calls] * 16)), service_time=service, target_wait=target, percentile=80)
    assert np.all(np.diff(found.servers) >= 0) and found.total["periods_missed"] == 0


@pytest.mark.long
def test_the_staff_follow_a_dip_just_after_opening():
    counts = jq.read_counts(frame([90, 78, 95, 100], "2030-01-07 09:00", "30min"))
    found = jq.staff(counts, service_time=240, patience=300, target_wait=20, percentile=80)
    assert found.servers[1] < min(found.servers[0], found.servers[2])
    assert found.total["periods_missed"] == 0
    check(found, 500)


@pytest.mark.long
def test_no_rising_schedule_works_fewer_hours_where_the_work_could_be_left_until_after_closing():
    calls, goal = [3, 7, 9], {"service_time": 1800, "target_wait": HOUR, "percentile": 80}
    found = jq.staff(jq.read_counts(frame(calls, step="1h")), **goal)
    assert found.total["worked_hours"] > sum(calls) / 2
    check(found, 4000)
    others = [
        jq.staff(jq.read_counts(frame(calls, step="1h", n=servers), given="n"), **goal).total
        for servers in itertools.combinations_with_replacement(range(8), 3)
    ]
    assert found.total["worked_hours"] < 1.02 * min(t["worked_hours"] for t in others if not t["periods_missed"])


def test_a_backlog_waits_overnight():
    counts = jq.read_counts(office_days(3, [12] * 8, n=1), given="n")
    found = jq.staff(counts, service_time=600, target_wait=4 * HOUR, carry_over=True)
    # About 48 are left from the first day, which is a whole day's work, and the night counts too.
    assert found.periods[8]["mean_wait"] > 16 * HOUR
    assert not any("carry_over" in warning for warning in found.warnings)
    check(found, 200, cycle=3 * DAY)
    without = jq.staff(counts, service_time=600, target_wait=4 * HOUR)
    assert_close(without.periods[8]["mean_wait"], without.periods[0]["mean_wait"], 1e-6)
    assert any("`carry_over=True`" in warning for warning in without.warnings)
    assert without.total["worked_hours"] > 48


@pytest.mark.long
@pytest.mark.parametrize(
    ("days", "cycle", "options"),
    [
        (5, 7, {"target_wait": DAY}),
        (2, 2, {"target_wait": 4 * HOUR}),
        (2, 2, {"target_wait": 600, "patience": HOUR}),
        (2, 2, {"target_wait": 20 * HOUR, "patience": 4 * DAY}),
        (2, 2, {"target_wait": 20 * HOUR, "patience": DAY, "abandons": "answered"}),
        (2, 2, {"target_wait": 20 * HOUR, "patience": DAY, "abandons": "ignored"}),
    ],
)
def test_staff_for_a_backlog_over_closures(days, cycle, options):
    counts = jq.read_counts(office_days(days, [20, 16, 12, 8, 8, 12]))
    found = jq.staff(counts, service_time=900, percentile=80, carry_over=True, **options)
    assert column(found, "service_level").min() >= 0.8
    check(found, 1000, cycle * DAY)


@pytest.mark.long
@pytest.mark.parametrize("days", [1, 3])
def test_a_day_shift_keeps_up_with_email_that_comes_round_the_clock(days):
    counts = jq.read_counts(frame(EMAILS * days, "2030-01-07", "1h"))
    found = jq.staff(counts, service_time=600, target_wait=DAY, percentile=90, shifts=DAY_SHIFT)
    assert [shift["people"] for shift in found.shifts] == [np.ceil(sum(EMAILS) / 6 / 8)] * days
    assert found.total["optimality_gap"] == 0
    check(found, 500, days * DAY)


@pytest.mark.long
def test_shifts_that_cannot_clear_a_backlog_are_refused():
    goal = {"service_time": 600, "target_wait": DAY, "percentile": 90}
    whole_day = jq.read_counts(frame(EMAILS, "2030-01-07", "1h"))
    with pytest.raises(ValueError, match=r"fall behind the 26\.33 hours of work"):
        jq.staff(whole_day, shifts=DAY_SHIFT.assign(most=3), **goal)
    with pytest.raises(ValueError, match="the arrivals at 2030-01-07 00:00 miss it"):
        jq.staff(whole_day, shifts=DAY_SHIFT, **goal | {"target_wait": 4 * HOUR})
    with pytest.raises(ValueError, match="`carry_over=True`"):
        jq.staff(jq.read_counts(office_days(2, [12] * 10)), shifts=DAY_SHIFT, **goal)


@pytest.mark.parametrize(
    ("days", "later"),
    [
        ([8, 9, 10, 11], [14, 15, 16, 17, 18, 21]),  # Tuesday to Friday
        ([11], [14, 15, 16, 17, 18, 21]),
        ([7, 8, 9], [10, 11, 14, 15, 16, 17]),
        ([7, 9], [10, 11, 14, 16, 17, 18]),
        ([11, 12], [14, 15, 16, 17, 18, 19]),  # Friday and Saturday
        ([6, 7, 8, 9, 10], [13, 14, 15, 16, 17, 20]),  # Sunday to Thursday
    ],
)
def test_the_staff_repeat_only_on_days_that_would_be_open(days, later):
    rows = pd.concat([frame([5, 5], f"2030-01-{day:02} 09:00", "1h", aht=60) for day in days])
    again = repetition(demand_from(jq.read_counts(rows), None))
    ends = rows.time.iloc[-1] + pd.to_timedelta(HOUR + np.cumsum(np.tile(again.closures + HOUR, 2)), "s")
    assert list(ends[1:12:2]) == [pd.Timestamp(2030, 1, day, 11) for day in later]


@pytest.mark.parametrize(("day", "is_assumed"), [(10, False), (11, True)])
def test_a_repeat_round_the_clock_knows_that_it_assumes_a_weekend(day, is_assumed):
    counts = jq.read_counts(frame(EMAILS, f"2030-01-{day}", "1h", aht=60))
    assert repetition(demand_from(counts, None)).assumes_weekend == is_assumed


@pytest.mark.long
def test_a_forecast_fridays_backlog_waits_for_monday():
    options = {"service_time": 600, "target_wait": DAY, "percentile": 90, "carry_over": True}
    found = jq.staff(jq.read_counts(office_days(14, [24] * 4)), history=True, record_days=0, **options)
    assert found.history["day"] == "2030-01-25"
    # Nobody is on duty within a day of closing, so a simulation whose staff come back a week later must agree.
    given = np.arange(4) * HOUR, HOUR, column(found, "arrivals"), found.servers
    sums, _ = simulated(*given, 600, DAY, 1000, None, 7 * DAY)
    assert_agrees(column(found, "service_level"), sums["served_in_time"], sums["arrivals"])


@pytest.mark.long
def test_a_backlog_is_not_reported_as_overtime():
    counts = jq.read_counts(frame(EMAILS, "2030-01-07", "1h"))
    found = jq.staff(counts, service_time=600, target_wait=DAY, percentile=90, shifts=DAY_SHIFT, carry_over=True)
    total, text = found.total, " ".join(str(found).split())
    assert total["clearing_hours"] > sum(EMAILS[17:]) / 6
    assert f"Paid hours, with overtime: {total['scheduled_hours'] + total['finishing_hours']:.4g}." in text
    assert f"Work left in the backlog at the end: {total['clearing_hours']:.1f} hours." in text


def test_shifts_within_daily_totals_blame_the_period():
    counts = jq.read_counts(frame([240] * 5, "2030-01-07", "1D"))
    with pytest.raises(ValueError, match=r"no shift works for more than 8 h at a stretch\. Give a shorter `period`"):
        jq.staff(counts, service_time=600, target_wait=DAY, shifts=DAY_SHIFT)


BUSY = np.array([40, 55, 62, 70, 66, 50])


@pytest.mark.parametrize(
    ("calls", "aht", "target", "advice"),
    [
        (BUSY, 240 / DAY, 20, "`service_unit='d'`"),
        (BUSY, 4, 20, "`service_unit='min'`"),
        (BUSY * 20, 4, 20, "`service_unit='min'`"),
        (
            BUSY,
            BUSY * 240,
            20,
            "total, and not its mean. If so, divide the column by the counts, or give `service_time=240`",
        ),
        (BUSY // 10, BUSY // 10 * 240, 20, "total"),
        (BUSY, 4 * HOUR + 600, 20, "`service_time=250`"),
        (BUSY, 200 + BUSY, 20, None),
        (BUSY / 100, 240, 20, None),
        (BUSY, 4 * HOUR, HOUR, None),
        (BUSY * 1000, 0.1, 1, None),
    ],
)
def test_absurd_service_times_are_doubted(calls, aht, target, advice):
    counts = jq.read_counts(frame(calls, step="30min", aht=aht))
    doubts = service_doubts(counts, demand_from(counts, None), {"target_wait": target})
    assert advice in doubts[0] if advice else not doubts


@pytest.mark.long
def test_a_doubt_about_service_times_comes_first_unless_they_were_typed():
    counts = jq.read_counts(frame(BUSY, step="30min", aht=4))
    text = str(jq.staff(counts, target_wait=20, percentile=80))
    assert text.startswith("Check first")
    assert "service_unit='min'" in text
    assert "Check first" not in str(jq.staff(counts, service_time=4, target_wait=20, percentile=80))


CALLS, CALL_GOAL = [20, 32, 26, 12], {"service_time": 300, "patience": 120, "target_wait": 30, "percentile": 70}


@pytest.mark.parametrize("abandons", ["missed", pytest.param("answered", marks=pytest.mark.long), "ignored"])
def test_the_asa_and_each_way_to_count_abandonment(abandons):
    counts = jq.read_counts(frame(CALLS, n=[5, 9, 6, 2]), given="n")
    check(jq.staff(counts, abandons=abandons, **CALL_GOAL), 500)


@pytest.mark.long
def test_the_search_uses_the_way_that_abandonment_is_counted():
    hours = {}
    for abandons in ("missed", "answered", "ignored"):
        found = jq.staff(jq.read_counts(frame(CALLS)), abandons=abandons, **CALL_GOAL)
        assert column(found, "service_level").min() >= 0.7
        check(found, 4000)
        hours[abandons] = found.total["server_hours"]
    assert hours["missed"] > max(hours["answered"], hours["ignored"])


def test_the_asa_settles_to_that_of_erlang_a():
    found = jq.staff(jq.read_counts(frame([24] * 12, n=7), given="n"), **CALL_GOAL)
    # An arrival in place k moves up at the rate 7/300 + (k - 1)/120, and abandons at 1/120.
    exits = 7 / 300 + np.arange(1, 60) / 120
    weights = np.cumprod(np.append(1.0, 24 / 900 / np.append(np.arange(1, 8) / 300, exits[:-1])))
    served = weights[7:] * 7 / 300 / exits
    assert_close(
        found.periods[8]["mean_answer_wait"], served @ np.cumsum(1 / exits) / (weights[:7].sum() + served.sum()), 1e-4
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [({"abandons": "lost"}, "`abandons` must be"), ({"abandons": "answered", "patience": 10}, "by answering nobody")],
)
def test_a_way_to_count_abandonment_that_makes_no_sense_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jq.staff(jq.read_counts(frame(CALLS)), **CALL_GOAL | options)


def test_staff_levels_are_covered_without_counts_or_a_service_time(tmp_path, capsys):
    (tmp_path / "need.csv").write_text("time,needed\n09:00,2\n10:00,5\n11:00,3\n")
    (tmp_path / "shifts.csv").write_text("start,end\n09:00,11:00\n10:00,12:00\n")
    command = ["staff", str(tmp_path / "need.csv"), "--given", "needed"]
    assert main(command) == 2
    assert "--shifts" in capsys.readouterr().err
    command += ["--shifts", str(tmp_path / "shifts.csv")]
    assert main([*command, "--json", "--csv", str(tmp_path / "out.csv")]) == 0
    total = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)["total"]
    assert (total["server_hours"], total["paid_hours"], total["mean_wait"], total["arrivals"]) == (10, 10, None, None)
    assert main(command) == 0
    assert "nan" not in capsys.readouterr().out
