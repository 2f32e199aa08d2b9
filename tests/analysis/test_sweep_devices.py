"""The same sweep on several devices, and in two processes that talk over loopback."""

import os
import socket
import subprocess
import sys

import numpy as np
import pytest

from tests.helpers import assert_close

LOADS, SCVS = np.linspace(0.1, 0.9, 301), np.linspace(0, 3, 2003)
PROGRAM = """
import sys
import jax, numpy as np
file, *cluster = sys.argv[1:]
if cluster:
    jax.distributed.initialize(cluster[0], 2, int(cluster[1]), coordinator_bind_address=cluster[0],
                               cluster_detection_method="deactivate", initialization_timeout=60)
import jaxq as jq
from jaxq.analysis import _grid
run, used = _grid._compiled_run("cpu"), []
_grid._compiled_run = lambda platform: lambda *args: used.append(result := run(*args)) or result
wait = lambda load, scv: jq.MG1(load, jq.from_scv(1.0, scv)).mean_wait()
table = jq.sweep(wait, {"load": np.linspace(0.1, 0.9, 301), "scv": np.linspace(0, 3, 2003)}, grad=True)
np.savez(file, value=table.value, slope=table.d_value_d_scv, scenarios=sum(len(r[0]) for r in used),
         devices=len({r[0].device for r in used}))
"""


def run(argument_lists, devices):
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    environment |= {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    processes = [subprocess.Popen([sys.executable, "-c", PROGRAM, *each], env=environment) for each in argument_lists]
    try:
        assert [process.wait(120) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()
    for file, *_ in argument_lists:
        with np.load(file) as found:
            assert_close(found["value"], np.outer(LOADS / (1 - LOADS), 1 + SCVS) / 2)
            assert_close(found["slope"], np.outer(LOADS / (1 - LOADS), 1 + 0 * SCVS) / 2)
            assert found["scenarios"] < 1.2 * len(LOADS) * len(SCVS) / len(argument_lists)
            yield int(found["devices"])


def test_several_devices_share_the_grid(tmp_path):
    assert list(run([[tmp_path / "result.npz"]], devices=3)) == [3]


@pytest.mark.long
def test_two_processes_share_the_grid(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    assert list(run([[tmp_path / f"{rank}.npz", address, str(rank)] for rank in range(2)], devices=1)) == [1, 1]
