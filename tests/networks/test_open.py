import itertools

import jax
import numpy as np
import pytest

import jaxq as jq
from tests.helpers import assert_close, solve_chain
from tests.oracles import standard_means

ROUTING = np.array([[0.2, 0.5], [0.3, 0.0]])


def test_a_jackson_network_matches_its_chain():
    outside, means, servers, top = [0.2, 0.1], [0.5, 1.5], [1, 2], 16

    def moves(state):
        for i, j in itertools.product([None, 0, 1], repeat=2):
            if i is None:
                rate = 0 if j is None else outside[j]
            else:
                rate = min(state[i], servers[i]) / means[i] * (1 - ROUTING[i].sum() if j is None else ROUTING[i, j])
            new = tuple(n - (k == i) + (k == j) for k, n in enumerate(state))
            if rate > 0 and max(new) <= top:
                yield new, rate

    probs = solve_chain((0, 0), moves)
    numbers = sum(p * np.array(state) for state, p in probs.items())
    queued = sum(p * np.maximum(np.array(state) - servers, 0).sum() for state, p in probs.items())
    network = jq.OpenNetwork(outside, ROUTING, means, servers)
    assert_close([*network.mean_in_system(), network.end_to_end_sojourn()], [*numbers, numbers.sum() / 0.3], 1e-8)
    assert_close(network.end_to_end_wait(), queued / 0.3, 1e-7)


def test_whitts_equations_as_printed():
    outside, c0 = np.array([1.0, 0.5, 0.0]), np.array([2.0, 0.3, 1.0])
    q = np.array([[0, 0.4, 0.5], [0.1, 0, 0.7], [0.2, 0, 0]])
    means, m, cs = np.array([0.5, 1.3, 0.4]), np.array([1, 2, 1]), np.array([0.1, 3.0, 0.5])
    rates = np.linalg.solve(np.eye(3) - q.T, outside)
    rho, p, p0 = rates * means / m, rates[:, None] * q / rates, outside / rates
    w = 1 / (1 + 4 * (1 - rho) ** 2 * (1 / (p0**2 + (p**2).sum(0)) - 1))
    x = 1 + (np.maximum(cs, 0.2) - 1) / np.sqrt(m)
    a = 1 + w * (p0 * c0 - 1 + (p * (1 - q + q * (rho**2 * x)[:, None])).sum(0))
    ca = np.linalg.solve(np.eye(3) - (w * p * q * (1 - rho**2)[:, None]).T, a)
    g = np.where((ca < 1) & (m == 1), np.exp(-2 * (1 - rho) * (1 - ca) ** 2 / (3 * rho * (ca + cs))), 1)
    expected = g * (ca + cs) / 2 * jq.MMc(rates, 1 / means, m).mean_wait()
    assert_close(jq.OpenNetwork(outside, q, means, m, c0, cs).mean_wait(), expected)


def test_immediate_feedback_is_one_long_service():
    # A geometric number of constant services, of mean 2 and SCV 1/2.
    network = jq.OpenNetwork([0.4], [[0.5]], 1.0, service_scvs=0.0)
    assert_close(network.mean_in_system(), [jq.MG1(0.4, jq.from_scv(2.0, 0.5)).mean_in_system()])


def test_an_overloaded_node_passes_on_only_its_capacity():
    tandem = jq.OpenNetwork([3.0, 0.0, 0.0], [[0, 1, 0], [0, 0, 0], [0, 0, 0]], [1.0, 0.5, 1.0])
    assert_close([tandem.utilization(), tandem.mean_in_system()], [[3, 0.5, 0], [np.inf, 1, 0]])
    assert tandem.end_to_end_sojourn() == np.inf


