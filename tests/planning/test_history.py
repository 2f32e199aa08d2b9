import datetime
import io

import numpy as np
import pandas as pd
import pytest

import jaxq as jq
from jaxq.planning._staff.demand import in_intervals
from jaxq.planning._staff.history import History
from jaxq.planning._staff.holidays import read_holidays, with_calendar

# Generated calls in each hour from 09:00, and each weekday's multiple of them, from Monday.
HOURS, WEEK = np.array([200, 300, 300, 200.0]), np.array([1.25, 1, 1, 1, 1, 0.4, 0.3])
MONDAY, TUESDAY = 1250, 1000
GOAL = {"service_time": 120, "target_wait": 20, "percentile": 80}


def past(last="2030-03-25", weekend=False, spread=0.0, seed=None, **factors):
    """Calls from Monday 7 January. Without a `seed` they are their means. `d0325=0.2` scales 25 March."""
    random = np.random.default_rng(seed)
    days = pd.date_range("2030-01-07", last, freq="D" if weekend else "B")
    levels = WEEK[days.day_of_week] * [factors.get(f"d{day:%m%d}", 1) for day in days]
    calls = np.outer(levels * random.lognormal(0, spread, len(days)), HOURS).ravel()
    times = days.repeat(4) + pd.to_timedelta(np.tile([9, 10, 11, 12], len(days)), "h")
    return pd.DataFrame({"time": times, "calls": calls if seed is None else random.poisson(calls) * 1.0, "aht": 120})


def scaled(rows, since, until, factor):
    return rows.assign(calls=rows.calls.mask(rows.time.between(since, until, "left"), rows.calls * factor))


def forecast(rows, day=None, holidays=None, **options):
    """The day, its forecast by interval, its scenarios' totals, and the warnings."""
    counts, holidays = with_calendar(in_intervals(jq.read_counts(rows, **options), None, True), day, holidays)
    history = History(counts, holidays)
    number = history.day_for(day)
    found, scenarios, summary = history.forecast(number)
    return summary["day"], found.counts, scenarios.sum(axis=1), " ".join(history.warnings(number))


@pytest.mark.parametrize("weekend", [False, True])
@pytest.mark.parametrize("kind", ["quiet", "zeros", "listed", "no rows", "listed with no rows"])
def test_the_day_after_a_holiday_is_a_weeks_first_with_a_wider_error(kind, weekend):
    rows = past("2030-03-26", weekend, d0325={"quiet": 0.2, "zeros": 0}.get(kind, 0.9))
    if "no rows" in kind:
        rows = rows[rows.time.dt.day_of_year != 84]
    _, calls, totals, warnings = forecast(rows, "2030-03-26", "2030-03-25" if "listed" in kind else None)
    assert calls.sum() == pytest.approx(MONDAY)
    assert np.median(totals) == pytest.approx(1.06 * MONDAY, rel=0.01)
    assert 0.05 < totals.std() / totals.mean() < 0.1
    assert "2030-03-26 is the first working day after 2030-03-25" in warnings


def test_a_busy_day_after_a_holiday_is_not_odd_and_raises_only_the_next_few_days():
    rows = past(d0318=0.1, d0319=1.3)
    _, wednesday, _, warnings = forecast(rows, "2030-03-20")
    assert wednesday.sum() == pytest.approx(1000 * (1 + 0.6 * 0.1))
    assert "2030-03-19" not in warnings
    assert forecast(rows)[1] == pytest.approx(HOURS)


def test_a_saturday_after_a_holiday_stays_a_saturday():
    assert forecast(past("2030-03-22", True, d0322=0.2))[1].sum() == pytest.approx(400)


def test_a_day_that_has_not_come_yet_is_no_holiday():
    _, calls, _, warnings = forecast(past("2030-03-22"), "2030-03-26")
    assert calls.sum() == pytest.approx(TUESDAY)
    assert "If it is a holiday" in warnings


@pytest.mark.parametrize(
    "factors",
    [
        {"d0319": 0.3},
        {"d0108": 0.3},
        {"d0325": 3},
        {f"d03{day:02}": 0.4 for day in (4, 5, 6, 7, 8, 11, 12, 13, 14, 15)},
    ],
)
def test_odd_days_are_named_and_move_neither_the_forecast_nor_the_margin_much(factors):
    _, calls, totals, warnings = forecast(past(**factors))
    assert calls == pytest.approx(HOURS)
    assert totals.min() > 0.98 * TUESDAY
    assert totals.mean() < 1.02 * TUESDAY
    assert all(f"2030-{name[1:3]}-{name[3:]} (" in warnings for name in factors)


def test_a_holiday_is_found_in_the_second_week():
    _, calls, _, warnings = forecast(past("2030-01-14", d0114=0.2))
    assert calls.sum() == pytest.approx(MONDAY, rel=0.06)
    assert "left out of the forecast: 2030-01-14" in warnings


