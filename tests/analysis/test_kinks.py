"""Costs and constraints that are not smooth, beside linear programs and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse

import jaxq as jq
from jaxq._jax import host
from jaxq._jax.kinks import may_have_kinks
from jaxq.analysis._minimize.quadratic import nonnegative_minimum
from tests.helpers import assert_close, compilations, finite_difference, long


def assert_reaches(result, least):
    assert result.converged, result.message
    assert_close(result.value, least, 3e-6)


@pytest.mark.parametrize("seed", range(5))
def test_the_quadratic_program_matches_scipy(seed):
    random = np.random.default_rng(seed)
    matrix, target = random.normal(size=(8, 4 + 3 * seed)), random.normal(size=8)
    arguments = matrix.T @ matrix, -target @ matrix, random.uniform(size=matrix.shape[1]).round()
    found = host.run(lambda _, *own: nonnegative_minimum(*own), None, *arguments)
    assert_close(np.linalg.norm(matrix @ found - target), optimize.nnls(matrix, target)[1], 1e-9, 1e-7)


def clinic(patients, sessions):
    """The mean of the waits plus `price` times the last patient's start; and its least value, by a linear program."""
    times = np.random.default_rng(0).lognormal(2.5, 0.5, (sessions, patients))

    def cost(intervals, price=5.0):
        waits = jq.replay(intervals, times)
        return jnp.mean(waits.sum(1) + price * (intervals.sum() + waits[:, -1]))

    def least(price=5.0):
        n = patients - 1
        lindley = sparse.hstack(
            [sparse.vstack([sparse.eye(n)] * sessions), sparse.kron(sparse.eye(sessions), np.eye(n) - np.eye(n, k=-1))]
        )
        costs = np.append(np.full(n, price), np.tile(1 + price * np.eye(n)[-1], sessions) / sessions)
        return optimize.linprog(costs, -lindley, -times[:, :-1].ravel()).fun

    return cost, np.full(patients - 1, 14.0), least


@pytest.mark.parametrize(("patients", "sessions"), [(2, 30), (6, 100), (20, 100), long(80, 100)])
def test_appointments_match_a_linear_program(patients, sessions):
    cost, start, least = clinic(patients, sessions)
    assert_reaches(jq.minimize(cost, start, lower=0), least())


def test_a_plain_call_compiles_one_program_and_counts_its_calls(monkeypatch):
    cost, start, _ = clinic(7, 33)
    jq.minimize(lambda x: x**2, 1.0)  # The first call of a process tries the compiler's options.
    calls, usual = [], jq.analysis._minimize.problem._first_order
    monkeypatch.setattr(jq.analysis._minimize.problem, "_first_order", lambda *own: calls.append(0) or usual(*own))
    with compilations() as seen:
        found = jq.minimize(cost, start, lower=0)
    assert len(seen) == 1
    assert found.evaluations == len(calls)


@pytest.mark.parametrize("count", [2, 8, long(40)])
def test_the_longest_wait_under_a_budget(count):
    loads = np.linspace(1, 8, count)
    longest = lambda rates: jq.MG1(loads, jq.Exponential(rates)).mean_wait().max()
    spent = lambda wait: np.sum(loads + np.sqrt(loads**2 + 4 * loads / wait)) / 2 - 1.3 * loads.sum()
    found = jq.minimize(longest, 1.3 * loads, constraints=lambda rates: rates.sum() - 1.3 * loads.sum())
    assert_reaches(found, wait := optimize.brentq(spent, 1e-3, 1e3, xtol=1e-14))
    assert_close(found.multipliers, -1 / finite_difference(spent, wait), 1e-3)


def test_a_constraint_with_kinks():
    demands, prices = np.random.default_rng(5).gamma(3, 1, (200, 5)), np.linspace(1, 2, 5)
    unmet = lambda capacity: jnp.maximum(demands - capacity, 0).sum(1).mean() - 1
    rows = [[-sparse.vstack([sparse.eye(5)] * 200), -sparse.eye(1000)], [None, np.full((1, 1000), 1 / 200)]]
    least = optimize.linprog(np.append(prices, np.zeros(1000)), sparse.bmat(rows), np.append(-demands, 1)).fun
    found = jq.minimize(lambda capacity: prices @ capacity, np.full(5, 5.0), constraints=unmet)
    assert_reaches(found, least)
    assert unmet(found.x) <= 1e-9


