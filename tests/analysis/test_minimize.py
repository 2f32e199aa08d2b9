import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxq as jq
from tests.helpers import assert_close, compilations


def mm1_cost(rate, price=4.0, unit=1.0):
    """Least at rate = (1 + 1 / sqrt(price)) / unit."""
    return jq.MG1(1 / unit, jq.Exponential(rate)).mean_in_system() + price * rate * unit


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_any_start_and_any_scale(unit):
    for start in (1.0, 2 / unit, 0.01 / unit, (1 + 1e-12) / unit, 1e8 / unit, -1.0, 0.0):
        result = jq.minimize(mm1_cost, start, args=(4.0, unit))
        assert result.converged, (start, result.message)
        assert_close(result.x, 1.5 / unit, 1e-10)


@pytest.mark.parametrize("method", ["lbfgsb", optax.adam(0.05)], ids=["lbfgsb", "adam"])
def test_first_order_methods_find_and_differentiate_the_optimum(method):
    def best(price):
        result = jq.minimize(mm1_cost, 3.0, args=(price,), lower=0.5, method=method)
        return result.x, result.converged

    (x, converged), slope = jax.value_and_grad(best, has_aux=True)(4.0)
    assert converged
    assert_close([x, slope], [1.5, -1 / 16], 1e-5)


def test_derivatives_under_vmap_with_an_active_bound():
    best = lambda price, cap: jq.minimize(lambda rate: mm1_cost(rate, price), 1.1, upper=cap).x
    both = lambda p, c: (best(p, c), *jax.grad(best, (0, 1))(p, c), jax.hessian(best)(p, c))
    found = jax.jit(jax.vmap(both))(jnp.array([4.0, 4.0]), jnp.array([9.0, 1.2]))
    assert_close(np.transpose(found), [[1.5, -1 / 16, 0, 3 / 128], [1.2, 0, 1, 0]], 1e-9, 1e-14)


def test_pytrees_with_partial_bounds():
    cost = lambda p: jnp.sum((p["a"] - 2) ** 2) + p["b"]
    result = jq.minimize(cost, {"a": [0, 0], "b": 3}, lower={"b": 1}, upper={"a": [1, None]})
    assert result.converged
    assert_close([*result.x["a"], result.x["b"]], [1, 2, 1])


@pytest.mark.parametrize(
    ("cost", "start", "expected"),
    [
        (lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [-1.2, 1], [1, 1]),
        (lambda x: (x[0] / 1e9 - 1) ** 2 + (x[1] * 1e9 - 1) ** 2 + 1, [1, 1], [1e9, 1e-9]),
        (lambda x: x**4 - x**2, 0.0, np.sqrt(0.5)),
        (lambda x: (x - 1) ** 4, 3.0, 1.0),
    ],
)
def test_hard_shapes(cost, start, expected):
    result = jq.minimize(cost, start)
    assert result.converged
    assert_close(np.abs(result.x), expected, 1e-7)


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (lambda x: -x, "unbounded"),
        (lambda x: 1 + 1 / x, "unbounded"),
        (lambda x: jnp.exp(-x), "steps"),
        (lambda x: x + np.inf, "infinite"),
    ],
)
def test_failure_is_reported(cost, message):
    result = jq.minimize(cost, 1.0)
    assert not result.converged
    assert message in result.message


def test_a_changed_closure_is_seen_without_compiling_again():
    centre = 1.5
    cost = lambda x: (x - centre) ** 2
    jq.minimize(cost, 0.0)
    centre = 2.5
    with compilations() as seen:
        assert float(jq.minimize(cost, 0.0).x) == pytest.approx(2.5)
    assert not seen


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lower": 2, "upper": 1}, "lower must not exceed"),
        ({"method": "bfgs"}, "method must be"),
        ({"lower": [1, 2]}, "structure"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jq.minimize(lambda x: x**2, 1.0, **options)


def test_an_optimiser_made_afresh_does_not_compile_again():
    cost = lambda x: (x - 1.5) ** 2 + 1
    assert jq.minimize(cost, 0.0, method=optax.adam(0.05)).converged
    with compilations() as seen:
        assert_close(jq.minimize(cost, 0.0, method=optax.adam(0.05)).x, 1.5, 1e-6)
        # Adam's first step is as long as its learning rate, so the new rate is in use.
        assert not jq.minimize(cost, 0.0, method=optax.adam(1e-5)).converged
    assert not seen


@pytest.mark.long
def test_an_optimiser_with_a_line_search():
    result = jq.minimize(mm1_cost, 3.0, lower=1.1, method=optax.lbfgs())
    assert result.converged
    assert_close(result.x, 1.5, 1e-6)


@pytest.mark.long
def test_many_queues_near_their_own_edges_of_stability():
    """Kleinrock's square-root rule gives the least capacity for a total delay."""

    def excess(rates, loads, weights):
        return jnp.sum(jnp.where(rates > loads, weights / jnp.maximum(rates - loads, 1e-300), jnp.inf)) - 10

    evaluations = []
    for random in map(np.random.default_rng, range(7)):
        loads, weights = random.uniform(1, 20, 30), 10 ** random.uniform(-2, 0, 30)
        found = jq.minimize(lambda rates, *_: jnp.sum(rates), 2 * loads, args=(loads, weights), constraints=excess)
        best = loads + np.sqrt(weights) * np.sqrt(weights).sum() / 10
        assert found.converged
        assert_close(found.value, best.sum(), 1e-6)
        assert_close(found.x, best, 1e-3)
        evaluations.append(found.evaluations)
    # A single search's count depends on rounding, and is now and then several thousand.
    assert np.median(evaluations) < 700