@pytest.mark.parametrize(
    ("routing", "message"),
    [
        ([[0, 0.5, 0], [0, 0, 1], [0, 1, 0]], r"traps customers.*\[1, 2\]"),
        ([[0, 0.7, 0.7], [0, 0, 0], [0, 0, 0]], "row 0 of routing sums to 1.4"),
        ([[0.5]], "3 by 3"),
    ],
)
def test_bad_routing_is_named(routing, message):
    with pytest.raises(ValueError, match=message):
        jq.OpenNetwork([1, 0, 0], routing, 0.1)


def spectral(*arguments, **options):
    return jq.OpenNetwork(*arguments, **options, method="spectral")


LINE, FIRST = np.eye(4, k=1), np.eye(4)[0]


def test_the_spectral_method_is_exact_where_theory_is():
    waits = lambda *fields, routing=LINE: spectral(FIRST, routing, *(np.broadcast_to(x, 4) for x in fields)).mean_wait()
    assert_close(waits(0.8, 1, 0.5, 0.25)[0], standard_means("E2", "E4", 0.8)[0], 1e-8)
    # Burke's theorem: exponential servers pass a Poisson stream on.
    assert_close(waits(0.8, 1, 1, [1, 1, 1, 3]), [3.2, 3.2, 3.2, 6.4], 1e-8)
    # A geometric number of constant services, of mean 0.8 and SCV 1/2, over two visits.
    assert_close(waits(0.4, 1, 1, 0, routing=np.diag(FIRST) / 2), 2.4 / 2 * FIRST, 1e-8)
    # Nobody waits behind a constant server that is no faster.
    assert_close(waits([0.9, 0.5, 0.99, 0.7], 1, 0, 0), np.zeros(4))
    assert_close(waits([0.9, 0.5, 0.9, 0.7], 1, 1, 0), 4.05 * FIRST, 1e-8)
    # An overloaded node sends on its own services.
    assert_close(
        waits([2.0, 1.6, 0.1, 0.1], 1, 4, [0.5, 0.25, 1, 1])[:2], [np.inf, 2 * standard_means("E2", "E4", 0.8)[0]], 1e-8
    )
    # In heavy traffic, a bottleneck sees the external stream's variability through the faster nodes.
    assert_close(waits([0.6, 0.6, 0.6, 0.9999], 1, 8, 1)[3], 4.5e4, 0.01)


@pytest.mark.long
def test_the_spectral_method_halves_the_median_error_against_simulation():
    """Lines of regular and of bursty nodes, and one with rework."""
    means, servers = (
        [[8.0, 8, 8, 8], [6.0, 0.6, 6, 0.9], [1.5, 0.45, 3, 0.3]],
        [[10] * 4, [10, 1, 10, 1], [4, 1, 10, 1]],
    )
    scvs = [[0.25], [4.0], [0.25]], [[0.25] * 4, [0.5, 0.25, 0.25, 0.5], [0.25, 4, 0.5, 0.25]]
    arguments = FIRST, [LINE, LINE, LINE + np.eye(4, k=-3) / 2], means, servers, *scvs
    simulated = jq.simulate(jq.OpenNetwork(*arguments), jax.random.key(0), 25_000).mean_wait.value
    old, new = (np.abs(make(*arguments).mean_wait() / simulated - 1) for make in (jq.OpenNetwork, spectral))
    assert new.max() < old.max()
    assert np.sort(new, axis=None)[-2] < 0.2  # The worst is a bursty stream after two nodes that cap it.
    assert np.median(new) < min(np.median(old) / 2, 0.1)


@pytest.mark.long
def test_a_deterministic_line_of_many_servers_has_no_waits():
    assert_close(spectral(FIRST, LINE, [9.0, 5, 9.9, 7], 10, 0, 0).mean_wait(), np.zeros(4))


def test_the_spectral_method_needs_whole_servers():
    with pytest.raises(ValueError, match=r"servers must be whole numbers, but got 1\.5"):
        spectral(FIRST, LINE, 0.5, 1.5)
    with pytest.raises(TypeError, match="plain whole number"):
        jax.jit(lambda servers: spectral(FIRST, LINE, 0.5, servers))(2.0)
