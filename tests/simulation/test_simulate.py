import jax
import numpy as np
import pytest

import jaxq as jq
from jaxq.extend import Sizes
from jaxq.simulation.single_queue import QueueExperiment
from tests.helpers import assert_close, long
from tests.tables import MODELS

KEY, FAST, SLOW = jax.random.key(0), jq.Exponential(2.0), jq.Uniform(0.2, 1.4)
QUEUES = [
    jq.MG1([0.3, 0.9], SLOW),
    long(jq.GIG1(jq.Pareto(2.5, 0.6), jq.LogNormal(-0.8, 0.7))),
    jq.GIMc(SLOW, 0.5, [3, 4]),
    jq.MMc(3.0, 1.0, 4),
    jq.MMcK(3.0, 1.0, 2, [2, 5]),
    jq.MG1K(1.5, SLOW, 4),
    jq.ErlangA(5.0, 1.0, 4, 0.5),
    jq.ThresholdMG1(1.4, SLOW, FAST, 3),
    jq.VacationMG1(0.7, SLOW, jq.HyperExponential([0.9, 0.1], [5.0, 0.5])),
    jq.BreakdownMG1(0.6, SLOW, 0.5, FAST),
    long(jq.BatchMG1(0.5, SLOW, jq.Batch.poisson(1.4))),
    jq.BatchMG1(0.5, SLOW, jq.Batch([0.3, 0.2, 0.5])),
    long(jq.BatchMG1(0.4, SLOW, jq.Batch.geometric(2.0))),
    *(jq.PriorityMG1([0.5, 0.5], [FAST, SLOW], preemptive) for preemptive in (False, True)),
]


# A model whose row has its own known values has no case above.
QUEUES += [row.example for row in MODELS.values() if row.known and row.example._simulator]


@pytest.mark.parametrize("queue", QUEUES, ids=lambda queue: type(queue).__name__)
def test_simulation_agrees_with_the_model(queue):
    result = jq.simulate(queue, KEY, 30_000, 16, level=0.9995)
    names = [
        name
        for name in ("mean_wait", "mean_sojourn", "prob_wait", "prob_blocked", "prob_abandon")
        if hasattr(queue, name)
    ]
    model = jax.jit(lambda: {name: getattr(queue, name)() for name in names})()
    for name, exact in model.items():
        found = getattr(result, name)
        assert np.all((found.low - 1e-12 <= exact) & (exact <= found.high + 1e-12)), name
        assert np.all(found.high - found.low <= 0.25 * exact), name


@pytest.mark.parametrize(
    "make",
    [long(lambda x: jq.MMc(x[0], x[1], 2)), lambda x: jq.MG1(x[0], jq.Weibull(x[1], 0.5))],
    ids=["MMc", "MG1"],
)
def test_pathwise_gradients_match_the_analytic_ones(make):
    x = np.array([1.1, 0.9])
    simulated = jax.grad(lambda x: jq.simulate(make(x), KEY, 30_000, 16).mean_wait.value)(x)
    assert_close(simulated, jax.grad(lambda x: make(x).mean_wait())(x), 0.05)


def test_biased_gradients_are_refused():
    with pytest.raises(TypeError, match="prob_wait would be biased"):
        jax.grad(lambda rate: jq.simulate(jq.MMc(1.0, rate, 2), KEY, 100, 2).prob_wait.value)(1.0)
    with pytest.raises(TypeError, match="abandons"):
        jax.grad(lambda rate: jq.simulate(jq.ErlangA(1.0, rate, 2, 1.0), KEY, 100, 2).mean_wait.value)(1.0)


def test_unstable_and_unsettled_runs_are_flagged():
    result = jq.simulate(jq.MG1([1.999, 3.0], FAST), KEY, 2000, 256)
    assert result.mean_wait.value[1] == np.inf
    assert "still rising" in result.warnings[0]


def test_rounded_ties_are_no_wait():
    times = np.array([[0.1, 0.2, 0.3], [0.1, 0.2, 0.1]])
    both = np.stack([times, times.astype(np.float32)], axis=1)
    found = jq.simulate(jq.GIG1(*map(jq.Empirical, both)), KEY, 10_000, level=0.999).prob_wait
    assert np.all((found.low < 0.186141) & (found.high > 0.186141) & (found.high < 0.2))


def test_a_run_too_short_to_settle_has_no_upper_bound():
    result = jq.simulate(jq.MMc([0.7, 0.99, 1900.0], 1.0, [1, 1, 2000]), KEY, 2000, 4)
    assert np.isinf(result.mean_wait.high).tolist() == [False, True, True]
    assert any("to settle" in message for message in result.warnings)


@pytest.mark.parametrize(
    "queue",
    [
        jq.BreakdownMG1(0.5, jq.Exponential(1.0), 1e-5, jq.Exponential(1e-3)),
        long(jq.BatchMG1(0.3, jq.Exponential(1.0), jq.Batch(np.r_[0, 1 - 1e-5, np.zeros(998), 1e-5]))),
        long(jq.PriorityMG1([0.5, 1e-6], [jq.Exponential(1.0), jq.Exponential(1e-4)])),
    ],
    ids=lambda queue: type(queue).__name__,
)
def test_rare_long_delays_are_not_ruled_out(queue):
    result = jq.simulate(queue, jax.random.key(3), 4000, 8)
    assert np.ravel(result.mean_wait.high)[0] >= np.ravel(queue.mean_wait())[0]
    assert result.warnings


