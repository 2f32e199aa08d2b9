"""`plan` for a call centre, where the staff vary, callers abandon and agents have other work."""

import io
import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest

import jaxq as jq
from jaxq.cli.main import main
from jaxq.planning._replay.engines import Setting
from jaxq.planning._replay.staff_on_duty import Duty
from jaxq.planning._replay.staffed import StaffedReplay
from jaxq.planning.logs.log import Log
from tests.helpers import assert_close
from tests.planning import call_centre

COLUMNS = {"service": "ser_time", "wait": "q_time", "served_by": "server", "abandoned": "outcome=HANG"}
CALLS = call_centre.log(0, days=6)


def read(text=CALLS, **options):
    return jq.read_log(io.StringIO(text), **COLUMNS | options)


def small(rows, **options):
    table = pd.DataFrame(rows, columns=["arrival", "wait", "service", "agent"])
    return jq.read_log(table, served_by="agent", **options)


@pytest.mark.parametrize("seed", [1, 2, 3, 4])
@pytest.mark.long
def test_an_overhead_from_one_half_predicts_the_other(seed):
    text = call_centre.log(seed, days=40)
    overhead = jq.plan(read(text, until="1999-03-01"), calibrate=True).current["overhead"]
    later = jq.plan(read(text, since="1999-03-01"), overhead=overhead).current
    assert_close(overhead, (180 + 30 + 0.12 * 300) / 180, 0.06)
    assert_close(later["mean_wait"], later["recorded_mean_wait"], 0.1)
    assert_close(later["prob_abandon"], later["recorded_prob_abandon"], 0.1)


@pytest.mark.long
def test_hidden_breaks_are_the_headline_until_they_are_calibrated():
    found = jq.plan(read(), target_wait=20, adjust="servers")
    assert found.current["contradicted"] and found.to_dict()["plan"]["servers_added"] is None
    found = jq.plan(read(), target_wait=20, adjust="servers", calibrate=True)
    assert_close(found.current["mean_wait"], found.current["recorded_mean_wait"], 1e-3)
    assert_close(found.log["patience"], 350, 0.12)
    low, high = found.plan["servers_added_limits"]
    assert 1 <= low <= found.plan["servers_added"] <= high and found.plan["mean_wait"] <= 20
    assert "to every open period" in str(found)
    again = pickle.loads(pickle.dumps(found))
    labels = [text.get_text() for axes in again.plot().axes for text in axes.get_legend().get_texts()]
    assert str(again) == str(found) and "recorded" in labels


def test_staff_are_the_names_that_start_in_a_period():
    # Ann is alone until 100 s, and Bob joins her after it.
    rows = [(0, 0, 40, "Ann"), (10, 30, 50, "ann "), (105, 0, 20, "Ann"), (110, 0, 30, "Bob"), (112, 13, 5, "Ann")]
    found = jq.plan(small(rows), period=100, target_wait=3, adjust="servers")
    assert_close(found.current["mean_wait"], (30 + 13) / 5)
    assert (found.current["servers"], found.plan["servers_added"], found.plan["mean_wait"]) == (2, 1, 0)
    assert_close(found.current["mean_servers"], (100 + 2 * 12) / 112)


def test_those_who_come_before_opening_wait_for_it():
    rows = [(0, 0, 5, "Ann"), (250, 50, 10, "Ann"), (280, 30, 10, "Ann")]
    assert_close(jq.plan(small(rows), period=100).current["mean_wait"], 80 / 3)
    with pytest.raises(ValueError, match="nobody was on duty"):
        jq.plan(small(rows), period=100, target_wait=1, adjust="servers")


def test_patience_counts_the_served_as_censored():
    rows = [(0, 0, 60, "Ann"), (5, 20, 0, "none"), (10, 50, 10, "Ann"), (30, 10, 0, "none"), (90, 0, 0, "none")]
    found = jq.plan(small(rows, abandoned="agent=none"))
    assert (found.log["rows"], found.log["patience"], found.current["recorded_prob_abandon"]) == (4, 40, 0.5)


RANDOM = np.random.default_rng(5)
MARKOVIAN = Log(np.cumsum(RANDOM.exponential(1.0, 40_000)), RANDOM.exponential(2.5, 40_000))


def test_impatient_callers_are_erlang_a():
    found = jq.plan(MARKOVIAN, servers=3, patience=4.0, overhead=1.2, target_wait=0.2, adjust="servers")
    queue = jq.ErlangA(1.0, 1 / 3, servers := np.arange(1, 9), 1 / 4)
    exact = np.transpose([queue.mean_wait(), queue.prob_abandon(), 3 * queue.throughput() / servers])
    for point in (found.current, found.plan):
        assert_close(
            [point["mean_wait"], point["prob_abandon"], point["utilization"]], exact[point["servers"] - 1], 0.07
        )
    assert found.plan["servers"] == 1 + np.argmax(queue.mean_wait() <= 0.2)


