"""Models that a user writes from the names in `jaxq.extend` alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxq as jq
from jaxq.extend import Path, Queue, distribution, measure, non_negative, parameter, simulation
from tests.helpers import assert_close


class NoRoom(Queue):
    """One server, and nowhere to wait."""

    arrival_rate: float = parameter(non_negative)
    service: jq.Distribution = distribution()

    @measure
    def utilization(self):
        return self.arrival_rate * self.service.mean

    @measure
    def mean_wait(self):
        return 0.0

    def entry_rate(self):
        return self.arrival_rate / (1 + self.utilization())

    def mean_service(self):
        return self.service.mean


class SimulatedNoRoom(NoRoom):
    @simulation(jumps="a customer is lost")
    def _run(self, key, sizes):
        def arrive(work, customer):
            gap, service = customer
            return jnp.maximum(jnp.where(work > 0, work, service) - gap, 0.0), work > 0

        laws = jq.Exponential(self.arrival_rate), self.service
        gaps, services = (
            law.sample(own, sizes.customers) for law, own in zip(laws, jax.random.split(key), strict=True)
        )
        blocked = jax.lax.scan(arrive, 0.0, (gaps, services))[1]
        return Path(0 * services, services, counted=~blocked, blocked=blocked)


def test_a_model_inherits_the_rest_and_is_right_for_a_batch():
    queue = NoRoom(np.array([[0.5], [3.0]]), jq.Empirical([[1.0, 3.0], [0.5, 1.5]]))
    same = jq.MG1K(queue.arrival_rate, queue.service, 1)
    for name in ("mean_sojourn", "mean_in_queue", "mean_in_system", "throughput", "entry_rate", "mean_service"):
        assert_close(getattr(queue, name)(), getattr(same, name)())


def test_a_model_brings_its_own_simulation():
    with pytest.raises(TypeError, match="NoRoom has no simulation"):
        jq.simulate(NoRoom(3.0, jq.Exponential(1.0)), jax.random.key(0))
    found = jq.simulate(SimulatedNoRoom(3.0, jq.Exponential(1.0)), jax.random.key(0), 5000, level=0.999)
    assert found.prob_blocked.low < 0.75 < found.prob_blocked.high < 0.76
    assert found.mean_sojourn.low < 1 < found.mean_sojourn.high


def test_simulate_takes_a_subclass():
    class Desk(jq.MG1):
        pass

    runs = [jq.simulate(model(0.5, jq.Exponential(1.0)), jax.random.key(0), 200, 2) for model in (Desk, jq.MG1)]
    assert runs[0].mean_wait.value == runs[1].mean_wait.value > 0


def test_a_missing_method_is_named():
    class Unfinished(Queue):
        @measure
        def mean_wait(self):
            return 1.0

    with pytest.raises(NotImplementedError, match=r"Unfinished must define mean_service\(\)"):
        Unfinished().mean_sojourn()
