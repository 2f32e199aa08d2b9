"""A function is compiled once for each trace, and never taken for another."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxq as jq
from jaxq._jax.staging import stage
from tests.helpers import assert_close, compilations


def with_jvp(slope):
    """The identity, whose derivative is said to be `slope(x)`."""
    fn = jax.custom_jvp(lambda x: x)
    fn.defjvp(lambda primals, tangents: (fn(*primals), slope(*primals) * tangents[0]))
    return fn


def with_vjp(slope):
    fn = jax.custom_vjp(lambda x: x)
    fn.defvjp(lambda x: (x, x), lambda x, cotangent: (slope(x) * cotangent,))
    return fn


def program(fn):
    return stage(fn, 1.0)[0].program


def wait(load):
    return jq.MG1(load, jq.Exponential(1.0)).mean_wait()


# Each makes a new function, which depends on c in its value or only in a derivative.
MAKERS = {
    "relu": lambda c: lambda x: jax.nn.relu(x) ** int(c),
    "cond": lambda c: lambda x: lax.cond(x > 0, lambda x: c * wait(x), jnp.sin, x),
    "map": lambda c: lambda x: lax.map(lambda y: c * wait(y * x), np.ones(2)),
    "scan": lambda c: lambda x: lax.scan(lambda y, _: (c * y, None), x, length=3)[0],
    "while": lambda c: lambda x: lax.while_loop(lambda y: y < 9, lambda y: c * y, x),
    "jit": lambda c: lambda x: jax.jit(lambda y: y * np.array([1, c]))(x),
    "key": lambda c: lambda x: jax.jit(lambda y, key=jax.random.key(int(c)): y * jax.random.uniform(key))(x),  # noqa: B008
    "checkpoint": lambda c: jax.checkpoint(lambda x: c * jax.nn.softplus(x)),
    "custom_jvp": lambda c: with_jvp(lambda x: c),
    "custom_vjp": lambda c: with_vjp(lambda x: c),
    "array in a rule": lambda c: with_vjp(lambda x: jnp.sum(x * np.array([1, c]))),
    "rule in jit": lambda c: jax.jit(with_vjp(lambda x: c)),
    "second derivative": lambda c: with_jvp(with_jvp(lambda x: c)),
    "third derivative": lambda c: with_jvp(with_jvp(with_jvp(lambda x: c))),
}


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_programs_are_equal_just_when_they_do_the_same(make):
    first, again, other = program(make(2.0)), program(make(2.0)), program(make(3.0))
    assert first == again
    assert hash(first) == hash(again)
    assert first != other


def test_a_rule_that_reads_a_variable_is_not_stale():
    slope = [2.0]
    for make in (with_jvp, with_vjp):
        fn = lambda x, rule=make(lambda x: slope[0]): rule(x)  # noqa: B008
        for slope[0] in (2.0, 3.0):
            assert_close(jq.sensitivity(fn, x=1.0).gradient["x"], slope[0])


def test_an_analysis_compiles_once():
    def run():
        cost = lambda x: lax.cond(x > 0, lambda x: jax.nn.relu(wait(x) - 0.5), jnp.sin, x)
        return jq.sweep(cost, {"x": [0.2, 0.5]}, grad=True), jq.sensitivity(cost, x=0.5)

    run()
    with compilations() as seen:
        table, found = run()
    assert not seen
    assert_close([*table.d_value_d_x.values, found.gradient["x"]], [0, 4, 4])
