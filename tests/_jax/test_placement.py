"""What stays on the CPU beside an accelerator. Where there is none, JAX is made to report one."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxq as jq
from jaxq._jax import placement
from jaxq.analysis import _grid
from jaxq.planning._replay import system
from jaxq.planning._staff import decision
from jaxq.simulation import replay as replaying
from jaxq.simulation.experiment import Experiment
from tests.helpers import assert_close

KEY = jax.random.key(0)


@pytest.fixture(autouse=True)
def accelerator(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


class Seen(Exception):
    pass


def report(*_, **__):
    raise Seen(jax.config.jax_default_device)


def planned():
    return jq.plan(jq.read_log(pd.DataFrame({"arrival": np.arange(9.0), "service": 0.5})))


def staffed():
    counts = jq.read_counts(pd.DataFrame({"time": ["09:00", "09:30"], "calls": [40, 90]}))
    return jq.staff(counts, service_time=240, target_wait=20, percentile=80)


CALLS = {
    "minimize": lambda: jq.minimize(report, 1.0),
    "solve": lambda: jq.solve(report, 1.0, 0.0, 2.0),
    "fewest_servers": lambda: jq.fewest_servers(report, 1.0),
    "allocate_servers": lambda: jq.allocate_servers(report, [1, 1]),
    "fit": lambda: jq.fit(report, 1.0, np.ones(5)),
    "estimate": lambda: jq.estimate(report, np.ones(50)),
    "sensitivity": lambda: jq.sensitivity(report, x=1.0),
    "simulate": lambda: jq.simulate(jq.MMc(0.5, 1.0, 1), KEY),
    "replay": lambda: jq.replay([1.0], [1.0]),
    "plan": planned,
    "staff": staffed,
}


@pytest.mark.parametrize("name", CALLS)
def test_work_in_many_small_steps_stays_on_the_cpu(name, monkeypatch):
    monkeypatch.setattr(Experiment, "run", report)
    monkeypatch.setattr(replaying, "Trace", report)
    monkeypatch.setattr(system, "check", report)
    monkeypatch.setattr(decision, "decide", report)
    with pytest.raises(Seen) as seen:
        CALLS[name]()
    assert seen.value.args[0].platform == "cpu"
    assert placement.platform() == "gpu"


def test_a_transformation_decides_for_itself():
    with pytest.raises(Seen, match="None"):
        jax.jit(lambda x: jq.minimize(report, x))(1.0)


def test_a_measure_of_a_few_numbers_stays_on_the_cpu():
    seen = []

    class Spy(jq.MMc):
        @jq.extend.measure
        def where(self):
            seen.append(placement.platform())
            return self.arrival_rate

    Spy(0.5, 1.0, 1).where()
    Spy(jnp.linspace(0.1, 0.9, 1000), 1.0, 1).where()
    assert seen == ["cpu", "gpu"]


EVENT_LOOPS = {
    "workflow": lambda x: jq.simulate(jq.Workflow(x, jq.Station("a", jq.Exponential(1.0))), KEY, 100, 2),
    "line": lambda x: jq.simulate(jq.ProductionLine(jnp.array([1.0, x]), 2), KEY, 100, 2),
    "network": lambda x: jq.simulate(jq.OpenNetwork([0.5], [[0.0]], x), KEY, 100, 2, quantiles=0.5),
}


@pytest.mark.parametrize("name", EVENT_LOOPS)
def test_a_sweep_of_an_event_loop_stays_on_the_cpu(name, monkeypatch):
    monkeypatch.setattr(_grid, "_compiled_run", report)
    with pytest.raises(Seen) as seen:
        jq.sweep(lambda x: EVENT_LOOPS[name](x).utilization.value, {"x": [0.3, 0.5]})
    assert seen.value.args[0].platform == "cpu"


def test_any_other_sweep_goes_to_the_accelerator_unless_the_cpu_is_chosen(monkeypatch):
    asked, cpus = [], jax.local_devices(backend="cpu")
    monkeypatch.setattr(jax, "local_devices", lambda backend: asked.append(backend) or cpus)
    swept = lambda: jq.sweep(lambda x: jq.MG1(x, jq.Exponential(1.0)).mean_wait(), {"x": [0.2, 0.5]}).value
    assert_close(swept(), [0.25, 1.0])
    assert asked[-1] == "gpu"
    with jax.default_device("cpu"):
        assert_close(swept(), [0.25, 1.0])
    assert asked[-1] == "cpu"
