"""Every measure of every model has a value here that owes nothing to the model's own method.

Each queue is written out as a Markov chain, and the measures are read off it from their definitions.
"""

import functools
from collections import defaultdict

import jax
import numpy as np
import pytest
from scipy import linalg, optimize, special, stats

import jaxq as jq
from jaxq._core.measure import measure
from tests.chains import ERLANG, EXPONENTIAL, LEVELS, MIXED, Chain, X, distribution_of, moments, starts, steps, timed
from tests.helpers import assert_close, solve_chain
from tests.tables import MODELS, measures_of


def without(expected, *names):
    return {key: value for key, value in expected.items() if name_of(key) not in names}


def name_of(key):
    return key if isinstance(key, str) else key[0]


def one_server(arrivals, service, capacity=LEVELS, sizes=(0, 1), choose=None):
    """States hold the number, the arrival's phase, and the kind and phase of the service. `choose(n)` picks a kind."""
    distributions = service if choose else [service]

    def begin(n, gap, rate):
        kind = choose(n) if choose else 0
        return (
            [((n, gap, kind, phase), rate * p) for phase, p in starts(distributions[kind])]
            if n
            else [((0, gap, 0, 0), rate)]
        )

    def moves(state):
        n, gap, kind, phase = state
        for other, rate in steps(arrivals, gap):
            if other is not None:
                yield (n, other, kind, phase), rate
                continue
            for fresh, p in starts(arrivals):
                for size, q in starts([sizes]):
                    more = min(n + size, capacity)
                    yield from [((more, fresh, kind, phase), rate * p * q)] if n else begin(more, fresh, rate * p * q)
        for other, rate in steps(distributions[kind], phase) if n else ():
            yield from begin(n - 1, gap, rate) if other is None else [((n, gap, kind, other), rate)]

    return Chain((0, 0, 0, 0), moves, lambda state: max(state[0] - 1, 0))


def many_servers(arrivals, servers, capacity=LEVELS, patience_rate=0.0):
    def moves(state):
        n, gap = state
        for other, rate in steps(arrivals, gap):
            yield (min(n + 1, capacity), 0) if other is None else (n, other), rate
        if n:
            yield (n - 1, gap), min(n, servers) + patience_rate * max(n - servers, 0)

    return Chain((0, 0), moves, lambda state: max(state[0] - servers, 0))


SERVICE = jq.HyperExponential([0.25, 0.75], [1.0, 3.0])
POISSON = timed(EXPONENTIAL, 0.8)


def gig1():
    chain = one_server(timed(ERLANG, 0.8), MIXED)
    return jq.GIG1(jq.Erlang(2, 1.6), SERVICE), chain.means() | chain.periods() | chain.waiting_distributions(MIXED)


def gim1():
    chain = one_server(timed(ERLANG, 0.5), EXPONENTIAL)
    expected = chain.means() | chain.periods() | chain.waiting_distributions(EXPONENTIAL) | chain.number_distribution()
    return jq.GIM1(jq.Erlang(2, 1.0), 1.0), expected | {"sigma": expected["prob_wait"]}


def mg1():
    chain = one_server(POISSON, MIXED)
    return jq.MG1(0.8, SERVICE), chain.means() | chain.periods() | chain.waiting_distributions(
        MIXED
    ) | chain.number_distribution()


def mg1_in_time():
    chain = one_server(POISSON, MIXED)
    generator, busy = chain.until(chain.rates, 0), chain.present > 0
    distribution = linalg.expm(2.0 * generator)[0]
    draining = chain.until(chain.rates - chain.ups, 0)[np.ix_(busy, busy)]
    centred = chain.present - chain.distribution @ chain.present
    variance = 2 * (chain.distribution * centred) @ np.linalg.solve(chain.distribution - generator, centred)
    inside = generator[np.ix_(busy, busy)]
    ends = np.linalg.solve(0.7 * np.eye(busy.sum()) - inside, -inside.sum(1))
    return jq.MG1(0.8, SERVICE), {
        ("prob_empty_at", 2.0): distribution[0],
        ("mean_wait_at", 2.0): moments(distribution[busy], draining)[0],
        ("wait_sf_at", 2.0, X): (distribution[busy] @ linalg.expm(X * draining)).sum(),
        ("busy_period_laplace", 0.7): chain.ups[0, busy] @ ends / 0.8,
        "time_average_variance": variance,
        ("observation_time", 0.1): variance * (stats.norm.ppf(0.975) / 0.1) ** 2,
    }


