"""Generated files that imitate the exports of web servers, clusters, load tests, hospitals and call centres."""

import datetime
import io
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import jaxq as jq
from tests.helpers import assert_close


def file(lines):
    return io.StringIO(lines.replace(" / ", "\n") + "\n")


def read(lines, **options):
    return jq.read_log(file(lines), **options)


# Four requests that arrive at 0, 1, 11 and 12 s: when each ends, and how long it took.
REQUESTS = [(1, 1), (11, 10), (12, 1), (22, 10)]


def requests(row, header=""):
    return header + " / ".join(row(end, took) for end, took in REQUESTS)


W3C = requests(
    lambda end, took: f"2024-07-01 13:00:{end:02} GET 200 {1000 * took}",
    "#Software: Microsoft Internet Information Services 10.0 / #Fields: date time cs-method sc-status time-taken / ",
)
ACCESS = '10.0.0.1 - - [01/Jul/2024:13:00:{:02} +0000] "GET /a HTTP/1.1" 200 512 {}'
K6 = requests(
    lambda end, took: f"http_reqs,{1700000000 + end},1 / http_req_duration,{1700000000 + end},{1000 * took}",
    "metric_name,timestamp,metric_value / ",
)


@pytest.mark.parametrize(
    ("lines", "options"),
    [
        (W3C, {}),
        (W3C.split(" / ", 1)[1], {}),
        (requests(lambda end, took: ACCESS.format(end, f"{took:.3f}")), {}),
        (requests(lambda end, took: ACCESS.format(end - took, took * 10**6)), {"service": 9, "service_unit": "us"}),
        (requests(lambda end, took: json.dumps({"msec": 1.7e9 + end, "request_time": took})), {}),
        (K6, {"where": "metric_name=http_req_duration"}),
        (requests(lambda end, took: f"{end},{took}", "time,duration / "), {"stamped": "end"}),
        (requests(lambda end, took: f"{end + 3},{took},3", "time,duration,wait / "), {"stamped": "end"}),
        (requests(lambda end, took: f"{end - took},{took * 1000}", "time,tHandle / "), {"arrival_unit": "s"}),
        (
            requests(
                lambda end, took: f"{17 * 10**11 + 1000 * (end - took)},{took}000,200",
                "timeStamp,elapsed,responseCode / ",
            ),
            {},
        ),
    ],
    ids=["IIS", "W3C", "nginx", "Apache", "nginx JSON", "k6", "given", "with waits", "Genesys", "JMeter"],
)
def test_stamps_and_units_follow_the_format(lines, options):
    log, counts = read(lines, **options), jq.read_counts(file(lines), count=False, **options)
    assert_close([log.arrivals, counts.starts], [[0, 1, 11, 12]] * 2)
    assert_close([log.services, counts.services], [[1, 10, 1, 10]] * 2)


def test_the_format_can_be_overruled_and_w3c_times_are_utc():
    assert_close(read(W3C, stamped="start").arrivals, [0, 10, 11, 21])
    assert jq.read_counts(file(W3C), count=False, timezone="America/New_York").clock[0] == 9 * 3600
    assert any("`stamped=" in note for note in read(W3C).notes)


def test_intervals_stamped_at_their_ends():
    assert_close(jq.read_counts(file("time,calls / 09:30,4 / 10:00,5"), stamped="end").clock, [32400, 34200])
    assert_close(jq.read_counts(file("end,calls / 09:30,4 / 10:00,5"), stamped="start").clock, [34200, 36000])


@pytest.mark.parametrize(
    "lines",
    [
        "arrival,start,service / 09:00:00,09:05:00,60 / 09:01:10,09:07:10,120",
        "Arrival Date,Dr Seen Date,Depart Date,Treatment (mins) / 2025-05-01 09:00,2025-05-01 09:05,2025-05-01 09:06,1"
        " / 2025-05-01 23:58,2025-05-02 00:04,2025-05-02 00:06,2",
        "Arrival Date,Dr Seen Date,Depart Date / 2025-05-01 09:00,2025-05-01 09:05,2025-05-01 09:06"
        " / 2025-05-01 23:58,2025-05-02 00:04,2025-05-02 00:06",
    ],
)
def test_a_start_column_gives_waits(lines):
    log = read(lines)
    assert_close([log.waits, log.services], [[300, 360], [60, 120]])
    assert read(lines, wait=False).waits is None