@pytest.mark.parametrize("day", ["2030-03-19", "2030-03-25"])
@pytest.mark.parametrize("left", [0, 0.2])
def test_an_outage_is_named_and_left_out(day, left):
    _, calls, totals, warnings = forecast(scaled(past(), f"{day} 10:00", f"{day} 11:00", left))
    assert calls == pytest.approx(HOURS)
    assert totals == pytest.approx(TUESDAY)
    assert f"{day} from 10:00 to 11:00" in warnings


def test_a_log_of_customers_survives_an_outage_and_a_last_day_that_is_cut_short():
    starts = pd.bdate_range("2030-01-07", "2030-02-04") + pd.Timedelta(hours=9)
    times = pd.Series(np.concatenate([pd.date_range(start, periods=240, freq="min") for start in starts]))
    times = times[~times.between("2030-01-29 10:00", "2030-01-29 11:00", "left") & (times < "2030-02-04 10:00")]
    _, calls, _, warnings = forecast(pd.DataFrame({"arrival": times, "service": 120}), count=False)
    assert calls == pytest.approx([30] * 8)
    assert "2030-01-29 from 10:00 to 11:00" in warnings


@pytest.mark.parametrize(("since", "factor"), [("2030-03-21", 2), ("2030-03-14", 0.5), ("2030-02-11", 0.5)])
def test_a_lasting_change_of_level_is_followed(since, factor):
    _, calls, _, warnings = forecast(scaled(past(), since, "2031", factor))
    assert 0.55 < (calls.sum() / TUESDAY - 1) / (factor - 1) < 1.05
    assert f"since {since}" in warnings
    assert "left out" not in warnings


def test_a_lasting_change_of_hours_is_no_outage():
    rows = past()
    rows.loc[(rows.time >= "2030-03-11") & (rows.time.dt.hour == 12), "calls"] = 0
    assert "outage" not in forecast(rows)[3]


@pytest.mark.parametrize(("spread", "size"), [(0.0, 1), (0.05, 1), (0.15, 1), (0.05, 0.01)])
def test_ordinary_days_are_seldom_called_odd(spread, size):
    alarms = 0
    for seed in range(6):
        rows = past(weekend=seed % 2, spread=spread, seed=seed)
        alarms += bool(forecast(rows.assign(calls=np.random.default_rng(0).binomial(rows.calls.astype(int), size)))[3])
    assert alarms <= 1


@pytest.mark.parametrize("is_missing", [False, True])
def test_unknown_counts_are_in_neither_the_means_nor_the_errors(is_missing):
    rows = past()
    rows.loc[rows.time.isin(pd.to_datetime(["2030-03-19 10:00", "2030-03-25 11:00"])), "calls"] = np.nan
    _, calls, totals, warnings = forecast(rows.dropna() if is_missing else rows)
    assert calls == pytest.approx(HOURS)
    assert totals == pytest.approx(TUESDAY)
    assert not warnings


def test_a_blank_day_is_no_holiday():
    rows = scaled(past("2030-03-26"), "2030-03-25", "2030-03-26", np.nan)
    assert forecast(rows, "2030-03-26")[1] == pytest.approx(HOURS)


def test_a_listed_holiday_is_staffed_as_a_usual_day_or_passed_over_if_such_days_are_closed():
    rows, holidays = past("2030-03-22", d0218=0.3), ["2030-02-18", "2030-03-25"]
    day, calls, _, warnings = forecast(rows, None, holidays)
    assert (day, calls.sum()) == ("2030-03-25", pytest.approx(MONDAY))
    assert "Earlier holidays had 30%" in warnings
    day, calls, _, _ = forecast(rows[rows.time.dt.day_of_year != 49], None, holidays)
    assert (day, calls.sum()) == ("2030-03-26", pytest.approx(MONDAY))


@pytest.mark.parametrize(
    ("day", "holidays", "named"),
    [("2030-03-26", "2030-03-25", "2030"), (None, "2029-12-25,2030-03-25,2030-12-25", "2030"), (None, "25 March", "")],
)
def test_dates_with_no_year_take_the_one_that_is_typed(day, holidays, named):
    rows = past(d0325=0.9)
    found, calls, _, _ = forecast(rows.assign(time=rows.time.dt.strftime("%d %b %H:%M")), day, holidays)
    assert found.endswith(f"{named}-03-26")
    assert calls.sum() == pytest.approx(MONDAY)


def without_years(rows):
    return rows.assign(time=rows.time.dt.strftime("%d %b %H:%M"))


def test_the_year_is_chosen_by_the_weekends_and_the_quiet_holidays():
    holidays = "2029-02-19,2029-03-26,2030-02-18,2030-03-25,2031-02-17,2031-03-24"
    assert forecast(without_years(past("2030-03-22")), None, holidays)[0] == "2030-03-25"
    flat = past("2030-03-22", weekend=True).assign(calls=100.0)
    assert forecast(without_years(scaled(flat, "2030-02-18", "2030-02-19", 0.2)), None, holidays)[0] == "2030-03-23"
    with pytest.raises(ValueError, match=r"2029 or 2030 or 2031.*`day`"):
        forecast(without_years(flat), None, holidays)
    assert forecast(without_years(flat), "2030-03-23", holidays)[0] == "2030-03-23"


