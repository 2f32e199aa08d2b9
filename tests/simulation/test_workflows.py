"""A workflow's simulation, against an event simulator in plain Python and against exact results."""

import collections
import heapq
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxq as jq
from jaxq._core.domains import TracedSizeError
from jaxq.networks._workflow.layout import Kind
from jaxq.simulation._workflows import events
from jaxq.simulation._workflows.draws import draws_of_run
from jaxq.simulation._workflows.program import program_for

KEY = jax.random.key(0)


def covers(interval, exact, width=0.2):
    """Whether an interval, made at a level of 99.9%, holds `exact` and is narrow enough to mean something."""
    inside = (interval.low <= exact) & (exact <= interval.high)
    return bool(np.all(inside & (interval.high - interval.low <= width * np.asarray(exact))))


def simulated(workflow, customers=20_000, **options):
    return jq.simulate(workflow, KEY, customers, level=0.999, **options)


def by_callbacks(layout, servers, draws, branches):
    """Each request's response time, and each visit's waits and sojourns, from the tree itself and given times."""
    pending, order, now = [], itertools.count(), 0.0
    idle, lines = list(servers), collections.defaultdict(collections.deque)
    visits, choices = layout.of_kind(Kind.VISIT), layout.of_kind(Kind.CHOICE)
    responses = np.zeros(draws.shape[1])
    sojourns, waits = np.full((2, len(visits), draws.shape[1]), -1.0)

    def at(time, action):
        heapq.heappush(pending, (time, next(order), action))

    def visit(index, request, done):
        node, came = layout.nodes[index], now

        def start():
            waits[visits.index(index), request] = now - came
            run(node.children[0], request, end)

        def end():
            sojourns[visits.index(index), request] = now - came
            if lines[node.number]:
                lines[node.number].popleft()()
            else:
                idle[node.number] += 1
            done()

        if idle[node.number]:
            idle[node.number] -= 1
            start()
        else:
            lines[node.number].append(start)

    def run(index, request, done, position=0):
        node = layout.nodes[index]
        if node.kind is Kind.TIME:
            at(now + draws[1 + node.number, request], done)
        elif node.kind is Kind.VISIT:
            visit(index, request, done)
        elif node.kind is Kind.SERIES and position == len(node.children):
            done()
        elif node.kind is Kind.SERIES:
            run(node.children[position], request, lambda: run(index, request, done, position + 1))
        elif node.kind is Kind.PARALLEL:
            ended = itertools.count(1)
            for child in node.children:
                run(child, request, lambda: done() if next(ended) == node.number else None)
        else:
            picked = draws[choices.index(index) - len(choices), request]
            run(node.children[list(branches).index(picked) - node.number], request, done)

    def arrive(request):
        came = now
        run(layout.root, request, lambda: responses.__setitem__(request, now - came))

    for request, time in enumerate(np.append(0.0, np.cumsum(draws[0, :-1]))):
        at(time, lambda request=request: arrive(request))
    while pending:
        now, _, action = heapq.heappop(pending)
        action()
    return np.vstack([responses, sojourns, waits])


def test_every_request_takes_the_times_that_a_plain_event_simulator_gives():
    def db(mean):
        return jq.Station("db", jq.Exponential(1 / mean), 3)

    quorum = jq.Parallel(
        db(0.5), jq.Series(jq.Exponential(4.0), db(0.3)), jq.Station("c", jq.Exponential(1.3)), wait_for=2
    )
    cache = jq.Choice(
        [0.5, 0.0, 0.5], [jq.Deterministic(0.0), db(9.0), jq.Station("c", jq.Exponential(9.0), calls=db(0.1))]
    )
    path = jq.Series(jq.Station("web", jq.Exponential(5.0), 3, calls=quorum), cache, jq.Parallel(db(0.4), db(0.7)))
    form = jq.Workflow(0.9, path)._form()
    program, servers = program_for(form.layout), np.array([3, 3, 1])

    @jax.jit
    def run(form):
        draws = draws_of_run(program, 0.9, form, KEY, 2000)
        pools = events.Pools(jnp.arange(3), jnp.ones(3, int), jnp.asarray(servers))
        return draws, *events.records_of_run(program, draws, pools, jnp.uint64(0))

    draws, records, overflowed = map(np.asarray, run(form))
    expected = by_callbacks(form.layout, servers, draws, program.branches)
    assert not overflowed
    assert np.mean(expected[1 + program.visits :] > 0) > 0.2
    np.testing.assert_allclose(records[: expected.size], expected.ravel(), atol=1e-9)


@pytest.mark.long
def test_replicas_are_separate_mmc_queues_in_each_scenario():
    servers, replicas = np.array([4, 2, 1, 1]), np.array([1, 2, 4, 2])
    station = jq.Station("a", jq.Exponential(1.0), servers, replicas=replicas)
    found = simulated(jq.Workflow(2.4, station), quantiles=[0.3, 0.95])
    stable = jax.tree.map(lambda part: part[:3] if part.ndim else part, found)
    exact = jq.MMc(2.4 / replicas[:3, None], 1.0, servers[:3, None])
    for name in ("mean_wait", "mean_sojourn", "prob_wait", "utilization"):
        assert covers(getattr(stable, name), getattr(exact, name)(), 0.3), name
    assert covers(stable.throughput, 2.4)
    assert covers(stable.mean_in_system, exact.mean_in_system() * replicas[:3, None])
    assert covers(stable.end_to_end_quantile, exact.sojourn_quantile([0.3, 0.95]))
    assert np.all(stable.wait_quantile.high[..., 0] == 0)
    assert found.mean_wait.value[3, 0] == found.end_to_end_sojourn.low[3] == np.inf
    assert np.all(found.end_to_end_quantile.value[3] == np.inf)
    assert found.utilization.value[3, 0] == pytest.approx(1.2)
    assert any("unstable" in warning for warning in found.warnings)


