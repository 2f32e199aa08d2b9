"""Columns that are easily misread, and logs that cannot show all that a plan needs."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest

import jaxq as jq
from tests.helpers import assert_close


def file(lines):
    return io.StringIO(lines.replace(" / ", "\n") + "\n")


def report(header, *columns):
    rows = zip(["08:00", "08:30", "09:00", "09:30"], *columns, strict=True)
    return file(" / ".join([header, *(",".join(map(str, row)) for row in rows)]))


OFFERED, HANDLED, TALK = [125, 87, 91, 140], [110, 80, 85, 128], ["04:10", "04:20", "04:05", "75:00"]
SECONDS = [250, 260, 245, 4500]


@pytest.mark.parametrize("count", ["Offered", "Emails"])
@pytest.mark.parametrize("name", ["Handled", "Serviced", "Calls served"])
def test_a_count_of_outcomes_is_no_service_time(count, name):
    counts = jq.read_counts(report(f"Start,{count},{name}", OFFERED, HANDLED))
    assert_close(counts.counts, OFFERED)
    assert counts.services is None and not counts._service_candidates


def test_a_column_that_tracks_the_counts_is_not_offered_as_service_times():
    counts = jq.read_counts(report("Start,Offered,Done in time,Agent time", OFFERED, HANDLED, [95, 101, 99, 97]))
    assert counts._service_candidates == ("Agent time",)


def test_durations_are_preferred_to_counts():
    with pytest.raises(ValueError, match=r"Try: `service_unit='min'`$"):
        jq.read_counts(report("Start,Offered,Handled,Talk", OFFERED, HANDLED, TALK))
    counts = jq.read_counts(report("Start,Offered,Handled,Talk", OFFERED, HANDLED, TALK), service_unit="min")
    assert_close(counts.services, SECONDS)
    with pytest.raises(ValueError, match="Try: `service='Gespräch'`"):
        jq.read_log(file("arrival,Menge,Gespräch / 0,1.5,04:10 / 700,2.5,03:20"))


@pytest.mark.parametrize(
    ("name", "options", "factor"),
    [
        ("AHT (mm:ss)", {}, 1),
        ("Handle time [m:ss]", {}, 1),
        ("aht_mm_ss", {}, 1),
        ("AHT (min:sec)", {}, 1),
        ("Duration (hh:mm)", {}, 60),
        ("AHT (mm:ss)", {"service_unit": "h"}, 60),
    ],
)
def test_a_header_gives_the_format_of_durations(name, options, factor):
    counts = jq.read_counts(report(f"Interval,Calls,{name}", OFFERED, TALK), **options)
    assert_close(counts.services, factor * np.array(SECONDS))
    assert not counts.warnings


@pytest.mark.parametrize(
    ("name", "parts", "options", "seconds", "warns"),
    [
        ("AHT (mm:ss)", (4, 10, 0), {}, 250, True),
        ("AHT (mm:ss)", (4, 10, 0), {"service_unit": "h"}, 15000, False),
        ("AHT (mm:ss)", (0, 4, 10), {}, 250, False),
        ("AHT (mm:ss)", (0, 45, 0), {}, 2700, True),
        ("AHT (hh:mm:ss)", (4, 10, 0), {}, 15000, False),
    ],
)
def test_minutes_and_seconds_that_a_workbook_stored_as_hours_and_minutes(name, parts, options, seconds, warns):
    import openpyxl

    book, data = openpyxl.Workbook(), io.BytesIO()
    for row in [
        ["Interval", "Calls", name],
        *([datetime.time(hour), 40, datetime.time(*parts)] for hour in (8, 9, 10)),
    ]:
        book.active.append(row)
    book.save(data)
    counts = jq.read_counts(io.BytesIO(data.getvalue()), **options)
    assert_close(counts.services, [seconds] * 3)
    assert bool(counts.warnings) == warns


@pytest.mark.parametrize("name", ["Emails", "New cases", "E-mails received"])
def test_emails_and_the_like_are_counts_only_beside_even_times(name):
    counts = jq.read_counts(report(f"Hour,{name}", OFFERED))
    assert_close(counts.counts, OFFERED)
    assert not counts.warnings
    customers = "09:00:05,3,9 / 09:00:09,7,9 / 09:07:00,5,9 / 09:31:44,2,9 / 09:33:01,4,9"
    assert jq.read_counts(file(f"arrived,{name},service / {customers}")).by_customer


@pytest.mark.parametrize("name", ["AHT (mm:ss)", "AHT (hh:mm:ss)"])
def test_plain_numbers_under_a_format_are_doubted(name):
    assert "`service_unit`" in jq.read_counts(report(f"Interval,Calls,{name}", OFFERED, [0.0029] * 4)).warnings[0]


def ward():
    requested = pd.Timestamp("2030-01-07 09:00") + pd.to_timedelta(np.arange(20) ** 2, "h")
    admitted = requested + pd.Timedelta(hours=1)
    discharged = pd.Series(admitted + pd.Timedelta(days=2)).mask(np.arange(20) >= 18)
    return pd.DataFrame(
        {
            "MRN": 5100862 + 977 * np.arange(20),
            "Bed requested": requested,
            "Admitted": admitted,
            "Discharged": discharged,
        }
    )


@pytest.mark.parametrize("dropped", [[], ["MRN"], ["Bed requested"]])
def test_a_start_and_an_end_are_suggested_where_no_column_has_durations(dropped):
    with pytest.raises(ValueError, match=r"Try: .*`service_start='Admitted'` `service_end='Discharged'`$"):
        jq.read_log(ward().drop(columns=dropped))


def test_customers_still_in_service_are_said_to_understate_the_load():
    columns = {"service_start": "Admitted", "service_end": "Discharged"}
    (warning,) = jq.read_log(ward(), **columns).warnings
    assert "2 rows" in warning and "understates the load" in warning
    assert not jq.read_log(ward(), **columns, until="2030-01-15").warnings
    stays = pd.DataFrame({"arrival": ward()["Bed requested"], "service_days": [2.0] * 18 + [None] * 2})
    assert "understates the load" in jq.read_log(stays).warnings[0]
    assert not jq.read_log(stays.assign(service_days=[2.0, None] * 10)).warnings


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "options", "doubts"),
    [
        ("Length of stay", {}, True),
        ("Length of stay", {"service_unit": "s"}, False),
        ("Length of stay", {"service_unit": "d"}, False),
        ("Length of stay (s)", {}, False),
    ],
)
def test_an_assumed_unit_that_leaves_the_servers_idle_is_doubted_first(name, options, doubts):
    log = jq.read_log(pd.DataFrame({"Arrival": ward()["Admitted"], name: [2.1, 3.5] * 10}), **options)
    found = jq.plan(log, servers=19)
    assert ("service_unit" in found.warnings[0] and str(found).startswith("Check first")) == doubts


@pytest.mark.long
@pytest.mark.parametrize(("name", "stamped"), [("time", "end"), ("start", None), ("time", "start")])
def test_a_log_that_may_hide_its_queue_is_not_to_be_trusted(name, stamped):
    frame = pd.DataFrame({name: 10.0 + np.arange(600), "service": 0.8})
    found, hides = jq.plan(jq.read_log(frame, name, stamped=stamped)), stamped != "start"
    warnings = " ".join(found.warnings)
    assert ("misses whatever queue" in warnings) == hides
    assert ("Trust the replay" in warnings) != hides


def test_ends_with_recorded_waits_hide_nothing():
    assert not jq.read_log(file("time,duration,wait / 4,1,3 / 9,2,0"), stamped="end").warnings
    assert "service is overstated" in jq.read_log(file("time,duration / 4,1 / 9,2"), stamped="end").warnings[0]