def test_a_cliff_is_no_minimum():
    assert not jq.minimize(lambda x: jnp.where(x < 1.5, 3 - x, 9.0 - x), 0.3, upper=2).converged
    assert not jq.minimize(lambda x: jnp.where(x < 1.5, 3 - x, jnp.inf), 0.3).converged


def test_a_start_on_a_kink_between_whole_numbers_is_left():
    cost = lambda x: 5 * jnp.abs(x[0] + x[1] - 5) + (x[0] - 2.04) ** 2 + 1
    assert_reaches(found := jq.minimize(cost, [2.0, 3.0]), 1)
    assert_close(found.x, [2.04, 2.96], 1e-3)


def staffing(x, target, corner):
    """The first variable is held by a kink at `corner`, and the second is least at `(target + corner) / 2`."""
    return 3 * jnp.abs(x[0] - corner) + (x[1] - target) ** 2 + (x[1] - x[0]) ** 2 + 1


@pytest.mark.long
def test_derivatives_where_a_variable_sits_on_a_kink():
    def best(parameters):
        found = jq.minimize(staffing, [1.3, 1.0], args=tuple(parameters))
        return jnp.append(found.x, found.value)

    expected = [[0, 1], [0.5, 0.5], [0.6, -0.6]]
    for transform in (jax.jacfwd, jax.jacrev):
        found = jax.jit(transform(best))
        assert_close(found(np.array([4.6, 4.0])), expected, 1e-4, 1e-4)


@pytest.mark.long
def test_a_sample_average_has_a_derivative_of_its_cost_but_not_of_its_point():
    cost, start, least = clinic(6, 200)
    best = lambda price: jq.minimize(cost, start, args=(price,), lower=0)
    table = jq.sweep(lambda price: {"cost": best(price).value, "x": best(price).x[0]}, {"price": [2.2, 5.3]}, grad=True)
    assert_close(table.cost, [least(2.2), least(5.3)], 3e-6)
    assert_close(table.d_cost_d_price, [finite_difference(least, price, 1e-3) for price in (2.2, 5.3)], 1e-3)
    assert np.isnan(table.d_x_d_price).all()


@pytest.mark.long
def test_a_schedule_ends_on_its_whole_numbers():
    loads = np.array([2.0, 6, 9, 4, 1])
    cost = lambda c: 3 * (loads * jq.TimeVaryingMMc(loads, 1.0, c, 2.0).mean_wait()).sum() + c.sum()
    found = jq.minimize(cost, loads + 2, lower=1)
    assert found.converged
    assert_close(found.x, [2, 6.498, 12, 7, 2.712], 2e-4)
    assert all(cost(found.x + move) > found.value for move in 1e-3 * np.vstack([np.eye(5), -np.eye(5)]))


def test_inside_a_transformation_the_method_follows_the_signs_of_kinks():
    has_kinks = lambda fn: may_have_kinks(jax.make_jaxpr(fn)(1.0).jaxpr)
    assert not has_kinks(lambda rate: jq.GIM1(jq.Gamma(2.0, 1.0), rate).wait_quantile(0.9) + rate**2)
    assert has_kinks(lambda rate: jnp.maximum(jq.MMc(0.5, rate, 1).mean_wait() - 1, 0))
    assert has_kinks(jax.jit(lambda speed: jq.replay(np.ones(4), np.ones(5) / speed)))
    assert has_kinks(lambda servers: jq.TimeVaryingMMc([1, 2], 1, servers, 1, states=16).prob_wait())


def test_progress_can_be_shown(capsys):
    found = jq.minimize(lambda x: (x - 2) ** 2, 1.0, progress=True)
    assert f"Evaluations of the cost: {found.evaluations}" in capsys.readouterr().err


@pytest.mark.parametrize("count", [2, 10, long(20)])
def test_a_target_for_the_longest_sojourn(count):
    loads, prices = np.linspace(1.3, 4, count), np.linspace(1, 2, count)
    too_long = lambda rates: jq.MG1(loads, jq.Exponential(rates)).mean_sojourn().max() - 0.5
    found = jq.minimize(lambda rates: prices @ rates, 2 * loads + 1, lower=0, constraints=too_long)
    assert_reaches(found, prices @ (loads + 2))
    assert_close(found.multipliers, 4 * prices.sum(), 1e-3)
    assert found.evaluations < 200 * count


