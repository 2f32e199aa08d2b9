"""A plan in the places where people use one: a pickle, a figure and a Jupyter kernel."""

import base64
import io
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
from jupyter_client import KernelManager
from jupyter_client.kernelspec import KernelSpec
from matplotlib.figure import Figure

import jaxq as jq
from jaxq.planning._replay.engines import Setting

CSV = "arrival,service\n0,4\n2,2\n4,1\n9,3\n10,1\n"
PNG = b"\x89PNG"


@pytest.mark.parametrize(
    "options", [pytest.param({}, marks=pytest.mark.long), {"arrival_rate": 0.2}], ids=["replay", "model"]
)
def test_a_plan_pickles_and_plots(options, tmp_path):
    plan = jq.plan(jq.read_log(io.StringIO(CSV)), target_wait=0.5, **options)
    copy = pickle.loads(pickle.dumps(plan))
    assert (copy.to_dict(), str(copy)) == (plan.to_dict(), str(plan))
    figure = copy.plot(tmp_path / "plan.png")
    assert isinstance(figure, Figure)
    assert (tmp_path / "plan.png").read_bytes().startswith(PNG)


def test_the_settings_that_an_old_pickle_holds_are_found():
    # A model keeps the settings in which it was approximated, and the last release had their class in this module.
    assert pickle.loads(b"cjaxq.planning.engines\nSetting\n.") is Setting


def test_a_log_pickles():
    log = jq.read_log(io.StringIO(CSV + "11,?\n"))
    copy = pickle.loads(pickle.dumps(log))
    np.testing.assert_equal(vars(copy), vars(log))
    assert copy.rows_skipped == 1


@pytest.fixture
def run_cell(tmp_path, monkeypatch):
    """Runs code in a new kernel of this Python, on the loopback, and gives the messages that a notebook would show."""
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))

    class OwnKernel(KernelManager):
        kernel_spec = KernelSpec(argv=[sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"])

    manager = OwnKernel(ip="127.0.0.1", connection_file=str(tmp_path / "kernel.json"))
    manager.start_kernel(cwd=Path(jq.__file__).parent.parent)
    client = manager.client()

    def run(code):
        messages = []
        reply = client.execute_interactive(code, output_hook=messages.append, timeout=600)["content"]
        assert reply["status"] == "ok", reply
        return [m["content"] for m in messages if m["msg_type"] in ("stream", "display_data", "execute_result")]

    try:
        client.start_channels()
        client.wait_for_ready(timeout=120)
        yield run
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


def test_a_plan_prints_plots_and_pickles_in_a_kernel(run_cell):
    run_cell(f"import io, pickle, jaxq as jq; log = jq.read_log(io.StringIO({CSV!r}))")
    run_cell("plan = jq.plan(log, arrival_rate=0.2, target_wait=0.5)")
    assert "times today's speed" in "".join(shown["text"] for shown in run_cell("print(plan)"))
    (shown,) = run_cell("pickle.loads(pickle.dumps(plan))")
    assert "times today's speed" in shown["data"]["text/plain"]
    for cell in ("plan.plot()", "%matplotlib inline\nplan.plot()"):
        (image,) = [shown["data"]["image/png"] for shown in run_cell(cell) if "data" in shown]
        assert base64.b64decode(image).startswith(PNG)