def test_a_percentile_that_abandonment_helps_to_meet_is_not_taken_for_a_service_level():
    goal = {"patience": 1.0, "target_wait": 0.5, "percentile": 80, "servers": 3}
    answered = lambda servers, speed=1.0: jq.ErlangA(1.0, speed / 2.5, servers, 1.0).service_level(0.5)
    found = jq.plan(MARKOVIAN, adjust="servers", **goal)
    assert_close(found.plan["service_level"], answered(found.plan["servers"]), 0.02)
    needed = jq.fewest_servers(answered, 0.8).x
    assert found.plan["servers"] < needed and f"use {needed:.0f} servers" in found.warnings[0]
    assert "answered in 0.5 s" in str(found)
    speed = re.search(r"serve at (\S+) times", jq.plan(MARKOVIAN, **goal).warnings[0])[1]
    assert_close(answered(3, float(speed)), 0.8, 0.02)


def test_a_missing_elasticity_is_explained():
    # Four of the five wait until the speed is 2, so a little more speed takes the median to 0.
    found = jq.plan(Log(np.arange(5.0), np.full(5, 2.0)), target_wait=0.01, percentile=50)
    assert np.isnan(found.plan["elasticity"]["speed"])
    assert "None is given for arrivals, speed" in " ".join(str(found).split())


@pytest.mark.long
def test_the_least_cost_with_impatient_callers():
    servers, speeds = np.arange(1, 12), np.linspace(0.2, 4, 400)
    cost = 3 * jq.ErlangA(1.0, 0.4, servers, 0.1).mean_in_system() + servers
    prices = {"patience": 10, "holding_cost": 3, "capacity_cost": 1}
    assert jq.plan(MARKOVIAN, adjust="servers", **prices).plan["servers"] == servers[np.argmin(cost)]
    cost = 3 * jq.ErlangA(1.0, 0.4 * speeds, 3, 0.1).mean_in_system() + speeds
    assert_close(jq.plan(MARKOVIAN, servers=3, **prices).plan["speed"], speeds[np.argmin(cost)], 0.03)


@pytest.mark.long
def test_an_overhead_is_found_again_from_the_waits_that_it_made():
    waits = np.asarray(jq.replay(np.diff(MARKOVIAN.arrivals), 1.3 * MARKOVIAN.services, servers=4))
    log = Log(MARKOVIAN.arrivals, MARKOVIAN.services, waits)
    assert_close(jq.plan(log, servers=4, calibrate=True).current["overhead"], 1.3, 1e-8)
    found = jq.plan(log, overhead=1.3, target_wait=0.1, adjust="servers")
    assert "give `servers=4`" in found.warnings[0] and found.plan["servers"] > 4


@pytest.mark.long
def test_staff_calibrates_as_plan_does(tmp_path, capsys):
    (path := tmp_path / "calls.tsv").write_text(CALLS)
    options = "--service ser_time --wait q_time --served-by server --abandoned outcome=HANG --until 1999-02-03 --json"
    found = {}
    for command, goal in (("plan", ""), ("staff", "--max-abandon 5")):
        assert main([command, str(path), *f"{options} --calibrate {goal}".split()]) == 0
        found[command] = json.loads(capsys.readouterr().out)
    system = found["staff"]["system"]
    assert_close(system["overhead"], found["plan"]["current"]["overhead"])
    assert_close(
        [system[key] for key in ("patience", "mean_service")],
        [found["plan"]["log"][key] for key in ("patience", "mean_service")],
    )


@pytest.mark.parametrize(
    ("reading", "options", "message"),
    [
        ({}, {"servers": 3}, r"`servers` or `read_log\(served_by=...\)`"),
        ({}, {"calibrate": True, "overhead": 2}, "not both"),
        ({}, {"arrival_rate": 0.1}, "need a replay"),
        ({}, {"overhead": 0}, "`overhead` must be positive"),
        ({}, {"overhead": 1.37, "target_wait": 900}, "letting every customer abandon"),
        ({"wait": False}, {}, r"Give `patience`, or .* `read_log\(wait=...\)`"),
        ({"wait": False}, {"calibrate": True, "patience": 9}, "`calibrate` needs"),
        ({"served_by": None}, {"period": 60}, "`period` goes with"),
    ],
)
def test_options_that_do_not_fit(reading, options, message):
    with pytest.raises(ValueError, match=message):
        jq.plan(read(**reading), **options)


