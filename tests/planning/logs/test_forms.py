"""One log, saved in every way that `read_log` promises to read."""

import gzip
import io
import json

import numpy as np
import pandas as pd
import pytest

import jaxq as jq
from jaxq.planning.logs._formats import sources
from tests.helpers import assert_close

# Six customers, on either side of a midnight that is followed by the 13th of a month.
OFFSETS, SERVICES = np.array([0, 20, 20, 65, 130, 4000]), np.array([1.5, 30, 2.25, 75, 0, 3600.5])
STAMPS = pd.Timestamp("2024-03-12 23:59:00") + pd.to_timedelta(OFFSETS, "s")
FRAME = pd.DataFrame({"Arrival": STAMPS, "Service": SERVICES, "Café": ["a b", "é", "c", "c", "d", "d"]})
CSV = FRAME.to_csv(index=False)
NANOSECONDS = STAMPS.as_unit("ns").astype("int64")


def table(**columns):
    return (
        pd.DataFrame({"Arrival": OFFSETS, "Service": SERVICES} | columns).dropna(axis=1, how="all").to_csv(index=False)
    )


def written(pattern):
    return table(Arrival=STAMPS.strftime(pattern))


def workbook():
    FRAME.to_excel(file := io.BytesIO(), index=False, startrow=2)
    return file.getvalue()


