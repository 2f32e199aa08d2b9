import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxq as jq
from tests.helpers import assert_close

OUTSIDE, ROUTING = np.array([1.0, 0.5, 0.0]), np.array([[0, 0.4, 0.5], [0.1, 0, 0.7], [0.2, 0, 0]])
FLOWS, PRICES = np.linalg.solve(np.eye(3) - ROUTING.T, OUTSIDE), np.array([1.0, 2.0, 0.5])


@pytest.mark.long
def test_a_budget_gives_kleinrocks_square_root_rule():
    def best(budget):
        number = lambda rates: jq.OpenNetwork(OUTSIDE, ROUTING, 1 / rates).mean_in_system().sum()
        result = jq.minimize(number, np.ones(3), lower=0.0, constraints=lambda rates: PRICES @ rates - budget)
        return result.x, result

    run = jax.jit(jax.jacfwd(best, has_aux=True))
    roots = np.sqrt(FLOWS * PRICES)
    for spare in (1e-3, 3.0, 1e4):
        slope, result = run(PRICES @ FLOWS + spare)
        assert result.converged
        assert_close(result.x, FLOWS + spare * roots / roots.sum() / PRICES, 1e-8)
        assert_close([result.multipliers, *slope], [(roots.sum() / spare) ** 2, *(roots / roots.sum() / PRICES)], 1e-6)
    assert "Infeasible" in run(0.9 * PRICES @ FLOWS)[1].message


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_percentile_target_from_an_unstable_start(unit):
    slowest = lambda rate: jq.MMc(1 / unit, rate, 1).sojourn_quantile(0.99)
    limits = lambda rate: {"target": slowest(rate) - 2 * unit, "slack": rate - 100 / unit}
    result = jq.minimize(lambda rate: rate, 0.5 / unit, lower=0.0, constraints=limits)
    assert result.converged
    assert_close(
        [result.x * unit, result.multipliers["target"] * unit**2], [1 + np.log(100) / 2, np.log(100) / 4], 1e-8
    )
    assert result.multipliers["slack"] == 0


@pytest.mark.parametrize(
    ("cost", "limits", "expected"),
    [
        (lambda x: x[0] + x[1], lambda x: x @ x - 2, [-1, -1]),
        (lambda x: -x[0] - 2 * x[1], lambda x: [x[0] + x[1] - 4, x[1] - 3, -x[0]], [1, 3]),
        (lambda x: (x[0] - 2) ** 2 + (x[1] - 1) ** 2, [lambda x: x[0] ** 2 - x[1], lambda x: x[0] + x[1] - 2], [1, 1]),
        (lambda x: x @ x, lambda x: [x[0] - 1, x[1] - 1], [0, 0]),
    ],
)
def test_textbook_problems(cost, limits, expected):
    result = jq.minimize(cost, [3.0, 0.0], constraints=limits)
    assert result.converged
    assert_close(result.x, expected, 1e-8, 1e-9)


def test_infeasible_and_unbounded_problems_are_stated():
    assert "Infeasible" in jq.minimize(lambda x: x**2, 0.0, constraints=lambda x: [1 - x, x + 1]).message
    assert "unbounded" in jq.minimize(lambda x: -x, 2.0, constraints=lambda x: 1 - x).message
    with pytest.raises(TypeError, match="a - b"):
        jq.minimize(lambda x: x, 1.0, constraints=lambda x: x >= 0)


@pytest.mark.long
def test_a_target_below_the_service_times_is_given_up():
    """Each stay lasts at least 1, so no number of servers brings their sum to 7."""
    stays = lambda servers: jq.MMc(np.arange(1.0, 9.0), 1.0, servers).mean_sojourn().sum()
    best = jq.allocate_servers(jnp.sum, np.full(8, 10), constraints=lambda servers: stays(servers) - 7)
    assert not best.feasible
    assert_close(stays(best.x), 8.0, 1e-4)
    assert best.relaxed.evaluations < 700


def test_the_fewest_servers():
    loads = np.array([0.1, 7.3, 95.0, 40_000.0])
    waits = lambda servers: jq.MMc(loads, 1.0, servers).prob_wait()
    servers = jq.fewest_servers(waits, 0.2).x
    assert servers[0] == 1
    assert np.all((waits(servers) <= 0.2) & (waits(servers - 1 + 1e-9) > 0.2))
    assert_close(jq.fewest_servers(lambda c: jq.MMc(loads, 1.0, c).wait_cdf(0.0), 0.8).x, servers)
    assert jq.fewest_servers(waits, 0.2, upper=100).converged.tolist() == [True, True, False, False]
    assert jq.fewest_servers(lambda c: jq.GIMc(jq.Exponential(7.3), 1.0, c).prob_wait(), 0.2).x == servers[1]


@pytest.mark.long
def test_a_whole_allocation_matches_exhaustive_search():
    sojourn = lambda servers: jq.OpenNetwork(OUTSIDE, ROUTING, [1.5, 2.0, 3.0], servers).end_to_end_sojourn()
    options = np.array(list(itertools.product(range(1, 13), repeat=3)))
    costs = np.asarray(sojourn(options))
    for budget in (13.0, 16.5, 9.0):
        found = jq.allocate_servers(sojourn, [5, 5, 5], constraints=lambda c, b=budget: jnp.dot(PRICES, c) - b)
        best = costs[options @ PRICES <= budget].min()
        assert found.feasible == np.isfinite(best)
        if found.feasible:
            assert_close(found.value, best)
            assert 0 <= found.gap == found.value - found.relaxed.value


def test_a_constraint_keeps_its_own_defaults():
    def best(constraint):
        return jq.minimize(lambda rate, price: price * rate, 3.0, args=(5.0,), constraints=constraint).x

    over = lambda rate, limit: jq.MG1(1, jq.Exponential(rate)).mean_sojourn() - limit
    assert_close(best(lambda rate, limit=0.5: over(rate, limit)), 3, 1e-9)
    assert_close(best(lambda rate, price, limit=0.5: over(rate, limit)), 3, 1e-9)
    # These ask for the cost's argument: by having no default, by its name, or by taking any.
    for constraint in (over, lambda rate, price=0.5: over(rate, price), lambda *given: over(*given)):
        assert_close(best(constraint), 1.2, 1e-9)


def test_a_constraint_gets_the_arguments_that_are_meant_for_it():
    over = lambda rate, load=1.0, limit=0.5: jq.MG1(load, jq.Exponential(rate)).mean_sojourn() - limit
    some = lambda rate, load=1.0: over(rate, load)
    assert_close(jq.minimize(lambda r, load, price: price * r, 3.0, args=(2.0, 5.0), constraints=some).x, 4, 1e-9)
    for cost in (lambda rate, _, limits: 5.0 * rate, lambda rate, *unused: 5.0 * rate):
        assert_close(jq.minimize(cost, 3.0, args=(1.0, 0.25), constraints=over).x, 5, 1e-9)
