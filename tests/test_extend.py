"""Models that a user writes from the names in `jaxq.extend` alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxq as jq
from jaxq.extend import Path, Queue, distribution, measure, non_negative, parameter, serve_in_order, simulation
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

        distributions = jq.Exponential(self.arrival_rate), self.service
        gaps, services = (
            distribution.sample(own, sizes.customers)
            for distribution, own in zip(distributions, jax.random.split(key), strict=True)
        )
        blocked = jax.lax.scan(arrive, 0.0, (gaps, services))[1]
        return Path(0 * services, services, blocked=blocked)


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


def two_desks(finish):
    """M/M/2 at utilization 0.4, whose path `finish(self, gaps, services, sizes)` makes."""

    class Desks(jq.MG1):
        desks: float = parameter(non_negative)

        @simulation(jumps=None)
        def _run(self, key, sizes):
            gaps, services = jax.random.exponential(key, (2, sizes.customers))
            return finish(self, gaps / 0.8, services, sizes)

    return jq.simulate(Desks(0.8, jq.Exponential(1.0), 2), jax.random.key(0), 5000, level=0.999)


def test_a_simulation_has_the_servers_that_it_asks_for():
    found = two_desks(lambda _, *customers: serve_in_order(*customers, servers=2)).mean_wait
    assert found.low < 4 / 21 < found.high < 0.25
    with pytest.raises(ValueError, match="a field named servers"):
        two_desks(lambda queue, *customers: serve_in_order(*customers, servers=queue.desks))


def test_a_wrong_path_is_refused():
    with pytest.raises(TypeError, match="must return a Path"):
        two_desks(lambda _, gaps, services, sizes: (gaps, services))
    with pytest.raises(ValueError, match="waits needs an entry for each of 6250 customers"):
        two_desks(lambda _, gaps, services, sizes: Path(gaps[:10], services))


def test_a_subclass_may_build_on_a_simulation_but_must_say_so():
    class Slower(jq.MG1):
        @simulation(jumps=None)
        def _run(self, key, sizes):
            return jax.tree.map(lambda times: 2 * times, super()._run(key, sizes))

    runs = [jq.simulate(model(0.5, jq.Exponential(1.0)), jax.random.key(0), 200, 2) for model in (Slower, jq.MG1)]
    assert_close(runs[0].mean_wait.value, 2 * runs[1].mean_wait.value)
    with pytest.raises(TypeError, match="must be marked @simulation"):
        type("Unmarked", (jq.MG1,), {"_run": lambda self, key, sizes: None})


def test_an_argument_needs_a_domain():
    with pytest.raises(TypeError, match="x needs a domain"):
        measure(lambda self, x: x)


def test_a_missing_method_is_named():
    class Unfinished(Queue):
        @measure
        def mean_wait(self):
            return 1.0

    with pytest.raises(NotImplementedError, match=r"Unfinished must define mean_service\(\)"):
        Unfinished().mean_sojourn()
