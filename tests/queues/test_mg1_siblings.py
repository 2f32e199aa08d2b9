import itertools

import numpy as np
import pytest

import jaxq as jq
from tests.helpers import assert_close, solve_chain, stationary


@pytest.mark.parametrize("capacity", [1, 6])
def test_finite_room_matches_a_markov_chain(capacity):
    rates = [1e-3, 1.0, 30.0]
    queue = jq.MG1K(rates, jq.Erlang(2, 2.0), capacity)
    pmf, waits = queue.number_pmf(capacity + 1), queue.mean_wait()
    for row, rate in enumerate(rates):
        # A state counts the stages of work present.
        stages = np.arange(2 * capacity + 1)
        dist = stationary(rate * np.eye(len(stages), k=2) + 2 * np.eye(len(stages), k=-1))
        assert_close(pmf[row], np.append(np.bincount((stages + 1) // 2, dist), 0), 1e-10)
        assert_close(waits[row], dist[:-2] @ stages[:-2] / 2 / dist[:-2].sum(), 1e-10)


def test_finite_room_at_extremes():
    assert_close(jq.MG1K([0.5, 2.0], jq.Exponential(1.0), 300).prob_blocked(), [0.5**301, 0.5], 1e-9)
    assert_close(jq.MG1K(1e4, jq.Deterministic(1.0), 5).throughput(), 1.0)


@pytest.mark.parametrize("preemptive", [False, True])
def test_priorities_match_a_markov_chain(preemptive):
    rates, speeds, top = (0.2, 0.1), (2.0, 1.0), 16

    def moves(state):
        *counts, serving = state
        for k, change in itertools.product(range(2), (1, -1)):
            new = [n + change * (i == k) for i, n in enumerate(counts)]
            if (change == 1 and new[k] < top) or (change == -1 and serving == k):
                chosen = 0 if new[0] else 1 if new[1] else None
                stays = change == 1 and serving is not None and not preemptive
                yield (*new, serving if stays else chosen), rates[k] if change == 1 else speeds[k]

    dist = solve_chain((0, 0, None), moves)
    queue = jq.PriorityMG1(rates, [jq.Exponential(speed) for speed in speeds], preemptive)
    assert_close(queue.mean_in_system(), [sum(p * s[k] for s, p in dist.items()) for k in range(2)], 1e-8)


def test_a_high_class_outlives_an_overloaded_low_one():
    # The low class fills all spare time, like a server's vacations.
    services = [jq.Exponential(1.0), jq.Deterministic(2.0)]
    waits = jq.PriorityMG1([0.5, 3.0], services).mean_wait()
    assert_close(waits, [jq.VacationMG1(0.5, *services).mean_wait(), np.inf])


def test_vacations_match_a_markov_chain():
    def moves(state):
        n, away = state
        yield from [((n + 1, away), 0.4)] * (n < 90)
        yield ((n, n == 0), 0.7) if away else ((n - 1, n == 1), 1.0)

    number = sum(p * n for (n, _), p in solve_chain((0, True), moves).items())
    assert_close(jq.VacationMG1(0.4, jq.Exponential(1.0), jq.Exponential(0.7)).mean_in_system(), number, 1e-10)


def test_breakdowns_match_a_markov_chain():
    def moves(state):
        n, broken = state
        yield from [((n + 1, broken), 0.3)] * (n < 90)
        yield from [((n, False), 0.5)] if broken else [((n, True), 0.2), ((n - 1, False), 1.0)] * (n > 0)

    dist = solve_chain((0, False), moves)
    queue = jq.BreakdownMG1(0.3, jq.Exponential(1.0), 0.2, jq.Exponential(0.5))
    assert_close(
        [queue.mean_in_system(), queue.prob_wait()], [sum(p * s[0] for s, p in dist.items()), 1 - dist[0, False]], 1e-10
    )


def test_a_low_class_with_no_mean_service_blocks_the_high_one():
    dists = [jq.Exponential(1.0), jq.Pareto(0.5, 1.0)]
    assert_close(jq.PriorityMG1([0.5, 0.1], dists).mean_wait(), [np.inf, np.inf])
    assert_close(jq.PriorityMG1([0.5, 0.1], dists, preemptive=True).mean_wait(), [1.0, np.inf])
