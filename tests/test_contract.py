"""What every distribution and every measure promises, driven by the tables."""

import inspect
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxq as jq
from jaxq._core.measure import measure
from tests.helpers import assert_close, compilations, finite_difference, long
from tests.tables import DISTRIBUTIONS, MODELS, POINT, for_the_contract, measures_of


def distribution_measures(distribution):
    wave = distribution.laplace(0.3 + 2j)
    return [
        distribution.mean,
        distribution.variance,
        distribution.scv,
        distribution.moment(3),
        distribution.laplace(0.05),
        wave.real,
        wave.imag,
    ]


def tails_and_quantile(distribution):
    return [distribution.cdf(0.6), distribution.sf(1.1), distribution.quantile(0.77)]


def calling(calls):
    return lambda queue: [getattr(queue, name)(*args) for name, args in calls.items()]


# Hessians take long to compile, and so do the distributions of waiting. The quick run has them for these rows alone.
IN_FULL = {"Gamma", "Empirical", "LogNormal", "GIM1", "MMc", "MG1 exponential"}


def cases():
    for name, make in DISTRIBUTIONS.items():
        yield from orders(name, make, distribution_measures)
        yield pytest.param(make, tails_and_quantile, True, id=f"{name} tails", marks=pytest.mark.long)
    for name, row in MODELS.items():
        for kind, calls in row.calls_by_kind().items():
            is_quick = not (row.costly or row.very_costly or kind)
            yield from orders(f"{name} {kind}".strip(), for_the_contract(row), calling(calls), is_quick)


def orders(label, make, measures, is_quick=True):
    yield pytest.param(make, measures, True, id=label, marks=() if label in IN_FULL else pytest.mark.long)
    if is_quick and label not in IN_FULL:
        yield pytest.param(make, measures, False, id=f"{label}, first order")


@pytest.mark.parametrize(("make", "measures", "second_order"), list(cases()))
def test_transformations_broadcasting_and_lowering_for_a_gpu(make, measures, second_order):
    # As one measure, they share their roots and recursions, and so compile in a fraction of the time.
    together = measure(lambda self: sum(jnp.sum(value) * (1 + i / 7) for i, value in enumerate(measures(self))))
    first = jax.value_and_grad(lambda x: together(make(*x)))
    # Forward mode over the value and the gradient gives jacfwd and hessian in one compilation.
    both = jax.jacfwd(lambda x: (first(x),) * 2, has_aux=True) if second_order else lambda x: (None, first(x))

    # Rows: the point, a five-point stencil along one direction, and a scenario that is invalid.
    direction, h = np.array([0.6, -0.8]), 2e-3
    points = np.vstack([POINT + h * np.outer([0, 1, -1, 2, -2], direction), [np.nan, 1.0]])
    slope = lambda f: (8 * (f[1] - f[2]) - (f[3] - f[4])) / (12 * h)

    traced = jax.jit(jax.vmap(both)).trace(points)
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    forward_mode, (values, gradients) = jax.tree.map(np.asarray, traced.lower().compile()(points))
    assert_close(gradients[0] @ direction, slope(values), 2e-5)
    assert np.isnan([values[-1], gradients[-1, 0]]).all()

    a, b = points[:2, :1], points[:3, 1]
    shapes = {value.shape[:2] for value in jax.eval_shape(lambda a, b: measures(make(a, b)), a, b)}
    assert shapes in ({(2, 3)}, {(2, 1)})  # A row need not use its second number.
    if second_order:
        forwards, hessians = forward_mode
        assert_close(forwards[0], gradients[0], 1e-7)
        # A workflow's grid moves with its parameters, and its splines have only a rough second derivative.
        tolerance = 2e-3 if isinstance(make(*POINT), jq.Workflow) else 2e-4
        assert_close(hessians[0] @ direction, slope(gradients), tolerance, 1e-6)
        assert np.isnan(forwards[-1, 0])
        assert_close(np.diag(np.broadcast_to(together(make(a, b)), (2, 3))), values[:2], 1e-9)


def test_the_tables_list_everything_public():
    distributions = {type(make(*POINT)) for make in DISTRIBUTIONS.values()}
    covered = {}
    for row in MODELS.values():
        covered.setdefault(type(row.example), set()).update(*row.calls_by_kind().values())
    for cls in [getattr(module, name) for module in (jq, jq.approx) for name in module.__all__]:
        if inspect.isclass(cls) and issubclass(cls, jq.Distribution) and cls is not jq.Distribution:
            assert cls in distributions, f"{cls.__name__} needs a row in tests/tables.py"
        elif hasattr(cls, "mean_wait"):
            assert covered.get(cls) == set(measures_of(cls)), f"{cls.__name__} needs a row in tests/tables.py"


@pytest.mark.long
def test_reverse_mode_nests():
    wait = lambda rate: jq.MG1(rate, jq.Exponential(1.0)).mean_wait_at(5.0)
    slope = jax.jit(jax.grad(wait))
    assert_close(jax.grad(slope)(0.8), finite_difference(slope, 0.8, 1e-2), 1e-6)


def test_a_new_value_does_not_compile_again():
    jq.GIM1(jq.Gamma(2.0, 1.0), 1.0).mean_wait()
    with compilations() as seen:
        jq.GIM1(jq.Gamma(3, np.float32(0.7)), 4).mean_wait()
    assert not seen


def test_an_unstable_scenario_spoils_no_other():
    def total(scale):
        waits = jq.GIM1(jq.Exponential(1 / scale), [0.5, 1.0, 2.0]).mean_in_system()
        return jnp.sum(jnp.where(jnp.isinf(waits), 0.0, waits)), waits

    slope, waits = jax.grad(total, has_aux=True)(1.0)
    assert_close(waits, [np.inf, np.inf, 1.0])
    assert_close(slope, -2.0)


