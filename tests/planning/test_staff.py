import csv
import io
import itertools
import json
import pickle
import re
import typing

import numpy as np
import pandas as pd
import pytest

import jaxq as jq
from jaxq.cli.main import main
from jaxq.planning._staff import findings
from tests.helpers import assert_close
from tests.schedules import DenseDay, simulated_day

CALLS = np.array([8, 14, 30, 41, 0, 0, 22, 9.5])
GOAL = {"service_time": 300, "period": 1800, "target_wait": 30, "percentile": 80}


def frame(calls, start="2030-01-07 09:00", step="15min", **more):
    return pd.DataFrame({"time": pd.date_range(start, periods=len(calls), freq=step), "calls": calls, **more})


def column(found, key):
    return np.array([period[key] for period in found.periods])


def exact(servers, theta):
    """By half hour: the share answered in 30 s, the mean wait and the occupancy."""
    day = DenseDay(CALLS / 900, 1 / 300, np.repeat(servers, 2), 900.0, theta, states=50)
    weights = (CALLS + 1e-12).reshape(-1, 2)
    level = day.averaged(lambda i, u: day.followed(i, u, 30.0)[1], 30.0)
    wait, busy = day.averaged(
        lambda i, u: [
            day.followed(i, u, np.inf)[0][:-2].sum(),
            day.distribution(i, u) @ np.minimum(day.n, day.servers[i]),
        ]
    )
    by_customer = [np.average(each.reshape(-1, 2), axis=1, weights=weights) for each in (level, wait)]
    return *by_customer, busy.reshape(-1, 2).mean(axis=1) / servers


def levels(servers):
    found = jq.TimeVaryingMMc(CALLS / 900, 1 / 300, np.repeat(servers, 2), 900.0, 1 / 200).service_level(30.0)
    return np.average(np.reshape(found, (-1, 2)), axis=1, weights=(CALLS + 1e-12).reshape(-1, 2))


def assert_keys(value, kind):
    """`value` is a plain dict, with every key that the typed dict requires and no key that it lacks."""
    assert type(value) is dict
    assert kind.__required_keys__ <= value.keys() <= typing.get_type_hints(kind).keys()


@pytest.fixture(scope="module")
def morning():
    return jq.staff(jq.read_counts(frame(CALLS)), patience=200, shrinkage=30, **GOAL)


