"""Double precision for one block of a program that otherwise keeps to single."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxq as jq
from tests.helpers import assert_close


def wait(load):
    return jq.GIM1(jq.Exponential(load), 1.0).mean_wait()


@pytest.fixture
def single_precision():
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.usefixtures("single_precision")
def test_a_scope_is_enough():
    queue, load = jq.MG1(0.9, jq.Empirical([1.0, 1.0])), jnp.array(0.75)
    with jax.enable_x64(True):
        table = jq.sweep(wait, {"load": [0.1, 0.9]}, grad=True)
        found = [queue.mean_wait(), wait(load), jq.sensitivity(wait, load=0.9).elasticity["load"]]
        solution = jq.solve(lambda x: x, 0.5, 0.0, 1.0)
    assert solution.converged
    assert_close(found, [4.5, 3, 10])
    assert_close([*table.value.values, *table.d_value_d_load.values], [1 / 9, 9, 1 / 0.81, 100], 1e-11)
    assert jnp.ones(1).dtype == np.float32
    with pytest.raises(RuntimeError, match=r"with jax.enable_x64\(True\)"):
        queue.mean_wait()


@pytest.mark.long
def test_the_environment_can_keep_single_precision():
    program = """
import jax, jaxq as jq
assert jax.numpy.ones(1).dtype == "float32"
with jax.enable_x64(True):
    table = jq.sweep(lambda load: jq.MMc(load, 1.0, 1).mean_wait(), {"load": [0.9]})
assert abs(table.value.item() - 9) < 1e-11
"""
    subprocess.run([sys.executable, "-c", program], env=os.environ | {"JAX_ENABLE_X64": "0"}, check=True)
