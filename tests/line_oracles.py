"""Answers for production lines that owe nothing to the decomposition or to the recursion that `simulate` uses."""

import heapq
import itertools

import numpy as np

from tests.helpers import stationary

STARVED, WORKING, DOWN, BLOCKED = range(4)


def _settled(modes, levels, buffers):
    """Move every part that can move, from the end of the line to its start."""
    modes, levels, last = list(modes), list(levels), len(modes) - 1
    for _ in range(2):
        for i in reversed(range(len(modes))):
            if modes[i] == BLOCKED and (i == last or levels[i] < buffers[i] or modes[i + 1] == STARVED):
                modes[i] = STARVED
                if i < last and modes[i + 1] == STARVED:
                    modes[i + 1] = WORKING
                elif i < last:
                    levels[i] += 1
            if modes[i] == STARVED and (i == 0 or levels[i - 1]):
                modes[i] = WORKING
                if i:
                    levels[i - 1] -= 1
    return tuple(modes), tuple(levels)


def _measures(shares, levels, last_mean):
    throughput, parts = shares[-1, WORKING] / last_mean, levels.sum() + (1 - shares[:, STARVED]).sum()
    by_mode = dict(zip(["prob_starved", "utilization", "prob_down", "prob_blocked"], shares.T, strict=True))
    totals = {"throughput": throughput, "mean_in_system": parts, "end_to_end_sojourn": parts / throughput}
    return by_mode | totals | {"mean_in_buffer": levels}


def markov_line(means, buffers, failure_rates, repair_means):
    """Every measure of a line of exponential machines, from its Markov chain."""
    machines = range(len(means))
    states, moves = [_settled([STARVED] * len(means), [0] * len(buffers), buffers)], []
    numbers = {states[0]: 0}
    for number, (modes, levels) in enumerate(states):
        for i in machines:
            changes = {
                WORKING: [(BLOCKED, 1 / means[i]), (DOWN, failure_rates[i])],
                DOWN: [(WORKING, 1 / repair_means[i])],
            }
            for mode, rate in changes.get(modes[i], []):
                after = _settled([*modes[:i], mode, *modes[i + 1 :]], levels, buffers)
                if after not in numbers:
                    numbers[after] = len(states)
                    states.append(after)
                moves.append((number, numbers[after], rate))
    rates = np.zeros((len(states),) * 2)
    for start, end, rate in moves:
        rates[start, end] += rate * (start != end)
    probs, (modes, levels) = stationary(rates), map(np.array, zip(*states, strict=True))
    return _measures(np.einsum("s,smk->mk", probs, np.eye(4)[modes]), probs @ levels, means[-1])


def plain_line(line, parts, seed=0):
    """Every measure of a `ProductionLine`, by simulating it event by event until it has finished this many parts."""
    random, means = np.random.default_rng(seed), np.asarray(line.service_means)
    scvs, rates, repairs = (
        np.broadcast_to(each, means.shape) for each in (line.service_scvs, line.failure_rates, line.repair_means)
    )
    buffers, machines = np.broadcast_to(line.buffers, len(means) - 1).tolist(), range(len(means))

    def stream(draw):
        return itertools.chain.from_iterable(draw(1000).tolist() for _ in itertools.count())

    works = [
        stream(lambda n, m=m, v=v: m * (random.gamma(1 / v, v, n) if v else np.ones(n)))
        for m, v in zip(means, scvs, strict=True)
    ]
    exponentials, events, left = stream(random.standard_exponential), [], [0.0] * len(means)
    modes, levels, now, done, time_in = (STARVED,) * len(means), (0,) * len(buffers), 0.0, 0, {}

    def work(i):
        life = next(exponentials) / rates[i] if rates[i] else np.inf
        heapq.heappush(events, (now + min(life, left[i]), i, DOWN if life < left[i] else BLOCKED))
        left[i] -= life

    while done < parts:
        before, (modes, levels) = modes, _settled(modes, levels, buffers)
        for i in machines:
            if modes[i] == WORKING and before[i] != WORKING:
                left[i] = next(works[i])
                work(i)
        time, i, mode = heapq.heappop(events)
        time_in[modes, levels], now = time_in.get((modes, levels), 0.0) + time - now, time
        modes, done = (*modes[:i], mode, *modes[i + 1 :]), done + (i == machines[-1] and mode == BLOCKED)
        if mode == DOWN:
            heapq.heappush(events, (now + repairs[i] * next(exponentials), i, WORKING))
        elif mode == WORKING:
            work(i)
    probs, (modes, levels) = np.array(list(time_in.values())) / now, map(np.array, zip(*time_in, strict=True))
    return _measures(np.einsum("s,smk->mk", probs, np.eye(4)[modes]), probs @ levels, means[-1])
