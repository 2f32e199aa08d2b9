"""Points with no slope that are not minima, and starts where a probability is flat at 1."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import jaxq as jq
from tests.helpers import assert_close, long

ADAM = optax.adam(optax.exponential_decay(0.05, 1000, 0.3))
EVERY_METHOD = pytest.mark.parametrize(
    "method", ["auto", long("newton"), long("lbfgsb"), long(ADAM)], ids=["auto", "newton", "lbfgsb", "adam"]
)


def late(rate, arrivals=1.0):
    return jq.MMc(arrivals, rate, 1).wait_sf(1)


def late_formula(rate):
    return np.exp(1 - rate) / rate


def assert_finds(result, expected, rtol=1e-5):
    assert result.converged, result.message
    assert_close(result.x, expected, rtol)


@EVERY_METHOD
def test_a_probability_from_an_unstable_start(method):
    assert_finds(jq.minimize(late, 0.5, lower=0.1, upper=3, method=method), 3)
    assert "flat" in jq.minimize(late, 0.5, lower=0.1, upper=0.9, method=method).message


@pytest.mark.long
@EVERY_METHOD
def test_a_probability_under_a_budget(method):
    best = lambda budget: jq.minimize(late, 0.5, lower=0.1, constraints=lambda rate: rate - budget, method=method)
    assert_finds(best(3.0), 3)
    assert_finds(best(1.01), 1.01)
    assert "flat" in best(0.9).message


@EVERY_METHOD
def test_a_probability_as_the_constraint(method):
    for target in (0.1, 0.95):
        limit = lambda rate, target=target: late(rate) - target
        expected = optimize.brentq(lambda rate, target=target: late_formula(rate) - target, 1, 10)
        assert_finds(jq.minimize(lambda r: r, 0.5, lower=0.1, upper=10, constraints=limit, method=method), expected)
    assert (
        "Infeasible" in jq.minimize(lambda r: r, 0.5, lower=0.1, upper=1.01, constraints=limit, method=method).message
    )


@pytest.mark.parametrize(
    "method", ["auto", "newton", long("lbfgsb"), long(optax.adam(0.05))], ids=["auto", "newton", "lbfgsb", "adam"]
)
def test_a_price_does_not_drag_an_unstable_queue_to_its_bound(method):
    expected = optimize.brentq(lambda rate: 100 * late_formula(rate) * (1 + 1 / rate) - 1, 1, 20)
    for lower in (0.1, 0.0, None):
        assert_finds(jq.minimize(lambda rate: rate + 100 * late(rate), 0.5, lower=lower, method=method), expected, 1e-4)


@pytest.mark.parametrize("method", ["auto", "newton", long("lbfgsb")])
def test_no_queue_is_left_unstable_when_it_pays_to_serve_it(method):
    waiting = lambda rates: jq.MMc([1, 4], rates, 1).prob_wait().sum()
    best = lambda budget: jq.minimize(waiting, [3, 3], lower=0.1, constraints=lambda r: r.sum() - budget, method=method)
    assert_finds(best(9.0), [3, 6], 1e-4)
    assert_finds(best(4.5), [4.4, 0.1], 1e-4)


@pytest.mark.long
def test_derivatives_after_a_restart_under_vmap():
    best = lambda budget, start: jq.minimize(late, start, lower=0.1, constraints=lambda rate: rate - budget).value
    value, slope = jax.vmap(jax.value_and_grad(best), (None, 0))(3.0, jnp.array([0.5, 2.0, 60.0, 1e4]))
    assert_close([value, slope], np.outer([1, -4 / 3], np.full(4, late_formula(3))), 1e-8)


@pytest.mark.parametrize("method", ["auto", "newton", long("lbfgsb")])
def test_a_maximum_and_an_inflection(method):
    quartic = lambda x, a, b, c: a * (x * x - 1) ** 2 + b * ((x - 1) ** 3 + c)
    best = lambda start, *args: jq.minimize(quartic, start, args=args, lower=-2, method=method)
    assert best(0.0, 1.0, 0.0, 0.0).converged
    assert_close(abs(best(0.0, 1.0, 0.0, 0.0).x), 1, 1e-6)
    for start in (2.0, 1.0):
        for height in (0.0, 1.0, 1e4):
            assert_finds(best(start, 0.0, 1.0, height), -2)


@EVERY_METHOD
@pytest.mark.parametrize(
    ("cost", "start", "least"),
    [
        long(lambda x: x[0] ** 2 + x[1] ** 2 + 3 * x[0] * x[1], [1, 1], -4),
        (lambda x: 1 + (x[0] + x[1]) ** 2 + (x[0] - x[1]) ** 3, [1, -0.5], -63),
        long(lambda x: x[0] * x[1] * x[2], [0, 0, 0], -8),
    ],
)
def test_saddles_off_the_axes(method, cost, start, least):
    result = jq.minimize(cost, start, lower=-2, upper=2, method=method)
    assert result.converged
    assert_close(result.value, least, 1e-6)


@pytest.mark.long
@EVERY_METHOD
def test_a_cost_that_only_levels_off_has_no_minimum(method):
    cost = lambda x, a, b, c: a + b / x + c * late(x)
    for args in [(1.0, 1.0, 0.0), (1.0, 0.0, 1.0), (0.0, 0.0, 1.0)]:
        assert not jq.minimize(cost, 0.5, args=args, lower=0.1, method=method).converged, args


@pytest.mark.long
def test_true_local_minima_stay():
    wells = lambda x: (x[0] ** 2 - 1) ** 2 + 0.3 * x[0] + 0 * x[1]
    assert_finds(jq.minimize(wells, [2, 7]), [np.roots([4, 0, -4, 0.3]).max(), 7])
    assert_finds(jq.minimize(lambda x: 1 + x - 0.01 * x**3, 2.0, lower=1), 1)
    assert_finds(jq.minimize(lambda x: 0 * x, 0.0, constraints=lambda x: [1 - x, x - 1]), 1)


@pytest.mark.long
def test_many_variables_of_which_some_start_unstable():
    loads = np.linspace(0.5, 3, 600)
    cost = lambda rates: jnp.sum(rates + 100 * jq.MMc(loads, rates, 1).prob_wait())
    assert_finds(jq.minimize(cost, np.full(600, 2.0), lower=0.1, method="lbfgsb"), 10 * np.sqrt(loads), 1e-3)
