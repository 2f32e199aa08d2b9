import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import jaxq as jq
from jaxq.cli.flags import as_flags
from jaxq.cli.main import main
from jaxq.cli.options import PLAN, STAFF


@pytest.fixture
def log(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text("at,[bold]$took^{\x1b[31m\n2,2\n0,4\n4,1\nlater,1\n")
    return str(path)


def test_json_for_a_log_small_enough_to_work_by_hand(log, capsys):
    assert main(["plan", log, "--target-wait", "0.5", "--json"]) == 0
    report = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert (report["log"]["rows"], report["log"]["rows_skipped"]) == (3, 1)
    assert report["current"]["mean_wait"] == pytest.approx(4 / 3)
    assert report["plan"]["speed"] == pytest.approx(4 / 3)  # waits of 0, 1 and 0.5


def test_an_infinite_wait_is_null_with_a_warning(log, capsys):
    assert main(["plan", log, "--service", "2", "--arrival-rate", "1", "--json"]) == 0
    report = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert report["current"]["mean_wait"] is None
    assert any("Overload" in warning for warning in report["warnings"])


@pytest.mark.parametrize("options", [[], ["--service", "2", "--arrival-rate", "0.1"]], ids=["replay", "model"])
def test_text_from_the_file_stays_text_in_the_report_and_the_plot(log, options, tmp_path, capsys):
    assert main(["plan", log, "--target-wait", "0.5", "--plot", str(tmp_path / "plan.svg"), *options]) == 0
    report = capsys.readouterr().out
    assert "\x1b" not in report
    assert "[bold]$took" in ((tmp_path / "plan.svg").read_text() if options else report)


def test_a_warning_names_flags_in_the_command_and_keywords_in_python(tmp_path, capsys):
    (path := tmp_path / "log.csv").write_text("arrival,service,wait\n0,4,9\n2,2,9\n4,1,9\n")
    assert main(["plan", str(path), "--json"]) == 0
    warning = json.loads(capsys.readouterr().out)["warnings"][0]
    assert "Give --calibrate to" in warning and "--no-wait" in warning and "`" not in warning
    warning = jq.plan(jq.read_log(path)).warnings[0]
    assert "Give `calibrate=True` to" in warning and "`read_log(wait=False)`" in warning and "--" not in warning


@pytest.mark.parametrize(
    ("page", "keyword", "flag"),
    [
        ("staffing", "count=False", "--customers"),
        ("staffing", "since", "--from"),
        ("staffing", "wait=False", "--no-wait"),
        ("logs", "since", "--from"),
        ("logs", "wait=False", "--no-wait"),
    ],
)
def test_the_manual_gives_the_keywords_that_differ_from_their_flags(page, keyword, flag):
    assert as_flags(f"`{keyword}`", STAFF if page == "staffing" else PLAN) == flag
    text = (Path(__file__).parents[2] / "docs" / f"{page}.md").read_text("utf-8")
    assert f"`{flag}` is `{keyword}`" in " ".join(text.split())


@pytest.mark.long
def test_a_closed_pipe_ends_the_command_quietly(log, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-c", "from jaxq.cli.main import run; run()", "plan", log]
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    with open(writer, "wb") as pipe:
        ended = subprocess.run(command, stdout=pipe, stderr=subprocess.PIPE, env=environment, check=False)
    assert ended.returncode == 141 and b"BrokenPipeError" not in ended.stderr


def test_an_unknown_option_points_to_its_commands_help(log, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["plan", log, "--growth", "2"])
    assert "--growth 2 (see jaxq plan --help)" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--service", "nope"], "no column 'nope'"),
        (["--target-wait", "-1"], "--target-wait must be positive"),
        (["--holding-cost", "1"], "together"),
        (["--horizon", "5"], "--horizon needs --arrival-rate. To replay only the start of a log, use --until."),
        (["--adjust", "servers"], "--adjust servers needs --target-wait"),
        (["--period", "60"], "--period goes with --served-by."),
        (["--calibrate"], "--calibrate needs recorded waits. Read their column with --wait."),
        (["--servers", "0"], "--servers must be"),
        (["--where", "at>3"], "COLUMN=VALUE"),
        (["--where", "at=7"], "No rows are left: --where removed all 4."),
        (["--from", "9"], "--from removed all 3. The last is 4 seconds after the first."),
        (["--until", "2030-01-01"], "--until has a date"),
        (["--from", "09:00", "--until", "2030-01-01"], "--from and --until must both be times of day"),
        (["--plot", "no/such/folder.png"], "no folder"),
    ],
)
def test_bad_input_is_one_message_and_status_2(log, options, message, capsys):
    assert main(["plan", log, *options]) == 2
    output = capsys.readouterr()
    assert (output.out, output.err.count("jaxq plan:")) == ("", 1)
    assert message in output.err and "`" not in output.err


@pytest.mark.parametrize(
    ("message", "groups", "expected"),
    [
        ("Give `target_wait` or `since`.", PLAN, "Give --target-wait or --from."),
        ("`calibrate=True`, `calibrate`, `wait=False`, `wait`", PLAN, "--calibrate, --calibrate, --no-wait, --wait"),
        ("""`days="several"`, `where='a b=1'`, `servers=3`""", PLAN, "--days several, --where 'a b=1', --servers 3"),
        ("`read_log(arrival=...)` or `sheet=NAME`", PLAN, "--arrival or --sheet NAME"),
        ("`staff(read_counts(...))` or `staff`", PLAN, "jaxq staff or jaxq staff"),
        ("`count=False`, `time`, `unknown`", STAFF, "--customers, --time, `unknown`"),
    ],
)
def test_keywords_become_flags(message, groups, expected):
    assert as_flags(message, groups) == expected


@pytest.mark.long
@pytest.mark.parametrize(("name", "warns"), [("out.XLSX", True), ("out.csv", False)])
def test_csv_under_the_name_of_a_workbook_is_written_with_a_warning(name, warns, tmp_path, capsys):
    (path := tmp_path / "calls.csv").write_text("time,calls,aht\n09:00,4,60\n09:30,5,60\n")
    assert main(["staff", str(path), "--target-wait", "20", "--csv", str(tmp_path / name)]) == 0
    assert ("not a workbook" in capsys.readouterr().err) == warns
    assert len((tmp_path / name).read_text().splitlines()) == 3