def test_every_period_meets_the_goal_and_none_can_spare_a_server(morning):
    figures = [column(morning, key) for key in ("service_level", "mean_wait", "occupancy")]
    assert_close(figures, exact(morning.servers, 1 / 200), 1e-5)
    assert figures[0].min() >= 0.8
    assert all(levels(morning.servers - one).min() < 0.8 for one in np.eye(4))
    assert_close(column(morning, "scheduled"), -(-10 * morning.servers // 7))
    assert_close(morning.total["server_hours"], morning.servers.sum() / 2)


def test_the_reference_has_the_keys_of_each_part(morning):
    assert_keys(morning.goal, findings.Goal)
    assert_keys(morning.system, findings.System)
    assert_keys(morning.periods[0], findings.Period)
    assert_keys(morning.total, findings.Total)


def test_erlang_c_is_given_for_comparison(morning):
    def late(load, servers):
        blocked = list(
            itertools.accumulate(range(1, servers + 1), lambda b, n: load * b / (n + load * b), initial=1.0)
        )[-1]
        return blocked / (1 - load / servers * (1 - blocked)) * np.exp((load - servers) / 10)

    loads = CALLS.reshape(-1, 2).sum(axis=1) / 6
    erlang = [next(n for n in itertools.count(int(load) + 1) if late(load, n) <= 0.2) for load in loads]
    assert column(morning, "erlang_c_servers").tolist() == erlang
    assert_close(column(morning, "erlang_c_service_level"), levels(erlang), 1e-6)


def test_it_prints_plots_and_pickles(morning, tmp_path):
    again = pickle.loads(pickle.dumps(morning))
    assert repr(again) == repr(morning)
    assert "For 80% answered in 30 s in every period" in repr(again)
    assert "Nobody arrives in 1 period" in repr(again)
    staff = again.plot(tmp_path / "day.png").axes[0].lines[0].get_ydata()
    assert_close(staff[1::2], morning.servers)
    assert (tmp_path / "day.png").stat().st_size


def test_a_gap_in_the_counts_is_a_closure_and_given_staff_are_assessed(morning):
    days = pd.concat([frame(CALLS, f"2030-01-0{day} 09:00", agents=np.repeat(morning.servers, 2)) for day in (7, 8)])
    found = jq.staff(jq.read_counts(days, given="agents"), patience=200, **GOAL)
    assert_close(column(found, "mean_wait"), np.tile(column(morning, "mean_wait"), 2), 1e-6)
    assert found.periods[4]["start"] == "2030-01-08T09:00:00"


@pytest.mark.long
def test_goals_for_the_mean_wait_abandonment_and_occupancy():
    limits = {"target_wait": 25, "max_abandon": 0.1, "max_occupancy": 0.7}
    servers = jq.staff(jq.read_counts(frame(CALLS)), service_time=300, period=1800, patience=200, **limits).servers

    def holds(servers):
        _, wait, occupancy = exact(servers, 1 / 200)
        return wait.max() <= 20 and occupancy.max() <= 0.7

    assert holds(servers)
    assert not any(holds(servers - one) for one in np.eye(4, dtype=int)[:2])


@pytest.mark.long
def test_a_log_of_customers_is_counted_by_period(morning):
    counts = np.ceil(CALLS).astype(int).reshape(-1, 2).sum(axis=1)
    seconds = np.concatenate([1800 * (i + np.random.default_rng(i).random(n)) for i, n in enumerate(counts)])
    log = pd.DataFrame({"arrived": pd.Timestamp("2030-01-07 09:00") + pd.to_timedelta(seconds, "s"), "duration": 300})
    found = jq.staff(jq.read_counts(log), target_wait=30, percentile=80, period=3600)
    assert column(found, "arrivals").tolist() == [93, 32]
    assert any("SCV" in warning for warning in found.warnings)


def week(tmp_path, shifts):
    needs = frame(np.ones(7), "2030-01-07", "D", need=[14, 12, 12, 11, 13, 7, 5])
    needs.to_csv(tmp_path / "needs.csv", index=False)
    (tmp_path / "shifts.csv").write_text(shifts)
    return [
        "staff",
        str(tmp_path / "needs.csv"),
        "--given",
        "need",
        "--service-time",
        "60",
        "--shifts",
        str(tmp_path / "shifts.csv"),
    ]


def test_five_days_on_in_a_row_take_sixteen_people(tmp_path, capsys):
    days = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
    shifts = "name,start,end\n" + "".join(f"={i}+1,{day},{days[(i + 4) % 7]}\n" for i, day in enumerate(days))
    assert main([*week(tmp_path, shifts), "--json", "--csv", str(tmp_path / "out.csv")]) == 0
    found = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    people = [shift["people"] for shift in found["shifts"]]
    assert found["total"]["people"] == sum(people) == 16
    at_work = [sum(people[day - k] for k in range(5)) for day in range(7)]
    assert at_work == [period["servers"] for period in found["periods"]]
    assert np.all(np.array(at_work) >= [14, 12, 12, 11, 13, 7, 5])
    rows = list(csv.reader(io.StringIO((tmp_path / "out.csv").read_text())))
    assert "shift =0+1" in rows[0]
    assert not any(cell.startswith("=") for row in rows for cell in row)


@pytest.mark.parametrize(
    ("shifts", "message"),
    [
        ("name,start,end\na,Mon,Fri\n", "none of them works the whole period that starts at 2030-01-12"),
        (
            "name,start,end,most\na,Mon,Sun,13\n",
            "2030-01-07 00:00 needs 14 people, and the shifts that cover it allow at most 13",
        ),
        ("name,start,end\na,Mon,later\n", "'later' on line 2 is not a time"),
        ("name,start,end,breaks\na,09:00,17:00,18:00-19:00\n", "is not within its shift"),
        ("name,start,end,cost\na,Mon,Sun,-1\n", "the cost '-1' on line 2"),
        ("name,start,hours\na,09:00,8\n", "It has no end"),
    ],
)
def test_shifts_that_cannot_serve_are_named(shifts, message, tmp_path, capsys):
    assert main(week(tmp_path, shifts)) == 2
    assert message in capsys.readouterr().err


def test_no_roster_that_the_exact_model_passes_is_cheaper():
    shifts = pd.DataFrame(
        {"name": list("abc"), "start": ["09:00", "09:30", "09:00"], "end": ["10:00", "11:00", "11:00"]}
    )
    shifts = shifts.assign(breaks=["", "", "10:00-10:30"], cost=[2, 3.5, 3.2], most=[9, None, 3])
    found = jq.staff(jq.read_counts(frame(CALLS)), patience=200, shifts=shifts, **GOAL)
    cover = np.array([[1, 1, 0, 0], [0, 1, 1, 1], [1, 1, 0, 1]])
    assert_close(found.servers, [shift["people"] for shift in found.shifts] @ cover)
    assert levels(found.servers).min() >= 0.8
    assert_keys(found.shifts[0], findings.Shift)
    assert_keys(found.periods[0], findings.Period)
    assert_keys(found.total, findings.Total)
    options = np.array(list(itertools.product(range(10), range(1, 12), range(4))))
    costs = options @ shifts.cost.to_numpy()
    cheaper = options[(costs < found.total["cost"] - 1e-9) & (costs > found.total["cost"] - 4)]
    assert all(levels(people @ cover).min() < 0.8 for people in cheaper)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"percentile": 100}, "no staff can answer everybody"),
        ({"target_wait": 0, "percentile": None}, "No staff can make the mean wait 0"),
        ({"max_abandon": 0.05}, "`max_abandon` needs `patience`"),
        ({"target_wait": None, "percentile": None}, "Give a goal"),
        ({"service_time": None}, "service time is not known"),
        ({"period": 1000}, "multiple of the file's interval, 900 s"),
        ({"shrinkage": 1}, "`shrinkage` must be.*for 1%, write 0.01"),
        ({"day": "2030-01-07"}, "`day` goes with `history=True`"),
        ({"history": True, "day": "2030-01-07"}, "no rows before it"),
        ({"history": True, "day": "2030-01-12"}, "is a Saturday, and no earlier Saturday has any rows"),
        ({"service_time": 3e7}, "Check the units"),
    ],
)
def test_a_goal_that_cannot_be_met_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        jq.staff(jq.read_counts(frame(CALLS)), **GOAL | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "--target-wait, --max-abandon or --max-occupancy. .* with --given."),
        ("--target-wait 30 --day 2030-01-07", "--day goes with --history. .* with --from and --until."),
        ("--target-wait 30 --history --day 2030-01-12", "--day 2030-01-12 is a Saturday"),
        ("--target-wait 30 --record-days -1", "--record-days must be"),
        ("--target-wait 30 --calibrate", "staff: --calibrate needs a log[^-]* with --wait."),
        ("--target-wait 30 --servers 10", "staff: --servers says[^-]* with --given.$"),
        ("--max-abandon 5", "--max-abandon needs --patience or --abandoned."),
    ],
)
def test_the_command_names_flags_in_errors(options, message, tmp_path, capsys):
    frame(CALLS).to_csv(tmp_path / "calls.csv", index=False)
    assert main(["staff", str(tmp_path / "calls.csv"), "--service-time", "300", *options.split()]) == 2
    error = capsys.readouterr().err
    assert re.search(message, error)
    assert "`" not in error