@pytest.mark.parametrize("start", [[1.0, 1.0], [1.0, 0.0], [3.0, 3.0]])
def test_the_corner_of_a_constraint(start):
    outside = lambda x: jnp.abs(x[0] - 1) + jnp.abs(x[1]) - 1
    assert_reaches(jq.minimize(lambda x: (x[0] - 0.5) ** 2 + (x[1] - 3) ** 2, start, constraints=outside), 4.25)


@pytest.mark.long
def test_the_cost_has_its_derivative_at_a_kink_in_a_constraint():
    def least(need):
        short = lambda x: jnp.maximum(need / x[0], 1 / x[1]) - 0.5
        return jq.minimize(lambda x: x[0] + 2 * x[1], [3.0, 2.5], lower=0.01, constraints=short).value

    table = jq.sweep(least, {"need": np.linspace(1, 1.8, 9)}, grad=True)
    assert_close([table.value, table.d_value_d_need], [2 * table.need + 4, np.full(9, 2)], 1e-4)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.long
def test_the_small_jumps_that_overtaking_makes_are_noise(seed):
    random = np.random.default_rng(seed)
    arrivals, needs = np.cumsum(random.exponential(1.0, 1000)), random.exponential(1.0, (2, 1000))

    @jax.jit
    def cost(speeds):
        clock = jnp.asarray(arrivals)
        for servers, need, speed in zip([3, 2], needs, speeds, strict=True):
            order = jnp.argsort(clock)
            services = jnp.asarray(need)[order] / speed
            clock = clock.at[order].add(jq.replay(jnp.diff(clock[order]), services, servers) + services)
        return jnp.mean(clock - arrivals) + 4 * speeds.sum()

    found = jq.minimize(cost, [1.0, 1.0], lower=0.1)
    assert found.converged
    assert found.evaluations < 400
    assert found.value <= min(map(cost, found.x * random.uniform(0.9, 1.1, (500, 2)))) * (1 + 1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_a_minimax_fit_with_columns_of_all_sizes(seed):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(40, 5)) * 10 ** random.uniform(-2, 2, 5)
    target, ones = matrix @ random.normal(size=5) + random.normal(size=40), np.ones((40, 1))
    rows = np.block([[matrix, -ones], [-matrix, -ones]])
    least = optimize.linprog(np.eye(6)[-1], rows, np.append(target, -target), bounds=(None, None)).fun
    assert_reaches(jq.minimize(lambda x: jnp.abs(matrix @ x - target).max(), np.ones(5)), least)


@pytest.mark.parametrize(
    ("times", "terms"), [(np.arange(2000.0, 2025.0), 3), long(np.linspace(0, 1000, 100), 5)], ids=["years", "quartic"]
)
def test_the_floor_of_a_narrow_valley_is_no_minimum(times, terms):
    values = np.sin(6 * (times - times[0]) / np.ptp(times))
    powers, fit = np.vander(times, terms), np.polynomial.Polynomial.fit(times, values, terms - 1)
    result = jq.minimize(lambda x: jnp.sum((powers @ x - values) ** 2), np.zeros(terms))
    assert_reaches(result, np.sum((fit(times) - values) ** 2))


@pytest.mark.long
def test_a_search_that_fails_keeps_a_feasible_point():
    random = np.random.default_rng(0)
    rows, limits, prices = random.normal(size=(70, 20)), random.uniform(1, 2, 70), random.normal(size=20)
    result = jq.minimize(lambda x: prices @ x, np.zeros(20), constraints=lambda x: jnp.max(rows @ x - limits))
    assert np.max(rows @ result.x - limits) <= 1e-9
    assert_close(result.value, optimize.linprog(prices, rows, limits, bounds=(None, None)).fun, 1e-3)


@pytest.mark.parametrize("method", ["newton", long("sqp")])
def test_a_search_that_fails_has_no_derivative_even_in_a_slack_constraint(method):
    def least(limit):
        cost = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        return jq.minimize(cost, [-1.2, 1.0], constraints=lambda x: x[0] - limit, method=method, max_steps=1).value

    assert np.isnan(jax.grad(least)(50.0))
