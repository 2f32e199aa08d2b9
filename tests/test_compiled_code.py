"""A first answer takes as long as its code is large, so the main calls are held to a ceiling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src import compiler

import jaxq as jq
from jaxq._jax import elementary
from tests.helpers import assert_close, compilations


def optimum():
    arrivals = jq.InverseGaussian(2.0, 1.0)
    return jq.minimize(lambda rate: jq.GIM1(arrivals, rate).mean_in_system() + 5 * rate, 1.0, lower=0.5)


def solution():
    return jq.solve(lambda speed: jq.MG1(1.0, jq.Gamma(2.0, 0.5 / speed)).wait_quantile(0.95), 2.0, 1.01, 10.0)


def sensitivities():
    return jq.sensitivity(lambda m1, m2: jq.MG1(1.0, jq.from_moments(m1, m2)).mean_wait_at(48.6), m1=0.9, m2=4.86)


def budget():
    sojourn = lambda rates: jq.OpenNetwork(np.ones(3), np.full((3, 3), 0.1), 1 / rates).end_to_end_sojourn()
    return jq.minimize(sojourn, np.full(3, 2.0), lower=1.5, constraints=lambda rates: rates.sum() - 7)


# Lines of lowered code, over all the programs of a plain call. Each ceiling is about a fifth above what it needs.
CEILINGS = {
    "GIM1.mean_wait": (lambda: jq.GIM1(jq.Gamma(2.0, 0.5), 1.25).mean_wait(), 1200),
    "GIG1.wait_quantile": (lambda: jq.GIG1(jq.Gamma(2.0, 0.5), jq.Gamma(4.0, 0.2)).wait_quantile(0.95), 6000),
    "minimize": (optimum, 2900),
    "solve": (solution, 3600),
    "sensitivity": (sensitivities, 3900),
    "a budget": (budget, 5800),
}


@pytest.mark.parametrize("name", CEILINGS)
def test_the_lowered_code_stays_small(name, monkeypatch):
    call, ceiling = CEILINGS[name]
    lines, usual = [], compiler.compile_or_get_cached

    def counting(backend, module, *args, **kwargs):
        lines.append(str(module).count("\n"))
        return usual(backend, module, *args, **kwargs)

    jax.clear_caches()
    monkeypatch.setattr(compiler, "compile_or_get_cached", counting)
    call()
    assert ceiling / 4 < sum(lines) <= ceiling
    with compilations() as seen:
        call()
    assert not seen


def test_a_plain_search_agrees_with_a_compiled_one():
    assert_close([optimum().x, jax.jit(optimum)().x], [0.872594] * 2, 1e-6)
    assert_close(optimum().x, jax.jit(optimum)().x, 1e-9)


REAL = np.concatenate([np.linspace(-40, 40, 2001), np.geomspace(1e-9, 1e7, 500)])
COMPLEX = np.outer(np.geomspace(1e-8, 300, 60), np.exp(1j * np.linspace(-3.14, 3.14, 41))).ravel()
FORMS = {
    "log": (elementary.log, np.log, COMPLEX),
    "exp": (elementary.exp, np.exp, COMPLEX),
    "cos": (lambda x: elementary.cos_sin(x)[0], np.cos, REAL),
    "sin": (lambda x: elementary.cos_sin(x)[1], np.sin, REAL),
    "polynomial": (lambda x: elementary.polynomial((1, 2, 3, 4, 5), x), np.polynomial.Polynomial(range(1, 6)), REAL),
}


@pytest.mark.parametrize("name", FORMS)
def test_the_forms_for_long_arrays_on_a_cpu_match_numpy(name):
    ours, theirs, points = FORMS[name]
    assert_close(jax.jit(ours)(points), theirs(points), 2e-15, 1e-15)


@pytest.mark.parametrize(
    ("fn", "operation"),
    [(elementary.log, "stablehlo.log"), (elementary.cos_sin, "stablehlo.sine"), (elementary.cos_sin, "stablehlo.cos")],
)
def test_other_platforms_get_the_functions_of_xla(fn, operation):
    traced = jax.jit(lambda x: jax.tree.map(elementary.stored, fn(x))).trace(jnp.ones(4096))
    on_cpu, on_gpu = (traced.lower(lowering_platforms=(platform,)).as_text() for platform in ("cpu", "cuda"))
    assert operation in on_gpu
    assert "while" not in on_gpu
    assert operation not in on_cpu
    assert "while" in on_cpu
