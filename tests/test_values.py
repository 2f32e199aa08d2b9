"""A model is a value: nothing changes it, and a copy made round the constructor is right or is refused."""

import base64
import copy
import dataclasses
import gc
import io
import math
import pickle
import weakref
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxq as jq
from jaxq.simulation.replay import Trace
from tests.helpers import assert_close

ROUTING = [[0.0, 1.0], [0.0, 0.0]]


def reloaded(model, like):
    file = io.BytesIO()
    eqx.tree_serialise_leaves(file, model)
    file.seek(0)
    return eqx.tree_deserialise_leaves(file, like)


def closed_throughput(demands, population, think_time):
    """By Buzen's convolution."""
    constants = np.array([think_time**n / math.factorial(n) for n in range(population + 1)])
    for demand in demands:
        constants = np.convolve(constants, demand ** np.arange(population + 1))[: population + 1]
    return constants[-2] / constants[-1]


@pytest.mark.parametrize(
    "grow",
    [
        lambda small: eqx.tree_at(lambda net: net.population, small, 100),
        lambda small: eqx.tree_at(lambda net: net.population, small, jnp.array(100, jnp.int32)),
        lambda small: reloaded(jq.ClosedNetwork([1, 0.9], 100, 50), small),
        lambda small: dataclasses.replace(small, population=100),
    ],
)
def test_a_population_put_in_later_is_honoured(grow):
    assert_close(grow(jq.ClosedNetwork([1, 0.9], 10, 50)).throughput(), closed_throughput([1, 0.9], 100, 50.0))


def test_servers_put_in_later_are_honoured():
    queue = eqx.tree_at(lambda q: q.servers, jq.GIMc(jq.Exponential(35.0), 1.0, 2), 40)
    terms = [35.0**k / math.factorial(k) for k in range(41)]
    assert_close(queue.prob_wait(), 8 * terms[-1] / (sum(terms[:-1]) + 8 * terms[-1]), 1e-10)
    assert np.isnan(jax.jit(lambda queue: queue.prob_wait())(queue))
    trace = eqx.tree_at(lambda t: t.servers, Trace([0.0, 0.0], [1.0, 1.0, 1.0], 1), 2)
    assert_close(trace.waits(), [0, 0, 1])


def test_the_derivative_in_a_size_is_nan_and_spoils_no_other():
    network = jq.ClosedNetwork([1.0, 1.0], 3)
    found = jq.sensitivity(lambda net: net.throughput(), net=network).elasticity["net"]
    assert np.isnan(found.population)
    assert_close(found.demands, [-0.5, -0.5])
    forward = jax.jacfwd(lambda net: net.throughput())(network)
    assert np.isnan(forward.population)
    assert_close(forward.demands, [-0.375, -0.375])
    found = jq.sensitivity(lambda q: q.prob_wait(), q=jq.GIMc(jq.Exponential(0.5), 1.0, 1)).elasticity["q"]
    assert np.isnan(found.servers)
    assert_close(found.service_rate, -1, 1e-9)


def test_a_number_handed_out_is_not_the_models():
    queue = jq.MG1(0.5, jq.Exponential(1.0))
    for model in (queue, jax.tree.map(np.array, queue), pickle.loads(pickle.dumps(queue)), reloaded(queue, queue)):
        rate = model.arrival_rate
        rate *= 1.5
        assert_close(model.mean_wait(), 1)


@pytest.mark.parametrize(
    "remake",
    [
        lambda distribution, given: distribution,
        lambda distribution, given: copy.copy(distribution),
        lambda distribution, given: copy.deepcopy(distribution),
        lambda distribution, given: pickle.loads(pickle.dumps(distribution)),
        lambda distribution, given: reloaded(distribution, distribution),
        lambda distribution, given: jax.tree.map(lambda leaf: leaf * 1, distribution),
        lambda distribution, given: eqx.tree_at(lambda distribution: distribution.samples, distribution, given),
        lambda distribution, given: eqx.tree_at(
            lambda distribution: distribution.samples, distribution, np.broadcast_to(given, 3)
        ),
    ],
)
def test_nothing_changes_a_distribution(remake):
    given = np.array([1.0, 2.0, 6.0])
    distribution = remake(jq.Empirical(given), given)
    given *= 2
    for array in (distribution.samples, *jax.tree.leaves(distribution)):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 5
    with pytest.raises(dataclasses.FrozenInstanceError):
        distribution.samples = given
    assert_close(distribution.mean, 3)
    assert {distribution: "found"}[jq.Empirical([1, 2, 6])] == "found"


def test_a_copy_can_be_collected():
    reference = weakref.ref(copy.deepcopy(jq.Exponential(1.0)))
    gc.collect()
    assert reference() is None


