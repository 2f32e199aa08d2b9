"""Which columns are dates, clocks and customers. A slash divides the lines of each generated file."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxq as jq
from tests.helpers import assert_close

DAY = 86400


def file(lines):
    return io.StringIO(lines.replace(" / ", "\n") + "\n")


def read(lines, **options):
    return jq.read_log(file(lines), **options)


def table(header, *columns):
    return " / ".join([f"{header},service", *(",".join(map(str, [*row, 3])) for row in zip(*columns, strict=True))])


DATES, MORNING = [20240108] * 3 + [20240109], ["09:00", "09:30", "09:40"]
ISO, TWO_DAYS, YMD = ["2024-01-08"] * 3 + ["2024-01-09"], [0, 3900, 4500, 87600], {"date_order": "ymd"}


@pytest.mark.parametrize(
    ("lines", "options", "arrivals"),
    [
        (table("date,time", DATES, [85000, 95500, 100500, 91000]), {}, TWO_DAYS),
        (table("date,time", ISO, [850, 955, 1005, 910]), {}, TWO_DAYS),
        (table("date,time", ISO, [31800, 35700, 36300, 33000]), {"arrival_unit": "s"}, TWO_DAYS),
        (table("date,time", ISO, [0.375, 0.5, 0.75, 0.5]), {}, [0, 10800, 32400, 97200]),
        (table("date,time", ISO, [100, 200, 300, 90000]), {}, [0, 100, 200, 89900]),
        (table("dob,arrival", [19610304, 19841120, 19750613], MORNING), {}, [0, 1800, 2400]),
        (table("birth_date,arrival", ["1961-03-04", "1984-11-20", "1975-06-13"], MORNING), {}, [0, 1800, 2400]),
        (table("candidate_no,arrival", [40201, 40202, 40203], MORNING), {}, [0, 1800, 2400]),
        (table("ticket,arrival", [20240101, 20240102, 20240103], MORNING), {}, [0, 1800, 2400]),
        (table("client,arrival", ["10.0.0.1", "10.1.2.3", "192.168.1.20"], MORNING), {}, [0, 1800, 2400]),
        (table("arrival", ["1/18/2024 11:00a", "1/18/2024 1:00p"]), {}, [0, 7200]),
        (table("arrival", ["2024/1/8 上午 11:00:00", "2024/1/8 下午 01:00:00"]), {}, [0, 7200]),
        (table("date,arrival,half", ISO[:2], ["11:00", "1:00"], ["AM", "PM"]), {}, [0, 7200]),
        (table("date,arrival", [50130, 50131, 50201], MORNING[:1] * 3), YMD, [0, DAY, 2 * DAY]),
        (table("date,arrival", [30124, 30224], MORNING[:1] * 2), {"date_order": "mdy"}, [0, DAY]),
        (table("arrival", [200108090000, 200108091000]), YMD, [0, 600]),
        (table("arrival", [202401080900, 202401080910]), YMD, [0, 600]),
        (table("arrival", [2401080900, 2401080950, 2401090900]), YMD, [0, 3000, DAY]),
        (table("arrival", ["Mon 15 Jan 2024 09:00", "Tue 16 Jan 2024 09:00"]), {}, [0, DAY]),
        (table("date,arrival", ["Wed 17 Jan 2024", "Thu 18 Jan 2024"], MORNING[:1] * 2), {}, [0, DAY]),
        (table("arrival", ["28. Sep 2024 09:00", "29. Sep 2024 09:00"]), {}, [0, DAY]),
        (table("arrival", ["2024/03/05 9:00:00 AM GMT+1", "2024/03/05 9:00:00 AM GMT-1"]), {}, [0, 7200]),
        (table("arrival", ["Jan 1 09:00:00", "Dec 31 09:00:00"]), {}, [0, DAY]),
    ],
)
def test_the_arrivals(lines, options, arrivals):
    assert_close(read(lines, **options).arrivals, arrivals)


SLURM = (
    "JobID|Submit|Elapsed|State / 101|2024-01-08T09:00:00|01:00:00|FAILED / {} / "
    "102|2024-01-08T09:10:00|00:10:00|COMPLETED"
)


@pytest.mark.parametrize(
    ("lines", "options", "services"),
    [
        (SLURM.format("101.ex+|2024-01-08T09:01:00|01:00:00|COMPLETED"), {}, [3600, 600]),
        (SLURM.format("101.extern|2024-01-08T09:01:00|01:00:00|COMPLETED"), {"where": "State=COMPLETED"}, [600]),
        (SLURM.format("103|2024-01-08T09:01:00|00:00:00|PENDING"), {}, [3600, 600]),
        (
            "Start Date,Start Time,End Date,End Time / 2024-01-08,09:00,2024-01-09,10:00 / "
            "2024-01-09,09:00,2024-01-09,09:10",
            {},
            [90000, 600],
        ),
        ("name,service / A,10 / B,25 / C,30 / Max,30 / Min,10 / Count,3", {"arrival": False}, [10, 25, 30]),
        ("name,service / A,10 / B,25 / C,30 / Max,30", {"arrival": False}, [10, 25, 30, 30]),
        ("0,id=1,3 / 5,q=2,4 / 9,page=3,5 / 19,-,6", {"arrival": 1, "service": 3}, [3, 4, 5, 6]),
        ("0,id=1,3 / 5,id=2,4 / 9,id=3,5 / 19,-,6", {"arrival": 1, "service": 3}, [3, 4, 5, 6]),
        ("secs_per_order / 3 / 4", {"arrival": False}, [3, 4]),
        (" / ".join("1122233344567"), {"arrival": False}, list(map(int, "1122233344567"))),
    ],
)
def test_the_services(lines, options, services):
    assert_close(read(lines, **options).services, services)


def test_each_file_has_its_own_decimal_mark():
    log = jq.read_log([file("arrival;service / 0;1,5 / 1;2,25"), file("arrival,service / 2,1.500 / 3,2.250")])
    assert_close(log.services, [1.5, 2.25, 1.5, 2.25])


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        (table("arrival", ["0850", "0905", "0910"]), "times of day"),
        (table("month,day,time", [1, 2, 2], [1, 1, 7], MORNING), "months and days"),
        (table("joined,arrival", ["2011-03-04", "2014-11-20", "2015-06-13"], MORNING), "months apart"),
        (table("arrival", ["2024-01-08 vm. 11:00", "2024-01-08 nm. 1:00"]), "AM or PM"),
        (table("date,arrival", [50130, 50131, 50201], MORNING), '`date_order="ymd"`'),
        (table("timestamp,requests", [f"2024-01-08 09:00:{k}0" for k in range(6)], [4, 9, 2, 7, 7, 1]), "counts"),
    ],
)
def test_a_doubtful_column_gives_a_warning(lines, words):
    assert words in " ".join(read(lines).warnings)


def test_a_sparse_year_is_no_sign_of_summer_time():
    seconds = np.cumsum(np.random.default_rng(1).exponential(3600, 8760)).round()
    frame = pd.DataFrame({"arrival": pd.Timestamp("2024-01-01") + pd.to_timedelta(seconds, "s"), "service": 60})
    assert not jq.read_log(frame).warnings