def test_the_report_of_a_roster_has_its_cost_and_paid_hours():
    shifts = pd.DataFrame({"start": ["09:00"], "end": ["11:00"], "cost": [70]})
    found = jq.staff(jq.read_counts(frame(CALLS)), shifts=shifts, shrinkage=25, **GOAL)
    report, people = str(found), found.total["people"]
    assert (
        f"shifts: {70 * people:,}. The optimality gap is 0.0%." in report and f"without breaks: {2 * people}." in report
    )
    assert f"Without shifts, {column(found, 'needed').sum() / 2:g} server-hours" in report
    assert "Erlang C, without shifts" in report


def test_notes_name_keywords_in_python_and_flags_in_the_command(morning, tmp_path, capsys):
    assert "`history=True` allows for that" in morning.notes[-1]
    frame(CALLS).to_csv(tmp_path / "calls.csv", index=False)
    options = "--service-time 300 --patience 200 --period 1800 --target-wait 30 --percentile 80 --json"
    assert main(["staff", str(tmp_path / "calls.csv"), *options.split()]) == 0
    assert "--history allows for that" in json.loads(capsys.readouterr().out)["notes"][-1]


def test_a_dated_shift_does_not_wrap_round_to_the_morning():
    shifts = pd.DataFrame(
        {"start": ["2030-01-07 09:00", "2030-01-07 10:00"], "end": ["2030-01-07 11:00", "2030-01-07 12:00"]}
    )
    found = jq.staff(jq.read_counts(frame(CALLS, n=2), given="n"), shifts=shifts.assign(cost=[10, 9]), **GOAL)
    assert [shift["people"] for shift in found.shifts] == [2, 0]


