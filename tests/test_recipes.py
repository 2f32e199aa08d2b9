"""The recipes of docs/recipes.md, run from the page itself, beside Markov chains and simulations."""

import doctest
import functools
import heapq
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.sparse.linalg import spsolve

import jaxq as jq

pytestmark = pytest.mark.long

PAGE = (Path(__file__).parents[1] / "docs" / "recipes.md").read_text("utf-8")
WARD, REDIALS, CHATS, BACKLOG = PAGE.split("\n## ")[1:]


@functools.cache
def run(section):
    """The variables that a section's examples leave."""
    names = {"np": np, "jq": jq}
    for example in doctest.DocTestParser().get_examples(section):
        exec(example.source, names)
    return names


def says(section, words):
    return words in " ".join(section.split())


def stationary(start, moves):
    """The states that `start` leads to, and their long-run probabilities. `moves` gives pairs of a state and a rate."""
    states, places, entries = [start], {start: 0}, []
    for i, state in enumerate(states):
        for following, rate in moves(*state):
            if rate > 0:
                if places.setdefault(following, len(states)) == len(states):
                    states.append(following)
                entries += [(places[following], i, rate), (i, i, -rate)]
    rows, columns, rates = zip(*entries, strict=True)
    balance = sparse.csc_matrix((rates, (rows, columns)))
    weights = np.append(1.0, spsolve(balance[1:, 1:], -balance[1:, 0].toarray().ravel()))
    return np.array(states), weights / weights.sum()


def test_a_ward_loses_the_same_share_whatever_the_stay():
    def full(beds):
        """Nine patients in ten stay for 2 days on average, and the rest for 42."""

        def moves(short, long):
            admitted = 4.0 * (short + long < beds)
            yield from [((short + 1, long), 0.9 * admitted), ((short, long + 1), 0.1 * admitted)]
            yield from [((short - 1, long), short / 2), ((short, long - 1), long / 42)]

        states, probs = stationary((0, 0), moves)
        return probs[states.sum(axis=1) == beds].sum()

    recipe = run(WARD)
    beds = int(recipe["beds"])
    assert full(beds) <= 0.05 < full(beds - 1)
    assert float(recipe["turned_away"](beds)) == pytest.approx(full(beds), rel=1e-8)


def test_a_wards_week_matches_a_chain_with_no_waiting_room():
    recipe, days, averages = run(WARD), [], []
    for rate in recipe["by_day"]:
        generator = np.diag(np.full(30, rate), 1) + np.diag(np.arange(1, 31) / 6, -1)
        generator -= np.diag(generator.sum(axis=1))
        # The exponential of this block matrix holds the day's transition matrix, and its integral over the day.
        both = linalg.expm(np.block([[generator, np.eye(31)], [np.zeros((31, 62))]]))
        days.append(both[:31, :31])
        averages.append(both[:31, 31:])
    present, full = np.linalg.matrix_power(np.linalg.multi_dot(days), 100)[0], []
    for day, average in zip(days, averages, strict=True):
        full.append(present @ average[:, -1])
        present = present @ day
    np.testing.assert_allclose(recipe["full"], full, rtol=1e-4)
    assert np.average(full, weights=recipe["by_day"]) > recipe["turned_away"](30)


def test_a_wards_week_with_regular_stays_matches_a_simulation():
    recipe, random, weeks = dict(run(WARD)), np.random.default_rng(0), 40_000
    exec(re.search(r"```python\n(.*?)```", WARD, re.DOTALL)[1], recipe)
    days = np.repeat(np.arange(7 * weeks), random.poisson(np.tile(recipe["by_day"], weeks)))
    free, is_lost = [0.0] * 30, []
    times, stays = np.sort(days + random.random(len(days))), random.gamma(4.0, 1.5, len(days))
    for time, stay in zip(times.tolist(), stays.tolist(), strict=True):
        is_lost.append(free[0] > time)
        if not is_lost[-1]:
            heapq.heapreplace(free, time + stay)
    lost = np.bincount(days % 7, is_lost) / np.bincount(days % 7)
    np.testing.assert_allclose(recipe["lost"].value, lost, atol=0.003)
    assert says(WARD, f"{lost[4]:.0%} of Friday's patients are turned away")


@functools.cache
def with_redials(delay, room=40):
    """The rate of all calls and the share lost, from the chain of the callers present and those who will redial."""
    most_away = round(1.5 * delay) + 60

    def lost_rate(present, away):
        return np.maximum(present - 9, 0) / 3 + (present == 9 + room) * (2.0 + away / delay)

    def moves(present, away):
        later = min(away + 1, most_away)
        yield (present - 1, away), min(present, 9) / 5 + 0.4 * max(present - 9, 0) / 3
        yield (present - 1, later), 0.6 * max(present - 9, 0) / 3
        if present < 9 + room:
            yield from [((present + 1, away), 2.0), ((present + 1, away - 1), away / delay)]
        else:
            yield from [((present, later), 0.6 * 2.0), ((present, away - 1), 0.4 * away / delay)]

    states, probs = stationary((9, round(0.4 * delay)), moves)
    assert probs[states[:, 1] == most_away].sum() < 1e-10
    calls = 2.0 + probs @ states[:, 1] / delay
    return calls, probs @ lost_rate(*states.T) / calls