FORMS = {
    "csv": CSV,
    "tsv": FRAME.to_csv(index=False, sep="\t"),
    "aligned columns": FRAME[["Arrival", "Service"]].to_string(index=False),
    "single spaces": "# Arrival Service\n" + table().replace(",", " ").split("\n", 1)[1],
    "json lines": FRAME.to_json(orient="records", lines=True, date_format="iso"),
    "json array": json.dumps([{"Arrival": t, "Service": s} for t, s in zip(NANOSECONDS, SERVICES, strict=True)]),
    "xlsx": workbook(),
    "gzip": gzip.compress(CSV.encode()),
    **{encoding: CSV.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "windows lines": CSV.replace("\n", "\r\n"),
    "semicolons and decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "declared separator": "sep=|\n" + FRAME.to_csv(index=False, sep="|"),
    "titles": "Help desk, March,\nExported,2024-04-01\n\n# a comment, too\n" + CSV,
    "blank rows": CSV.replace("\n", "\n\n,,\n"),
    "case and padding": CSV.replace("Arrival,Service", " ARRIVAL , service "),
    "offsets": table(
        Arrival=[t.tz_localize("UTC").tz_convert(f"Etc/GMT{i - 3:+}").isoformat() for i, t in enumerate(STAMPS)]
    ),
    "zulu": written("%Y-%m-%dT%H:%M:%SZ"),
    "day first": written("%d/%m/%Y %H:%M:%S"),
    "month first": written("%m/%d/%y %I:%M:%S %p"),
    "month names": written("%d/%b/%Y:%H:%M:%S +0100"),
    "compact": written("%Y%m%d%H%M%S"),
    **{f"epoch 1e-{digits}": table(Arrival=NANOSECONDS // 10 ** (9 - digits)) for digits in (0, 3, 6, 9)},
    "seconds from the start": table(Arrival=OFFSETS + 7.5),
    "separate date": table(Arrival=STAMPS.strftime("%H:%M:%S"), Day=STAMPS.strftime("%d.%m.%Y")),
    "times of day": written("%H:%M:%S"),
    "any order": FRAME.iloc[[4, 1, 5, 0, 2, 3]].to_csv(index=False),
    "times of day in any order": pd.read_csv(io.StringIO(written("%I:%M:%S %p")))
    .iloc[[4, 1, 5, 0, 2, 3]]
    .to_csv(index=False),
    "units": table(Service=["1500 ms", "30s", "2.25 sec", "1m 15s", "0", "PT1H0.5S"]),
    "h:mm:ss": table(Service=["0:00:01.5", "0:00:30", "00:00:02.25", "0:01:15", "0:00:00", "1:00:00.5"]),
    "thousands": table(Service=[f"{x:,.2f}" for x in SERVICES]),
}
ENDS = STAMPS + pd.to_timedelta(SERVICES + 5, "s")
OPTIONS = {
    "no header": (CSV.split("\n", 1)[1], {"arrival": 1, "service": "2"}),
    "a title and no header": (
        "Help desk\n" + table(Service=(4 * SERVICES).astype(int)).split("\n", 1)[1],
        {"arrival": 1, "service": 2, "service_scale": 0.25},
    ),
    "interarrival times": (table(Arrival=None, Gap=np.diff(OFFSETS, prepend=np.nan)), {"interarrival": "gap"}),
    "a scale": (table(Service=SERVICES * 100), {"service_scale": 0.01}),
    "a unit in the name": (table(Service=None, duration_ms=SERVICES * 1000), {}),
    "a row of units": (table(Service=SERVICES * 1000).replace("\n", "\n[s],[ms]\n", 1), {}),
    "start and end": (table(Arrival=STAMPS, Service=None, Start=STAMPS + pd.Timedelta("5s"), End=ENDS), {}),
    "a named code page": (CSV.replace("Service", "Время").replace("é", "e").encode("cp1251"), {"service": "время"}),
}


def read(content, **options):
    return jq.read_log(io.BytesIO(content if isinstance(content, bytes) else content.encode()), **options)


def assert_is_the_log(log):
    assert_close([log.arrivals, log.services], [OFFSETS, SERVICES])
    assert log.rows_skipped == 0


@pytest.mark.parametrize("name", FORMS)
def test_each_form(name):
    assert_is_the_log(read(FORMS[name], arrival="Arrival", service="Service"))
    assert_is_the_log(read(FORMS[name], service_unit="s"))


@pytest.mark.parametrize("name", OPTIONS)
def test_each_form_with_its_option(name):
    content, options = OPTIONS[name]
    assert_is_the_log(read(content, **options))


def test_frames_paths_and_standard_input(tmp_path, monkeypatch):
    assert_is_the_log(jq.read_log(FRAME.assign(Service=pd.to_timedelta(SERVICES, "s")).set_index("Arrival")))
    (path := tmp_path / "log").write_text(CSV, "utf-8")
    assert_is_the_log(jq.read_log(path))
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(FORMS["gzip"])))
    assert_is_the_log(jq.read_log("-"))


@pytest.mark.parametrize(
    "content", ["Service\n1,5\n30\n2,25\n", "1.5\n30\n2.25\n", "Service time\n1.5 s\n30 s\n2.25 s\n"]
)
def test_one_column(content):
    assert_close(read(content).services, SERVICES[:3])


def test_picks_and_recorded_waits_are_reported():
    log = read(OPTIONS["start and end"][0])
    assert log.columns == {"arrival": "Arrival", "service_start": "Start", "service_end": "End"}
    assert "Took 'End' as the service end column." in log.notes
    assert_close(log.waits, np.full(6, 5.0))


def test_filters_and_windows():
    assert_close(read(CSV, where=["café!=C", "Service != 0"]).services, [1.5, 30, 3600.5])
    for window in (("23:59:10", "00:01"), ("2024-03-12T23:59:10", "2024-03-13 00:01"), (10, 120)):
        log = read(CSV, since=window[0], until=window[1])
        assert (log.services.tolist(), log.rows_filtered) == ([30, 2.25, 75], 3)


def test_skipped_rows_have_reasons_and_line_numbers():
    rows = (
        'arrival,service,note\n1,2,"two\nlines"\n\n2,,\n3,-1,\nsoon,1,\n4,x,\n5,1,a,b\n' + "6,1,\n" * 9 + "Total,9,\n"
    )
    assert read(rows).skipped == {
        "no service time": [5],
        "negative service time": [6],
        "unreadable arrival time": [7],
        "unreadable service time": [8],
        "more fields than the 3 of the other rows": [9],
        "a row of totals": [19],
    }


@pytest.mark.parametrize(
    ("content", "message", "remedy"),
    [
        ("arrival,service\n01/02/2024 9:00,1\n01/03/2024 9:00,1\n", "line 2.*`date_order`", {"date_order": "mdy"}),
        ('arrival,service\n1,"1,234"\n2,567\n', "'1,234' on line 2.*`decimal=", {"decimal": "."}),
        ("arrival,service\n1,05:30\n2,01:10\n", "minutes:seconds.*`service_unit=", {"service_unit": "min"}),
        ("arrival,a,b\n1,2,3\n4,5,6\n", "`service`. Candidates: 'a', 'b'", {"service": "b"}),
        ("arrival,x,x\n1,2,3\n4,5,6\n", "`service`", {"service": 3}),
        ("arrival,service\n09:00,1\n16:00,1\n09:30,1\n15:00,1\n", '`days="several"`', {"days": "several"}),
        ("ts,elapsed\n1700000000000,5\n1700000000100,7\n", "no unit.*`service_unit`", {"service_unit": "ms"}),
        ("arrival,service\n45000.25,300\n45000.26,200\n", "spreadsheet.*`arrival_unit=", {"arrival_unit": "d"}),
        ("arrival,service\n2024-01-01T09:00Z,1\n2024-01-01T10:00,1\n", "mixes time zones", None),
        ('arrival,service,note\n1,2,"open\n3,4,x\n5,6,y\n', "Line 2 opens a quotation mark", None),
        ("", "empty", None),
        ("arrival,service\n", "no rows", None),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR" + bytes(range(256)), "not a text file", None),
        (gzip.compress(CSV.encode())[:-9], "cut short", None),
    ],
)
def test_what_is_ambiguous_or_broken_is_named(content, message, remedy):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert remedy is None or read(content, **remedy).rows_skipped == 0


def test_a_file_past_the_limit_is_refused_unread(tmp_path, monkeypatch):
    with open(path := tmp_path / "huge.csv", "wb") as file:
        file.truncate(sources.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 1 GiB"):
        jq.read_log(path)
    monkeypatch.setattr(sources, "MAX_BYTES", 10_000)
    with pytest.raises(ValueError, match="limit"):
        read(gzip.compress(CSV.encode() * 100))