def test_no_run_shows_the_derivative_at_no_load():
    assert np.isnan(jax.grad(lambda rate: jq.simulate(jq.MG1(rate, FAST), KEY, 100, 2).mean_wait.value)(0.0))


HEAVY = jq.Pareto([1.9, 2.5, 3.5, 9.0], 0.3)


@pytest.mark.parametrize(
    "queue",
    [
        jq.MG1(0.7, HEAVY),
        long(jq.MG1(0.7, jq.Mixture([0.5, 0.5], [FAST, jq.Shifted(HEAVY, 0.1)]))),
        long(jq.BatchMG1(0.3, HEAVY, jq.Batch.geometric(2.0))),
        long(jq.VacationMG1(0.7, FAST, HEAVY)),
        long(jq.BreakdownMG1(0.7, FAST, 0.5, HEAVY)),
        long(jq.ThresholdMG1(0.7, HEAVY, FAST, 2)),
        long(jq.ThresholdMG1(0.7, FAST, HEAVY, 2)),
    ],
    ids=lambda queue: type(queue).__name__,
)
def test_heavy_tails_give_infinite_means_or_upper_bounds(queue):
    result, exact = jq.simulate(queue, KEY, 5000, level=0.99), queue.mean_wait()
    wait = result.mean_wait
    assert np.isinf(wait.value).tolist() == np.isinf(result.mean_sojourn.value).tolist() == [True, False, False, False]
    assert np.isinf(wait.high).tolist() == [True, True, False, False]
    assert np.all((wait.low <= exact) & (exact <= wait.high))
    assert any("heavy a tail" in message for message in result.warnings)


@pytest.mark.long
def test_heavy_tails_count_only_where_they_matter():
    heavy = jq.Pareto(1.9, 0.3)
    for queue, infinite in [
        (jq.PriorityMG1([0.5, 0.5], [FAST, heavy], preemptive=True), [False, True]),
        (jq.PriorityMG1([0.5, 0.5], [FAST, heavy]), [True, True]),
        (jq.MG1K(0.5, jq.Pareto([0.9, 1.9], 0.3), 3), [True, False]),
        (jq.approx.GIGc(jq.Exponential([2.5, 0.5]), heavy, 2), [True, False]),
        (jq.BreakdownMG1(0.5, FAST, [1.0, 0.0], heavy), [True, False]),
        (jq.MG1([0.5, 0.0], heavy), [True, False]),
        (jq.GIM1(heavy, [1.0, 3.0]), [True, False]),
    ]:
        assert np.isinf(jq.simulate(queue, KEY, 1000).mean_wait.value).tolist() == infinite, queue


@pytest.mark.long
def test_an_event_never_seen_is_not_ruled_out():
    result = jq.simulate(jq.MMcK(0.5, 1, [1, 12], 25), KEY, 20_000)
    assert np.all(result.prob_blocked.value == 0)
    assert 0.5**26 < result.prob_blocked.high[0] < 1e-3
    assert result.mean_wait.value[1] == 0
    assert 1e-13 < result.mean_wait.high[1] < 1e-4
    assert np.all(result.prob_abandon.high == 0)
    always = jq.simulate(jq.MMcK(3.0, 1, [1, 1], 25), KEY, 20_000).prob_wait
    assert np.all((always.low > 0.999) & (always.low < 1 - 3.0**-24) & (always.high == 1))


@pytest.mark.long
@pytest.mark.parametrize(
    ("queue", "name"),
    [
        (jq.MMcK(0.5, 1, 1, np.array([10, 14, 16])), "prob_blocked"),
        (jq.MMcK(0.9, 1, 1, np.array([40, 60, 80])), "prob_blocked"),
        (jq.MMc(1.0, 1, np.array([5, 7])), "mean_wait"),
        (jq.MG1(0.3, jq.Pareto([3.1, 3.5, 4.0], 1.0)), "mean_wait"),
        (jq.MG1(0.3, jq.Pareto([1.6, 1.9, 2.5], 1.0)), "prob_wait"),
        (jq.MG1(0.05, jq.LogNormal(0.0, [1.0, 1.5, 2.0])), "mean_wait"),
    ],
)
def test_confidence_intervals_cover_rare_events_and_heavy_tails(queue, name):
    found = jax.lax.map(lambda key: getattr(jq.simulate(queue, key, 2000), name), jax.random.split(KEY, 150))
    exact = getattr(queue, name)()
    covered = np.mean((found.low <= exact) & (exact <= found.high), axis=0)
    assert np.all(covered > 0.89)


def test_the_gradient_of_a_batch_is_that_of_each_scenario():
    def sojourns(rates):
        return jq.simulate(jq.MG1(0.5, jq.Exponential(rates)), KEY, 200, 4).mean_sojourn.value

    rates = np.array([1.0, 2.0])
    gradient = jax.grad(lambda rates: sojourns(rates).sum())(rates)
    assert_close(gradient, (sojourns(rates + 1e-7) - sojourns(rates - 1e-7)) / 2e-7, 1e-4)


def test_the_grouping_of_replications_changes_no_number():
    """Seven replications are one group of seven, or three groups of three with two runs to spare."""

    class InThrees(QueueExperiment):
        def _replicate(self, run_group, count, most):
            return super()._replicate(run_group, count, 3)

    queue = jq.MG1(0.5, FAST)
    in_threes = InThrees(queue, KEY, 0.95).run((Sizes(200, 0, 0), 0), 7)[0]["mean_wait"]
    assert_close(jax.tree.leaves(in_threes), jax.tree.leaves(jq.simulate(queue, KEY, 200, 7, warmup=0).mean_wait))
