"""Independent answers for queues with a schedule: dense matrix exponentials, and a simulation event by event."""

import heapq
import itertools

import numpy as np
from scipy import integrate, linalg


class DenseDay:
    """Whole servers. A tagged customer's chain has its places in the queue, and then "in service" and "gone"."""

    def __init__(self, rates, speeds, servers, lengths, theta=0.0, initial=0, cyclic=False, states=70):
        self.rates, self.speeds, self.servers, self.lengths = np.broadcast_arrays(rates, speeds, servers, lengths)
        self.theta, self.cyclic, self.n, self.count = theta, cyclic, np.arange(states), len(self.rates)
        self.edges = np.append(0, np.cumsum(self.lengths))
        self.firsts = [np.eye(states)[initial]]
        steps = [linalg.expm(self.generator(i) * self.lengths[i]) @ self.change(i) for i in range(self.count)]
        if cyclic:
            self.firsts[0] = linalg.null_space((np.linalg.multi_dot([*steps, np.eye(states)]) - np.eye(states)).T)[:, 0]
            self.firsts[0] /= self.firsts[0].sum()
        for step in steps:
            self.firsts.append(self.firsts[-1] @ step)

    def own(self, i):
        return i % self.count if self.cyclic else min(i, self.count - 1)

    def generator(self, i):
        busy = np.minimum(self.n, self.servers[i])
        moves = np.diag(np.full(len(self.n) - 1, float(self.rates[i])), 1)
        moves += np.diag((busy * self.speeds[i] + (self.n - busy) * self.theta)[1:], -1)
        return moves - np.diag(moves.sum(1))

    def change(self, i):
        before, after = self.servers[i], self.servers[self.own(i + 1)]
        return np.eye(len(self.n))[self.n - np.maximum(np.minimum(self.n, before) - after, 0)]

    def distribution(self, i, u):
        return self.firsts[i] @ linalg.expm(self.generator(i) * u)

    def tagged(self, i):
        size, moves = len(self.n), np.zeros((len(self.n) + 2,) * 2)
        moves[self.n, np.append(size, self.n[:-1])] = self.servers[i] * self.speeds[i] + self.n * self.theta
        moves[self.n, -1], moves[size, -1] = self.theta, self.speeds[i]
        return moves - np.diag(moves.sum(1))

    def promotion(self, joining):
        size = len(self.n)
        return np.eye(size + 2)[[*np.where(self.n < joining, size, self.n - joining), size, size + 1]]

    def followed(self, i, u, horizon):
        """For an arrival `u` into period `i`, up to `horizon`: its mean time in each state, and chance of service."""
        size, left, served = len(self.n), self.lengths[i] - u, 0.0
        state = np.append(self.distribution(i, u), [0, 0]) @ self.promotion(self.servers[i])
        spent, served = np.zeros(size + 2), state[size]
        while horizon > 0 and state[:-1].sum() > 1e-13:
            own, step = self.own(i), min(left, horizon)
            block = np.block([[self.tagged(own).T, state[:, None]], [np.zeros(size + 3)]])
            moved = linalg.expm(block * step)
            state, spent = moved[:-1, :-1] @ state, spent + moved[:-1, -1]
            served += moved[0, -1] * self.servers[own] * self.speeds[own]
            if left <= horizon:
                joining = max(self.servers[self.own(i + 1)] - self.servers[own], 0)
                served, state = served + state[:joining].sum(), state @ self.promotion(joining)
            i, horizon, left = i + 1, horizon - step, self.lengths[self.own(i + 1)]
        return spent, served

    def averaged(self, fn, x=0.0):
        """Over each period, by Gauss's rule between the points at which a deadline passes an edge."""
        found = []
        for i, length in enumerate(self.lengths):
            cuts = (self.edges - x - self.edges[i]) % (self.edges[-1] if self.cyclic else np.inf)
            cuts = np.unique([0, length, *cuts[cuts < length]])
            parts = [
                integrate.fixed_quad(lambda us, i=i: np.transpose([fn(i, u) for u in us]), a, b, n=16)[0]
                for a, b in itertools.pairwise(cuts)
            ]
            found.append(np.sum(parts, axis=0) / length)
        return np.transpose(found)

    def measures(self, x, t, top):
        def numbers(i, u):
            distribution, spent = self.distribution(i, u), self.followed(i, u, np.inf)[0]
            beyond = self.n - self.servers[i]
            return [
                distribution @ (beyond >= 0),
                distribution @ np.maximum(beyond, 0),
                distribution @ self.n,
                spent[:-2].sum(),
                spent[:-1].sum(),
            ]

        names = "prob_wait", "mean_in_queue", "mean_in_system", "mean_wait", "mean_sojourn"
        found = dict(zip(names, self.averaged(numbers), strict=True))
        i = np.searchsorted(self.edges, t, side="right") - 1
        with np.errstate(divide="ignore"):
            found["utilization"] = self.rates / (self.speeds * self.servers)
        return found | {
            "prob_abandon": self.theta * found["mean_wait"],
            ("service_level", x): self.averaged(lambda i, u: self.followed(i, u, x)[1], x),
            ("mean_wait_at", t): self.followed(i, t - self.edges[i], np.inf)[0][:-2].sum(),
            ("number_pmf_at", t, top): self.distribution(i, t - self.edges[i])[: top + 1],
        }


def simulated_day(random, counts, interval, servers, period, service, patience, x):
    """For each period, the number who arrived and the number answered within `x`, in one exponential day."""
    times = np.sort(np.concatenate([(i + random.random(random.poisson(n))) * interval for i, n in enumerate(counts)]))
    free, now, answered = [0.0] * servers[0], 0, np.zeros(len(times), bool)
    for i, (arrival, need, limit) in enumerate(
        zip(times, *random.exponential([service, patience], (len(times), 2)).T, strict=True)
    ):
        while now + 1 < len(servers) and max(arrival, free[0] if free else np.inf) >= (now + 1) * period:
            now += 1
            busy = random.permutation([time for time in free if time > now * period]).tolist()[: servers[now]]
            free = sorted(busy + [now * period] * (servers[now] - len(busy)))
        start = max(arrival, free[0])
        if start - arrival <= limit:
            heapq.heapreplace(free, start + need)
            answered[i] = start - arrival <= x
    owners = (times // period).astype(int)
    return np.bincount(owners, minlength=len(servers)), np.bincount(owners, answered, len(servers))
