"""Generated searches beside enumeration, grids and SciPy. Each is right or not converged, and nearly all converge."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import jaxq as jq
from tests.differential.formulas import blocking, late_share, least, mean_wait

pytestmark = pytest.mark.long


def spread(rng, low, high, size=None):
    """Evenly over the orders of magnitude."""
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def judge(found, converged, expected, rtol=0.0):
    """`expected` is NaN where there is no answer."""
    found, converged, expected = np.asarray(found), np.asarray(converged), np.asarray(expected, float)
    close = np.isclose(found, expected, rtol, 0).reshape(len(converged), -1).all(1)
    wrong = np.flatnonzero(converged & ~close)
    assert not wrong.size, (wrong, found[wrong], expected[wrong])
    missed = np.flatnonzero(~converged & ~np.isnan(expected).reshape(len(converged), -1).any(1))
    assert missed.size < 0.01 * len(converged), (missed, found[missed], expected[missed])


def each(search, *columns, method=None):
    """The result for every row, from one compilation. The default method of `minimize` is tried in plain calls."""
    compiled = search if method == "auto" else jax.jit(search)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *(compiled(*row) for row in zip(*columns, strict=True)))


def late(arrivals, rate, time):
    return jq.MMc(arrivals, rate, 1).wait_sf(time)


def late_formula(arrivals, rate, time):
    return np.minimum(arrivals / rate, 1) * np.exp(-np.maximum(rate - arrivals, 0) * time)


def root(fn, low, high):
    return optimize.brentq(fn, low, high, xtol=1e-300, rtol=1e-14) if fn(low) * fn(high) <= 0 else np.nan


STAFFING = {
    "level": (lambda a, c: jq.MMc(a, 1, c).wait_cdf(0.1), lambda a, c, t: 1 - late_share(a, c, 0.1) >= t),
    "late": (lambda a, c: jq.MMc(a, 1, c).wait_sf(0.1), lambda a, c, t: late_share(a, c, 0.1) <= t),
    "wait": (lambda a, c: jq.MMc(a, 1, c).mean_wait(), lambda a, c, t: mean_wait(a, c) <= t),
}


@pytest.mark.parametrize("name", STAFFING)
def test_staffing_with_idle_and_hopeless_periods(name):
    (measure, is_enough), rng = STAFFING[name], np.random.default_rng(1)
    rows = []
    for lower, upper in [(0, 400), (1, 400), (1, 50), (0, 3), (25, 60), (12, 12), (150, 400)]:
        loads = np.where(rng.random(16) < 0.25, 0.0, spread(rng, 1e-3, 300, 16))
        targets = rng.uniform(0.01, 0.99, 16)
        result = jq.fewest_servers(lambda c, loads=loads: measure(loads, c), targets, lower, upper)
        expected = [
            least(lambda c, a=a, t=t: is_enough(a, c, t), lower, upper) for a, t in zip(loads, targets, strict=True)
        ]
        rows.append([result.x, result.converged, expected])
    found, converged, expected = np.hstack(rows)
    judge(found, converged == 1, expected)


def test_staffing_within_a_capacity():
    rng = np.random.default_rng(2)
    loads, capacities, targets = spread(rng, 0.1, 80, 100), rng.integers(1, 90, 100), spread(rng, 1e-6, 0.5, 100)
    expected = [
        least(lambda c, a=a, k=k, t=t: blocking(a, c, k) <= t, 1, k)
        for a, k, t in zip(loads, capacities, targets, strict=True)
    ]
    result = jq.fewest_servers(lambda c: jq.MMcK(loads, 1, c, capacities).prob_blocked(), targets, lower=0)
    judge(result.x, result.converged, expected)


def test_staffing_a_tandem_for_two_targets():
    rng = np.random.default_rng(3)
    loads, targets = spread(rng, 0.1, 60, 25), spread(rng, 1e-4, 10, (25, 2))

    def staff(load, targets):
        network = lambda c: jq.OpenNetwork(jnp.stack([load, 0]), [[0, 1], [0, 0]], [1, 0.5], servers=c)
        return jq.fewest_servers(lambda c: network(c).end_to_end_wait(), targets)

    expected = [
        least(lambda c, a=a, t=t: mean_wait(a, c) + 0.5 * mean_wait(a / 2, c) <= t, 1, 200)
        for a, pair in zip(loads, targets, strict=True)
        for t in pair
    ]
    result = each(staff, loads, targets)
    judge(result.x.ravel(), result.converged.ravel(), expected)


def test_solving_across_unstable_and_flat_parts():
    rng = np.random.default_rng(4)
    arrivals, share = spread(rng, 1e-9, 1e9, 120), rng.uniform(0.5, 0.999, 120)
    waits = np.where(rng.random(120) < 0.4, 0.0, spread(rng, 1e-3, 1e3, 120)) / arrivals
    lower, upper = arrivals * rng.choice([0, 0.3, 1, 1.2], 120), arrivals * rng.choice([4, 1e4, np.inf], 120)

    def rate(arrivals, share, wait, lower, upper):
        return jq.solve(lambda rate: jq.MMc(arrivals, rate, 1).wait_quantile(share), wait, lower, upper)

    def expected(arrivals, share, wait, lower, upper):
        return root(
            lambda r: late_formula(arrivals, r, wait) - (1 - share), max(lower, arrivals), min(upper, 1e4 * arrivals)
        )

    columns = arrivals, share, waits, lower, upper
    result = jax.jit(jax.vmap(rate))(*columns)
    judge(result.x, result.converged, list(map(expected, *columns)), 1e-9)


def one_queue(rng, count, unit_range):
    """An arrival rate, a time, and a start that is as often unstable as not, with a lower bound below it."""
    arrivals = spread(rng, 1 / unit_range, unit_range, count)
    start = arrivals * spread(rng, 0.05, 20, count)
    return arrivals, spread(rng, 0.05, 3, count) / arrivals, start, arrivals * rng.choice([0, 1e-3, 0.04], count)


@pytest.mark.parametrize(
    ("method", "count", "rtol"), [("auto", 200, 1e-7), ("sqp", 200, 1e-7), ("newton", 200, 1e-7), ("lbfgsb", 100, 1e-4)]
)
def test_a_probability_as_the_cost_or_the_constraint(method, count, rtol):
    rng = np.random.default_rng(5)
    arrivals, time, start, lower = one_queue(rng, count, 1e6)
    is_cost, budget, target = (
        rng.random(count) < 0.5,
        arrivals * spread(rng, 1.02, 6, count),
        spread(rng, 1e-4, 0.98, count),
    )

    def best(arrivals, time, start, lower, is_cost, budget, target):
        cost = lambda rate: jnp.where(is_cost, late(arrivals, rate, time), rate)
        limit = lambda rate: jnp.where(is_cost, rate - budget, late(arrivals, rate, time) - target)
        return jq.minimize(cost, start, lower=lower, constraints=limit, method=method)

    slowest = [
        root(lambda r, a=a, t=t, p=p: late_formula(a, r, t) - p, a, 1e4 * a)
        for a, t, p in zip(arrivals, time, target, strict=True)
    ]
    result = each(best, arrivals, time, start, lower, is_cost, budget, target, method=method)
    judge(result.x, result.converged, np.where(is_cost, budget, slowest), rtol)


@pytest.mark.parametrize(
    ("method", "unit_range"),
    [("auto", 1e9), ("sqp", 1e9), ("newton", 1e9), ("lbfgsb", 1e9), (optax.adam(0.05), 1.5)],
    ids=["auto", "sqp", "newton", "lbfgsb", "adam"],
)
def test_a_priced_probability(method, unit_range):
    rng = np.random.default_rng(6)
    arrivals, time, start, lower = one_queue(rng, 100, unit_range)
    fine = spread(rng, 8, 100, 100)

    def best(arrivals, time, start, lower, fine):
        cost = lambda rate: rate / arrivals + fine * late(arrivals, rate, time)
        return jq.minimize(cost, start, lower=lower, method=method)

    rates = arrivals[:, None] * np.geomspace(1e-3, 100, 40_000)
    costs = rates / arrivals[:, None] + fine[:, None] * late_formula(arrivals[:, None], rates, time[:, None])
    result = each(best, arrivals, time, start, lower, fine, method=method)
    judge(result.value, result.converged, costs.min(1), 1e-6)


@pytest.mark.parametrize("method", ["auto", "newton"])
def test_a_budget_shared_among_probabilities(method):
    """With `arrivals / rate` as each chance of waiting, the square-root rule is best among the stable allocations."""
    rng = np.random.default_rng(7)
    arrivals = spread(rng, 0.5, 4, (150, 3)) * spread(rng, 1e-6, 1e6, (150, 1))
    roots = np.sqrt(arrivals)
    # Enough that the cost is below 1, which is what any unstable queue would add.
    budget = roots.sum(1) ** 2 * spread(rng, 1.02, 4, 150)
    start = arrivals * spread(rng, 0.2, 8, (150, 3))

    def best(arrivals, budget, start):
        waiting = lambda rates: jq.MMc(arrivals, rates, 1).prob_wait().sum()
        return jq.minimize(
            waiting, start, lower=0.05 * arrivals, constraints=lambda rates: rates.sum() - budget, method=method
        )

    result = each(best, arrivals, budget, start, method=method)
    judge(result.x, result.converged, budget[:, None] * roots / roots.sum(1, keepdims=True), 1e-7)


@pytest.mark.parametrize("method", ["auto", "sqp", "newton", "lbfgsb"])
def test_starts_with_no_slope(method):
    """A tilted frame in which the cost is a bowl one way, and has a maximum or an inflection the other."""
    rng = np.random.default_rng(8)
    angle, centre, height = rng.uniform(0, np.pi, 100), rng.uniform(-3, 3, (100, 2)), spread(rng, 0.1, 100, 100)
    angle[:20], is_inflection = 0.0, rng.random(100) < 0.5

    def best(angle, centre, height, is_inflection):
        def cost(x):
            u, v = jnp.array([[jnp.cos(angle), jnp.sin(angle)], [-jnp.sin(angle), jnp.cos(angle)]]) @ (x - centre)
            return height + u**2 + jnp.where(is_inflection, 4 * v**3 + 3 * v**4, v**4 - 2 * v**2) + 1

        return jq.minimize(cost, centre, method=method)

    result = each(best, angle, centre, height, is_inflection, method=method)
    judge(result.value, result.converged, height, 1e-6)


def test_whole_allocations_of_a_probability():
    rng = np.random.default_rng(9)
    rows = []
    for _ in range(20):
        loads = spread(rng, 0.5, 8, 3)
        budget = int(np.sum(np.ceil(loads + 1.5 * np.sqrt(loads)))) + int(rng.integers(0, 4))
        table = [[late_share(load, c, 0.1) for c in range(budget + 1)] for load in loads]
        shares = (s for s in itertools.product(range(1, budget), repeat=2) if sum(s) < budget)
        expected = min(table[0][a] + table[1][b] + table[2][budget - a - b] for a, b in shares)
        found = jq.allocate_servers(
            lambda c, loads=loads: jq.MMc(loads, 1, c).wait_sf(0.1).sum(),
            rng.integers(1, 8, 3),
            constraints=lambda c, budget=float(budget): c.sum() - budget,
        )
        rows.append([found.value, found.feasible, expected])
    found, feasible, expected = np.transpose(rows)
    judge(found, feasible == 1, expected, 1e-9)


def test_the_cheapest_service_rate():
    rng = np.random.default_rng(10)
    shape, mean, price = spread(rng, 0.05, 200, 60), spread(rng, 1e-9, 1e9, 60), spread(rng, 1e-2, 1e4, 60)

    def expected(shape, price):
        """In units of the mean gap, from the root of GI/M/1's equation at each rate."""

        def cost(log_spare):
            rate = 1 + np.exp(log_spare)
            free = root(lambda y: -np.expm1(-shape * np.log1p(rate * y / shape)) - y, 1e-12, 1)
            return 1 / (rate * free) + price * rate

        return optimize.minimize_scalar(cost, bounds=(-8, 8), options={"xatol": 1e-9}).fun

    result = jq.optimal_service_rate(jq.Gamma(shape, mean / shape), 1.0, price * mean)
    judge(result.value, result.converged, list(map(expected, shape, price)), 1e-9)