@pytest.mark.parametrize("command", [["plan"], ["staff", "--target-wait", "60"]], ids=["plan", "staff"])
@pytest.mark.long
def test_the_advice_to_ignore_the_waits_can_be_followed(command, tmp_path, capsys):
    rows = [f"{60 * n + n % 7},{400 + n},{20 + n % 5},{'HANG' if n % 4 == 0 else 'AGENT'}" for n in range(40)]
    (path := tmp_path / "log.csv").write_text("\n".join(["arrival,wait,service,outcome", *rows]))
    arguments = [*command, str(path), "--abandoned", "outcome=HANG", "--servers", "1"]
    main(arguments)
    advice = re.search(r"--no-wait and --patience (\S+) together", " ".join("".join(capsys.readouterr()).split()))
    assert main([*arguments, "--no-wait", "--patience", advice[1]]) == 0
    assert "contradict" not in capsys.readouterr().out


@pytest.mark.long
def test_nights_in_which_the_queue_is_still_served_are_kept_with_a_note():
    log = read(served_by=None, abandoned=(), wait=False)
    one, enough = jq.plan(log), jq.plan(log, servers=8)
    assert any("not left out as closed hours" in note for note in one.notes)
    assert not any("closed hours" in note for note in enough.notes)
    assert enough.log["arrival_rate"] > 1.5 * one.log["arrival_rate"]
    assert any("`read_log(abandoned=...)`" in warning for warning in one.warnings)


def test_a_staffed_replay_agrees_with_the_public_replay():
    random = np.random.default_rng(3)
    interarrivals, services = random.exponential(1.0, 999), random.exponential(4.0, 1000)
    staff = np.append(random.integers(0, 9, 60), 2)
    engine = StaffedReplay(interarrivals, interarrivals, services, 1.0, Duty(staff, staff > 0, 15.0, 0.0), None)
    assert_close(
        engine.waits(Setting(servers=8))[0], jq.replay(interarrivals, services, servers=staff, period=15.0), 1e-9
    )


def markovian_waits():
    return np.asarray(jq.replay(np.diff(MARKOVIAN.arrivals), MARKOVIAN.services, servers=3))


@pytest.mark.long
def test_a_percentile_that_the_log_contradicts_gives_no_advice():
    waits = markovian_waits() * np.where(np.arange(MARKOVIAN.rows) % 4, 0.0, 4.0)
    found = jq.plan(Log(MARKOVIAN.arrivals, MARKOVIAN.services, waits), servers=3, target_wait=9, percentile=99)
    assert found.current["contradicted"] and "priority" in found.warnings[0]


@pytest.mark.long
def test_a_target_between_the_recorded_and_the_replayed_wait_earns_a_warning():
    log = Log(MARKOVIAN.arrivals, MARKOVIAN.services, 1.2 * markovian_waits())
    assert "wrong way" in jq.plan(log, servers=3, target_wait=1.1 * markovian_waits().mean()).warnings[0]


@pytest.mark.long
def test_ringing_earns_a_warning_when_it_is_calibrated_as_load():
    log = Log(MARKOVIAN.arrivals, MARKOVIAN.services, 1 + markovian_waits())
    assert "ringing" in jq.plan(log, servers=3, calibrate=True).warnings[0]
    with pytest.raises(ValueError, match="There were more servers"):
        jq.plan(log, calibrate=True)


@pytest.mark.long
def test_calls_at_night_change_no_advice():
    dates = sorted({line.split()[0] for line in CALLS.splitlines()[1:]})
    night = [f"{date}\t{hour}:10:00\t15\tHANG\t0:00:00\t0\tNO_SERVER\n" for date in dates for hour in range(1, 7)]
    plain, found = (jq.plan(read(text), calibrate=True) for text in (CALLS, CALLS + "".join(night)))
    assert_close(found.log["patience"], plain.log["patience"])
    assert_close(found.current["overhead"], plain.current["overhead"], 0.005)
    assert_close(found.log["arrival_rate"], plain.log["arrival_rate"], 0.05)


@pytest.mark.long
def test_a_search_for_servers_does_not_depend_on_its_start():
    log, prices = read(served_by=None, abandoned=(), wait=False), {"holding_cost": 2, "capacity_cost": 1}
    first, second = (jq.plan(log, servers=servers, adjust="servers", **prices).plan for servers in (1, 6))
    assert_close([first["servers"], first["cost"]], [second["servers"], second["cost"]])


def test_staff_gives_no_advice_on_a_contradicted_replay():
    with pytest.raises(ValueError, match="`calibrate=True`"):
        jq.staff(jq.read_counts(io.StringIO(CALLS), **COLUMNS), target_wait=20)