def test_sizes_must_be_whole_and_plain():
    def workflow(servers=1, replicas=1):
        return jq.Workflow(1.0, jq.Station("db", jq.Exponential(2.0), servers, replicas=replicas))

    with pytest.raises(ValueError, match="'db': replicas must be a whole number"):
        jq.simulate(workflow(replicas=1.5), KEY)
    with pytest.raises(TracedSizeError, match="'db': servers"):
        jax.jit(lambda servers: jq.simulate(workflow(servers), KEY))(2.0)
    with pytest.raises(ValueError, match="fewer customers"):
        jq.simulate(workflow(), KEY, 10**8)


def test_a_shared_station_is_a_node_of_a_jackson_network():
    a, b = jq.Station("a", jq.Exponential(2.0), 2), jq.Station("b", jq.Exponential(1.0))
    found = simulated(jq.Workflow(1.0, jq.Series(a, jq.Choice([0.6, 0.4], [b, jq.Deterministic(0.0)]), a)))
    sojourns = np.array([jq.MMc(2.0, 2.0, 2).mean_sojourn(), 1 / (1 - 0.6)])
    assert covers(found.mean_sojourn, sojourns)
    assert covers(found.end_to_end_sojourn, sojourns @ [2, 0.6])
    assert covers(found.throughput, np.array([2, 0.6]))


@pytest.mark.long
def test_a_held_server_is_an_mg1_queue_until_it_is_overloaded():
    station = jq.Station("a", jq.from_scv(0.3, 0.5), calls=jq.Deterministic(0.4))
    found = simulated(jq.Workflow(1.0, station), quantiles=0.95)
    exact = jq.MG1(1.0, jq.Shifted(jq.from_scv(0.3, 0.5), 0.4))
    assert covers(found.mean_wait, exact.mean_wait())
    assert covers(found.utilization, 0.7)
    assert covers(found.end_to_end_quantile, exact.sojourn_quantile(0.95))
    assert found.wait_quantile.value.shape == (1,)
    assert not found.warnings
    overloaded = simulated(jq.Workflow(1.5, station), quantiles=0.95)
    assert overloaded.mean_wait.high[0] == overloaded.end_to_end_quantile.high == np.inf
    assert overloaded.warnings


@pytest.mark.long
def test_the_mean_of_a_two_way_fork_and_join():
    both = jq.Parallel(jq.Station("a", jq.Exponential(1.0)), jq.Station("b", jq.Exponential(1.0)))
    assert covers(simulated(jq.Workflow(0.6, both), 100_000).end_to_end_sojourn, (12 - 0.6) / 8 / 0.4, 0.03)


@pytest.mark.long
def test_constant_times_tie_without_waiting_at_any_load():
    line = jq.Series(
        *(jq.Station(name, jq.Deterministic(time)) for name, time in zip("abc", (0.1, 0.1, 0.0), strict=True))
    )
    found = simulated(jq.Workflow(np.array([6.0, 1e-12, 0.0]), line), 2000, quantiles=0.2)
    assert np.all(found.prob_wait.value[:, 1:] == 0)
    np.testing.assert_allclose(found.end_to_end_quantile.value, 0.2, rtol=1e-9)
    np.testing.assert_allclose(found.end_to_end_sojourn.value[1:], 0.2, rtol=1e-9)


@pytest.mark.long
def test_a_workflow_of_delays_alone():
    first = jq.Parallel(jq.Exponential(1.0), jq.Exponential(3.0), wait_for=1)
    found = simulated(jq.Workflow(50.0, first), quantiles=[0.99])
    assert covers(found.end_to_end_sojourn, 0.25)
    assert covers(found.end_to_end_quantile, np.log(100) / 4)
    assert (found.mean_wait.value.shape, found.wait_quantile.value.shape) == ((0,), (0, 1))


@pytest.mark.long
def test_an_infinite_variance_gives_an_infinite_mean_wait_and_finite_quantiles():
    found = simulated(jq.Workflow(0.1, jq.Station("a", jq.Pareto(1.8, 1.0))), 2000, quantiles=0.5)
    assert found.mean_wait.low[0] == found.end_to_end_sojourn.low == np.inf
    assert 1 < found.end_to_end_quantile.value < 3


@pytest.mark.long
def test_too_many_pending_events_give_nan_and_a_warning(monkeypatch):
    monkeypatch.setattr(events, "MOST_PENDING", 50)
    found = simulated(jq.Workflow(100.0, jq.Exponential(1.0)), 777)
    assert np.isnan(found.end_to_end_sojourn.value)
    assert "under way at once" in found.warnings[0]


@pytest.mark.long
def test_traced_parameters_are_checked_and_have_no_derivative():
    def mean(p):
        steps = [jq.Station("a", jq.Empirical([0.1, 0.2, 0.6])), jq.Pareto(1.2, 1.0)]
        return jq.simulate(jq.Workflow(1.0, jq.Choice(jnp.array([p, 1 - p]), steps)), KEY, 1000, 4).end_to_end_sojourn

    found = jax.jit(jax.vmap(mean))(jnp.array([1.0, 0.5, jnp.nan]))
    assert found.high[0] < np.inf == found.high[1]
    assert np.isnan(found.value[2])
    with pytest.raises(TypeError, match="biased"):
        jax.eval_shape(jax.grad(lambda p: mean(p).value), 0.5)
