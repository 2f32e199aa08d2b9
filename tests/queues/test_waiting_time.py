import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import jaxq as jq
from tests.helpers import assert_close
from tests.oracles import md1_wait_sf, pareto_laplace


def test_mm1_quantiles_and_their_derivatives():
    p, loads = np.array([0.1, 0.7, 0.99, 0.9999]), np.array([[0.5], [1 - 2.0**-30]])
    queue = jq.MG1(loads, jq.Exponential(1.0))
    assert_close(queue.wait_quantile(p), np.maximum(np.log(loads / (1 - p)), 0) / (1 - loads), 1e-7)
    sojourn = lambda rate: jq.MG1(0.5, jq.Exponential(rate)).sojourn_quantile(0.99)
    assert_close(jax.value_and_grad(sojourn)(1.0), [2 * np.log(100), -4 * np.log(100)], 1e-7)


def test_md1_matches_erlangs_formula():
    queue, x = jq.MG1(0.8, jq.Deterministic(1.0)), np.array([0.0, 0.5, 1.3, 4.7, 20.2])
    expected = [md1_wait_sf(0.8, value) for value in x]
    assert_close(queue.wait_sf(x), expected, 0, 1e-8)
    assert_close(queue.sojourn_sf(np.append(x[1:] + 1, 0.9)), [*expected[1:], 1], 0, 1e-8)


def test_a_quantile_on_an_atom_moves_with_it():
    quantile = lambda value: jq.MG1(0.2, jq.Deterministic(value)).sojourn_quantile(0.5)
    assert_close(jax.value_and_grad(quantile)(1.5), [1.5, 1.0])


@pytest.mark.long
def test_a_heavy_tail_matches_mpmaths_inversion():
    transform = lambda s: (1 - 0.4 * s / (s - 0.2 + 0.2 * pareto_laplace(1.5, s))) / s
    expected = [float(mp.invertlaplace(transform, x, method="dehoog")) for x in (30.0, 1e6)]
    queue = jq.MG1(0.2, jq.Pareto(1.5, 1.0))
    assert_close(queue.wait_sf([30.0, 1e6]), expected, 1e-7)
    assert_close(queue.wait_quantile(1 - np.array(expected)), [30.0, 1e6], 1e-6)


def test_idle_unstable_and_too_far_out():
    queue = jq.MG1([0.0, 1.0, 0.5], jq.Exponential(1.0))
    assert_close(queue.wait_cdf(2.0)[:2], [1, 0])
    quantiles = queue.wait_quantile(1 - 1e-12)
    assert_close(quantiles[:2], [0, np.inf])
    assert np.isnan(quantiles[2])


def test_derivatives_at_and_near_zero():
    queue, x = jq.MG1(0.5, jq.Exponential(1.0)), np.array([0.0, 1e-12, 1e-3, 0.1])
    both = lambda x: jnp.stack([queue.wait_sf(x), queue.sojourn_sf(x)])
    found = jax.jit(jax.vmap(lambda x: jax.jvp(both, (x,), (1.0,))))(x)
    expected = np.outer(np.exp(-x / 2), [0.5, 1.0])
    assert_close(np.array(found), [expected, -expected / 2], 1e-8)
