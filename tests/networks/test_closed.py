import itertools
import math

import equinox as eqx
import jax
import mpmath as mp
import numpy as np
import pytest

import jaxq as jq
from tests.helpers import assert_close, compilations, finite_difference, solve_chain

DEMANDS, POPULATIONS, THINK_TIMES = np.array([[0.1, 0.4], [0.3, 0.2]]), [5, 3], np.array([2.0, 1.0])


@pytest.mark.parametrize("servers", [[1, 1], [3, 1], [2.5, 0.5], [np.inf, 7]])
def test_one_class_matches_its_chain(servers):
    demands, think, populations = np.array([1.3, 0.5]), 2.0, [1, 7]
    network = jq.ClosedNetwork(demands, populations, think, servers)
    for row, population in enumerate(populations):

        def moves(state, population=population):
            first, second = state
            if first + second < population:
                yield (first + 1, second), (population - first - second) / think
            if first:
                yield (first - 1, second + 1), min(first, servers[0]) / demands[0]
            if second:
                yield (first, second - 1), min(second, servers[1]) / demands[1]

        probs = solve_chain((0, 0), moves)
        states, probs = np.array(list(probs)), np.array(list(probs.values()))
        assert_close(network.mean_in_system()[row], probs @ states)
        assert_close(network.utilization()[row], probs @ np.minimum(states / servers, 1))


def queues_in_high_precision(demands, population, think_time, servers):
    """The mean numbers waiting at two nodes, from every state that is not negligible."""
    with mp.workdps(30):
        first, second, thinking = (
            np.cumsum([0, *(mp.log(mp.mpf(mean) / min(n, most)) for n in range(1, population + 1))])
            for mean, most in zip([*demands, think_time], [*servers, population], strict=True)
        )
        # Taken about the likeliest state, the logarithms that matter are small enough for doubles.
        a, b = np.nonzero(np.add.outer(*[np.arange(population + 1)] * 2) <= population)
        rough = first.astype(float)[a] + second.astype(float)[b] + thinking.astype(float)[population - a - b]
        top = np.argmax(rough)
        first, second, thinking = (
            (logs - logs[n[top]]).astype(float)[n]
            for logs, n in ((first, a), (second, b), (thinking, population - a - b))
        )
    probs = np.exp(first + second + thinking)
    return [probs @ np.maximum(n - most, 0) / probs.sum() for n, most in zip((a, b), servers, strict=True)]


@pytest.mark.parametrize("servers", [[500, 120], [300, 300], [480, 130]])
def test_hundreds_of_servers_and_thousands_of_customers(servers):
    arguments = [4.0, 1.0], 2000, 12.0, servers
    assert_close(jq.ClosedNetwork(*arguments).mean_in_queue(), queues_in_high_precision(*arguments), 1e-10)


def test_a_thousand_equal_nodes_share_the_customers():
    """The number of states would overflow a plain convolution. The delay node with no demand forces convolution."""
    network = jq.ClosedNetwork([1.0] * 1000 + [0.0], 2000, servers=[1] * 1000 + [np.inf])
    assert_close(network.throughput(), 2000 / 2999)


@pytest.mark.long
def test_with_no_nodes_everybody_thinks():
    assert_close(jq.ClosedNetwork([], 5, 2, servers=2).throughput(), 2.5)


def test_servers_may_be_traced_and_their_derivative_is_that_of_adding_more():
    throughput = jax.jit(jax.value_and_grad(lambda servers: jq.ClosedNetwork([4], 20, 10, servers).throughput()))

    def by_states(servers):
        weights = np.cumprod([1, *((20 - n) / 10 * 4 / min(n + 1, servers) for n in range(20))])
        return weights @ np.arange(20, -1, -1) / 10 / weights.sum()

    assert_close(throughput(8.0)[0], 1.412918056, 1e-9)
    assert_close(throughput(8.0)[1], (by_states(8 + 1e-7) - by_states(8)) / 1e-7, 1e-5)
    assert_close(throughput(17.5), [by_states(17.5), finite_difference(by_states, 17.5)], 1e-4)
    assert np.isnan(throughput(-1.0)).all()


def test_servers_that_outgrow_a_compiled_model_give_nan():
    grown = eqx.tree_at(lambda network: network.servers, jq.ClosedNetwork([4], 100, 1, 2), np.array([40.0]))
    assert_close(grown.throughput(), 10.0)
    assert np.isnan(jax.jit(jq.ClosedNetwork.throughput)(grown))