@pytest.mark.parametrize(
    ("last", "day", "weekend", "holidays", "later"),
    [
        ("2030-03-25", "2030-03-22", False, None, (3, 4, 5)),
        ("2030-03-25", "2030-03-21", False, "2030-03-25", (1, 5, 6)),
        ("2030-03-25", "2030-03-22", True, None, (1, 2, 3)),
        ("2030-01-09", "2030-01-10", False, None, (1, 4, 5)),
    ],
)
def test_a_backlog_resumes_on_the_days_that_would_be_open(last, day, weekend, holidays, later):
    history = History(jq.read_counts(past(last, weekend)), holidays)
    assert history.later_days(history.day_for(day))[:3] == later


@pytest.mark.parametrize(
    ("last", "options", "is_hinted"),
    [("2030-04-01", {}, True), ("2030-04-01", {"timezone": "Europe/London"}, False), ("2030-02-25", {}, False)],
)
def test_utc_across_a_change_of_the_clocks_gets_a_hint(last, options, is_hinted):
    rows = past(last)
    rows["time"] = rows.time.dt.tz_localize("Europe/London").dt.tz_convert("UTC").dt.strftime("%Y-%m-%dT%H:%M:%SZ")
    assert ("`timezone`" in forecast(rows, **options)[3]) == is_hinted


DATES = [datetime.date(2030, 5, 27), datetime.date(2030, 12, 25)]


@pytest.mark.parametrize(
    "holidays",
    [
        DATES,
        ("2030-05-27", datetime.datetime(2030, 12, 25, 9)),
        np.array(DATES, "datetime64[ns]"),
        pd.to_datetime(DATES),
        pd.DataFrame({"name": ["Spring", "Christmas"], "date": DATES}),
        "2030-05-27, 2030-12-25",
        "May 27, 2030, 25 December 2030",
        "27/05/2030;25/12/2030",
    ],
)
def test_holidays_are_read_however_they_are_given(holidays):
    assert read_holidays(holidays, {}) == DATES
    assert read_holidays(DATES[0], {}) == read_holidays("2030-05-27", {}) == DATES[:1]


@pytest.mark.parametrize(
    "text",
    [
        "2030-05-27\n2030-12-25\n",
        "2030-05-27,2030-12-25",
        "# Ours\n2030-05-27 Spring holiday\n\n2030-12-25 Christmas\n",
        "Holiday,Date\nMay 27,05/27/2030\nChristmas,12/25/2030\n",
        "27 May 2030\n25 December 2030\n",
        "May 27, 2030\nDec 25, 2030\n",
    ],
)
def test_holidays_are_read_from_a_file(text, tmp_path):
    (path := tmp_path / "2030-01-01.csv").write_text(text)
    assert read_holidays(path, {}) == read_holidays(str(path), {}) == read_holidays(io.StringIO(text), {}) == DATES


@pytest.mark.parametrize(
    ("holidays", "message"),
    [
        ("holidays-2030-01-01.csv", "neither a date nor a file"),
        ("2030-05-27,2030-02-30", "'2030-02-30' is not a date"),
        ("2030-12-24..2030-12-26", "neither a date nor a file"),
        (["Monday"], "'Monday' is not a date"),
        ("01/02/2030", "the day or the month first"),
        (3, "must be a date, a list of dates or a file"),
        (pd.DataFrame({"from": DATES, "to": DATES}), "one column of dates"),
        (pd.bdate_range("2030-01-01", "2030-04-01"), "none is left to learn from"),
    ],
)
def test_holidays_that_cannot_be_used_are_refused(holidays, message):
    with pytest.raises(ValueError, match=message):
        forecast(past(), None, holidays)


@pytest.mark.long
def test_the_backtest_leaves_out_holidays_and_unknown_counts_but_not_surges():
    rows = scaled(past("2030-03-22", d0318=0.2, d0321=1.6), "2030-03-20 10:00", "2030-03-20 11:00", np.nan)
    found = jq.staff(jq.read_counts(rows), history=True, record_days=5, holidays=iter(["2030-03-15"]), **GOAL)
    days = {day["date"][-2:]: day for day in found.history["record"]["days"]}
    assert list(days) == ["14", "19", "20", "21", "22"]
    assert days["20"]["arrivals"] == 700
    assert days["20"]["service_level"] > 0.75
    assert days["21"]["service_level"] < 0.3
    assert any("2030-03-18 (20% of usual)" in warning for warning in found.warnings)


@pytest.mark.long
def test_the_staff_after_a_holiday_meet_the_goal_on_such_a_day():
    found = jq.staff(jq.read_counts(past(spread=0.03, seed=0, d0325=0.2)), history=True, record_days=0, **GOAL)
    calls = 1.06 * 1.25 * HOURS
    levels = jq.TimeVaryingMMc(calls / 3600, 1 / 120, found.servers, 3600.0).service_level(20.0)
    assert 0.8 < np.average(levels, weights=calls) < 0.92