@pytest.mark.parametrize("dtype", [np.float32, np.int32, jnp.bfloat16])
def test_leaves_of_another_type_are_converted(dtype):
    queue = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), jq.GIM1(jq.Exponential(1.0), 3.0))
    assert_close([queue.mean_wait(), jax.jit(lambda queue: queue.mean_wait())(queue)], [1 / 6, 1 / 6])


def test_routing_may_be_rounded_to_single_precision():
    network = jq.OpenNetwork([1, 0, 0], [[0, 0.4, 0.6], [0, 0, 0], [0, 0, 0]], 0.5)
    assert_close(jax.tree.map(np.float32, network).utilization(), [0.5, 0.2, 0.3], 1e-7)


def test_a_users_constructor_may_leave_a_default():
    class Named(OwnExponential):
        name: str = "desk"

        def __init__(self, mean):
            self.rate = 1 / mean

    assert_close(
        jq.sensitivity(lambda distribution: distribution.variance, distribution=Named(2.0))
        .elasticity["distribution"]
        .rate,
        -2,
    )


def test_what_is_put_in_is_checked():
    distribution = jq.HyperExponential([0.5, 0.5], [1.0, 2.0])
    assert_close(eqx.tree_at(lambda d: d.rates, distribution, [1, 0.5]).mean, 1.5)
    for where, value, message in [
        (lambda q: q.service.rates, np.ones(1), "probs has 2 and rates has 1"),
        (lambda q: q.service.probs, np.ones(2), "sum to 1"),
        (lambda q: q.arrival_rate, -1, "arrival_rate must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            eqx.tree_at(where, jq.MG1(0.5, distribution), value).mean_wait()


def test_a_networks_scvs_are_parameters_when_left_at_1():
    plain, variable = jq.OpenNetwork([0.5], [[0]], 1.0), jq.OpenNetwork([0.5], [[0]], 1.0, service_scvs=3)
    assert_close(plain.service_scvs, [1])
    for network in (
        eqx.tree_at(lambda net: net.service_scvs, plain, 3),
        dataclasses.replace(plain, service_scvs=3),
        reloaded(variable, plain),
    ):
        assert_close(network.mean_wait(), [2])  # Pollaczek and Khinchine
    found = jq.sensitivity(lambda net: net.end_to_end_wait(), net=plain)
    assert_close(found.gradient["net"].service_scvs, [0.5])


def test_pickles_of_the_first_release_load():
    text = (Path(__file__).parent / "reference" / "models_0.1.0.pickle.txt").read_text()
    queue, closed, network = pickle.loads(base64.b64decode(text))
    assert_close([queue.mean_wait(), closed.throughput(), network.end_to_end_sojourn()], [1.25, 0.75, 4])
    with pytest.raises(dataclasses.FrozenInstanceError):
        queue.arrival_rate = 0.1
    changed = eqx.tree_at(lambda net: net.service_scvs, network, 3.0, is_leaf=lambda node: node is None)
    assert_close(changed.mean_wait()[0], 1)


class OwnExponential(jq.Distribution):
    rate: float

    def laplace(self, s):
        return self.rate / (self.rate + s)

    def moment(self, k):
        return math.factorial(k) / jnp.asarray(self.rate) ** k


class OwnErlang(jq.Distribution):
    stages: int
    rate: int

    def laplace(self, s):
        return math.prod(self.rate / (self.rate + s) for _ in range(self.stages))

    def moment(self, k):
        return math.prod(range(self.stages, self.stages + k)) / jnp.asarray(self.rate) ** k


class OwnTable(jq.Distribution):
    rates: np.ndarray
    chosen: np.ndarray

    def laplace(self, s):
        return jnp.mean(1 / (1 + jnp.asarray(s)[..., None] / self.rates[self.chosen]), -1)

    def moment(self, k):
        return math.factorial(k) * jnp.mean(1 / self.rates[self.chosen] ** k)


@pytest.mark.parametrize(
    "make",
    [
        lambda: OwnExponential(10**6),
        lambda: OwnExponential(np.int64(10**6)),
        lambda: OwnExponential(np.float32(10**6)),
        lambda: OwnExponential(jnp.array(10**6, jnp.int32)),
        lambda: jax.tree.map(np.int64, OwnExponential(1e6)),
        lambda: OwnErlang(1, 10**6),
        lambda: OwnErlang(np.int64(1), np.int64(10**6)),
        lambda: OwnTable(np.array([1, 10**6]), np.array([1, 1])),
    ],
)
def test_a_users_distribution_may_hold_any_kind_of_number(make):
    # For M/M/1 it is 2 load (1 + load) / (rate (1 - load)^4).
    assert_close(jq.MG1(5e5, make()).time_average_variance(), 2.4e-5)


def test_a_users_distribution_keeps_its_counts_and_not_its_callers_arrays():
    distribution = OwnErlang(2, 4)
    assert (type(distribution.stages), type(distribution.rate)) == (int, int)
    found = jq.sensitivity(lambda distribution: distribution.mean, distribution=distribution).elasticity["distribution"]
    assert found.stages is None
    assert_close(found.rate, -1)
    assert_close(reloaded(OwnExponential(2.5), OwnExponential(1)).mean, 0.4)
    assert_close(jax.jit(lambda distribution: distribution.variance)(jax.tree.map(int, OwnExponential(1e10))), 1e-20)
    rates = np.array([1.0, 2.0])
    distribution = OwnTable(rates, np.array([0, 1]))
    rates *= 2
    assert_close(distribution.mean, 0.75)


def test_a_whole_exponent_stays_whole():
    class Stages(jq.Distribution):
        count: int
        rate: float

        def laplace(self, s):
            return (-self.rate) ** self.count / (-self.rate - s) ** self.count

        def moment(self, k):
            return jax.scipy.special.poch(self.count, k) / self.rate**k

    slope = jax.grad(lambda rate: jq.GIM1(Stages(1, rate), 1.0).prob_wait())(0.5)
    assert_close(slope, 1, 1e-9)


def along(dimension, values, **options):
    return xr.DataArray(values, dims=dimension, **options)


RATES = pd.Series([0.5, 0.8], ["north", "south"])


def test_labelled_inputs_that_agree_are_paired():
    assert_close(jq.Empirical(pd.DataFrame({"time": [1, 2, 6]})).mean, 3)
    assert_close(jq.replay(pd.DataFrame({"gap": [1, 1]}, [1, 2]), pd.DataFrame({"work": [3, 0.5, 1]})), [0, 2, 1.5])
    assert_close(jq.MG1(RATES, jq.Exponential(2 * RATES)).utilization(), [0.5, 0.5])
    assert_close(jq.MG1(along("x", [1, 2]), jq.Exponential(along("x", [2, 4]))).utilization(), [0.5, 0.5])
    assert_close(jq.MG1(RATES, jq.Exponential([1, 2])).utilization(), [0.5, 0.4])
    sample = jq.Empirical(pd.Series([1, 3], [7, 9]))
    assert_close(jq.MG1(RATES, sample).utilization(), [1, 1.6])
    routing = pd.DataFrame(ROUTING, ["from north", "from south"], ["to north", "to south"])
    assert_close(jq.OpenNetwork(RATES, routing, 0.5).utilization(), [0.25, 0.65])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jq.MMc(RATES, RATES[::-1], 2), "arrival_rate and service_rate have different indexes"),
        (lambda: jq.MMc(along("x", [1, 2]), along("y", [3, 4]), 2), "different dimensions, 'x' and 'y'"),
        (lambda: jq.Gamma(along(("x", "y"), np.ones((2, 2))), along("x", [1, 2])), "'x' in different places"),
        (lambda: jq.Gamma(along("x", [1, 2], coords={"x": ["south", "north"]}), RATES), "different indexes"),
        (lambda: jq.MG1(RATES, jq.Shifted(jq.Exponential(RATES[::-1]), 1)), "different indexes"),
        (lambda: jq.MG1(0.1, jq.Exponential(RATES)).wait_cdf(RATES[::-1]), "rate and x have different indexes"),
        (lambda: jq.Empirical(RATES, RATES[::-1]), "samples and weights"),
        (lambda: jq.OpenNetwork(RATES[::-1], pd.DataFrame(ROUTING, RATES.index, RATES.index), 1), "different orders"),
        (lambda: jq.replay([1, 1], pd.DataFrame(np.ones((3, 2)))), "Choose one column"),
        (lambda: jq.sensitivity(lambda a, b: a / b, a=RATES, b=RATES[::-1]), "different orders"),
    ],
)
def test_labels_that_disagree_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_arithmetic_in_place_makes_a_new_array():
    queue = jq.MG1([0.2, 0.4], jq.Exponential(1.0))
    rates = queue.arrival_rate
    rates *= 1.5
    assert_close([rates, queue.utilization()], [[0.3, 0.6], [0.2, 0.4]])


def test_labels_are_checked_in_the_analyses():
    with pytest.raises(ValueError, match="different orders"):
        jq.minimize(lambda x: x.sum(), RATES, lower=RATES[::-1] / 2)
    loads, rates = xr.DataArray([1.0, 2.0], dims="load"), xr.DataArray([3.0, 4.0], dims="rate")
    with pytest.raises(ValueError, match="different dimensions"):
        jq.sensitivity(lambda load, rate: jq.MMc(load, rate, 1).mean_wait(), load=loads, rate=rates)


def test_data_may_be_offset_or_one_column():
    times = pd.Series([1.0, 3.0, 1.0, 2.0])
    assert_close(jq.replay(times[1:], times[:-1]), [0, 0, 2])
    assert_close(jq.Empirical(xr.DataArray(times.to_frame())).mean, 1.75)
