import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
from scipy.special import j0

from jaxq._jax.elementary import log
from jaxq._numerics.laplace_inversion import invert
from jaxq._numerics.quadrature import weighted_sum
from jaxq._numerics.roots import find_root
from jaxq._numerics.special import exp_ratios, log_ratios
from tests.helpers import assert_close


def test_log_matches_numpy():
    x = np.concatenate([np.geomspace(1e-300, 1e300, 5001), 1 + np.linspace(-0.5, 0.5, 1001)])
    assert_close(log(x), np.log(x), 1e-15)


def test_ratios_match_mpmath():
    sizes = np.concatenate([np.geomspace(1e-12, 1e6, 37), [0.299, 0.301, 0.399, 0.401]])
    for z in (sizes, np.outer(sizes, np.exp([0.7j, -1.5j])).ravel()):
        with mp.workdps(60):
            exact = [
                [
                    complex(v)
                    for v in (
                        -mp.expm1(-w) / w,
                        (mp.expm1(-w) + w) / w**2,
                        mp.log1p(w) / w,
                        (w - mp.log1p(w)) / w**2,
                    )
                ]
                for w in map(mp.mpmathify, z)
            ]
        assert_close(np.stack([*exp_ratios(z)[1:], *log_ratios(z)], axis=1) + 0j, exact, 2e-14)


def test_roots_are_differentiated_implicitly():
    cube_root = lambda a: find_root(lambda x: x**3 - a, 100.0, 0.0).or_nan
    assert_close([cube_root(8.0), jax.grad(cube_root)(8.0), jax.hessian(cube_root)(8.0)], [2, 1 / 12, -1 / 144])
    square_root = lambda a: find_root(lambda z: z**2 - a * (1 + 1j), 1 + 0j, 0.0).or_nan.imag
    assert_close(jax.grad(square_root)(2.0), np.sqrt(2 + 2j).imag / 4)


def test_newton_is_safeguarded_and_failure_is_nan():
    assert_close(find_root(lambda x: jnp.arctan(x - 3), 50.0, -100.0, 100.0).x, 3.0)
    assert np.isnan(find_root(lambda x: 1 + jnp.exp(x), 1.0).or_nan)
    cube_roots = find_root(lambda x: x**3 - np.array([0.5, 1.0, 1000.0, 2000.0]), np.full(4, 2.0), 1.0, 10.0).or_nan
    np.testing.assert_allclose(cube_roots, [np.nan, 1, 10, np.nan], 1e-12)


def test_inversion_lengthens_for_an_oscillating_function():
    t = np.array([0.1, 5.0, 300.0])
    bessel = jax.vmap(lambda t: invert(lambda s: 1 / jnp.sqrt(s * s + 1), t, bandwidth=1.0))(t)
    assert_close(bessel.value, j0(t), 1e-8)
    assert np.all(bessel.error < 1e-8)


def test_sums_in_blocks_lose_nothing():
    x = np.linspace(0, 1, 1001)
    assert_close(weighted_sum(jnp.sin, x, x, width=2**12), np.sum(np.sin(x) * x))


def test_inversion_knows_its_error_beside_a_jump():
    t = 1 + np.array([-0.1, -1e-2, -1e-5, 0.0, 1e-5, 1e-2, 0.1])
    step = jax.vmap(lambda t: invert(lambda s: jnp.exp(-s) / s, t, bandwidth=jnp.inf, floor=1.0))(t)
    assert_close(np.asarray(step.value)[[0, 1, 3, 5, 6]], [0, 0, 1, 1, 1], 0, 1e-6)
    assert np.isnan(step.within(1e-5)).tolist() == [False, False, True, False, True, False, False]
