"""The command as a process: its output paths, and Ctrl-C."""

import signal
import subprocess
import sys

import pytest

from jaxq.cli.main import main
from jaxq.planning.staff import Staffing

GOAL = ["--service-time", "240", "--target-wait", "20", "--percentile", "80"]


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        (["--csv", "."], "is a folder"),
        (["--csv", "new/"], "is a folder"),
        (["--plot", "a.xyz"], ".xyz is not a format"),
        (["--csv", "a.png", "--plot", "./a.png"], "would overwrite the file of --csv"),
        (["--holidays", "days.csv", "--csv", "days.csv"], "would overwrite an input"),
    ],
)
def test_outputs_are_checked_before_anything_is_read(outputs, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["staff", "absent.csv", *GOAL, *outputs]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.long
def test_a_file_that_fails_does_not_cost_the_answer(tmp_path, monkeypatch, capsys):
    def full(self, file):
        raise OSError(28, "No space left on device", file)

    monkeypatch.setattr(Staffing, "to_csv", full)
    (tmp_path / "calls.csv").write_text("time,calls\n09:00,40\n09:30,90\n10:00,30\n")
    assert main(["staff", str(tmp_path / "calls.csv"), *GOAL, "--csv", str(tmp_path / "out.csv"), "--json"]) == 2
    printed = capsys.readouterr()
    assert "server_hours" in printed.out
    assert "No space left" in printed.err


@pytest.mark.skipif(sys.platform == "win32", reason="It sends a POSIX signal.")
@pytest.mark.parametrize("module", ["numpy", pytest.param("pandas", marks=pytest.mark.long)])
def test_ctrl_c_is_quiet(module):
    """While JAX is imported, and later, when the command waits for its input."""
    command = [sys.executable, "-X", "importtime", "-m", "jaxq", "plan", "-"]
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # The tests may run with it ignored.
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    signal.signal(signal.SIGINT, before)
    with process:
        next(line for line in process.stderr if line.split()[-1] == module)
        process.send_signal(signal.SIGINT)
        rest = process.stderr.read()
    assert process.returncode == -signal.SIGINT
    assert all(line.startswith("import time") for line in rest.splitlines())


def test_a_program_that_imports_jaxq_keeps_its_handler():
    assert signal.getsignal(signal.SIGINT) is not signal.SIG_DFL