def test_redials_match_a_chain_of_those_who_will_redial():
    recipe = run(REDIALS)
    shares = [with_redials(delay)[1] for delay in (120, 30, 5, 1)]
    assert says(REDIALS, f"| calls that really abandon | {' | '.join(f'{share:.1%}' for share in shares)} |")
    assert np.all(np.diff([recipe["lost"](recipe["calls"]), *shares]) > 0)
    np.testing.assert_allclose([recipe["calls"], recipe["lost"](recipe["calls"])], with_redials(600), rtol=2e-3)


def test_redials_after_a_busy_signal_match_that_chain():
    lost = lambda calls: jq.MMcK(calls, 1 / 5, 9, capacity=9).prob_blocked()
    calls = jq.solve(lambda calls: calls * (1 - 0.6 * lost(calls)), 2.0, 2.0, np.inf).x
    np.testing.assert_allclose([calls, lost(calls)], with_redials(600, room=0), rtol=2e-3)
    assert with_redials(1, room=0)[1] > lost(calls)


@pytest.mark.parametrize("room", [0, 40])
@pytest.mark.parametrize("delay", [1, 30])
def test_first_attempts_are_recovered_however_soon_callers_redial(delay, room):
    calls, lost = with_redials(delay, room)
    assert calls * (1 - 0.6 * lost) == pytest.approx(2.0, rel=1e-8)


def started_in_time(agents, ending, is_rebalanced):
    """From the chain of each agent's number of chats, and of the queue. A new chat goes to the least busy agent."""

    def changed(loads, agent, by):
        after = sorted((*loads[:agent], loads[agent] + by, *loads[agent + 1 :]))
        if is_rebalanced and after[-1] - after[0] > 1:
            after = sorted([after[0] + 1, *after[1:-1], after[-1] - 1])
        return after

    def moves(waiting, *loads):
        if loads[0] < 3:
            yield (0, *changed(loads, 0, 1)), 2.0
        elif waiting < 300:
            yield (waiting + 1, *loads), 2.0
        for agent, load in enumerate(loads):
            yield (waiting - 1, *loads) if waiting else (0, *changed(loads, agent, -1)), ending[load]

    states, probs = stationary((0,) * (agents + 1), moves)
    # With every agent full, the queue is that of M/M/1, whose positive waits are exponential.
    return 1 - probs[states[:, 1] == 3].sum() * np.exp(-0.5 * (agents * ending[3] - 2.0))


def test_chats_match_a_chain_of_each_agents_load():
    recipe = run(CHATS)
    agents, ending = int(recipe["agents"]), recipe["ending"]
    queue = recipe["chats"](agents)
    level = float(queue.service_level(0.5))
    assert queue.prob_blocked() < 1e-5
    assert level == pytest.approx(started_in_time(agents, ending, is_rebalanced=True), abs=1e-4)
    true = started_in_time(agents, ending, is_rebalanced=False)
    assert started_in_time(agents - 1, ending, is_rebalanced=False) < 0.8 <= true < level
    assert says(CHATS, f"the true share here is {true:.1%}")


RUNS = 10_000


def closing_times(people, scv):
    """For each run, when each case arrives and when it is closed. The oldest is taken first."""
    random, cases, runs = np.random.default_rng(0), 2000, np.arange(RUNS)
    free, arrived = np.zeros((RUNS, people)), np.zeros(RUNS)
    for case in range(cases):
        if case >= 600:
            arrived = arrived + random.exponential(1 / 40, RUNS)
        person = free.argmin(axis=1)
        free[runs, person] = np.maximum(free[runs, person], arrived) + random.gamma(1 / scv, scv / 4, RUNS)
        yield arrived, free[runs, person]
    assert arrived.min() > 30


@functools.cache
def cleared(people, scv=1.0):
    still_open = sum((arrived <= 30) & (closed > 30) for arrived, closed in closing_times(people, scv))
    return np.mean(still_open <= 50)


def test_a_backlog_matches_a_simulation():
    recipe = run(BACKLOG)
    people = int(recipe["people"])
    assert cleared(people - 1) < 0.9 <= cleared(people)
    for number in (people - 1, people):
        chance = float(recipe["chance"](number))
        assert cleared(number) == pytest.approx(chance, abs=4 * np.sqrt(chance * (1 - chance) / RUNS))
    assert recipe["chance"](people - 1) < cleared(people - 1, 0.25)
    assert says(BACKLOG, f"the chance with {people - 1} people is {cleared(people - 1, 0.25):.0%}")


def test_later_arrivals_do_not_delay_todays_cases():
    todays = [closed for arrived, closed in closing_times(15, 1.0) if not arrived.any()]
    chance = jq.TimeVaryingMMc([0.0], 4.0, servers=15, period=10.5, initial=600).number_pmf_at(10.5, 0).sum()
    assert 0.2 < chance < 0.8
    assert np.mean(np.max(todays, axis=0) <= 10.5) == pytest.approx(float(chance), abs=0.02)