@pytest.mark.parametrize("name", ["mean_wait", "mean_sojourn", "mean_in_queue", "mean_in_system"])
def test_unstable_means_are_infinite_with_zero_gradient(name):
    both = lambda a, b: jnp.stack(
        [getattr(q, name)() for q in (jq.MG1(a, jq.Gamma(b, 1)), jq.GIM1(jq.Gamma(1 / b, 1), 1 / a))]
    )
    values, slopes = jax.jit(lambda x: (both(*x), jax.jacrev(lambda x: both(*x))(x)))(np.array([1.0, 2.0]))
    assert np.all(values == np.inf)
    assert np.all(slopes == 0)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jq.Exponential(-1.0), ValueError, "rate must be positive.*-1.0"),
        (lambda: jq.Gamma([1, np.nan], 1), ValueError, "shape must be positive.*nan at index 1"),
        (lambda: jq.Erlang(2.5, 1), ValueError, "stages must be a whole number.*2.5"),
        (lambda: jq.Gamma([1, 2], [1, 2, 3]), ValueError, r"shape \(2,\), scale \(3,\)"),
        (lambda: jq.Gamma("a", 1), TypeError, "shape must be a real number"),
        (lambda: jq.Gamma(None, 1), TypeError, "shape must be a real number"),
        (lambda: jq.HyperExponential([0.5, 0.6], [1, 2]), ValueError, "sum to 1.*1.1"),
        (lambda: jq.HyperExponential([1.0], [1, 2]), ValueError, "probs has 1 and rates has 2"),
        (lambda: jq.Coxian([1, 2], [0.5, 0.5]), ValueError, "one entry fewer"),
        (lambda: jq.Empirical([]), ValueError, "empty"),
        (lambda: jq.Empirical([1, 2], [0, 0]), ValueError, "weights must not all be 0"),
        (lambda: jq.from_moments(2, 3), ValueError, "m2 must be at least m1\\^2 = 4.0, but got 3"),
        (lambda: jq.from_moments(1, 2, 3), ValueError, "m3 must be at least.*4.0"),
        (lambda: jq.MG1(1.0, 0.5), TypeError, "service must be a distribution.*Exponential"),
        (lambda: jq.MG1(1, jq.Exponential(2)).mean_wait_at(-1), ValueError, "t must be non-negative"),
        (lambda: jq.MG1(1, jq.Exponential(2)).mean_wait_at(1, method="x"), ValueError, "'exact'"),
        (lambda: jax.jit(lambda: jq.Gamma(-1, 1).mean)(), ValueError, "shape must be positive"),
        (lambda: jax.jit(jq.Exponential(1).moment)(2), TypeError, "plain whole number"),
    ],
)
def test_a_concrete_bad_value_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_traced_bad_value_gives_nan_in_its_scenario():
    fn = jax.value_and_grad(lambda rate: jq.GIM1(jq.Exponential(1.0), rate).mean_wait())
    values, slopes = jax.vmap(fn)(jnp.array([-1.0, 2.0]))
    assert np.isnan([values[0], slopes[0]]).all()
    assert_close([values[1], slopes[1]], [0.5, -0.75])


def test_an_invalid_scenario_does_not_reach_others_through_a_convolution():
    tails = jax.vmap(lambda rate: jq.MG1(rate, jq.Shifted(jq.Exponential(2.0), 0.3)).number_sf(2)[0])
    np.testing.assert_allclose(tails(np.array([0.5, np.nan])), [0.4, np.nan], 1e-12)


def test_single_precision_is_refused():
    queue = jq.MG1(0.5, jq.Exponential(1.0))
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="jax_enable_x64"):
        queue.mean_wait()
    program = "import jaxq as jq; jq.MG1(0.5, jq.Exponential(1.0)).mean_wait()"
    run = subprocess.run([sys.executable, "-c", program], env=os.environ | {"JAX_ENABLE_X64": "0"}, capture_output=True)
    assert b"Unset JAX_ENABLE_X64" in run.stderr


def gamma(mean):
    return jq.Gamma(2.0, mean / 2)


IN_A_LOOP = {
    "GIM1": lambda a: jq.GIM1(gamma(1 / a), 1.0).mean_wait(),
    "MMc": lambda a: jq.MMc(3 * a, 1.0, 3.5).mean_wait(),
    "solve": lambda a: jq.solve(lambda x: x**3 + a * x, 1.0, 0.0, 2.0).x,
    "minimize": lambda a: jq.minimize(lambda x: x**4 - a * x, 1.0).x,
    "TimeVaryingMMc": lambda a: jq.TimeVaryingMMc([a, 2 * a, 1.0], 1.0, [2, 1, 3], 1.0, states=32).prob_wait()[2],
    "GIG1": lambda a: jq.GIG1(gamma(1.0), gamma(a)).mean_wait(),
    "LogNormal": lambda a: jq.GIM1(jq.LogNormal(-a, 1.0), 2.0).mean_wait(),
    "cyclic": lambda a: jq.TimeVaryingMMc([a, 2 * a], 1.0, [2, 3], 1.0, cyclic=True, states=64).prob_wait()[1],
}


@pytest.mark.parametrize("name", [name if i < 4 else long(name) for i, name in enumerate(IN_A_LOOP)])
def test_second_derivatives_survive_an_enclosing_scan(name):
    total = lambda a: jnp.sum(jax.lax.map(lambda c: IN_A_LOOP[name](a * c), jnp.array([1.0, 0.9])) ** 2)
    both = jax.jit(lambda a: jax.jvp(jax.grad(total), (a,), (1.0,)))
    assert_close(both(0.7)[1], finite_difference(lambda a: both(a)[0], 0.7, 1e-3), 1e-6)
