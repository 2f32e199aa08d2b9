"""Laws that every model obeys, at the edges and at seeded random points. `make test-long` tries many more."""

import itertools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxq as jq
from jaxq._core.measure import measure
from tests.helpers import assert_close, long
from tests.tables import DISTRIBUTIONS, POINT, WHOLE_MODELS, Point

RANDOM_POINTS = int(os.environ.get("JAXQ_POINTS", 10))
UNITS = np.array([1.0, 1e-9, 1e9])
# The measures that are checked in every unit, where a model has them, with the power of time in each.
SCALARS = {
    **dict.fromkeys(["mean_wait", "mean_sojourn", "mean_idle_period", "mean_busy_period"], 1),
    **dict.fromkeys(["utilization", "mean_in_queue", "mean_in_system", "departure_scv"], 0),
    **dict.fromkeys(["prob_wait", "prob_blocked", "prob_abandon"], 0),
    "throughput": -1,
}


def points(name, count=RANDOM_POINTS):
    random = np.random.default_rng(0)
    loads = [2.0**-30, 0.5, 1 - 2.0**-30, 1.0, 4.0]
    if not WHOLE_MODELS[name].needs_load:
        loads.insert(0, 0.0)
    drawn = zip(random.uniform(0.02, 1.2, count), np.exp(random.uniform(-5, 4, count)), strict=True)
    return np.array([*itertools.product(loads, [0.0, 1.0, 1000.0]), *drawn])