def mg1k():
    chain = one_server(POISSON, MIXED, capacity=5)
    lost = {"utilization": 0.8 * 0.5, "prob_blocked": chain.distribution[chain.present == 5].sum()}
    return jq.MG1K(0.8, SERVICE, 5), chain.means() | chain.number_distribution() | lost


def batch_measures():
    chain = one_server(timed(EXPONENTIAL, 0.4), MIXED, capacity=2 * LEVELS, sizes=(0.2, 0.5, 0.3))
    return chain.means() | chain.periods() | {"idle_period_second_moment": chain.idle_moments()[1]}


def batch():
    return jq.BatchMG1(0.4, SERVICE, jq.Batch([0.2, 0.5, 0.3])), batch_measures()


def klb():
    """It is exact for Poisson arrivals."""
    return jq.approx.KLB(jq.Exponential(0.4), SERVICE, jq.Batch([0.2, 0.5, 0.3])), batch_measures()


def threshold():
    chain = one_server(POISSON, [ERLANG, MIXED], choose=lambda n: int(n > 2))
    fast = (chain.distribution * [state[2] for state in chain.states]) @ chain.downs.sum(1) / 0.8
    expected = chain.means() | chain.number_distribution() | {"fast_share": fast, "slow_share": 1 - fast}
    return jq.ThresholdMG1(0.8, jq.Erlang(2, 2.0), SERVICE, 2), expected


def breakdown():
    # A service at rate 3, in which failures come at rate 1 and are repaired at rate 2.
    chain = one_server(POISSON, (np.array([1.0, 0.0]), np.array([[-4.0, 1.0], [2.0, -2.0]])))
    return jq.BreakdownMG1(0.8, jq.Exponential(3.0), 1.0, jq.Exponential(2.0)), chain.means()


def vacation():
    def moves(state):
        n, stage = state  # Stages 0 and 1 are a vacation's, and 2 is service.
        yield (min(n + 1, LEVELS), stage), 0.8
        yield [((n, 1), 2.0), ((n, 2 if n else 0), 2.0), ((n - 1, 2 if n > 1 else 0), 2.5)][stage]

    chain = Chain((0, 0), moves, lambda state: state[0] - 1 if state[1] == 2 else state[0])
    return jq.VacationMG1(0.8, jq.Exponential(2.5), jq.Erlang(2, 2.0)), chain.means()


def priority():
    arrivals, services = np.array([0.2, 0.3]), np.array([2.0, 3.0])

    def moves(state):
        *counts, serving = state
        for rank, step in enumerate(np.eye(2, dtype=int)):
            if sum(counts) < 22:
                yield (*(counts + step), rank if serving is None else serving), arrivals[rank]
            if serving == rank:
                left = counts - step
                yield (*left, int(np.argmax(left > 0)) if left.any() else None), services[rank]

    distribution = solve_chain((0, 0, None), moves)
    present = sum(p * np.array(state[:2]) for state, p in distribution.items())
    busy = np.array([sum(p for state, p in distribution.items() if state[2] == rank) for rank in (0, 1)])
    expected = by_class(present, busy, arrivals) | {"throughput": busy * services, "prob_wait": [busy.sum()] * 2}
    return jq.PriorityMG1(arrivals, [jq.Exponential(rate) for rate in services]), expected


def by_class(present, busy, rates):
    return {
        "utilization": busy,
        "mean_in_system": present,
        "mean_in_queue": present - busy,
        "mean_sojourn": present / rates,
        "mean_wait": (present - busy) / rates,
    }


def mmc():
    chain = many_servers(timed(EXPONENTIAL, 1.5), 3)
    expected = (
        chain.means(3) | chain.number_distribution() | chain.departure_scv() | chain.waiting_distributions(EXPONENTIAL)
    )
    return jq.MMc(1.5, 1.0, 3), expected


