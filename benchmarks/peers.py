"""Hand-written compiled loops for the speed benchmark."""

import cmath
import math

import numba
import numpy as np

from jaxq._numerics.laplace_inversion import _DAMPING, _WEIGHTS


@numba.njit(parallel=True, fastmath=True)
def gim1_waits(loads, shapes):
    """Newton's method for gamma/M/1, from the heavy-traffic guess."""
    waits = np.empty((len(loads), len(shapes)))
    for index in numba.prange(waits.size):
        i, j = index // len(shapes), index % len(shapes)
        rate, shape = 1 / loads[i], shapes[j]
        u = min(1.0, 2 * (1 - loads[i]) / (1 + 1 / shape))
        for _ in range(50):
            z = rate * u / shape
            sigma = math.exp(-shape * math.log(1 + z))
            step = (u - 1 + sigma) * (1 - sigma) / (1 - sigma - u * sigma * rate / (1 + z))
            u -= step
            if abs(step) < 1e-8 * u:
                break
        waits[i, j] = (1 - u) / (rate * u)
    return waits


@numba.njit(parallel=True, fastmath=True)
def inverse_gaussian_waits(loads, shapes):
    """The same for inverse Gaussian arrivals of mean 1."""
    waits = np.empty((len(loads), len(shapes)))
    for index in numba.prange(waits.size):
        i, j = index // len(shapes), index % len(shapes)
        rate, shape = 1 / loads[i], shapes[j]
        u = min(1.0, 2 * (1 - loads[i]) / (1 + 1 / shape))
        for _ in range(50):
            root = math.sqrt(1 + 2 * rate * u / shape)
            sigma = math.exp(shape * (1 - root))
            step = (u - 1 + sigma) * (1 - sigma) / (1 - sigma - u * sigma * rate / root)
            u -= step
            if abs(step) < 1e-8 * u:
                break
        waits[i, j] = (1 - u) / (rate * u)
    return waits


@numba.njit(parallel=True, fastmath=True)
def finite_time_waits(loads, shapes, times):
    """M/gamma/1 with jaxq's Euler terms, starting point and tolerance, but none of its care for cancellation."""
    waits = np.empty((len(loads), len(shapes), len(times)))
    for index in numba.prange(waits.size):
        i, j, n = index // (len(shapes) * len(times)), index // len(times) % len(shapes), index % len(times)
        load, shape, t = loads[i], shapes[j], times[n]
        lag, total = (1 + 1 / shape) / 2, 0.0
        for k in range(len(_WEIGHTS)):
            s = complex(_DAMPING / 2, math.pi * k) / t
            linear = 1 - load - lag * s
            root = cmath.sqrt(linear * linear + 4 * lag * s)
            root = -root if (root * (1 + load + lag * s).conjugate()).real < 0 else root
            eta = (root - linear) / (2 * lag)
            for _ in range(50):
                z = 1 + eta / shape
                value = cmath.exp(-shape * cmath.log(z))
                step = (eta - s - load * (1 - value)) / (1 - load * value / z)
                eta -= step
                if step.real**2 + step.imag**2 < 1e-16 * (eta.real**2 + eta.imag**2):
                    break
            term = (((load - 1) / s + 1 / eta) / s).real * _WEIGHTS[k]
            total += term / 2 if k == 0 else -term if k % 2 else term
        waits[i, j, n] = total * math.exp(_DAMPING / 2) / t
    return waits


@numba.njit(fastmath=True)
def uniformised_queues(rates, service_rate, servers, period, abandon_rate, states):
    """The mean queue in each period of M(t)/M/c(t)+M, by uniformisation to 1e-9."""
    distribution, queues, present = np.zeros(states + 2), np.zeros(len(rates)), np.arange(-1.0, states + 1)
    distribution[1] = 1.0  # There is a 0 at each end.
    for i in range(len(rates)):
        if i and servers[i] < servers[i - 1]:
            for n in range(servers[i] + 1, states):
                distribution[1 + n - min(n, servers[i - 1]) + servers[i]] += distribution[1 + n]
                distribution[1 + n] = 0.0
        waiting = np.maximum(present - servers[i], 0.0)
        deaths = np.maximum(present - waiting, 0.0) * service_rate + waiting * abandon_rate
        fastest = rates[i] + deaths[-2]
        up, down, events = rates[i] / fastest, deaths / fastest, fastest * period
        stay = 1 - up - down
        stay[-2] += up
        end, average, other, beyond = (
            np.zeros_like(distribution),
            np.zeros_like(distribution),
            np.zeros_like(distribution),
            1.0,
        )
        for k in range(int(events + 6 * math.sqrt(events) + 10)):
            weight = math.exp(k * math.log(events) - events - math.lgamma(k + 1))
            beyond -= weight
            for n in range(1, states + 1):
                end[n] += weight * distribution[n]
                average[n] += beyond * distribution[n]
                # The last term keeps the far tail from becoming subnormal, which is slow.
                other[n] = (
                    up * distribution[n - 1] + stay[n] * distribution[n] + down[n + 1] * distribution[n + 1] + 1e-100
                )
            distribution, other = other, distribution
        distribution, queues[i] = end / end.sum(), np.sum(average * waiting) / events
    return queues
