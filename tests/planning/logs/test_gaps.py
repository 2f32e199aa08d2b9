"""Blank counts and missing rows: which are unknown, and which are closed hours."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest

import jaxq as jq
from tests.helpers import assert_close


def read(text, **options):
    return jq.read_counts(io.StringIO(text.replace(" / ", "\n") + "\n"), **options)


def days(count, hours=range(9, 17)):
    """Hourly counts from a Monday, each ten times its hour."""
    times = pd.date_range("2030-01-07", periods=24 * count, freq="h")
    return pd.DataFrame({"time": times, "calls": 10.0 * times.hour})[times.hour.isin(hours)]


@pytest.mark.parametrize("noon", ["", "12:00, / ", "12:00,n/a / ", "12:00,- / ", "12:00,#N/A / ", ",77 / "])
def test_an_unknown_count_lies_between_its_neighbours(noon):
    counts = read(f"time,calls / 10:00,70 / 11:00,80 / {noon}13:00,120 / 14:00,90")
    assert_close([counts.counts, counts.clock / 3600], [[70, 80, 100, 120, 90], [10, 11, 12, 13, 14]])
    assert counts._is_filled.tolist() == [False, False, True, False, False]
    assert "1 interval (12:00)" in counts.warnings[0]


def test_a_row_can_say_that_it_is_closed():
    counts = read("time,calls / 10:00,70 / 11:00,80 / 12:00,Closed / 14:00,90 / 15:00,0")
    assert_close([counts.counts, counts.clock / 3600], [[70, 80, 90, 0], [10, 11, 14, 15]])
    assert not counts.warnings


@pytest.mark.parametrize("as_blanks", [False, True])
def test_nights_weekends_and_breaks_that_recur_stay_closed(as_blanks):
    rows = days(21, range(24))
    hour, weekday = rows.time.dt.hour, rows.time.dt.day_of_week
    is_open = hour.between(9, 16) & (hour != 12) & (weekday < 5) & ~((weekday == 2) & (hour == 14))
    counts = jq.read_counts(rows.assign(calls=rows.calls.where(is_open)) if as_blanks else rows[is_open])
    assert_close([counts.counts, counts.clock / 3600], [rows.calls[is_open], np.flatnonzero(is_open)])
    assert not counts.warnings


def test_blanks_at_an_opening_or_for_hours_take_the_counts_of_other_days():
    rows = days(4)
    calls = rows.calls.mask(
        rows.time.between("2030-01-08 10:00", "2030-01-08 15:00") | (rows.time == "2030-01-09 09:00")
    )
    counts = jq.read_counts(rows.assign(calls=calls))
    assert_close(counts.counts, rows.calls)
    assert counts._is_filled.tolist() == calls.isna().tolist()


def test_a_blank_day_and_a_long_gap_are_closed_with_a_warning():
    rows = days(5)
    rows = rows[~rows.time.between("2030-01-10 10:00", "2030-01-10 14:00")]
    counts = jq.read_counts(rows.assign(calls=rows.calls.where(rows.time >= "2030-01-08")))
    assert (counts.rows, counts.date, counts.clock[0], counts.starts[0]) == (27, datetime.date(2030, 1, 8), 32400, 0)
    assert counts._blank_days == (-1,)
    assert "from 2030-01-10 10:00" in counts.warnings[0] and "8 intervals (2030-01-07 09:00" in counts.warnings[1]


def test_rows_that_are_missing_at_random_are_not_uneven_intervals():
    rows = days(60, range(24))
    is_lost = (np.random.default_rng(0).random(len(rows)) < 0.15) & rows.time.dt.hour.isin([2, 3, 4, 6, 8])
    counts = jq.read_counts(rows[~is_lost])
    assert_close(counts.counts, rows.calls)


def test_a_missing_day_of_daily_counts_is_unknown_unless_it_recurs():
    dates = pd.date_range("2030-01-07", periods=20)
    rows = pd.DataFrame({"date": dates, "orders": 10.0 + dates.day_of_week**2})[dates.day_of_week < 6]
    assert_close(jq.read_counts(rows.drop(9)).counts, rows.orders)


def test_an_hour_that_comes_twice():
    rows = " / ".join(f"2030-10-27 0{hour}:00,5" for hour in (0, 1, 1, 2))
    counts = read(f"time,calls / {rows}", timezone="Europe/London")
    assert_close([counts.starts / 3600, counts.clock / 3600], [[0, 1, 2, 3], [0, 1, 1, 2]])


def test_staff_without_counts():
    counts = read("time,needed / 09:00,2 / 09:30,3 / 10:00,0 / 11:00,1", given="needed")
    assert np.isnan(counts.counts).all() and counts.interval == 1800
    assert_close(counts.given, [2, 3, 0, 1])


@pytest.mark.parametrize(
    ("suffix", "options", "is_utc"),
    [("Z", {}, True), ("", {}, False), ("+01:00", {}, False), ("Z", {"timezone": "Europe/London"}, False)],
)
def test_times_in_utc_are_marked(suffix, options, is_utc):
    assert read(f"time,calls / 2030-01-07T09:00{suffix},1 / 2030-01-07T10:00{suffix},2", **options)._is_utc == is_utc
