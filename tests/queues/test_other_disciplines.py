"""Rates that depend on the state, priorities at several servers, finite sources and processor sharing."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import jaxq as jq
from jaxq._core.measure import measure
from tests.helpers import assert_close, long

BUSY = np.minimum(np.arange(1, 177), 48)
BATCHING = jq.StateDependentQueue(3, BUSY / (6.3 + 0.13 * BUSY), 48)


def test_a_batching_server():
    assert_close([BATCHING.mean_wait(), BATCHING.mean_sojourn()], [0.02787132803, 10.56393827], 1e-9)


@pytest.mark.long
def test_plain_rates_give_mmck():
    loads, x = np.array([[0], [1e-6], [0.5], [1], [30]]), np.array([0, 1e-3, 0.5, 20])
    both = measure(
        lambda self: [
            self.mean_wait(),
            self.prob_blocked(),
            self.utilization(),
            self.service_level(x),
            self.wait_quantile(0.99),
        ]
    )
    found = both(jq.StateDependentQueue(3 * loads, np.minimum(np.arange(1, 81), 3), 3))
    for ours, right in zip(found, both(jq.MMcK(3 * loads[:, 0], 1, 3, 80)), strict=True):
        assert_close(ours, right, 1e-7, 1e-9 if ours.ndim > 1 else 0)


def test_a_collapse_beyond_a_deep_valley():
    """The states between are rarer than the smallest double, and yet the full end has nearly all the weight."""
    queue = jq.StateDependentQueue(1.0, np.repeat([10.0, 0.1], [400, 420]), 1)
    assert_close(queue.prob_blocked(), 0.9)


def test_wrong_sizes_are_named():
    with pytest.raises(ValueError, match=r"one number, or 4 .* has 2.*\[:, None\]"):
        jq.StateDependentQueue([1, 2], [1, 2, 3], 2)
    with pytest.raises(ValueError, match="capacity up to 2,048"):
        jq.StateDependentQueue(1, np.ones(3000), 2).wait_sf(1.0)


def test_priorities_at_several_servers():
    assert_close(jq.PriorityMMc([0.1, 0.9], 1 / 15, 18).mean_wait(), [0.328485804, 1.970914822], 2e-9)
    # The last class is unstable, and keeps every server busy.
    queue = jq.PriorityMMc([1.0, 0.5, 5.0], 1.0, 2)
    assert_close([queue.mean_wait(), queue.throughput()], [[1, 4, np.inf], [1, 0.5, 0.5]])
    quantiles = np.asarray(queue.wait_quantile(0.9))
    assert_close(quantiles[::2], [np.log(10), np.inf], 1e-8)
    assert_close(queue.wait_sf(quantiles[1])[1], 0.1, 1e-8)


def takacs(population, rate, service):
    with mpmath.workdps(60):
        rate, term, total = mpmath.mpf(rate), 1, 1
        for k in range(1, population):
            term *= mpmath.expm1(k * rate * service) * (population - k) / k
            total += term
        return [float(x) for x in ((population - 1) * service - (1 - 1 / total) / rate, 1 - 1 / total)]


def test_a_finite_source_from_light_to_heavy_load():
    queue = jq.FiniteSourceMG1(10, 1 / 300, jq.Deterministic(30))
    assert_close([queue.throughput(), queue.mean_wait()], [0.02736677763, 35.40655741], 1e-9)
    cases = [(n, load / n) for n in (2, 10, 2000) for load in (1e-12, 0.5, 1, 2, 1e4)]
    queue = jq.FiniteSourceMG1(*np.transpose(cases), jq.Deterministic(1))
    assert_close(np.transpose([queue.mean_wait(), queue.prob_wait()]), [takacs(*case, 1) for case in cases], 1e-11)


def test_an_overloaded_shared_server_finishes_the_short_jobs():
    """With exponential service the server's rate is the throughput. Otherwise that falls below it, or rises above."""
    assert_close(jq.ProcessorSharing([0.5, 3.0], jq.Exponential(2.0)).throughput(), [0.5, 2.0])
    # The number present grows at the rate g = 2 (1 - exp(-g)).
    assert_close(jq.ProcessorSharing(2.0, jq.Deterministic(1.0)).throughput(), 2 - 1.5936242600400401)


@pytest.mark.long
def test_a_shared_server_that_piles_up_too_slowly_to_see():
    assert_close(jq.ProcessorSharing([0, 1e-3], jq.Pareto(1.0, 1.0)).throughput(), [0, 1e-3])


@pytest.mark.long
def test_a_simulated_class_beside_an_unstable_or_an_absent_one():
    found = jq.simulate(jq.PriorityMMc([[1, 1.5], [0, 0]], 1.0, 2), jax.random.key(1), 20_000, 4).prob_wait.value
    assert found[0, 0] > 0.9999
    assert np.isnan(found[1]).all()


@pytest.mark.parametrize(
    "queue",
    [
        jq.StateDependentQueue([2.0, 3.0, 1.0, 2.5, 4.0], [1.0, 1.8, 1.5, 3.0], 2),
        jq.ProcessorSharing(0.7, jq.Uniform(0, 2)),
        jq.FiniteSourceMG1(6, 0.2, jq.Uniform(0, 2)),
        jq.PriorityMMc([0.9, 1.2], 1.0, 3),
        long(jq.ImpatientMMc(4.0, 1.0, 3, jq.Uniform(0, 2))),
    ],
    ids=lambda queue: type(queue).__name__,
)
def test_simulations_agree(queue):
    found = jq.simulate(queue, jax.random.key(1), 10_000, 8, level=0.999)
    for name in ("mean_wait", "mean_sojourn", "prob_wait", "prob_blocked", "prob_abandon"):
        if hasattr(queue, name):
            own, right = getattr(found, name), getattr(queue, name)()
            assert np.all((own.low <= right) & (right <= own.high) & (own.high <= 1.3 * right)), name


@pytest.mark.long
@pytest.mark.parametrize("make", [jq.ProcessorSharing, lambda rate, dist: jq.FiniteSourceMG1(4, rate / 3, dist)])
def test_simulated_derivatives(make):
    def both(x):
        queue = make(x[0], jq.Uniform(0, x[1]))
        return jnp.stack([jq.simulate(queue, jax.random.key(0), 20_000, 8).mean_sojourn.value, queue.mean_sojourn()])

    assert_close(*jax.jacrev(both)(np.array([0.5, 2.0])), 0.05)