def approximate_gigc():
    """It is exact for M/M/c."""
    chain = many_servers(timed(EXPONENTIAL, 1.5), 3)
    return jq.approx.GIGc(jq.Exponential(1.5), jq.Exponential(1.0), 3), without(chain.means(3), "prob_wait")


def gimc():
    chain = many_servers(timed(ERLANG, 1.8), 3)
    return jq.GIMc(jq.Erlang(2, 3.6), 1.0, 3), chain.means(3) | chain.waiting_distributions(EXPONENTIAL)


def mmck():
    chain = many_servers(timed(EXPONENTIAL, 3.5), 3, capacity=7)
    lost = {"utilization": 3.5 / 3, "prob_blocked": chain.distribution[chain.present == 7].sum()}
    return jq.MMcK(3.5, 1.0, 3, 7), chain.means(3) | chain.number_distribution() | distribution_of(
        "wait", *chain.wait()
    ) | lost


def erlang_a():
    chain = many_servers(timed(EXPONENTIAL, 3.5), 3, patience_rate=0.4)
    start, generator = chain.wait()
    generator = generator - 0.4 * np.eye(len(start), k=-1)  # The last to leave the queue may be the customer itself.
    served_late = 3 * np.linalg.solve(generator.T, start @ linalg.expm(generator * X) - start)[0]
    expected = chain.means(3)
    expected |= {
        "utilization": 3.5 / 3,
        "throughput": 3 * expected["utilization"],
        "prob_abandon": 0.4 * expected["mean_in_queue"] / 3.5,
        ("service_level", X): 1 - start.sum() + served_late,
    }
    return jq.ErlangA(3.5, 1.0, 3, 0.4), expected | chain.number_distribution() | distribution_of(
        "wait", start, generator
    )


def gigc():
    def moves(state):
        n, gap, slow = state  # Of the two servers, so many are in the slow branch.

        def begin(n, gap, slow, rate, starts):
            return (
                [((n, gap, slow + 1), rate / 4), ((n, gap, slow), 3 * rate / 4)] if starts else [((n, gap, slow), rate)]
            )

        yield from begin(min(n + 1, LEVELS), 0, slow, 4.0, n < 2) if gap else [((n, 1, slow), 4.0)]
        if slow:
            yield from begin(n - 1, gap, slow - 1, slow, n > 2)
        if quick := min(n, 2) - slow:
            yield from begin(n - 1, gap, slow, 3.0 * quick, n > 2)

    chain = Chain((0, 0, 0), moves, lambda state: max(state[0] - 2, 0))
    return jq.GIGc(jq.Erlang(2, 4.0), SERVICE, 2), chain.means(2) | chain.waiting_distributions(MIXED)


def impatient():
    return jq.ImpatientMMc(3.5, 1.0, 3, jq.Exponential(0.4)), erlang_a()[1]


def state_dependent():
    births, deaths = [2.0, 3.0, 1.0, 2.5, 0.5, 1.5, 4.0], [0.0, 1.0, 1.8, 1.5, 3.0, 0.7, 2.0]

    def moves(state):
        (n,) = state
        yield from [((min(n + 1, 6),), births[n]), ((max(n - 1, 0),), deaths[n])]

    chain = Chain((0,), moves, lambda state: max(state[0] - 2, 0))
    # One customer's states: the number present, and how many departures it needs to start.
    states = {(n, k): i for i, (n, k) in enumerate((n, k) for n in range(1, 7) for k in range(max(n - 1, 1)))}
    generator, start = np.zeros((len(states),) * 2), np.zeros(len(states))
    for (n, k), i in states.items():
        start[i] = chain.distribution[n - 1] * births[n - 1] / chain.entry_rate if k == max(n - 2, 0) else 0
        generator[i, states[min(n + 1, 6), k]] += births[n]
        generator[i, i] -= births[n] + deaths[n]
        if n > 1:
            generator[i, states[n - 1, max(k - 1, 0)]] += deaths[n] if k else deaths[n] / 2
    queued, expected, offered = np.array([k > 0 for _, k in states]), chain.means(2), chain.distribution @ births
    expected |= {"utilization": expected["utilization"] * offered / chain.entry_rate}
    expected |= chain.number_distribution() | {"prob_blocked": 1 - chain.entry_rate / offered}
    expected |= distribution_of("wait", start[queued], generator[np.ix_(queued, queued)]) | distribution_of(
        "sojourn", start, generator
    )
    return jq.StateDependentQueue(births, deaths[1:], 2), expected