def test_a_shift_that_cannot_cover_the_need_may_still_meet_the_goal():
    shifts = pd.DataFrame({"start": ["09:00"], "end": "11:00", "most": 6})
    counts = jq.read_counts(frame([9, 10, 2, 6], step="30min"))
    found = jq.staff(counts, service_time=900, target_wait=300, percentile=80, shifts=shifts)
    assert (found.servers.tolist(), column(found, "needed").max()) == ([6] * 4, 7)
    assert_close(column(found, "service_level"), [0.971, 0.831, 0.924, 0.983], 0, 1e-3)


def test_calls_in_progress_keep_their_longer_handling_time():
    counts = jq.read_counts(frame([60] * 3, aht=[360, 240, 240], n=[22, 23, 20]), given="n")
    found = jq.staff(counts, target_wait=20, percentile=80)
    # By simulation, with each caller's own mean. With one rate for all that changes at once, the second is 0.851.
    assert_close(column(found, "service_level"), [0.832, 0.649, 0.765], 0, 0.08)
    assert any("changes sharply" in warning for warning in found.warnings)


def test_history_takes_its_hours_and_service_times_from_earlier_days():
    rows = past(16).assign(aht=300.0)
    rows = rows[(rows.time.dt.hour < 10) | (rows.time >= "2030-01-21")]
    rows.loc[rows.time >= "2030-01-28", "aht"], rows.iloc[0, 2] = 900, np.nan
    found = jq.staff(
        jq.read_counts(rows), history=True, day="2030-01-28", record_days=0, **GOAL | {"service_time": None}
    )
    assert len(found.periods) == 3
    assert_close(found.system["mean_service"], 300)


def past(days, spread=0.12):
    """Generated weekdays, each with a level of its own."""
    random = np.random.default_rng(0)
    dates = pd.bdate_range("2030-01-07", periods=days) + pd.Timedelta(hours=9)
    shape = np.array([60, 80, 110, 120, 100, 90.0])
    return pd.concat([frame(random.poisson(shape * random.lognormal(0, spread)), date) for date in dates])


def test_history_sees_only_the_days_before_and_reports_its_backtest():
    rows = past(15)
    found = jq.staff(jq.read_counts(rows[:-6]), history=True, record_days=2, **GOAL)
    assert found.history["day"] == "2030-01-25"
    rows.iloc[-6:, 1] *= 3
    assert_close(
        jq.staff(jq.read_counts(rows), history=True, day="2030-01-25", record_days=0, **GOAL).servers, found.servers
    )
    assert found.total["server_hours"] > found.total["erlang_c_server_hours"]
    record = found.history["record"]
    assert [day["date"] for day in record["days"]] == ["2030-01-23", "2030-01-24"]
    assert record["days"][-1]["arrivals"] == rows.calls[-12:-6].sum()
    assert "worst days" in repr(found)
    assert_keys(found.history, findings.HistorySummary)
    assert_keys(record, findings.Backtest)
    assert_keys(record["days"][0], findings.BacktestDay)


def test_too_few_days_give_warnings():
    found = jq.staff(jq.read_counts(past(5)), history=True, **GOAL)
    assert (found.history["day"], found.history["record"]) == ("2030-01-14", None)
    assert sum(warning.startswith("Too few days") for warning in found.warnings) == 2


@pytest.mark.long
def test_staff_from_history_hold_on_generated_days_that_they_have_not_seen():
    rows, random, totals = past(110), np.random.default_rng(1), np.zeros(2)
    counts = jq.read_counts(rows)
    for date, day in list(rows.groupby(rows.time.dt.date))[50:]:
        servers = jq.staff(counts, history=True, day=date, record_days=0, **GOAL).servers.tolist()
        totals += np.sum(
            [simulated_day(random, day.calls, 900, servers, 1800, 300, 1e12, 30) for _ in range(5)], (0, 2)
        )
    assert 0.74 < totals[1] / totals[0] < 0.87
