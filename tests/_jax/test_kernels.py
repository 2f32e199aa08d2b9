"""What is special to a CPU reaches no other device, and nothing depends on it."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxq as jq
from jaxq._jax import compiling
from jaxq._jax.internals import kernels
from tests.helpers import assert_close


def compounded(rate, step=lambda x: x):
    loop = lambda: lax.fori_loop(0, 10, lambda _, x: step(x) * (1 + rate), jnp.ones(3))
    return kernels.as_one_kernel(loop)


def is_marked(fn, platform):
    return "small_call" in jax.jit(lambda x: fn(x)).trace(0.5).lower(lowering_platforms=(platform,)).as_text()


def test_a_loop_is_marked_on_a_cpu_alone():
    assert is_marked(compounded, "cpu") == (jax.__version_info__[:2] in kernels._MARKED_VERSIONS)
    assert not is_marked(compounded, "cuda")
    assert_close(jax.vmap(compounded)(np.array([0.0, 1.0]))[:, 0], [1, 1024])


def test_a_loop_runs_as_usual_where_it_cannot_be_marked(monkeypatch):
    sorting = lambda rate: compounded(rate, jnp.sort)
    assert not is_marked(sorting, "cpu")
    assert_close(sorting(1.0), [1024] * 3)
    monkeypatch.setitem(sys.modules, "jax.experimental.xla_metadata", None)
    assert not is_marked(compounded, "cpu")
    assert_close(compounded(1.0), [1024] * 3)


def test_compiler_options_are_for_a_cpu_that_knows_them(monkeypatch):
    options = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_no_such_option": 1}
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with jax.default_device("cpu"):
        assert list(compiling.cpu_options(options)) == ["xla_cpu_prefer_vector_width"]
    assert compiling.cpu_options(options) == {}


def test_a_network_is_simulated_in_one_kernel():
    def wait(mean):
        network = jq.OpenNetwork([0.5, 0], [[0, 1], [0.1, 0]], mean, [1, 2])
        return jq.simulate(network, jax.random.key(0), 1000).mean_wait.value

    assert is_marked(wait, "cpu") == is_marked(compounded, "cpu")
