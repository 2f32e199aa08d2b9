"""`MulticlassQueue` against exact models and Markov chains, at overload, and under transformations."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import jaxq as jq
from tests.helpers import assert_close, compilations, long
from tests.schedules import DenseDay

KEY = jax.random.key(0)
UNIT = jq.Exponential(1.0)
N_SHAPE = [[1.0, 0.0], [0.8, 1.0]]


def assert_covers(found, right, width=0.15):
    assert np.all((found.low <= right + 1e-9) & (right <= found.high + 1e-9)), (found, right)
    assert np.all(found.high - found.low <= width * (1 + np.asarray(right))), found


def assert_usually_covers(found, right):
    """Of 100 intervals at 95%, fewer than 88 cover only once in 700 times."""
    covered = np.mean([(each.low <= right + 1e-12) & (right <= each.high + 1e-12) for each in found], axis=0)
    assert covered.min() >= 0.88, covered


def part(found, index):
    return jax.tree.map(lambda each: each[index], found)


def two_by_two(rates, servers, skills=N_SHAPE, service_rates=(1.0, 1.0), key=KEY):
    """Every call has the same sizes, so they share one compilation."""
    queue = jq.MulticlassQueue(rates, [jq.Exponential(rate) for rate in service_rates], servers, skills=skills)
    return jq.simulate(queue, key, 40_000, 16, level=0.999, within=[0.2, 1.0])


def chain(rates, service_rates, servers, skills, most, patience_rates=(0.0, 0.0)):
    """The measures of the Markov chain whose state is who each group is serving, and the queues, each up to `most`."""
    classes, groups = range(len(rates)), range(len(servers))

    def changed(counts, place, step):
        return (*counts[:place], counts[place] + step, *counts[place + 1 :])

    def first_idle(serving, k):
        return next((g for g in groups if skills[g][k] > 0 and sum(serving[g]) < servers[g]), None)

    def moves(serving, queues):
        def with_group(g, counts):
            return (*serving[:g], counts, *serving[g + 1 :])

        for k in classes:
            if (g := first_idle(serving, k)) is not None:
                yield (with_group(g, changed(serving[g], k, 1)), queues), rates[k]
            elif queues[k] < most[k]:
                yield (serving, changed(queues, k, 1)), rates[k]
            yield (serving, changed(queues, k, -1)), queues[k] * patience_rates[k]
            for g in groups:
                freed, rate = changed(serving[g], k, -1), serving[g][k] * skills[g][k] * service_rates[k]
                j = next((j for j in classes if skills[g][j] > 0 and queues[j]), None)
                if j is None:
                    yield (with_group(g, freed), queues), rate
                else:
                    yield (with_group(g, changed(freed, j, 1)), changed(queues, j, -1)), rate

    states = [(((0,) * len(rates),) * len(servers), (0,) * len(rates))]
    index, entries = {states[0]: 0}, []
    for state in states:
        for target, rate in moves(*state):
            if rate > 0:
                if target not in index:
                    index[target] = len(states)
                    states.append(target)
                entries += [(rate, index[target], index[state]), (-rate, index[state], index[state])]
    values, rows, columns = zip(*entries, strict=True)
    balance = sparse.csc_array((values, (rows, columns)))
    p = np.append(1.0, spsolve(balance[1:, 1:], -balance[1:, [0]].toarray().ravel()))
    p /= p.sum()
    serving, queues = (np.tensordot(p, np.array(each), 1) for each in zip(*states, strict=True))
    return {
        "mean_wait": queues / rates,
        "mean_sojourn": (queues + serving.sum(0)) / rates,
        "prob_wait": p @ [[first_idle(state[0], k) is None for k in classes] for state in states],
        "prob_abandon": queues * patience_rates / rates,
        "utilization": serving.sum(1) / servers,
    }


@pytest.mark.parametrize(
    ("rates", "service_rates", "servers", "skills"),
    [
        ([1.5, 1.2], [1.0, 2.0], [1, 2], N_SHAPE),
        long([0.5, 1.5], [0.7, 1.0], [2, 1], [[0.0, 1.0], [1.5, 0.5]]),
        long([0.8, 0.9], [1.0, 1.0], [1, 2], [[2.0, 2.0], [0.3, 0.3]]),
        long([0.8, 0.9], [1.0, 1.0], [2, 1], [[0.3, 0.3], [2.0, 2.0]]),
    ],
    ids=["N", "N reversed", "fast server first", "slow servers first"],
)
def test_skills_and_unequal_servers_agree_with_a_markov_chain(rates, service_rates, servers, skills):
    run = two_by_two(rates, servers, skills, service_rates)
    for name, right in chain(rates, service_rates, servers, skills, most=(30, 60)).items():
        assert_covers(getattr(run, name), right)
    assert not run.warnings
    assert run.all_periods is run


@pytest.mark.long
@pytest.mark.parametrize(("servers", "rates"), [([3, 0], [1.0, 1.2]), ([1, 3], [0.0, 3.0]), ([300, 200], [250, 220])])
def test_one_pool_is_the_priority_queue(servers, rates):
    run, exact = two_by_two(rates, servers, np.ones((2, 2))), jq.PriorityMMc(rates, 1.0, sum(servers))
    for name in ("mean_wait", "mean_sojourn", "prob_wait"):
        assert_covers(getattr(run, name), getattr(exact, name)())
    assert_covers(run.service_level, np.array([exact.wait_cdf(0.2)[0], exact.wait_cdf(1.0)[1]]))
    assert_close(run.utilization.value @ np.array(servers), sum(rates), 0.01)
    assert not run.warnings


@pytest.mark.parametrize("load", [long(1.0), 1.001, long(1.5), long(1000.0)])
def test_an_overloaded_class_is_named_and_the_one_above_keeps_its_answer(load):
    rates = [1.5, 3 * load - 1.5]
    run = two_by_two(rates, [1, 2], np.ones((2, 2)))
    assert run.mean_wait.value[1] == run.mean_wait.low[1] == np.inf
    assert (run.prob_wait.value[1], run.service_level.high[1]) == (1, 0)
    assert_covers(part(run.mean_wait, 0), jq.PriorityMMc(rates, 1.0, 3).mean_wait()[0], 0.15 if load < 2 else np.inf)
    assert run.warnings[0].startswith("Class 1 (counting from 0) is overloaded.")


@pytest.mark.parametrize("excess", [long(-0.002), 0.002, long(0.3)])
def test_overload_that_only_the_priorities_cause_never_gets_a_finite_interval(excess):
    # The shared server comes first, so it is offered every arrival of class 0, although the other has time for them.
    skills = [[1.0, 1.0], [1.0, 0.0]]
    # While class 1 has a backlog, the shared server is never idle. This chain has that, from a flood that abandons.
    flooded = chain([0.9, 1e7], [1.0, 1.0], [1, 1], skills, most=(60, 2), patience_rates=(0.0, 1.0))
    capacity = flooded["utilization"].sum() - 0.9
    run = two_by_two([0.9, capacity * (1 + excess)], [1, 1], skills)
    assert run.mean_wait.high[1] == run.mean_sojourn.high[1] == np.inf
    assert np.isinf(run.mean_wait.value[1]) == (excess > 0.1)
    assert_covers(part(run.mean_wait, 0), flooded["mean_wait"][0])
    assert_covers(part(run.prob_wait, 0), flooded["prob_wait"][0])
    assert [warning[:7] for warning in run.warnings] == ["Class 1"]


@pytest.mark.long
def test_a_class_with_servers_of_its_own_survives_the_overload_of_one_above():
    run = two_by_two([5.0, 1.0], [1, 2], [[1.0, 1.0], [0.0, 1.0]])
    assert_covers(part(run.mean_wait, 1), jq.MMc(1.0, 1.0, 2).mean_wait())
    assert [warning[:7] for warning in run.warnings] == ["Class 0"]


@pytest.mark.long
def test_groups_may_be_empty_and_classes_may_never_come():
    assert np.all(np.isinf(two_by_two([1.0, 1.0], [0, 0]).mean_wait.low))
    run = two_by_two([1.0, 0.0], [2, 0])
    assert_covers(part(run.mean_wait, 0), 1 / 3)
    assert (run.mean_wait.low[1], run.utilization.high[1]) == (np.inf, 0)
    idle = two_by_two([0.0, 0.0], [1, 1])
    assert_covers(idle.mean_sojourn, np.ones(2), 0.5)
    assert not idle.warnings


@pytest.mark.long
def test_the_unit_of_time_does_not_matter():
    usual = two_by_two([1.5, 1.0], [1, 2])
    for unit in (1e-9, 1e9):
        run = two_by_two([1.5 / unit, 1 / unit], [1, 2], service_rates=(1 / unit, 1 / unit))
        assert_close(run.mean_wait.high / unit, usual.mean_wait.high, 1e-6)


@pytest.mark.long
def test_other_servers_reuse_the_compilation_and_the_random_numbers():
    ample = two_by_two([1.5, 1.0], [0, 30], np.ones((2, 2)))
    with compilations() as seen:
        more = two_by_two([1.5, 1.0], [5000, 700], np.ones((2, 2)))
    assert not seen
    assert_close(more.mean_sojourn.value, ample.mean_sojourn.value)
    assert_close(pickle.loads(pickle.dumps(more)).utilization.value, more.utilization.value)


@pytest.mark.long
def test_any_service_times_at_one_server_are_the_priority_mg1():
    rates, services = [0.2, 0.3, 1e-7, 0.2], [jq.LogNormal(-0.3, 0.6), jq.Deterministic(1.0), UNIT, jq.Uniform(0, 2)]
    run = jq.simulate(jq.MulticlassQueue(rates, services, 1), KEY, level=0.999)
    for name in ("mean_wait", "mean_sojourn", "prob_wait"):
        assert_covers(getattr(run, name), getattr(jq.PriorityMG1(rates, services), name)())
    assert not run.warnings


@pytest.mark.long
def test_abandonment_is_erlang_a_at_any_load():
    rates = np.array([8.0, 12.0, 40.0])
    queue = jq.MulticlassQueue(rates[:, None], UNIT, 10, patience=jq.Exponential(0.5))
    run = jq.simulate(queue, KEY, level=0.999, within=0.3, quantiles=0.9)
    exact = jq.ErlangA(rates[:, None], 1.0, 10, 0.5)
    for name in ("mean_wait", "mean_sojourn", "prob_wait", "prob_abandon"):
        assert_covers(getattr(run, name), getattr(exact, name)())
    assert_covers(run.service_level, exact.service_level(0.3))
    assert_covers(run.wait_quantile, exact.wait_quantile(0.9))
    assert not run.warnings
    # So long a patience leaves the queue still growing when a run ends.
    slow = jq.MulticlassQueue(rates[:, None], UNIT, 10, patience=jq.Exponential(1e-5))
    run = jq.simulate(slow, KEY, level=0.999, within=0.3, quantiles=0.9)
    assert np.isinf(run.mean_wait.high[:, 0]).tolist() == np.isinf(run.wait_quantile.high[:, 0]).tolist() == [0, 1, 1]


@pytest.mark.long
def test_only_some_classes_abandon():
    queue = jq.MulticlassQueue([1.5, 3.0], UNIT, [1, 2], skills=N_SHAPE, patience=[None, jq.Exponential(0.8)])
    run = jq.simulate(queue, KEY, level=0.999)
    for name, right in chain([1.5, 3.0], [1, 1], [1, 2], N_SHAPE, (40, 30), (0.0, 0.8)).items():
        assert_covers(getattr(run, name), right)


@pytest.mark.long
def test_quantiles_by_class():
    queue, exact = jq.MulticlassQueue([1.0, 0.0, 1.4], UNIT, 3), jq.PriorityMMc([1.0, 0.0, 1.4], 1.0, 3)
    run = jq.simulate(queue, KEY, level=0.999, quantiles=[0.2, 0.95])
    assert_covers(run.wait_quantile, np.stack([exact.wait_quantile(p) for p in (0.2, 0.95)], axis=1))
    alone = jq.simulate(jq.MulticlassQueue([2.0, 0.0, 9.0], UNIT, 3), KEY, level=0.999, quantiles=[0.2, 0.95])
    # Behind a backlog, the first class waits as it would at one server three times as fast, and then has its service.
    x = alone.sojourn_quantile.value[0]
    assert_close(1 - (1 + x) * np.exp(-x), [0.2, 0.95], 0.02)
    assert np.all(np.isinf(alone.wait_quantile.low[2]))


@pytest.mark.long
@pytest.mark.parametrize(("theta", "cyclic"), [(0.4, False), (0.0, True)])
def test_one_class_follows_the_time_varying_queue(theta, cyclic):
    rates, servers, lengths = np.array([2, 3, 0, 5, 0.1]), [3, 0, 4, 7, 2], np.array([1.5, 0.3, 0.6, 2, 1])
    exact = jq.TimeVaryingMMc(rates, 1.0, servers, lengths, theta, cyclic=cyclic)
    patience = jq.Exponential(theta) if theta else None
    queue = jq.MulticlassQueue([rates], UNIT, servers, patience=patience, period=lengths, cyclic=cyclic)
    run = jq.simulate(queue, KEY, level=0.999, within=0.4, quantiles=0.9)
    rights = {name: getattr(exact, name)() for name in ("mean_wait", "mean_sojourn", "prob_wait", "prob_abandon")}
    for name, right in (rights | {"service_level": exact.service_level(0.4)}).items():
        assert_covers(getattr(run, name), right, 0.05)
        assert_covers(getattr(run.all_periods, name), np.average(right, weights=rates * lengths), 0.05)
    assert_covers(run.wait_quantile, exact.wait_quantile(0.9))
    overall = run.all_periods.wait_quantile.value[0]
    if not theta:
        assert_close(np.average(exact.service_level(overall), weights=rates * lengths), 0.9, 0.003)
    busy = (exact.mean_in_system() - exact.mean_in_queue()) / np.maximum(servers, 1)
    assert_covers(run.utilization, busy, 0.05)
    assert_covers(run.all_periods.utilization, np.average(busy, weights=servers * lengths), 0.05)
    assert not run.warnings


@pytest.mark.long
@pytest.mark.parametrize("service", [jq.Deterministic(0.5), jq.LogNormal(-0.5, 0.9)], ids=["ties", "lognormal"])
def test_separate_groups_follow_their_own_schedules_with_any_distributions(service):
    rates, servers = [[9, 4, 6, 1], [2, 7, 0, 3]], [[0, 6, 2, 3], [4, 1, 5, 1]]
    patience = [jq.Uniform(0.5, 3.0), None]
    queue = jq.MulticlassQueue(rates, service, servers, skills=[[1, 0], [0, 2]], patience=patience, period=1.0)
    run = jq.simulate(queue, KEY, within=[0.3, 0.6])
    for k, within in enumerate([0.3, 0.6]):
        alone = jq.TimeVaryingMGc(rates[k], service.scaled(1 / (k + 1)), servers[k], 1.0, patience[k])
        other = jq.simulate(alone, jax.random.key(1), within=within)
        for name in ("mean_wait", "mean_sojourn", "prob_abandon", "service_level"):
            ours, theirs = part(getattr(run, name), k), getattr(other, name)
            assert np.all(np.abs(ours.value - theirs.value) <= 4.5 * np.hypot(ours.stderr, theirs.stderr) + 1e-5), name


@pytest.mark.long
def test_overload_in_a_cycle_and_those_who_are_left_at_closing():
    def day(scale, servers, cyclic):
        rates = np.array([[1.0, 2.0, 0.0], [scale, scale, scale]])
        return jq.simulate(jq.MulticlassQueue(rates, UNIT, servers, period=2.0, cyclic=cyclic), KEY, 40_000)

    # In a day the servers do 18 services on duty, and 4 more after their shifts. Class 0 takes 6 of them.
    for scale, is_stable in [(2.2, True), (16 / 6 + 0.002, False), (3.2, False)]:
        run = day(scale, [3, 5, 1], True)
        assert np.isfinite(run.mean_wait.high).tolist() == [[True] * 3, [is_stable] * 3]
        assert np.isfinite(run.all_periods.mean_wait.high).tolist() == [True, is_stable]
        assert len(run.warnings) == (not is_stable)
    closed = day(2.2, [3, 5, 0], False)
    assert np.all(np.isinf(closed.all_periods.mean_wait.high))
    assert closed.warnings[0].startswith("Classes 0, 1 (counting from 0) are without a server")


@pytest.mark.long
def test_a_heavy_tail_leaves_no_upper_bound_for_those_that_it_delays():
    queue = jq.MulticlassQueue([0.1, 0.1, 0.5], [UNIT, jq.Pareto(2.5, 1.0), UNIT], 1, skills=[[1, 1, 0], [0, 0, 1]])
    run = jq.simulate(queue, KEY, 20_000)
    assert np.isinf(run.mean_wait.high).tolist() == [True, True, False]
    assert run.warnings[-1].startswith("Classes 0, 1 (counting from 0) are delayed by services")


@pytest.mark.long
@pytest.mark.parametrize(("servers", "load"), [(4, 0.5), (4, 0.96), (4, 0.98), (4, 1.003), (200, 0.9), (200, 0.97)])
def test_the_intervals_cover_as_often_as_they_say(servers, load):
    rates = np.array([0.3, 0.3, 1e-4, 0.3999]) * servers * load
    exact, queue = jq.PriorityMMc(rates, 1.0, servers), jq.MulticlassQueue(rates, UNIT, servers)
    rights = {"mean_wait": exact.mean_wait(), "service_level": exact.wait_cdf(1 / servers)}
    runs = [jq.simulate(queue, jax.random.key(seed), 20_000, 8, within=1 / servers) for seed in range(100)]
    for name, right in rights.items():
        assert_usually_covers([getattr(run, name) for run in runs], right)


@pytest.mark.long
def test_the_intervals_cover_in_quiet_periods_and_for_a_rare_class():
    rates, servers, lengths = np.array([0.01, 6, 0, 2]), [5, 4, 2, 3], [1.0, 1.5, 0.5, 1.0]
    # A class that is so rare, and comes last, does not change the other.
    queue = jq.MulticlassQueue([rates, rates / 1e9], UNIT, servers, patience=jq.Exponential(0.5), period=lengths)
    runs = [jq.simulate(queue, jax.random.key(seed), 2000, 8, within=0.3) for seed in range(100)]
    exact = DenseDay(rates, [1] * 4, servers, lengths, 0.5, 0, False, states=36).measures(0.3, 0.0, 0)
    for name, right in {"mean_wait": exact["mean_wait"], "service_level": exact["service_level", 0.3]}.items():
        assert_usually_covers([part(getattr(run, name), 0) for run in runs], right)
        daily = [part(getattr(run.all_periods, name), 0) for run in runs]
        assert_usually_covers(daily, np.average(right, weights=rates * lengths))
    # Both classes have the same chance of finding every server busy.
    assert_usually_covers([run.prob_wait for run in runs], exact["prob_wait"])
    assert_usually_covers(
        [run.all_periods.prob_wait for run in runs], np.average(exact["prob_wait"], weights=rates * lengths)
    )


@pytest.mark.long
def test_scenarios_transformations_and_sweeps_agree_with_plain_calls():
    def wait(scale, servers=3):
        queue = jq.MulticlassQueue(scale * np.array([[1.0, 2.0], [0.5, 0.5]]), UNIT, servers, period=2.0, cyclic=True)
        return jq.simulate(queue, KEY, 2000, 4).all_periods.mean_wait.value

    scales = np.array([1.0, 1.2, 1.6])
    batch = wait(scales[:, None, None])
    assert batch.shape == (3, 2)
    assert np.isinf(batch).tolist() == [[0, 0], [0, 0], [0, 1]]
    traced = jax.jit(jax.vmap(wait))(np.append(scales, [-1.0, np.nan, np.inf, 1e4]))
    assert_close(traced[:3], batch, 1e-9)
    assert np.all(np.isnan(traced[3:]))
    assert_close(jq.sweep(wait, {"scale": scales, "servers": [3, 4]}).value.sel(servers=3), batch, 1e-9)
    with pytest.raises(TypeError, match="would be biased"):
        jax.eval_shape(jax.grad(lambda scale: wait(scale)[0]), 1.0)


def shortfall(servers, rates=(2.0, 3.0)):
    queue = jq.MulticlassQueue(rates, [UNIT, UNIT], servers, skills=N_SHAPE)
    return np.array([0.9, 0.8]) - jq.simulate(queue, KEY, 4000, 4, within=[0.1, 0.3]).service_level.value


@pytest.mark.long
@pytest.mark.parametrize("start", [[0, 0], [1, 1], [50, 1], [80, 80]])
def test_the_groups_are_sized_from_a_poor_start(start):
    prices = np.array([1.0, 1.4])
    found = jq.allocate_servers(lambda servers: prices @ servers, start, lower=0, constraints=shortfall)
    options = sorted(np.ndindex(10, 12), key=lambda servers: prices @ servers)
    assert found.feasible
    assert_close(found.value, next(prices @ servers for servers in options if np.all(shortfall(servers) <= 0)))


@pytest.mark.long
def test_each_class_gets_its_own_fewest_servers():
    wait = lambda servers: jq.simulate(jq.MulticlassQueue([4.0, 5.0], UNIT, servers), KEY, 20_000).mean_wait.value
    exact = jq.fewest_servers(lambda servers: jq.PriorityMMc([4.0, 5.0], 1.0, servers).mean_wait(), [0.09, 0.045])
    assert jq.fewest_servers(wait, [0.09, 0.045]).x.tolist() == exact.x.tolist()


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([1, 1], UNIT, [1, 1]), {"skills": [[1, 0], [1, 0]]}, "no group can serve class 1"),
        (([1, 1], UNIT, [1, 1, 1]), {"skills": [[1, 1, 1], [1, 1, 1]]}, "skills needs a row for each group"),
        (([1, 1], UNIT, 2), {"skills": [1, 1]}, "skills must be a matrix"),
        (([1, 1], UNIT, 2), {"skills": [[1, -1]]}, "skills must be non-negative"),
        (([1, 1], UNIT, 2.5), {}, "servers must be a whole number"),
        (([1, 1], [UNIT], 2), {}, "services has 1 classes, but arrival_rates has 2"),
        (([[1, 1, 1], [1, 1, 1]], [UNIT, UNIT], 2), {}, "give period too"),
        (([1, 1], UNIT, 2), {"patience": [None] * 3}, "patience has 3 classes"),
        (([], UNIT, 2), {}, "there must be a class"),
        (([1, 1], UNIT, 2), {"cyclic": True}, "needs period"),
        (([1, 1], UNIT, 2), {"period": 1}, "arrival_rates needs a row for each class"),
        (([[1, 1]], UNIT, [1, 2, 3]), {"period": 1}, "arrival_rates has 2, servers has 3"),
        (([[1, 1], [1, 1]], UNIT, [1, 2]), {"period": 1, "skills": N_SHAPE}, "servers needs a row for each of the 2"),
    ],
)
def test_a_bad_model_is_named(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        jq.MulticlassQueue(*arguments, **options)


def test_other_mistakes_are_named():
    queue = jq.MulticlassQueue([1, 1], UNIT, 3)
    with pytest.raises(AttributeError, match="Use simulate"):
        queue.mean_wait()
    with pytest.raises(TypeError, match=r"patience\[1\] must be a distribution"):
        jq.MulticlassQueue([1, 1], UNIT, 3, patience=[None, 5.0])
    with pytest.raises(ValueError, match="within must be one number, or one for each of the 2 classes"):
        jq.simulate(queue, KEY, within=[1, 2, 3])
    with pytest.raises(ValueError, match="arrivals in one replication"):
        jq.simulate(queue, KEY, 10**8)
    with pytest.raises(TypeError, match="servers sets the size"):
        jax.jit(lambda servers: jq.simulate(jq.MulticlassQueue([1, 1], UNIT, servers), KEY))(3.0)
    with pytest.warns(jq.ScenarioWarning, match="a distribution for each class"):
        jq.MulticlassQueue([1, 1], jq.Exponential([1.0, 2.0]), 3)


def test_tables_are_taken_with_their_labels():
    rates = pd.DataFrame([[1, 2], [3, 4]], index=["urgent", "routine"], columns=[8, 9])
    servers = pd.DataFrame([[2, 3], [4, 4]], index=["senior", "junior"], columns=[8, 9])
    skills = pd.DataFrame(N_SHAPE, index=servers.index, columns=rates.index)
    assert_close(jq.MulticlassQueue(rates, UNIT, servers, skills=skills, period=1).servers, servers)
    with pytest.raises(ValueError, match="different orders"):
        jq.MulticlassQueue(rates, UNIT, servers, skills=skills[["routine", "urgent"]], period=1)
