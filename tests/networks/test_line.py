import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxq as jq
from jaxq._core.measure import measure
from tests.helpers import assert_close
from tests.line_oracles import markov_line, plain_line

SHARES = ("utilization", "prob_down", "prob_starved", "prob_blocked")
NAMES = ("throughput", *SHARES, "mean_in_buffer", "mean_in_system", "end_to_end_sojourn")
every_measure = measure(lambda self: {name: getattr(self, name)() for name in NAMES})


def test_two_exponential_machines_are_exact():
    cases = [
        ([1.0, 1.0], [0], [0.0, 0.0], [1.0, 1.0]),
        ([1.25, 1.0], [3], [0.0, 0.0], [3.0, 3.0]),
        ([0.01, 1.0], [5], [0.0, 0.0], [1.0, 1.0]),
        ([1.25, 1.0], [3], [0.02, 0.05], [10.0, 3.0]),
        ([0.5, 1.0], [12], [0.2, 0.0], [10.0, 0.3]),
        ([1.0, 1.0], [7], [0.01, 0.01], [20.0, 20.0]),
        ([0.8, 1.0], [0], [0.02, 3.0], [500.0, 0.01]),
    ]
    for means, buffers, rates, repairs in cases:
        right = markov_line(means, buffers, rates, repairs)
        for unit in (1.0, 1e-9, 1e9):
            line = jq.ProductionLine(
                np.multiply(means, unit), buffers, 1, np.divide(rates, unit), np.multiply(repairs, unit)
            )
            found = every_measure(line)
            for name, power in (dict.fromkeys(NAMES, 0) | {"throughput": -1, "end_to_end_sojourn": 1}).items():
                assert_close(found[name] / unit**power, right[name], 1e-10, 1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1.0], []), "from 2 to 1,000 machines, but service_means has 1"),
        (([1.0, 1.0, 1.0], [2, 2, 2]), "each of the 2 gaps between 3 machines, but has 3"),
        (([1.0, 1.0], -1), "buffers must be non-negative.*-1"),
        (([1.0, 1.0], np.inf), "buffers must be"),
        (([1.0, 0.0], 1), "service_means must be positive"),
        (([1.0, 1.0], 1, [1, 1, 1]), r"service_scvs must be one number or one per machine \(2\)"),
        (([1.0, 1.0], 1, 1, 0.1), "failure_rates is positive, but repair_means is 0"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((ValueError, UserWarning), match=message):
        jq.ProductionLine(*arguments)


@pytest.mark.long
def test_derivatives_of_two_machines_match_the_formula():
    def formula(x):
        ratio = x[1] / x[0]
        return (1 - ratio ** (x[2] + 2)) / (1 - ratio ** (x[2] + 3)) / x[0]

    model = lambda x: jq.ProductionLine(x[:2], x[2:]).throughput()
    both = lambda fn: jax.jit(lambda x: (jax.grad(fn)(x), jax.hessian(fn)(x)))
    ours, right = both(model), both(formula)
    for x in np.array([[1.2, 1.0, 2.5], [0.7, 1.0, 0.0]]):
        for found, expected in zip(ours(x), right(x), strict=True):
            assert_close(found, expected, 1e-8, 1e-10)
    # At equal speeds the formula is 0/0. By symmetry, each machine has half of the elasticity of -1.
    assert_close(ours(np.array([1.0, 1.0, 2.0]))[0], [-0.4, -0.4, 1 / 25], 1e-9)


@pytest.mark.long
@pytest.mark.parametrize(
    "case",
    [
        ([1.0, 1.0, 1.0], [0, 0], [0.0] * 3, [1.0] * 3),
        ([1.0, 1.3, 0.8], [2, 4], [0.0] * 3, [1.0] * 3),
        ([1.0, 0.01, 1.0], [1, 1], [0.0] * 3, [1.0] * 3),
        ([1.0, 0.9, 1.1], [4, 3], [0.01, 0.02, 0.005], [10.0, 6.0, 25.0]),
    ],
)
def test_three_machines_are_near_their_markov_chain(case):
    found, right = every_measure(jq.ProductionLine(*case[:2], 1, *case[2:])), markov_line(*case)
    assert_close(found["throughput"], right["throughput"], 0.025)
    assert_close(found["end_to_end_sojourn"], right["end_to_end_sojourn"], 0.05)
    for name in SHARES:
        assert_close(found[name], right[name], 0, 0.03)


@pytest.mark.long
@pytest.mark.parametrize(("scv", "rate", "buffers"), [(0.1, 0.0, 1), (2.0, 0.0, 4), (0.0, 0.01, 0), (0.01, 0.01, 15)])
def test_six_machines_are_near_a_plain_simulation(scv, rate, buffers):
    line = jq.ProductionLine([1.0, 0.9, 1.05, 0.8, 1.0, 0.95], buffers, scv, rate, [8.0, 12, 6, 20, 10, 15])
    found, right = every_measure(line), plain_line(line, 60_000)
    assert_close(found["throughput"], right["throughput"], 0.03)
    assert_close(found["mean_in_system"], right["mean_in_system"], 0.08)


@pytest.mark.long
@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)], ids=["forward", "reversed"])
def test_a_buffer_beside_a_fast_machine_keeps_the_pace_of_the_slow_one_beyond(order):
    means, buffers, rates = np.array([1.0, 0.1, 0.1, 0.85]), np.array([40, 0, 0]), np.array([0.003, 0, 0, 0.016])
    line = jq.ProductionLine(means[order], buffers[order], 0.01, rates[order], 15.0)
    found, right = every_measure(line), plain_line(line, 200_000)
    assert_close(found["throughput"], right["throughput"], 0.03)
    assert_close(found["mean_in_system"], right["mean_in_system"], 0.15)