def priority_mmc():
    """The states hold the number in service at two servers, and those waiting in each class."""
    rates, top = np.array([0.4, 0.3]), 30

    def moves(state):
        busy, high, low = state
        if high + low < top:
            yield from (
                [((2, high + 1, low), 0.4), ((2, high, low + 1), 0.3)] if busy == 2 else [((busy + 1, 0, 0), 0.7)]
            )
        if busy:
            yield (2, high - 1, low) if high else (2, 0, low - 1) if low else (busy - 1, 0, 0), busy

    distribution = solve_chain((0, 0, 0), moves)
    queued, tails = sum(p * np.array(state[1:]) for state, p in distribution.items()), []
    sojourns = []

    def survival(start, generator, x):
        return (start @ linalg.expm(generator * x)).sum()

    for rank, overtaking in enumerate([0.0, 0.4]):
        start = np.zeros(2 * top)  # by the number ahead
        for (busy, high, low), p in distribution.items():
            start[high + rank * low] += p if busy == 2 else 0
        size = len(start)
        generator = overtaking * np.eye(size, k=1) + 2 * np.eye(size, k=-1) - (2 + overtaking) * np.eye(size)
        # Service is one more state, in front of the others.
        both = linalg.block_diag(-1.0, generator) + 2 * np.outer(np.eye(size + 1)[1], np.eye(size + 1)[0])
        sojourns.append(functools.partial(survival, np.append(1 - start.sum(), start), both))
        tails.append([survival(start, generator, x) for x in (0, X)])
    (waiting, tail), expected = np.transpose(tails), by_class(queued + rates, rates, rates)
    expected |= {"utilization": rates / 2, "throughput": rates, "prob_wait": waiting}
    expected |= {("wait_sf", X): tail, ("wait_cdf", X): 1 - tail}
    expected |= {("sojourn_sf", X): [sf(X) for sf in sojourns], ("sojourn_cdf", X): [1 - sf(X) for sf in sojourns]}
    expected["sojourn_quantile", 0.9] = [optimize.brentq(lambda x, sf=sf: sf(x) - 0.1, 0, 20) for sf in sojourns]
    # Fewer than half wait.
    return jq.PriorityMMc(rates, 1.0, 2), expected | {("wait_quantile", 0.5): [0, 0]}


def finite_source():
    def moves(state):
        n, phase = state
        if n < 5:
            yield from [((n + 1, phase), 0.4 * (5 - n))] if n else [((1, k), 2.0 * p) for k, p in starts(MIXED)]
        if n:
            yield from [((n - 1, k if n > 1 else 0), p * [1.0, 3.0][phase]) for k, p in starts(MIXED)]

    return jq.FiniteSourceMG1(5, 0.4, SERVICE), Chain((0, 0), moves, lambda state: max(state[0] - 1, 0)).means()


def processor_sharing():
    def moves(state):
        n, slow = state
        if n < 32:
            yield from [((n + 1, slow + 1), 0.8 / 4), ((n + 1, slow), 0.8 * 3 / 4)]
        if slow:
            yield (n - 1, slow - 1), slow / n
        if n > slow:
            yield (n - 1, slow), 3 * (n - slow) / n

    chain = Chain((0, 0), moves, lambda state: 0)
    expected = chain.means() | chain.number_distribution() | {"utilization": 1 - chain.distribution[0]}
    # A sojourn is in proportion to the need, and the slow branch needs 1 on average.
    slow = chain.distribution @ [state[1] for state in chain.states] / (0.8 / 4)
    return jq.ProcessorSharing(0.8, SERVICE), expected | {("mean_sojourn_given", 1.0): slow}


