import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxq as jq
from tests.helpers import assert_close


def sojourn(rate, arrivals=1.0):
    return jq.MG1(arrivals, jq.Exponential(rate)).mean_sojourn()


@pytest.mark.parametrize(("lower", "upper"), [(0.0, np.inf), (0.0, 8e9), (1.0, 1e10), (0.5, np.inf)])
def test_a_falling_measure_with_an_unstable_part(lower, upper):
    targets = np.array([1e-9, 0.5, 1e3, 1e7])
    result = jq.solve(sojourn, targets, lower, upper)
    assert result.converged.all()
    assert_close(result.x, 1 + 1 / targets)


def test_derivatives_in_the_target_and_a_closure():
    rate = lambda target, arrivals: jq.solve(lambda r: sojourn(r, arrivals), target, 0.1, 100.0).x
    assert_close(jax.jit(jax.grad(rate, (0, 1)))(0.5, 1.0), [-4.0, 1.0])


def test_roots_at_zero_and_below():
    assert_close(jq.solve(lambda x: x**3 + x, [0.0, -10.0], -np.inf, np.inf).x, [0, -2], atol=1e-14)


def test_an_unreachable_target_and_a_jump_are_reported():
    result = jq.solve(lambda x: x + jnp.floor(x), [9.0, 1.5], 0.0, 2.0)
    assert np.isnan(result.x).all()
    assert not result.converged.any()
    assert "not reached" in result.message
    assert "jumps" in result.message


def test_a_flat_part_gives_its_start_and_how_that_moves():
    # Nine in ten do not wait at all once the utilization is a tenth.
    def rate(arrivals, upper):
        return jq.solve(lambda rate: jq.MMc(arrivals, rate, 1).wait_quantile(0.9), 0.0, 1.0, upper).x

    found = jax.vmap(jax.value_and_grad(rate), (None, 0))(1.0, jnp.array([100.0, np.inf]))
    assert_close(found, np.full((2, 2), 10.0), 1e-10)


def test_flat_parts_at_either_end_and_inside():
    stairs = lambda x: jnp.clip(x, 1, 2) + jnp.clip(x, 3, 4)
    for lower, upper in [(0.0, 9.0), (-np.inf, np.inf), (0.5, 4.1), (-9.0, 9.0)]:
        assert_close(jq.solve(stairs, [4.0, 5.0, 5.5, 6.0], lower, upper).x, [1, 2, 3.5, 4])
    assert jq.solve(stairs, [5.0] * 4, 2.25, 2.75).x[0] == 2.25


def test_a_target_that_is_only_approached_is_not_reached():
    for fn, target in [(lambda x: jnp.exp(-x), 0.0), (lambda x: 1 - jnp.exp(-x), 1.0)]:
        assert not jq.solve(fn, target, 0.0, [1e4, np.inf]).converged.any()


def test_a_function_that_is_nan_over_most_of_the_range():
    arc = lambda x: jnp.arcsin(x - 4)
    targets, upper = np.array([-1.5, 0.0, 1.57, 1.6]), np.array([[5.0], [100.0], [1e6], [np.inf]])
    assert_close(jq.solve(arc, targets, 0.0, upper).x[:, :3], np.tile(4 + np.sin(targets[:3]), (4, 1)))
    assert not jq.solve(arc, targets, 0.0, upper).converged[:, 3].any()


def test_a_steep_function_beside_zero_is_no_root():
    assert not jq.solve(lambda x: jnp.where(x > 0, 1.0, 0.0) + jnp.sqrt(x), 0.5, 0.0, 1.0).converged
    for fn, target, upper, root in [(jnp.log, -450.0, 1.0, np.exp(-450)), (lambda x: x, 1e308, 1.7e308, 1e308)]:
        found = jq.solve(fn, target, 0.0, upper)
        assert not found.converged or abs(found.x / root - 1) < 1e-9
