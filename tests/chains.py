"""Queues written out as Markov chains, from which the measures are read off by their definitions."""

import numpy as np
from scipy import linalg

from tests.helpers import solve_chain

X, TOP, LEVELS = 1.3, 4, 70

# Phase-type distributions: where they start, and the rates between phases.
EXPONENTIAL = np.array([1.0]), np.array([[-1.0]])
ERLANG = np.array([1.0, 0.0]), np.array([[-2.0, 2.0], [0.0, -2.0]])
MIXED = np.array([0.25, 0.75]), np.diag([-1.0, -3.0])


def timed(distribution, rate):
    return distribution[0], distribution[1] * rate


def steps(distribution, phase):
    """Each next phase with its rate; None for the end."""
    yield from ((other, rate) for other, rate in enumerate(distribution[1][phase]) if rate > 0)
    if (ending := -distribution[1][phase].sum()) > 0:
        yield None, ending


def starts(distribution):
    return [(phase, chance) for phase, chance in enumerate(distribution[0]) if chance > 0]


def moments(start, generator):
    once = np.linalg.solve(-generator, np.ones(len(start)))
    return start @ once, 2 * start @ np.linalg.solve(-generator, once)


class Chain:
    """A queue whose states begin with the number present. `waiting(state)` of them have not started service."""

    def __init__(self, start, moves, waiting):
        distribution = solve_chain(start, moves)
        index = {state: i for i, state in enumerate(distribution)}
        self.states, self.distribution = list(distribution), np.array(list(distribution.values()))
        self.present, self.waiting = np.array([[state[0], waiting(state)] for state in distribution]).T
        self.rates = np.zeros((len(distribution), len(distribution)))
        for state in distribution:
            for target, rate in moves(state):
                self.rates[index[state], index[target]] += rate
        self.change = self.present - self.present[:, None]
        self.ups, self.downs = self.rates * (self.change > 0), self.rates * (self.change < 0)
        self.entry_rate = self.distribution @ (self.ups * self.change).sum(1)

    def means(self, servers=1):
        queued, present = self.distribution @ self.waiting, self.distribution @ self.present
        delayed = self.distribution @ (self.ups * np.minimum(self.change, self.waiting)).sum(1)
        return {
            "utilization": (present - queued) / servers,
            "throughput": self.entry_rate,
            "mean_in_queue": queued,
            "mean_in_system": present,
            "mean_wait": queued / self.entry_rate,
            "mean_sojourn": present / self.entry_rate,
            "prob_wait": delayed / self.entry_rate,
        }

    def number_distribution(self):
        pmf = np.bincount(self.present, self.distribution)
        return {("number_pmf", TOP): pmf[: TOP + 1], ("number_sf", TOP): 1 - np.cumsum(pmf)[: TOP + 1]}

    def until(self, rates, stops):
        """The generator of moves at `rates`, ended by those at `stops`."""
        return rates - np.diag((rates + stops).sum(1))

    def departure_scv(self):
        start = self.distribution @ self.downs
        first, second = moments(start / start.sum(), self.until(self.rates - self.downs, self.downs))
        return {"departure_scv": second / first**2 - 1}

    def idle_moments(self):
        empty = self.present == 0
        start = (self.distribution @ self.downs)[empty]
        return moments(start / start.sum(), self.until(self.rates, 0)[np.ix_(empty, empty)])

    def periods(self):
        cycles, idle = (
            (self.distribution @ self.downs)[self.present == 0].sum(),
            self.distribution[self.present == 0].sum(),
        )
        return {"mean_idle_period": idle / cycles, "mean_busy_period": (1 - idle) / cycles} | self.departure_scv()

    def wait(self):
        """The wait as a phase-type distribution: with later arrivals left out, it lasts until nobody is waiting."""
        queued = self.waiting > 0
        generator = self.until(self.rates - self.ups, 0)[np.ix_(queued, queued)]
        return (self.distribution @ self.ups)[queued] / self.entry_rate, generator

    def waiting_distributions(self, service):
        start, generator = self.wait()
        onward = np.outer(-generator.sum(1), service[0])
        both = np.block([[generator, onward], [np.zeros_like(onward.T), service[1]]])
        return distribution_of("wait", start, generator) | distribution_of(
            "sojourn", np.append(start, (1 - start.sum()) * service[0]), both
        )


def distribution_of(name, start, generator):
    tail = float((start @ linalg.expm(generator * X)).sum())
    return {(f"{name}_sf", X): tail, (f"{name}_cdf", X): 1 - tail, (f"{name}_quantile", 1 - tail): X}
