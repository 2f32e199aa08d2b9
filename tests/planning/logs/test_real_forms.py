"""Each file in `generated/` imitates a format that was found in a public log."""

import gzip
import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxq as jq
from jaxq.cli.main import main
from tests.helpers import assert_close

FILES, DAY, NEW_YORK = Path(__file__).parent / "generated", 86400, {"timezone": "America/New_York"}


def read(name, **options):
    return jq.read_log(FILES / name, **options)


def text(content, **options):
    return jq.read_log(io.StringIO(content), **options)


@pytest.mark.parametrize(
    ("name", "options", "span"),
    [
        ("xlsx_date_arrival.xlsx", {}, 175_440),
        ("yyyymmdd.csv", {}, 2 * DAY),
        ("yymmdd.csv", {"service": "ser_time"}, 2 * DAY),
        (
            "yymmdd.csv",
            {"service": "ser_time", "arrival": "entry", "arrival_date": "date", "date_order": "ymd"},
            2 * DAY,
        ),
        ("serial_min.csv", {"arrival_unit": "d"}, 2.025 * DAY),
        ("dst_fall.csv", NEW_YORK, 5400),
        ("dst_names.csv", NEW_YORK, 1800),
    ],
)
def test_the_span_of_the_arrivals(name, options, span):
    assert_close(read(name, **options).arrivals[-1], span, 1e-7)


@pytest.mark.parametrize(
    ("name", "options", "arrivals"),
    [
        ("xlsx_date_time.xlsx", {}, [0, 1800, 87_000, 88_800]),
        ("dates_with_words.csv", {"date_order": "dmy"}, DAY * np.arange(6)),
        ("no_year.csv", {}, DAY * np.arange(6)),
    ],
)
def test_the_arrivals(name, options, arrivals):
    assert_close(read(name, **options).arrivals, arrivals)


@pytest.mark.parametrize(
    ("name", "options", "rows", "mean"),
    [
        ("serial_startend.csv", {"arrival_unit": "d"}, None, 441),
        ("w3c.log", {"service": "time-taken", "service_unit": "ms"}, None, 0.2),
        ("total_label2.csv", {"arrival": False}, 3, 20),
        ("total_label3.csv", {"arrival": False}, 3, 20),
        ("total_unlabelled.csv", {"arrival": False}, 3, 20),
        ("slurm_days.txt", {}, None, 44_100),
        ("slurm_steps.txt", {}, 2, None),
        ("dst_spring.csv", NEW_YORK, None, 300),
        ("swf.swf", {"arrival": 2, "service": 4}, 4, 50),
        ("gatling.log", {"where": "1=REQUEST", "arrival": 4, "service_start": 4, "service_end": 5}, 4, 0.04),
        ("nginx_rt.log", {"service": 11}, None, 0.3),
    ],
)
def test_the_rows_and_their_mean_service(name, options, rows, mean):
    log = read(name, **options)
    assert_close([log.rows, log.services.mean()], [rows or log.rows, mean or log.services.mean()], 2e-3)


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("trace_ms.jsonl", {}, "`arrival_unit`"),
        ("start_as_arrival.csv", {}, "cannot show waits"),
        ("dst_spring.csv", {}, "`timezone`"),
        ("dst_fall.csv", {}, "`timezone`"),
    ],
)
def test_a_doubtful_log_is_read_with_a_warning(name, options, words):
    assert words in " ".join(read(name, **options).warnings)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("interval.csv", "jaxq staff"),
        ("interval2.csv", "jaxq staff"),
        ("only_number.csv", "status codes"),
        ("lifecycle.csv", "separate rows"),
        ("serial_min.csv", "--arrival-unit"),
        ("serial_startend.csv", "--arrival-unit"),
        ("dst_names.csv", "--timezone"),
        ("xlsx_text_comma.xlsx", "--decimal"),
        ("truncated.xlsx", "workbook"),
    ],
)
def test_the_command_refuses_an_implausible_log_in_one_message(name, words, capsys):
    assert main(["plan", str(FILES / name)]) == 2
    error = capsys.readouterr().err
    assert words in error and error.count("jaxq plan:") == 1


def test_a_warning_about_the_log_comes_before_the_answer():
    report = str(jq.plan(read("start_as_arrival.csv")))
    assert report.startswith("Check first") and "Almost nobody" not in report


def test_several_files_are_one_log(capsys):
    assert main(["plan", str(FILES / "a.csv"), str(FILES / "b.csv"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["log"]["rows"] == 6


def test_a_zip_gzip_and_parquet_hold_the_same_log(tmp_path):
    table = pd.DataFrame(
        {"arrived": pd.date_range("2024-05-01 09:00", periods=4, freq="7s"), "service": [4, 2, 1, 3.5]}
    )
    with zipfile.ZipFile(tmp_path / "log.zip", "w") as archive:
        archive.writestr("folder/log.csv", table.to_csv(index=False))
    (tmp_path / "log.gz").write_bytes(gzip.compress(table.to_csv(index=False).encode()))
    table.to_parquet(tmp_path / "log.parquet")
    for path in tmp_path.iterdir():
        log = jq.read_log(path)
        assert_close([log.arrivals, log.services], [[0, 7, 14, 21], table["service"]])
    assert read("one_csv.zip").rows > 1


def test_a_very_long_field():
    assert text(f'arrival,service,remark\n0,1,"{"x" * 140_000}"\n2,3,short\n').services.tolist() == [1, 3]


@pytest.mark.parametrize("window", [{"since": "09:00", "until": "10:00"}, {}], ids=["given", "found"])
def test_closed_days_are_not_idle_capacity(window):
    assert_close(jq.plan(read("weekend.csv", **window)).current["utilization"], 0.5, 0.03)


@pytest.mark.long
def test_no_advice_rests_on_a_replay_that_the_log_contradicts():
    found = jq.plan(read("recorded_conflict.csv"), servers=3, target_wait=30, adjust="servers")
    report = str(found)
    assert report.startswith("The recorded waits contradict the replay") and "`calibrate" in found.warnings[0]
    assert "use 1 server" not in report and found.to_dict()["plan"]["servers"] is None