def test_a_wait_of_days_and_a_start_that_is_no_start_of_service():
    assert read("date,arrival,started,service / 2025-05-01,09:00,2025-05-03 10:00,5").waits[0] == 49 * 3600
    log = read("arrival,start,service / 09:05:00,09:00:00,60 / 09:07:10,09:01:10,120")
    assert log.waits is None and "give no waits" in log.warnings[0]


def sacct(*jobs, width=12):
    """Each job with two steps, in columns of fixed width. A step has no partition."""
    rows = [("JobID", "Partition", "Submit", "Start", "Elapsed"), ["-" * n for n in (width, 9, 19, 19, 8)]]
    for minute, job in enumerate(jobs):
        submit, start = (f"2024-06-24T12:{minute + later:02}:00" for later in (0, 10))
        rows.append((job, "gpu", submit, start, "00:10:00"))
        rows += [(f"{job}.{step}", "", start, start, "00:10:00") for step in ("batch", "0")]
    cut = [(name if len(name) <= width else f"{name[: width - 1]}+", *rest) for name, *rest in rows]
    return " / ".join(f"{a:<{width}} {b:>9} {c:>19} {d:>19} {e:>8} " for a, b, c, d, e in cut)


@pytest.mark.parametrize("stem", ["10", "12345678_", "12345678_1", "12345678_10"])
def test_slurm_jobs_with_blank_cells_and_cut_ids(stem):
    log = read(sacct(*(f"{stem}{n}" for n in range(3))))
    assert_close([log.arrivals, log.waits], [[0, 60, 120], [600] * 3])


def test_slurm_jobs_that_cannot_be_told_from_their_steps_are_refused():
    with pytest.raises(ValueError, match="sacct -P"):
        read(sacct("12345678_1000", "12345678_1001"))


def test_summaries_of_a_load_test_are_refused():
    rows = " / ".join(f"{1700000000 + 5 * (n // 2)},{30 * n},40.{n}" for n in range(8))
    with pytest.raises(ValueError, match="summaries, not customers"):
        read(f"Timestamp,Total Request Count,Total Average Response Time / {rows}", service=3, service_unit="ms")


@pytest.mark.parametrize("names", [["desk", "arrival"], [None, None]])
def test_arrivals_in_a_multiindex_and_arrow_durations(names):
    times = pd.Timestamp("2024-01-08 09:00") + pd.to_timedelta([0, 5, 7], "s")
    services = pd.array(pd.to_timedelta([0, 1.5, 86400], "s"), pd.ArrowDtype(pa.duration("us")))
    frame = pd.DataFrame({"service": services}, pd.MultiIndex.from_arrays([list("aab"), times], names=names))
    log = jq.read_log(frame)
    assert_close([log.arrivals, log.services], [[0, 5, 7], [0, 1.5, 86400]])


@pytest.mark.parametrize(("cells", "warns"), [("870 1.250", True), ("870 1.250 0.125", False), ("2 1.250", False)])
@pytest.mark.parametrize("delimiter", ",\t")
def test_points_that_may_separate_thousands(cells, warns, delimiter):
    rows = " / ".join(f"09:0{n},{cell}" for n, cell in enumerate(cells.split()))
    assert any("`decimal=" in text for text in read(f"time,service / {rows}".replace(",", delimiter)).warnings) == warns


TIMES = pd.date_range("2025-04-30 22:00", periods=5, freq="h")


