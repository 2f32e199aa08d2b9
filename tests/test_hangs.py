"""Large batches of linear algebra, on which jaxlib's LAPACK can deadlock. Each runs in a process with a timeout."""

import inspect
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxq as jq
from benchmarks import device
from benchmarks.every_model import CASES, erlang, line, swept
from jaxq._jax.internals.programs import gives_lapack_a_batch
from tests.helpers import assert_close, in_new_process, long

LOADS = np.linspace(0.1, 0.9, 2000)


def check_the_models():
    points = np.linspace(0.1, 2, 2000)
    found = jq.Mixture([0.5, 0.5], [erlang(20, 1.0), erlang(20, 2 / 3)]).laplace(points)
    assert_close(found, ((1 + points / 20) ** -20 + (1 + points / 30) ** -20) / 2, 1e-11)

    table = jq.sweep(lambda load: line(load, 2.0, 40).mean_wait()[0], {"load": np.linspace(0.1, 0.9, 5000)})
    assert_close(table.value, 1.5 * table["load"] / (1 - table["load"]), 1e-11)

    table = jq.sweep(lambda load: jq.MG1(load, erlang(8, 1.0)).wait_cdf(2.0), {"load": LOADS})
    # A wait is a geometric number of remainders, each of 1 to 8 stages.
    stages, chance = np.zeros(99), np.eye(99)[0]
    for _ in stages:
        stages, chance = stages + 0.1 * chance, 0.9 * np.convolve(chance, [0] + [1 / 8] * 8)[:99]
    assert_close(table.value[-1], stages @ stats.poisson(16).sf(np.arange(99) - 1), 1e-7)

    size = 40  # A user's own linear algebra, too.
    own = lambda load: jnp.linalg.solve(jnp.eye(size) - load * jnp.eye(size, k=1), jnp.ones(size))[0]
    assert_close(jq.sweep(own, {"load": LOADS}, grad=True).value, (1 - LOADS**size) / (1 - LOADS))


def check_the_optimisers():
    def cheapest(price, method):
        cost = lambda x: jnp.sum(price * x + 1 / x) + 1e-3 * (x[0] - x[1]) ** 2
        return jq.minimize(cost, np.ones(24), lower=0.1, method=method).x[0]

    for method in ("newton", "lbfgsb"):
        table = jq.sweep(cheapest, {"price": LOADS, "method": method})
        assert_close(table.value, LOADS**-0.5, 1e-3)
        assert_close(jax.vmap(lambda price, method=method: cheapest(price, method))(LOADS), LOADS**-0.5, 1e-3)


@pytest.mark.parametrize("check", [check_the_models, long(check_the_optimisers)])
def test_large_batches_finish(check):
    in_new_process(check)


def test_every_model_has_a_case_and_a_stored_value():
    classes = [getattr(module, name) for module in (jq, jq.approx) for name in module.__all__]
    models = {cls.__name__ for cls in classes if inspect.isclass(cls) and hasattr(cls, "mean_wait")}
    assert models <= {case.split()[0] for case in CASES}
    assert list(json.loads(device.CPU_VALUES.read_text())) == list(CASES)


def check_a_sweep(case):
    """The corners of the grid are the points whose values are stored."""
    found = swept(case, np.linspace(*device.LOADS, 100), np.linspace(*device.OTHERS, 1.0, 20))
    assert np.isfinite(found).all()
    assert device.difference(found[:, [0, -1], 0].ravel(), json.loads(device.CPU_VALUES.read_text())[case]) < 1e-7
    gradient = jax.vmap(jax.grad(lambda load: jnp.sum(CASES[case](load, 1.3))))
    assert not gives_lapack_a_batch(jax.make_jaxpr(gradient)(LOADS).jaxpr)


@pytest.mark.long
@pytest.mark.parametrize("case", CASES)
def test_every_model_is_swept_with_gradients(case):
    in_new_process(check_a_sweep, case, timeout=3000)
