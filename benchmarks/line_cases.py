"""Generated production lines of 3 to 30 machines, as the arguments of `ProductionLine`, and a simulator for them."""

from typing import NamedTuple

import numba
import numpy as np

KINDS = {
    "variable": "SCVs from 0.1 to 2, and no breakdowns",
    "unreliable": "SCVs up to 0.1, and repairs of 5 to 30 cycles",
    "both": "SCVs from 0.1 to 2, and repairs of 5 to 30 cycles",
    "uneven": "cycle times from 0.1 to 1, and SCVs from 0.02 to 6",
    "mixed repairs": "SCVs up to 1, and repairs from 0.2 to 200 cycles",
    "bottlenecks": "SCVs from 0.1 to 2, and fast machines between nearly equal bottlenecks",
    "fast machines": "cycle times from 0.05 to 1, SCVs up to 0.3, repairs of 5 to 30 cycles, and many tiny buffers",
}
INSTANT = 1e-3


def _log_uniform(random, low, high, size=None):
    return np.exp(random.uniform(np.log(low), np.log(high), size))


def _alike_or_not(random, machines, low, high):
    """One value for the whole line, or else one for each machine."""
    return _log_uniform(random, low, high, machines if random.random() < 0.6 else 1) * np.ones(machines)


def _buffers(random, machines, sizes):
    most = random.choice(sizes)
    return random.integers(0, most + 1, machines - 1) if random.random() < 0.6 else np.full(machines - 1, most // 2)


def line(kind, seed, machines=None):
    random = np.random.default_rng([seed, list(KINDS).index(kind)])
    machines = machines or int(_log_uniform(random, 3, 31))
    spread = random.choice([0.0, 0.1, 0.2, 0.3, 0.5])
    means = random.uniform(1 - spread, 1 + spread, machines)
    scvs, repairs = _alike_or_not(random, machines, 0.1, 2), _alike_or_not(random, machines, 5, 30)
    availability = np.where(
        random.random(machines) < random.choice([0.5, 1, 1]), random.uniform(0.8, 0.98, machines), 1
    )
    sizes = [1, 4, 10, 20, 50, 100]
    if kind in ("variable", "uneven", "bottlenecks"):
        availability, repairs, sizes = np.ones(machines), np.zeros(machines), [1, 2, 4, 6, 10, 20]
    if kind == "uneven":
        means, scvs = random.uniform(0.1, 1, machines), _alike_or_not(random, machines, 0.02, 6)
    if kind == "bottlenecks":
        machines = min(machines, random.integers(3, 9))
        means, scvs = random.uniform(0.05, 0.8, machines), scvs[:machines]
        means[[0, -1]], availability, repairs = random.uniform(0.97, 1.03, 2), np.ones(machines), np.zeros(machines)
    if kind == "unreliable":
        scvs = _alike_or_not(random, machines, 0.001, 0.1) * (random.random() < 0.6)
    if kind == "mixed repairs":
        scvs, repairs = _alike_or_not(random, machines, 0.001, 1), _alike_or_not(random, machines, 0.2, 200)
    buffers = None
    if kind == "fast machines":
        means = np.where(random.random(machines) < 0.35, *random.uniform([[0.05], [0.7]], [[0.4], [1]], (2, machines)))
        scvs = _alike_or_not(random, machines, 0.001, 0.3)
        buffers = _buffers(random, machines, sizes[1:])
        buffers = np.where(random.random(machines - 1) < 0.5, random.integers(0, 2, machines - 1), buffers)
    failure_rates = (1 / availability - 1) / np.where(repairs > 0, repairs, 1)
    return means, _buffers(random, machines, sizes) if buffers is None else buffers, scvs, failure_rates, repairs


def padded(arguments, machines=30):
    """The same line with instant machines added at its end, so that all lines share one compilation."""
    more = machines - len(arguments[0])
    return [
        np.append(own, np.full(more, fill)) for own, fill in zip(arguments, (INSTANT, 1e3, 1e-3, 0.0, 0.0), strict=True)
    ]


class Simulated(NamedTuple):
    throughput: float
    starved: np.ndarray
    blocked: np.ndarray
    in_buffer: np.ndarray

    @property
    def stock(self):
        return self.in_buffer.sum() + (1 - self.starved).sum()


def simulated(arguments, parts, seed):
    """One long run, after a warm-up of a tenth as many parts. It shares no code with jaxq's."""
    return Simulated(*_run(*arguments, parts, np.random.default_rng(seed)))


@numba.njit
def _run(means, buffers, scvs, failure_rates, repair_means, parts, random):
    machines, kept, warmup = len(means), buffers.max() + 2, parts // 10
    left, free, times, began = np.zeros((kept, machines)), np.zeros(machines), np.zeros((3, machines)), 0.0
    lives = np.array([random.standard_exponential() / rate if rate > 0 else np.inf for rate in failure_rates])
    for part in range(warmup + parts):
        if part == warmup:
            times[:], began = 0.0, free[-1]
        arrival = free[0]
        for i in range(machines):
            busy = means[i] * (random.standard_gamma(1 / scvs[i]) * scvs[i] if scvs[i] > 0 else 1.0)
            lives[i] -= busy
            while lives[i] < 0:
                busy += repair_means[i] * random.standard_exponential()
                lives[i] += random.standard_exponential() / failure_rates[i]
            start = max(arrival, free[i])
            end = start + busy
            if i < machines - 1 and part > buffers[i]:
                end = max(end, left[(part - buffers[i] - 1) % kept, i + 1])
            times[0, i] += start - free[i]
            times[1, i] += end - (start + busy)
            times[2, i] += start - arrival
            left[part % kept, i] = free[i] = arrival = end
    shares = times / (free[-1] - began)
    return parts / (free[-1] - began), shares[0], shares[1], shares[2, 1:]