def extreme_lines(count, machines=8):
    random = np.random.default_rng(0)

    def spread(low, high, size=machines):
        return np.exp(random.uniform(np.log(low), np.log(high), size if random.random() < 0.6 else 1)) * np.ones(size)

    def some(shares):
        return random.random(machines) < random.choice(shares)

    for _ in range(count):
        ties = 1 + spread(1e-9, 1e-2) * random.random(machines)
        means = [spread(1e-6, 1), random.choice([0.5, 1.0], machines), ties][random.integers(3)]
        buffers = np.floor(spread(0.3, random.choice([3, 100, 1e6]), machines - 1))
        scvs = spread(1e-4, random.choice([1, 1000])) * some([0, 0.5, 1, 1])
        yield means, buffers, scvs, spread(1e-5, random.choice([0.01, 10])) * some([0, 0.3, 1]), spread(0.01, 1e4)


@pytest.mark.long
def test_extreme_lines_converge_and_keep_their_identities():
    def total(arguments):
        found = every_measure(jq.ProductionLine(*arguments))
        return found["throughput"] + found["mean_in_system"], found

    run = jax.jit(jax.grad(total, has_aux=True))
    for arguments in extreme_lines(600):
        gradient, found = jax.tree.map(np.asarray, run(arguments))
        means, buffers, _, rates, repairs = arguments
        assert np.isfinite(np.concatenate(gradient)).all(), arguments
        assert_close(sum(found[name] for name in SHARES), np.ones(len(means)), 1e-10)
        assert all(found[name].min() >= 0 for name in NAMES)
        assert found["throughput"] <= (1 + 1e-12) / np.max(means * (1 + rates * repairs))
        assert np.all(found["mean_in_buffer"] <= buffers)
        assert found["prob_starved"][0] == found["prob_blocked"][-1] == 0


@pytest.mark.long
def test_limits_and_symmetry():
    means, scvs, rates = (
        np.array([0.9, 1.0, 0.7, 0.95]),
        np.array([0.2, 1.5, 0.0, 0.6]),
        np.array([0.01, 0.02, 0, 0.01]),
    )
    throughput = lambda *own: jq.ProductionLine(*own, 10.0).throughput()
    assert_close(throughput(means, np.full(3, 1e5), scvs, rates), 1 / 1.2, 1e-6)
    assert_close(throughput(means, np.zeros(3), 0 * scvs, 0 * rates), 1.0, 1e-6)
    # A line has the throughput of its reverse (Muth, 1979).
    forward = means, np.array([2.0, 0.0, 5.5]), scvs, rates
    assert_close(throughput(*forward), throughput(*(each[::-1] for each in forward)), 1e-9)
    rising = jq.ProductionLine(means, np.linspace(0, 60, 121)[:, None], scvs, rates, 10.0).throughput()
    assert np.all(np.diff(rising) > 0)


@pytest.mark.long
def test_equal_bottlenecks_get_a_warning_about_their_stock():
    warns = lambda: pytest.warns(jq.ApproximationWarning, match="nearly equal bottlenecks")
    with warns():
        levels = jq.ProductionLine([1.0, 0.5, 0.5, 1.0], 20).mean_in_buffer()
    assert_close(levels[1], 10.0, 1e-3)
    with warns():
        jq.ProductionLine([1.0] * 4, 20, 0).end_to_end_sojourn()
    with warns():  # The last two are a bottleneck only together.
        jq.ProductionLine([1.0, 0.2, 0.67, 0.67], [40, 40, 0]).mean_in_system()
    assert_close(jq.ProductionLine([1.0, 1.0], 200).mean_in_buffer(), [100.0], 1e-9)
    assert np.all(jq.ProductionLine([1.0, 0.5, 0.5, 0.8], 20).mean_in_buffer() < 5)
    assert_close(jq.ProductionLine([1.0] * 4, 10).mean_in_buffer()[1], 5.0, 1e-6)


@pytest.mark.long
def test_no_move_of_one_place_improves_an_allocation_by_much():
    means, rates, repairs = [1.0, 1.2, 0.7], [0.02, 0.01, 0.01], [8.0, 5.0, 10.0]
    cost = lambda buffers: -jq.ProductionLine(means, buffers, 1, rates, repairs).throughput()
    best = jq.allocate_servers(cost, [3, 3], lower=0, constraints=lambda buffers: jnp.sum(buffers) - 7)
    exact = [markov_line(means, [first, 7 - first], rates, repairs)["throughput"] for first in range(8)]
    assert best.x.sum() == 7
    assert exact[best.x[0]] > 0.997 * max(exact)