def numbers_by_product_form(demands, populations, think_times):
    """By class and node, from every way to place the customers."""
    ways = [
        [n for n in itertools.product(range(size + 1), repeat=demands.shape[1]) if sum(n) <= size]
        for size in populations
    ]
    factorials = np.vectorize(math.factorial)
    states = np.array(list(itertools.product(*ways)))
    thinking = populations - states.sum(2)
    weights = (demands**states / factorials(states)).prod((1, 2)) * factorials(states.sum(1)).prod(1)
    weights *= (think_times**thinking / factorials(thinking)).prod(1)
    return np.tensordot(weights, states, 1) / weights.sum()


def test_several_classes_match_the_product_form():
    assert_close(jq.MulticlassNetwork(DEMANDS, POPULATIONS, THINK_TIMES).throughput(), [1.465555052, 1.398404506], 1e-9)
    demands, think_times = np.array([[0.1, 0.4], [0.3, 0.0], [0.5, 0.2]]), np.array([0.0, 1.0, 3.0])
    populations = np.array([[2, 4, 3], [4, 0, 1], [0, 0, 0], [1, 1, 6]])
    found = jq.MulticlassNetwork(demands, populations, think_times).mean_in_system()
    assert_close(found, [numbers_by_product_form(demands, each, think_times) for each in populations])
    with compilations() as seen:
        jq.MulticlassNetwork(demands, populations[::-1, ::-1], think_times).mean_in_system()
    assert not seen


def test_classes_that_are_alike_are_one_class():
    split = jq.MulticlassNetwork([[0.3, 0.2]] * 3, [30, 0, 70], 25.0)
    whole = jq.ClosedNetwork([0.3, 0.2], [100, 101], 25.0).mean_wait()
    assert_close(split.mean_wait(), [whole[0], whole[1], whole[0]])


def by_iteration(demands, populations, think_times):
    numbers = np.zeros_like(demands)
    for _ in range(3000):
        sojourns = demands * (1 + numbers.sum(0) - numbers / np.maximum(populations, 1)[:, None])
        throughputs = populations / (think_times + sojourns.sum(1))
        numbers = throughputs[:, None] * sojourns
    return throughputs


def test_schweitzers_point_and_its_derivatives_match_plain_iteration():
    def both(scale, solve):
        return solve(DEMANDS * scale ** np.eye(2), scale * np.array([50.0, 30.0]), THINK_TIMES * scale**2)

    own = lambda scale: both(scale, lambda *network: jq.MulticlassNetwork(*network, "schweitzer").throughput())
    other = lambda scale: both(scale, by_iteration)
    assert_close(jax.jit(lambda x: jax.jvp(own, (x,), (1.0,)))(1.1), [other(1.1), finite_difference(other, 1.1)], 1e-8)


def test_schweitzers_search_ends_for_any_populations():
    random = np.random.default_rng(0)
    demands = 10 ** random.uniform(-3, 1, (300, 4, 3)) * (random.random((300, 4, 3)) < 0.7)
    demands[:100] = random.integers(1, 3, (100, 4, 3))  # with ties for the bottleneck
    demands[..., 0] += demands.sum(-1) == 0
    populations = np.floor(10 ** random.uniform(-0.3, random.uniform(0, 6, (300, 1)), (300, 4)))
    think_times = 10 ** random.uniform(-2, 5, (300, 4)) * (random.random((300, 1)) < 0.6)
    sojourns = np.asarray(jq.MulticlassNetwork(demands, populations, think_times, "schweitzer").mean_sojourn())
    numbers = (populations / (think_times + sojourns.sum(-1)))[..., None] * sojourns
    found = numbers.sum(1, keepdims=True) - numbers / np.maximum(populations, 1)[..., None]
    assert_close(sojourns, demands * (1 + found), 1e-8)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jq.ClosedNetwork([1, 2], 3, servers=[1, 2, 3]), r"one per node \(2\), but has 3.*give each a row"),
        (lambda: jq.ClosedNetwork([1], 3, servers=0), "servers must be positive"),
        (lambda: jq.ClosedNetwork([1], 10**6, servers=10**5), "must be inf, or a number below 16,384"),
        (lambda: jq.MulticlassNetwork(DEMANDS, [1, 2, 3]), "a row for each of the 3 populations"),
        (lambda: jq.MulticlassNetwork(DEMANDS, [1, 2], [1, 2, 3]), r"one per class \(2\), but has 3"),
        (lambda: jq.MulticlassNetwork(DEMANDS, [1, 2.5]), "whole numbers, but got 2.5"),
        (lambda: jq.MulticlassNetwork([[1, 1], [0, 0]], [1, 2]), "class 1 .* no demands and no think time"),
        (lambda: jq.MulticlassNetwork(np.ones((9, 3)), [50] * 9), 'too many to solve exactly.*"schweitzer"'),
        (lambda: jax.jit(lambda n: jq.MulticlassNetwork(DEMANDS, n))(np.ones(2)), "not traced values"),
    ],
)
def test_bad_networks_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
