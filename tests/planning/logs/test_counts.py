import datetime
import io

import pytest

import jaxq as jq
from tests.helpers import assert_close


def read(text, **options):
    return jq.read_counts(io.StringIO(text.replace("/", "\n") + "\n"), **options)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("time,calls/09:00,4/09:30,0/10:00,2.5", {}),
        ("calls,time/2.5,10:00/4,09:00/0,09:30", {}),
        ("Interval;Forecast/09:00 - 09:30;4/09:30 - 10:00;0/10:00 - 10:30;2,5", {}),
        ("start,end,value/09:00,09:30,4/09:30,10:00,0/10:00,10:30,2.5", {}),
        ("date,time,arrivals/2030-01-07,09:00,4/2030-01-07,09:30,0/2030-01-07,10:00,2.5", {}),
        ("date,hour,visits/2030-01-07,9,4/2030-01-07,9.5,0/2030-01-07,10,2.5", {}),
        ("Date,Interval,Calls/2030-01-07 00:00,9:00,4/2030-01-07 00:00,9:30,0/2030-01-07 00:00,10:00,2.5", {}),
        ("Interval End,calls/09:30,4/10:00,0/10:30,2.5", {}),
        ("time,Calls per hour/09:00,8/09:30,0/10:00,5", {}),
        ("time,calls/09:00-09:29,4/09:30-09:59,0/10:00-10:29,2.5", {}),
        ("hour,patients/9,4/9.5,0/10,2.5", {}),
        ("t,x/32400,4/34200,0/36000,2.5", {}),
        ("time,desk,calls/09:00,a,4/09:00,b,1/09:30,a,0/10:00,a,2.5/Total,,7.5", {"where": "desk=a"}),
        ("time,calls/08:30,9/09:00,4/09:30,0/10:00,2.5", {"since": "09:00"}),
    ],
)
def test_forms_of_one_forecast(text, options):
    counts = read(text, **options)
    assert (counts.interval, counts.by_customer) == (1800, False)
    assert_close([counts.counts, counts.clock], [[4, 0, 2.5], [32400, 34200, 36000]])


def test_whole_days_handling_times_and_staff():
    counts = read("date,orders,AHT (min),agents/2030-01-07,40,2,3/2030-01-08,50,,4", given="agents")
    assert (counts.interval, counts.date) == (86400, datetime.date(2030, 1, 7))
    assert_close([counts.services[0], *counts.given], [120, 3, 4])


def test_uneven_times_with_no_counts_are_customers():
    counts = read("arrived,duration/09:00:05,30/09:00:09,/09:07:00,50/09:31:44,10")
    assert (counts.by_customer, counts.rows) == (True, 4)
    assert "`count`" in read("arrived,value/09:00:05,30/09:00:09,7/09:07:00,50/09:31:44,10").warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,calls/09:00,4/09:30,1/09:30,2/10:00,1", "repeated: '09:30' on line 3 and '09:30' on line 4"),
        ("time,x/09:00,4/09:00,1/09:30,2/09:30,1", "repeated"),
        ("time,calls/09:00,4/09:30,1/10:00,1/10:45,2", "uneven.*'10:45' on line 5 are 45 min apart"),
        ("time,calls/09:00,4/09:15,1/09:30,1/09:45,2/10:15,1/10:45,1", "uneven"),
        ("time,calls/09:00,4/09:30,-1/10:00,1", "'-1' on line 3 is negative"),
        ("time,calls/09:00,4/09:30,lots/10:00,1", "line 3 is not a number"),
        ("time,calls/09:00,4/soon,2/10:00,1/10:30,1", "'soon' on line 3 is not a time"),
        ("time,calls/09:00-10:00,4/10:00-11:00,1/11:00-11:15,1", "uneven or overlap.*line 4"),
        ("time,calls/11:00,4/12:00,1/1:00,1/2:00,1", "'1:00' on line 4 follows noon"),
        ("time,calls/0900,4/0930,1/1000,1", "looks like a time of day"),
        ("time,calls/09:00,/09:30,/10:00,", "no one column holds counts"),
        ("period,calls/1,4/2,2/3,1", "1 apart, and have no unit"),
        ("time,a,b/09:00,4,1/09:30,2,1", "name it with `count`"),
    ],
)
def test_bad_counts_are_named(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("time,calls,AHT,avg handle time/09:00,4,60,70/09:30,1,60,70", {}, "name it with `service`"),
        ("a,b,calls/09:00,09:05,4/09:30,09:35,1", {}, "name it with `time`"),
        ("time,a,b,calls/2030-01-07,09:00,09:05,4/2030-01-07,09:30,09:35,1", {"time": "time"}, "time of day as `time`"),
        ("time,calls/09:00,4/09:00,1", {}, "`count=False`"),
    ],
)
def test_messages_name_the_keywords_of_read_counts(text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


READERS = pytest.mark.parametrize(
    ("reader", "header", "field"), [(jq.read_counts, "calls", "counts"), (jq.read_log, "service", "services")]
)


def with_semicolons(header, cells):
    times = ["09:00", "09:30", "10:00", "10:30"]
    return io.StringIO("\n".join([f"time;{header};x", *map(";".join, zip(times, cells.split(), strict=False))]))


@READERS
@pytest.mark.parametrize("cells", ["870;a 1,250;a 1,100;a", "9;a 400;a 1,100;a", "1,870;4.5 1,250;3 1,100;2"])
def test_commas_that_seem_to_separate_thousands_are_refused(reader, header, field, cells):
    with pytest.raises(ValueError, match=r"suggest thousands\. Give `decimal="):
        reader(with_semicolons(header, cells))
    assert getattr(reader(with_semicolons(header, cells), decimal="."), field)[2] == 1100


@READERS
@pytest.mark.parametrize(
    ("cells", "warns"),
    [
        ("1,870;a 1,250;a 1,100;a", True),
        ("1.870;a 1.250;a 1.100;a", True),
        ("2;a 1,250;a 0;a", True),
        ("870;4,5 1,250;3 1,100;2", True),
        ("1,870;4,5 1,250;3 1,100;2", False),
        ("870;a 1,250;a 0,100;a", False),
    ],
)
def test_a_decimal_mark_that_nothing_settles_comes_with_a_warning(reader, header, field, cells, warns):
    found = reader(with_semicolons(header, cells))
    assert getattr(found, field)[1] == 1.25
    assert any("`decimal=" in warning for warning in found.warnings) == warns


def test_counts_that_are_named_as_the_times_come_with_a_warning():
    text = "time,calls,service/09:00,21,5/09:30,26,5/10:00,44,5/10:30,45,5"
    assert "The times in 'time' were not used" in read(text, time="calls").warnings[0]
    assert "The times in 'time' were not used" in jq.read_log(io.StringIO(text.replace("/", "\n")), "calls").warnings[0]
    assert not read(text, time="time").warnings


def test_a_window_that_leaves_no_rows_gives_the_dates_of_the_file():
    with pytest.raises(
        ValueError, match=r"`since` removed all 2\. They run from 2030-01-07 09:00:00 to 2030-01-07 09:30"
    ):
        read("time,calls/2030-01-07 09:00,4/2030-01-07 09:30,1", since="2031-01-01")


def test_a_lone_date_that_could_be_either_way_round_is_pointed_out():
    assert (
        read("time,calls/03-04-2030 09:00,4/03-04-2030 09:30,1")
        .warnings[0]
        .startswith("Read '03-04-2030' as 2030-04-03")
    )