def at_every_point(name, measures, count=RANDOM_POINTS, at_once=14):
    """By point and unit: the measures as a dict, and the gradient of their finite sum in the load and the SCV."""
    together = measure(lambda self: measures(self))

    def total(x, unit):
        found = together(WHOLE_MODELS[name].make(Point(*x, unit)))
        return sum(jnp.sum(jnp.where(jnp.isinf(value), 0.0, value)) for value in found.values()), found

    run = jax.vmap(jax.vmap(jax.grad(total, has_aux=True), (None, 0)), (0, None))
    run, where = jax.jit(run), points(name, count)
    parts = [run(chunk, UNITS) for chunk in np.resize(where, (-(-len(where) // at_once), at_once, 2))]
    gradient, found = jax.tree.map(lambda *each: np.concatenate(each)[: len(where)], *parts)
    for key, values in (found | {"gradient": gradient}).items():
        bad = (np.isnan(values) | (np.isinf(values) if key == "gradient" else values < 0)).reshape(len(values), -1)
        assert not bad.any(), (key, where[bad.any(1)])
    return found


def in_units(values, power=1):
    return np.moveaxis(np.moveaxis(values, 1, -1) / UNITS**power, -1, 1)


@pytest.mark.parametrize(
    "name", [long(name) if row.costly or row.very_costly else name for name, row in WHOLE_MODELS.items()]
)
def test_means(name):
    found = at_every_point(name, lambda queue: {m: getattr(queue, m)() for m in SCALARS if hasattr(queue, m)})
    loads = points(name)[:, 0]
    usual = np.abs(loads - 1) > 1e-3
    for key, values in found.items():
        assert not key.startswith("prob") or values.max() <= 1 + 1e-12, key
        scaled = in_units(values, SCALARS[key])
        assert_close(scaled[usual], np.repeat(scaled[usual, :1], 3, 1), 1e-7, 1e-14)
        # In heavy traffic the departures' SCV is a small difference of terms as large as the arrivals' SCV.
        assert_close(scaled[loads < 1], np.repeat(scaled[loads < 1, :1], 3, 1), 1e-5, 1e-3 if "scv" in key else 1e-14)
    rate = found["throughput"] / (1 - found.get("prob_abandon", 0))
    finite = np.isfinite(found["mean_sojourn"])
    rate = np.broadcast_to(rate.reshape(rate.shape + (1,) * (finite.ndim - rate.ndim)), finite.shape)
    assert_close(found["mean_in_system"][finite], rate[finite] * found["mean_sojourn"][finite], 1e-9, 1e-25)
    assert np.all(found["mean_wait"] <= found["mean_sojourn"])


@pytest.mark.parametrize(
    "name",
    [
        long(name) if row.costly or row.very_costly else name
        for name, row in WHOLE_MODELS.items()
        if hasattr(row.example, "wait_sf")
    ],
)
def test_waiting_distributions(name):
    # At load 0.5 the median can be the very end of the atom at 0, where GIG1 is known to have no slope.
    p = np.array([0.0, 0.55 if name.startswith("GIG1") else 0.5, 0.9, 0.9999])

    def distribution(queue):
        quantiles = queue.wait_quantile(p)
        tails = queue.wait_sf(quantiles)
        if quantiles.ndim > 1:  # By class, each at its own quantiles.
            quantiles, tails = quantiles.T, jnp.einsum("pcc->cp", tails)
        return {"quantile": quantiles, "tail": tails, "prob_wait": queue.prob_wait()}

    # The gradients of these rows' quantiles take seconds a point, and a batch takes as long as its hardest for each.
    count, at_once = (min(RANDOM_POINTS, 13), 1) if WHOLE_MODELS[name].very_costly else (RANDOM_POINTS, 14)
    found = at_every_point(name, distribution, count, at_once)
    stable, quantiles = np.isfinite(found["quantile"][..., 0]), found["quantile"]
    assert np.all(quantiles[..., 1:] >= quantiles[..., :-1])
    assert_close(
        found["tail"][stable],
        np.minimum(1 - p, found["prob_wait"][stable][:, None]),
        WHOLE_MODELS[name].tail_error,
        1e-14,
    )
    usual = np.abs(points(name, count)[:, 0] - 1) > 1e-3
    scaled = in_units(quantiles)[usual]
    assert_close(scaled, np.repeat(scaled[:, :1], 3, 1), 1e-5, 1e-12)


@pytest.mark.long
def test_finite_time_and_the_number_present():
    def measures(queue):
        t = queue.service.mean * np.array([0.0, 1e-9, 2.5, 1e9])
        return {"mean_wait_at": queue.mean_wait_at(t), "prob": queue.prob_empty_at(t), "pmf": queue.number_pmf(4)}

    found = at_every_point("MG1", measures)
    waits, loads = in_units(found["mean_wait_at"]), points("MG1")[:, :1, None]
    assert np.all(np.diff(waits) >= -1e-8 * waits[..., 1:])
    assert_close(waits[..., :2], loads * [0.0, 1e-9] + 0 * waits[..., :2], 1e-7)
    assert np.all(np.diff(found["prob"]) <= 1e-9)
    assert np.all(found["pmf"].sum(-1) <= 1 + 1e-12)


@pytest.mark.parametrize("name", [n for n in DISTRIBUTIONS if n != "ThreeMoment"])
@pytest.mark.long
def test_every_distribution_in_any_unit_and_within_the_bounds(name):
    loads = np.array([0.1, 0.5, 0.95])

    def measures(distribution):
        queue, arrivals = (
            jq.MG1(loads / distribution.mean, distribution),
            jq.GIM1(distribution, 1 / (loads * distribution.mean)),
        )
        waits = queue.mean_wait_at(3.3 * distribution.mean), queue.sojourn_quantile(0.99), arrivals.mean_wait()
        low, high = jq.approx.sigma_bounds(arrivals.service_rate, *map(distribution.moment, (1, 2, 3)))
        kingman = jq.approx.kingman_bound(distribution, jq.Exponential(arrivals.service_rate))
        slack = arrivals.sigma() - low, high - arrivals.sigma(), 1 - waits[2] / kingman
        return jnp.stack([*(wait / distribution.mean for wait in waits), queue.number_sf(3)[:, 3]]), jnp.stack(slack)

    found, slack = map(np.asarray, measure(lambda self: measures(self))(DISTRIBUTIONS[name](*POINT).scaled(UNITS)))
    assert_close(found, [found[0]] * 3, 1e-6)
    assert np.all(np.diff(found) > 0)  # Waits rise with the load, which is to say that they fall with speed.
    assert slack.min() > -1e-10


@pytest.mark.long
def test_degenerate_samples():
    def measures(distribution):
        queue = jq.MG1(0.4, distribution)
        return jnp.stack(
            [queue.mean_wait(), queue.mean_wait_at(2.5), queue.number_sf(2)[2], jq.GIM1(distribution, 2.0).sigma()]
        )

    together = measure(lambda self: measures(self))
    samples = np.array([[1, 1, 1], [0, 0, 0], [0, 3, 0], [0, 1, 7]], np.float32)
    weights = np.array([[1, 1, 1], [1, 1, 1], [1, 1, 1], [0, 5, 0]])
    found = together(jq.Empirical(samples, weights))
    assert_close(found[::3], [together(jq.Deterministic(1.0))] * 2, 1e-6)
    assert_close(found[1], [0, 0, 0, 1], atol=1e-150)
    assert_close(found[2, 0], 1.0)
    assert np.isfinite(jax.grad(lambda x: together(jq.Empirical(x, weights)).sum())(samples.astype(float))).all()


@pytest.mark.long
def test_infinite_moments_give_infinite_means_with_zero_gradients():
    def waits(x):
        rate, distribution = x[0], jq.Pareto(x[1], 1.0)
        queues = [
            jq.MG1(rate, distribution),
            jq.BatchMG1(rate, distribution, jq.Batch.geometric(1.1)),
            jq.VacationMG1(rate, jq.Exponential(1.0), distribution),
            jq.BreakdownMG1(rate, jq.Exponential(1.0), 0.1, distribution),
            jq.PriorityMG1([rate], [distribution]),
            jq.ThresholdMG1(rate, distribution, jq.Exponential(1.0), 1),
            jq.approx.KLB(jq.Exponential(rate), distribution),
            jq.approx.GIGc(jq.Exponential(rate), distribution, 2),
            jq.GIG1(jq.Exponential(rate), distribution),
        ]
        found = jnp.stack([jnp.sum(queue.mean_in_system()) for queue in queues])
        return jnp.sum(found), found

    slopes, found = jax.jit(jax.vmap(jax.grad(waits, has_aux=True)))(np.array([[0.1, 1.5], [0.1, 0.5]]))
    assert_close(found, np.full(found.shape, np.inf))
    assert_close(slopes, np.zeros((2, 2)))


def test_empty_batches_give_empty_answers():
    assert jq.GIM1(jq.Exponential(np.zeros((0, 3))), 1).mean_wait().shape == (0, 3)
    assert jq.MG1(0.5, jq.Exponential(1)).mean_wait_at([]).shape == (0,)
    assert jq.MMc([], 1, 2).number_pmf(3).shape == (0, 4)
    assert jq.replay([], []).shape == (0,)


def test_slopes_with_no_arrivals():
    def measures(rate):
        queues = (
            jq.MMc(rate, 2.0, 1),
            jq.MG1K(rate, jq.Exponential(2.0), 3),
            jq.MMcK(rate, 2.0, 1, 3),
            jq.ErlangA(rate, 2.0, 1, 0),
        )
        return jnp.stack([queue.mean_wait() for queue in queues])

    assert_close(jax.jit(lambda rate: jax.jvp(measures, (rate,), (1.0,)))(0.0), [[0] * 4, [0.25] * 4])
