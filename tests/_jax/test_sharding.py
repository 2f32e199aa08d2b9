"""Sharded arrays and `shard_map`. The number of devices is fixed when JAX starts, so each test is a new process."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxq as jq
from jaxq._jax.internals.programs import all_steps
from tests.helpers import assert_close, in_new_process
from tests.tables import DISTRIBUTIONS, MODELS, POINT, for_the_contract

LOADS = np.array([0.6, 0.65, 0.7, 0.75])


def on_devices(check, *args):
    in_new_process(check, *args, timeout=1800, JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu")


def sharded(values):
    mesh = jax.make_mesh((2,), ("batch",), axis_types=(AxisType.Explicit,))
    return mesh, jax.device_put(values, NamedSharding(mesh, P("batch")))


def with_gradients(fn):
    """The values of `fn(a, b)`, and the derivatives of their sum."""
    return jax.jit(jax.grad(lambda a, b: (jnp.sum(values := fn(a, b)), values), (0, 1), has_aux=True))


def test_with_no_mesh_nothing_of_sharding_is_traced():
    def search(load):
        cheapest = jq.minimize(lambda rate: jq.GIM1(jq.Exponential(load), rate).mean_in_system() + rate, 2.0)
        return cheapest.x + jq.solve(lambda rate: jq.MMc(load, rate, 1).mean_wait(), 1.0, 0.1, 9.0).x

    used = {step.primitive.name for step in all_steps(jax.make_jaxpr(search)(0.5).jaxpr)}
    assert "while" in used
    assert not used & {"on_mesh", "retyped", "pvary", "reshard", "mesh_cast", "sharding_constraint"}


def check_a_root():
    mesh, loads = sharded(LOADS)
    number = lambda load, rate: jq.GIM1(jq.Exponential(load), rate).mean_in_system()
    exact = LOADS / (1 - LOADS)
    by_load, by_rate = 1 / (1 - LOADS) ** 2, -LOADS / (1 - LOADS) ** 2

    found = number(loads, 1.0)
    assert_close(found, exact)
    assert found.sharding.spec == P("batch")
    for fn in (number, jax.shard_map(number, mesh=mesh, in_specs=(P("batch"), P()), out_specs=P("batch"))):
        slopes, values = with_gradients(fn)(loads, 1.0)
        assert_close([*values, *slopes[0], slopes[1]], [*exact, *by_load, by_rate.sum()], 1e-10)

    assert_close(jq.Empirical(loads, loads).mean, LOADS @ LOADS / LOADS.sum())
    load = lambda rate, time: jq.MG1(rate, jq.Deterministic(time)).utilization()
    assert_close(jq.sweep(lambda time: load(loads, time), {"time": [1.0, 2.0]}).value, [LOADS, 2 * LOADS])
    assert_close(jq.sensitivity(lambda rate: load(rate, 2.0), rate=loads).elasticity["rate"], np.eye(4))
    with jax.set_mesh(mesh):
        assert_close(jax.grad(lambda time: load(loads, time).sum())(1.0), LOADS.sum())
        assert_close(jq.sweep(load, {"rate": LOADS, "time": 2.0}).value, 2 * LOADS)


@pytest.mark.long
def test_a_root_with_gradients():
    on_devices(check_a_root)


def check_the_searches():
    mesh, loads = sharded(LOADS)
    sojourn = lambda load, rate: jq.MG1(load, jq.Exponential(rate)).mean_sojourn()
    rate_for = lambda targets: jq.solve(lambda rate: sojourn(1.0, rate), targets, 1.0, 100.0).x
    fewest = lambda loads: jq.fewest_servers(lambda servers: jq.MMc(loads, 1.0, servers).utilization(), 0.11).x
    cheapest = jax.vmap(lambda load: jq.minimize(lambda rate: sojourn(load, rate) + rate, 2.0).x)
    spread = lambda fn: jax.jit(jax.shard_map(fn, mesh=mesh, in_specs=P("batch"), out_specs=P("batch")))
    assert_close([rate_for(loads), spread(rate_for)(loads)], [1 + 1 / LOADS] * 2)
    assert_close([fewest(loads), spread(fewest)(loads)], [np.ceil(LOADS / 0.11)] * 2)
    assert_close(spread(cheapest)(loads), 1 + LOADS, 1e-9)


@pytest.mark.long
def test_the_searches():
    on_devices(check_the_searches)


def row(name):
    """The sum of the measures in a row of the tables, for each of a batch of first parameters."""
    if name in DISTRIBUTIONS:
        make, calls = DISTRIBUTIONS[name], {"moment": (2,), "laplace": (0.3,)}
    else:
        kinds = MODELS[name].calls_by_kind().values()
        make, calls = for_the_contract(MODELS[name]), {m: args for kind in kinds for m, args in kind.items()}

    def total(a, b):
        model = make(a, b + 0 * a)
        return sum(getattr(model, m)(*args).reshape(len(a), -1).sum(1) for m, args in calls.items())

    return total


def spread_gradients(fn, mesh):
    """With sharded arrays, and under `shard_map`."""
    return map(with_gradients, (fn, jax.shard_map(fn, mesh=mesh, in_specs=(P("batch"), P()), out_specs=P("batch"))))


def check_a_row(name):
    fn, (mesh, first) = row(name), sharded(LOADS)
    expected = jax.tree.leaves(with_gradients(fn)(LOADS, POINT[1]))
    for spread in spread_gradients(fn, mesh):
        with jax.set_mesh(mesh):
            found = jax.tree.leaves(spread(first, POINT[1]))
        for value, target in zip(found, expected, strict=True):
            assert_close(value, target, 1e-6, 1e-9)


@pytest.mark.long
@pytest.mark.parametrize("name", ["Empirical", "LogNormal", "MMc", "MG1K", "OpenNetwork", "MulticlassNetwork"])
def test_values_and_gradients(name):
    on_devices(check_a_row, name)


def check_the_types(names):
    """What goes wrong in one model alone is a loop or a branch whose types differ by device. Tracing shows that."""
    mesh, first = sharded(LOADS)
    for name in names:
        print(name, flush=True)
        for spread in spread_gradients(row(name), mesh):
            with jax.set_mesh(mesh):
                _, values = spread.trace(first, POINT[1]).out_info
            assert (values.shape, values.sharding.spec) == (LOADS.shape, P("batch"))


@pytest.mark.long
@pytest.mark.parametrize("part", range(8))
def test_every_model_is_traced_with_its_gradients(part):
    on_devices(check_the_types, [*DISTRIBUTIONS, *MODELS][part::8])
