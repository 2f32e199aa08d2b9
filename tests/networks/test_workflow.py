"""Workflows, beside closed forms and single queues that are solved by Laplace inversion."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxq as jq
from benchmarks.workflow_graphs import KINDS, generated
from jaxq import Choice, Deterministic, Exponential, Parallel, Series, Station, Workflow
from tests.helpers import assert_close, compilations, finite_difference, long
from tests.tables import DISTRIBUTIONS, POINT

LEVELS = np.array([0.1, 0.5, 0.99, 0.999])


def tandem(rate=1.0, unit=1.0):
    return Workflow(rate / unit, Series(Station("a", Exponential(2 / unit)), Station("b", Exponential(3 / unit))))


def test_two_exponential_stations_in_series_in_any_unit():
    exact = -np.log(1 - np.sqrt(LEVELS))  # P(T <= x) = (1 - exp(-x))^2
    for unit in (1e-9, 1.0, 1e9):
        assert_close([tandem(unit=unit).end_to_end_quantile(p) / unit for p in LEVELS], exact, 5e-6)
    with compilations() as seen:
        found = [float(tandem(rate).end_to_end_quantile(p)) for rate, p in ((1.0, 0.0), (1.0, 1.0), (2.0, 0.5))]
    assert not seen
    assert found == [0, np.inf, np.inf]
    assert np.isnan(tandem().end_to_end_quantile(1 - 1e-9))


def test_a_quantile_has_its_derivative_and_an_unstable_scenario_spoils_no_other():
    p99 = lambda rate: Workflow(rate, Station("a", Exponential(2.0))).end_to_end_quantile(0.99)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(p99)))(np.array([0.0, 1.5, 2.5, -1.0]))
    assert_close(values[:3], [np.log(100) / 2, np.log(100) / 0.5, np.inf], 1e-5)
    assert_close(slopes[:3], [np.log(100) / 4, np.log(100) / 0.25, 0], 1e-5)
    assert np.isnan([values[3], slopes[3]]).all()


@pytest.mark.parametrize("name", [long(name) for name in DISTRIBUTIONS if name != "ThreeMoment"])
def test_one_station_is_mg1(name):
    service = DISTRIBUTIONS[name](*POINT)
    rates = np.array([0.05, 0.7, 0.995, 1 - 1e-6])[:, None] / service.mean
    workflow, queue = Workflow(rates, Station("a", service)), jq.MG1(rates, service)
    assert_close(workflow.end_to_end_quantile(LEVELS[1:]), queue.sojourn_quantile(LEVELS[1:]), 1e-3)
    assert_close(workflow.mean_wait()[..., 0], queue.mean_wait(), 1e-8)


def test_shared_stations_replicas_and_choices_are_a_jackson_network():
    db = Station("db", Exponential(4.0), 2.5, replicas=2)
    workflow = Workflow(
        3.0, Series(db, Choice([0.25, 0.75], [Series(Station("web", Exponential(1.0), 2), db), Deterministic(0.5)]))
    )
    pools = jq.MMc([3.75 / 2, 0.75], [4.0, 1.0], [2.5, 2])
    assert workflow.names == ("db", "web")
    for measure in ("utilization", "prob_wait", "mean_wait", "mean_sojourn"):
        assert_close(getattr(workflow, measure)(), getattr(pools, measure)(), 1e-7)
    assert_close(workflow.end_to_end_sojourn(), np.array([1.25, 0.25]) @ pools.mean_sojourn() + 0.375, 1e-7)
    assert str(pickle.loads(pickle.dumps(workflow))) == str(workflow)


@pytest.mark.long
def test_many_servers_with_exponential_service():
    servers = np.array([0.7, 3.0, 40.5, 2000.0])
    workflow, queue = (
        Workflow(0.97 * servers, Station("a", Exponential(1.0), servers)),
        jq.MMc(0.97 * servers, 1.0, servers),
    )
    x = np.array([-1.0, 0.0, 1e-6, 0.5, 9.0, np.inf])[:, None]
    # The grid's error is a share of the time. In the tail, that is a larger share of the probability.
    found = workflow.end_to_end_sf(x)
    assert np.all(found <= queue.sojourn_sf(x * (1 - 5e-5)) * (1 + 1e-6))
    assert np.all(found >= queue.sojourn_sf(x * (1 + 5e-5)) * (1 - 1e-6))
    assert_close(workflow.end_to_end_cdf(2.0), queue.sojourn_cdf(2.0), 5e-5)


@pytest.mark.parametrize("wait_for", [2, long(1), long(3)])
def test_a_parallel_step_is_an_order_statistic(wait_for):
    workflow = Workflow(1.0, Parallel(*[jq.Weibull(0.7, 2.0)] * 3, wait_for=wait_for))
    survival = lambda x: stats.binom.cdf(wait_for - 1, 3, stats.weibull_min(0.7, scale=2).cdf(x))
    assert_close(workflow.end_to_end_sf(3.0), survival(3.0), 1e-5)
    assert_close(workflow.end_to_end_sojourn(), integrate.quad(survival, 0, np.inf)[0], 2e-4)


@pytest.mark.long
def test_steps_from_microseconds_to_minutes():
    fast, slow = Station("cache", Exponential(1e6 + 1)), Station("batch", Exponential(0.02 + 1 / 120))
    either = Workflow(1.0, Choice([0.98, 0.02], [fast, slow]))
    assert_close(either.end_to_end_quantile([0.49, 0.999]), [np.log(2) / 1e6, 120 * np.log(20)], 1e-5)
    after = Workflow(1.0, Series(Deterministic(60.0), fast))
    assert_close(after.end_to_end_quantile(0.99) - 60, np.log(100) / 1e6, 1e-5)
    assert_close(after.end_to_end_sf([59.0, 60.0, 60 + 1e-6]), [1, 1, np.exp(-1)], 1e-5)
    both = Workflow(
        1.0, Series(Parallel(Exponential(1e6), Exponential(1e6)), Choice([1, 0], [Deterministic(0.0), slow]))
    )
    assert_close(both.end_to_end_sojourn(), 1.5e-6, 1e-3)


@pytest.mark.long
def test_constant_service_keeps_its_jump():
    workflow = Workflow(0.3, Station("a", Deterministic(1.0)))
    assert_close(workflow.end_to_end_cdf([0.999, 1.0]), [0, 0.7], 1e-9)
    assert_close(workflow.end_to_end_quantile([0.0, 0.5]), [1, 1])


@pytest.mark.long
def test_a_held_server_is_mg1_with_the_longer_service():
    def held(rate):
        return Workflow(rate, Station("a", Exponential(2.0), calls=Parallel(Exponential(3.0), Exponential(3.0))))

    queue = lambda rate: jq.MG1(rate, jq.Coxian([2.0, 6.0, 3.0], [1.0, 1.0]))
    found = jax.jit(jax.value_and_grad(lambda rate: held(rate).end_to_end_quantile(0.99)))(0.8)
    assert_close(found, jax.value_and_grad(lambda rate: queue(rate).sojourn_quantile(0.99))(0.8), 2e-4)
    assert_close(held(0.8).end_to_end_sojourn(), queue(0.8).mean_sojourn(), 1e-4)


@pytest.mark.long
def test_a_pool_no_larger_than_its_callee_leaves_no_queue_there():
    def workflow(rate):
        return Workflow(rate, Station("web", Deterministic(0.0), 3, calls=Station("db", Exponential(1.0), 3)))

    assert_close(workflow(2.0).mean_wait(), [jq.MMc(2.0, 1.0, 3).mean_wait(), 0], 1e-4)
    assert_close(workflow(4.0).utilization(), [np.inf, 4 / 3])
    assert workflow(4.0).end_to_end_sojourn() == np.inf


@pytest.mark.long
def test_heavy_tails():
    service = jq.Pareto(np.array([1.8, 0.9]), 0.1)
    workflow = Workflow(2.0, Station("a", service))
    assert_close(workflow.end_to_end_quantile(0.99), jq.MG1(2.0, service).sojourn_quantile(0.99), 1e-3)
    assert_close(workflow.end_to_end_sojourn(), [np.inf, np.inf])
    slower = Workflow(1.0, Parallel(jq.Pareto(1.2, 1.0), jq.Pareto(1.2, 1.0)))
    assert_close(slower.end_to_end_sojourn(), 2 * 6 - 2.4 / 1.4, 5e-3)


@pytest.mark.long
def test_derivatives_in_everything():
    sample = np.random.default_rng(0).exponential(0.4, 300)

    def p95(x):
        rate, servers, replicas, share, scv, speed, delay = x
        db = Station("db", jq.Empirical(sample).scaled(1 / speed), servers)
        web = Station("web", jq.from_scv(0.3, scv), 4.0, replicas=replicas, calls=Parallel(db, jq.LogNormal(-1.0, scv)))
        path = Series(Deterministic(delay), Choice([share, 1 - share], [web, jq.Uniform(0.0, delay)]), db)
        return Workflow(rate, path).end_to_end_quantile(0.95)

    x, both = np.array([2.0, 2.3, 1.4, 0.7, 0.6, 1.1, 0.2]), jax.jit(jax.value_and_grad(p95))
    expected = [finite_difference(lambda t, step=step: both(x + t * step)[0], 0.0, 1e-3) for step in np.eye(len(x))]
    assert_close(both(x)[1], expected, 2e-3)


@pytest.mark.long
def test_the_table_gives_the_effect_of_each_improvement():
    table, now = tandem().to_frame(), tandem().end_to_end_quantile(0.99)
    changed = lambda rate, servers: Workflow(
        1.0, Series(Station("a", Exponential(rate), servers), Station("b", Exponential(3.0)))
    )
    assert list(table.index) == ["a", "b"]
    assert_close(table.mean_sojourn, [1, 0.5], 1e-9)
    assert_close(table.one_more_server["a"], changed(2.0, 2).end_to_end_quantile(0.99) - now, 1e-6)
    assert_close(table.one_percent_faster["a"], changed(2.02, 1).end_to_end_quantile(0.99) - now, 1e-6)
    # Two replicas of "a" are M/M/1 queues with half the arrivals each, like one whose service rate is higher by 0.5.
    assert_close(table.one_more_replica["a"], changed(2.5, 1).end_to_end_quantile(0.99) - now, 1e-3)
    assert tandem(2.5).to_frame().one_more_server.fillna(0).tolist() == [-np.inf, 0]
    with pytest.raises(ValueError, match="one scenario"):
        tandem(np.ones(2)).to_frame()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxq.ApproximationWarning")
@pytest.mark.parametrize(("kind", "error"), [(0, 0.05), (2, 0.1), (3, 0.1), (6, 0.15), (7, 0.1)])
def test_generated_workflows_beside_simulation(kind, error):
    workflow = list(KINDS.values())[kind](50, 0)
    truth = jq.simulate(workflow, jax.random.key(0), 100_000, 4, quantiles=[0.5, 0.99]).end_to_end_quantile.value
    assert_close(workflow.end_to_end_quantile([0.5, 0.99]), truth, error)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (Series(Station("a", Deterministic(0.8)), Station("b", Deterministic(0.7))), "'a', 'b' have nearly constant"),
        long(Station("web", Exponential(1.0), 3, calls=Station("db", Exponential(0.8), 2)), "'web' are held"),
        long(Parallel(*[Station("shard", Exponential(1.0), 6)] * 4), "visits 'shard' several times at once"),
        long(Parallel(*(Station(name, Exponential(1.25)) for name in "ab"), wait_for=1), "'a', 'b' are busy and race"),
        long(Series(*[Station("db", Exponential(2.5))] * 2), "comes back to 'db'"),
    ],
)
def test_a_plain_call_warns_where_the_approximation_is_weak(step, message):
    with pytest.warns(jq.ApproximationWarning, match="simulate") as caught:
        Workflow(1.0, step).end_to_end_sojourn()
    assert message in str(caught[0].message)
    assert caught[0].filename == __file__
    assert np.isfinite(jax.jit(lambda rate: Workflow(rate, step).end_to_end_sojourn())(1.0))


def test_unstable_stations_in_a_row_have_a_zero_gradient():
    line = Series(Station("a", jq.from_scv(1.0, 0.5)), Station("b", jq.from_scv(1.0, 2.0)))
    assert jax.jit(jax.value_and_grad(lambda rate: Workflow(rate, line).end_to_end_sojourn()))(2.0) == (np.inf, 0)


def test_the_code_hardly_grows_with_the_stations():
    def lines(stations):
        workflow = generated(1, stations).workflow()
        return jax.jit(workflow.end_to_end_quantile).lower(0.99).as_text().count("\n")

    assert lines(100) < 2 * lines(10)


def test_traced_sizes_that_disagree_give_nan():
    load = lambda servers: Workflow(1.0, Series(*(Station("a", Exponential(1.0), c) for c in servers))).utilization()[0]
    found = jax.jit(jax.vmap(load))(jnp.array([[4.0, 4.0], [4.0, 5.0]]))
    assert found[0] == 0.5 and np.isnan(found[1])


ONE = Exponential(1.0)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Workflow(1, Station("a", ONE, calls=Station("a", ONE))), ValueError, "'a' calls 'a'"),
        (
            lambda: Workflow(1, Series(*(Station(x, ONE, calls=Station(y, ONE)) for x, y in ("ab", "bc", "ca")))),
            ValueError,
            "'a' calls 'b' calls 'c'|'b' calls 'c' calls 'a'|'c' calls 'a' calls 'b'",
        ),
        (lambda: Workflow(1, Series(Station("a", ONE, 2), Station("a", ONE, 3))), ValueError, "'a' has servers=2.*=3"),
        (lambda: Workflow(1, Series(Station("a", ONE), Station("a", ONE, replicas=2))), ValueError, "'a' has replicas"),
        (lambda: Choice([0.5, 0.4], [Station("a", ONE), ONE]), ValueError, "Choice of 'a': probs must sum to 1.*0.9"),
        (lambda: Choice([1.0], [Station("a", ONE), ONE]), ValueError, "'a'.*probs has 1 and steps has 2"),
        (lambda: Station("a", ONE, 0), ValueError, "Station 'a': servers must be positive"),
        (lambda: Station("a", ONE, replicas=0.5), ValueError, "Station 'a': replicas must be.*at least 1"),
        (lambda: Station("a", 0.1), TypeError, "Station 'a': service must be a distribution"),
        (lambda: Station(ONE, 2), TypeError, "first argument must be its name"),
        (lambda: Parallel(Station("a", ONE), wait_for=2), ValueError, "Parallel of 'a': wait_for"),
        (lambda: Series(), ValueError, "at least one step"),
        (lambda: Series([ONE, ONE]), TypeError, r"Series\(\*steps\)"),
        (lambda: Series(ONE, 0.5), TypeError, "Deterministic"),
        (lambda: Workflow(1, None), TypeError, "step must be a Station"),
        (lambda: Workflow([1, 2], Station("a", ONE, [1, 2, 3])), ValueError, "do not broadcast"),
        (lambda: Workflow(1, Series(Station("a", ONE, [1, 2]), Station("b", ONE, [1, 2, 3]))), ValueError, "'a'.*'b'"),
        (lambda: Workflow(1, Series(*[Series(*[ONE] * 200)] * 200)), ValueError, "at most 10,000 steps"),
    ],
)
def test_a_bad_structure_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