@pytest.mark.parametrize(
    "columns",
    [
        {"Month": TIMES.month_name(), "Day": TIMES.day, "Interval": TIMES.time},
        {"Month": ["APRIL", "", "May", "", ""], "Day": [30, "", 1, "", ""], "Interval": TIMES.time},
        {"year": TIMES.year, "month": TIMES.month, "day": TIMES.day * 1.0, "hour": TIMES.hour},
        {"month": TIMES.month, "day": TIMES.day, "hour": TIMES.hour, "minute": 0},
        {
            "Month": TIMES.strftime("%b-%y"),
            "Day": TIMES.day_name(),
            "Date": TIMES.day,
            "Time": TIMES.strftime("%I:%M %p"),
        },
    ],
)
@pytest.mark.parametrize("handling", ["CCT", "Contact duration"])
def test_dates_in_parts(columns, handling):
    frame = pd.DataFrame(columns | {"Call Volume": [5, 4, 3, 2, 1], "Service Level": 0.9, handling: 300})
    counts = jq.read_counts(io.StringIO(frame.to_csv(index=False)))
    assert (counts.date.month, counts.date.day) == (4, 30)
    assert_close([counts.clock / 3600, counts.counts, counts.services], [range(22, 27), [5, 4, 3, 2, 1], [300] * 5])


def workbook(**sheets):
    with pd.ExcelWriter(data := io.BytesIO()) as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, index=False)
    return io.BytesIO(data.getvalue())


def test_the_sheet_of_a_workbook():
    notes = pd.DataFrame({"Field": ["CCT"], "Meaning": ["Contact time"]})
    daily = pd.DataFrame({"Date": pd.date_range("2025-04-01", periods=3), "Calls": 9})
    intervals = pd.DataFrame({"Month": TIMES.month_name(), "Day": TIMES.day, "Interval": TIMES.time, "Calls": 3})
    counts = jq.read_counts(workbook(Notes=notes, Intervals=intervals), since="2025-05-01")
    assert (counts.rows, counts.date) == (3, datetime.date(2001, 5, 1))
    with pytest.raises(ValueError, match=r"Try: `sheet='Intervals'`$"):
        jq.read_counts(workbook(Notes=notes, Daily=daily, Intervals=intervals), service=False)


CALLS = (
    "Caller,Account,Queued,Ring,Agent Time / 2125550101,88812345,03/04/2024 09:00,4,05:30 / "
    "3105550188,88854321,03/05/2024 09:00,7,01:10 / 1415550123,88800001,03/06/2024 09:10,2,02:00"
)


def test_one_message_has_every_problem_and_options_that_work():
    with pytest.raises(ValueError, match="There are 3 problems") as caught:
        read(CALLS)
    message = str(caught.value)
    assert "Caller" not in message and "Account" not in message
    assert message.endswith("\nTry: `service='Agent Time'` `date_order='mdy'` `service_unit='min'`")
    log = read(CALLS, service="Agent Time", date_order="mdy", service_unit="min")
    assert_close([log.arrivals, log.services], [[0, 86400, 173400], [330, 70, 120]])


@pytest.mark.parametrize(
    ("lines", "options", "ending"),
    [
        (K6, {}, "`where='metric_name=http_req_duration'`"),
        ("time,queue,calls,AHT / 09:00,a,1,5 / 09:00,b,2,5 / 09:30,a,3,5 / 09:30,b,4,5", {}, "`where='queue=a'`"),
        (
            "time,calls,AHT / 09:00,1,5 / 09:30,3,5",
            {"count": "cals", "service": "x"},
            "`count='calls'` `service=COLUMN`",
        ),
        ("time,a,b,Length (s) / 09:00,1,5,9 / 09:30,3,5,8", {}, "`count='a'` `service='Length (s)'`"),
        ("time,Lost,Inbound / 09:00,1,5 / 09:30,3,5", {}, "`count='Inbound'` `staff(service_time=SECONDS)`"),
    ],
)
def test_what_to_try_for_counts(lines, options, ending):
    with pytest.raises(ValueError, match="Try") as caught:
        jq.read_counts(file(lines), **options)
    assert str(caught.value).endswith(f"\nTry: {ending}")


def test_phone_numbers_are_never_service_times():
    with pytest.raises(ValueError, match="phone numbers or identifiers"):
        read("arrival,from / 09:00,555-201-0101 / 09:01,555-733-0188")
    assert np.array_equal(read("arrival,from,x / 09:00,555-201-0101,4 / 09:01,555-733-0188,5").services, [4, 5])