def network_counts(start, moves):
    distribution = solve_chain(start, moves)
    states, distribution = np.array(list(distribution)), np.array(list(distribution.values()))
    return distribution @ states, distribution @ (states > 0)


def open_network():
    def moves(state):
        a, b = state
        if a + b < 24:
            yield (a + 1, b), 0.3
        if a:
            yield (a - 1, b + 1), 2.0
        if b:
            yield from [((a + 1, b - 1), 3.0 * 0.25), ((a, b - 1), 3.0 * 0.75)]

    present, busy = network_counts((0, 0), moves)
    totals = {"end_to_end_sojourn": present.sum() / 0.3, "end_to_end_wait": (present - busy).sum() / 0.3}
    expected = by_class(present, busy, busy * [2, 3]) | totals | {"throughput": busy * [2, 3]}
    return jq.OpenNetwork([0.3, 0], [[0, 1], [0.25, 0]], [1 / 2, 1 / 3]), expected


def workflow():
    chain = one_server(POISSON, MIXED)
    times = chain.waiting_distributions(MIXED)
    path = {(key[0].replace("sojourn", "end_to_end"), *key[1:]): times[key] for key in times if "sojourn" in key[0]}
    means = chain.means()
    stations = {name: np.array([means[name]]) for name in ("utilization", "prob_wait", "mean_wait", "throughput")}
    return jq.Workflow(0.8, jq.Station("a", SERVICE)), stations | path | {"end_to_end_sojourn": means["mean_sojourn"]}


def closed_network():
    def moves(state):
        a, b = state
        if a + b < 5:
            yield (a + 1, b), (5 - a - b) / 1.5
        if a:
            yield (a - 1, b + 1), 2.0
        if b:
            yield (a, b - 1), 3.0

    present, busy = network_counts((0, 0), moves)
    cycles = 2 * busy[0]
    expected = by_class(present, busy, cycles) | {"throughput": cycles, "end_to_end_sojourn": present.sum() / cycles}
    return jq.ClosedNetwork([1 / 2, 1 / 3], 5, 1.5), expected


def multiclass_network():
    demands, populations, think_times = np.array([[0.1, 0.4], [0.3, 0.2]]), np.array([3, 2]), np.array([2.0, 1.0])

    def moves(state):
        here = np.reshape(state, (2, 2))
        for k, (first, second) in enumerate(np.eye(4, dtype=int).reshape(2, 2, 4)):
            leaving = here[k] / np.maximum(here.sum(0), 1) / demands[k]
            rates = (populations[k] - here[k].sum()) / think_times[k], *leaving
            changes = zip((first, second - first, -second), rates, strict=True)
            yield from ((tuple(state + change), rate) for change, rate in changes if rate > 0)

    present = network_counts((0, 0, 0, 0), moves)[0].reshape(2, 2)
    cycles = (populations - present.sum(1)) / think_times
    busy = cycles[:, None] * demands
    totals = {"throughput": cycles, "utilization": busy.sum(0), "end_to_end_sojourn": present.sum(1) / cycles}
    return jq.MulticlassNetwork(demands, populations, think_times), by_class(present, busy, cycles[:, None]) | totals


CHAINS = [gig1, gim1, mg1, mg1_in_time, mg1k, batch, klb, threshold, breakdown, vacation, priority, finite_source]
CHAINS += [processor_sharing, mmc, approximate_gigc, gimc, mmck, erlang_a, impatient, gigc, state_dependent]
CHAINS += [priority_mmc, open_network, closed_network, multiclass_network, workflow]
# These take so long to compile that the quick run checks only their means, and not the distributions of their times.
SLOW_TO_COMPILE = [gig1, mg1, gimc, mmck, erlang_a, impatient, workflow]
MEANS = {"mean_wait", "mean_in_system", "prob_wait", "prob_abandon", "prob_blocked"}
KNOWN = [name for name, row in MODELS.items() if row.known]


@functools.cache
def case(source):
    """A model with its right values: from a chain here, or from its row of the table."""
    queue, expected = (MODELS[source].example, MODELS[source].known) if source in KNOWN else source()
    if {"mean_in_system", "mean_sojourn", "mean_wait"} <= expected.keys():
        number, sojourn, wait = (np.asarray(expected[name]) for name in ("mean_in_system", "mean_sojourn", "mean_wait"))
        expected = {"entry_rate": number / sojourn, "mean_service": sojourn - wait} | expected
    if ("wait_cdf", X) in expected:
        expected = {("service_level", X): expected["wait_cdf", X] * (1 - expected.get("prob_blocked", 0))} | expected
    return queue, expected


def cases():
    for source in CHAINS + KNOWN:
        name, is_slow = getattr(source, "__name__", source), source in [*SLOW_TO_COMPILE, mg1_in_time]
        yield pytest.param(source, None, id=name, marks=pytest.mark.long if is_slow else ())
        if source in SLOW_TO_COMPILE:
            yield pytest.param(source, MEANS, id=f"{name} means")


@pytest.mark.parametrize(("source", "only"), list(cases()))
def test_every_measure_matches_the_chain(source, only):
    queue, expected = case(source)
    expected = {key: value for key, value in expected.items() if only is None or name_of(key) in only}
    assert expected
    calls = [(key,) if isinstance(key, str) else key for key in expected]
    found = measure(lambda self: [getattr(self, name)(*args) for name, *args in calls])(queue)
    for call, value, right in zip(calls, found, expected.values(), strict=True):
        roughly = source in KNOWN or isinstance(queue, jq.GIG1 | jq.MG1 | jq.StateDependentQueue | jq.PriorityMMc)
        tolerance = 1e-5 if isinstance(queue, jq.Workflow) else 1e-8 if roughly else 1e-10
        np.testing.assert_allclose(value, right, tolerance, err_msg=str(call))


def test_no_measure_is_left_out():
    covered = defaultdict(set)
    for queue, expected in map(case, CHAINS + KNOWN):
        covered[type(queue)].update(map(name_of, expected))
    # A model with a schedule is no `Queue`, and the same check stands in its own file.
    for cls in {type(row.example) for row in MODELS.values() if isinstance(row.example, jq.extend.Queue)}:
        own = {name for name in measures_of(cls) if getattr(cls, name) is not getattr(jq.extend.Queue, name, None)}
        missing = own - covered[cls] - {"entry_rate", "mean_service"}
        assert not missing, f"Give {cls.__name__}'s row in tests/tables.py `known` values for {sorted(missing)}."


@pytest.mark.parametrize(
    ("distribution", "peer"),
    [
        (jq.LogNormal(0.3, 0.8), stats.lognorm(0.8, scale=np.exp(0.3))),
        (jq.Weibull(1.7, 2.0), stats.weibull_min(1.7, scale=2.0)),
        (jq.Pareto(4.5, 2.0), stats.pareto(4.5, scale=2.0)),
        (jq.Uniform(0.5, 2.0), stats.uniform(0.5, 1.5)),
        (jq.Gamma(0.25, 3.0), stats.gamma(0.25, scale=3.0)),
        (jq.InverseGaussian(2.0, 1.0), stats.invgauss(2.0)),
        (jq.from_scv(2.0, 0.5), stats.gamma(2.0)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_moments_match_scipy(distribution, peer):
    found = jax.jit(
        lambda distribution: [
            distribution.mean,
            distribution.variance,
            distribution.scv,
            distribution.moment(3),
            distribution.scaled(2.0).moment(2),
        ]
    )(distribution)
    assert_close(found, [peer.mean(), peer.var(), peer.var() / peer.mean() ** 2, peer.moment(3), 4 * peer.moment(2)])


def test_batch_sizes_match_scipy():
    binomial = jq.Batch(special.comb(3, np.arange(4)) / 8)
    for distribution, peer in [
        (binomial, stats.binom(3, 0.5)),
        (jq.Batch.geometric(2.5), stats.geom(0.4)),
        (jq.Batch.poisson(1.4), stats.poisson(1.4)),
    ]:
        assert_close([distribution.mean, distribution.variance], peer.stats())
