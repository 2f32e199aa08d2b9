"""Textbook formulas in plain Python, which share nothing with the library."""

import math

import numpy as np


def erlang_c(load, servers):
    """The chance of waiting in M/M/c, by the recursion for Erlang B."""
    if load == 0:
        return 0.0
    if load >= servers:
        return 1.0
    lost = 1.0
    for n in range(1, servers + 1):
        lost = load * lost / (n + load * lost)
    return lost / (1 - load / servers * (1 - lost))


def late_share(load, servers, time):
    """The chance of waiting longer than `time` mean services in M/M/c."""
    return erlang_c(load, servers) * math.exp(-max(servers - load, 0) * time)


def mean_wait(load, servers):
    """The mean wait in M/M/c, in mean services."""
    if load == 0:
        return 0.0
    return erlang_c(load, servers) / (servers - load) if load < servers else math.inf


def blocking(load, servers, capacity):
    """The chance that M/M/c/K is full, from the balance equations."""
    weights = np.cumprod([1.0, *(load / min(n, servers) for n in range(1, capacity + 1))])
    return weights[-1] / weights.sum()


def least(is_enough, lower, upper):
    """The first whole number that is enough, by trying each in turn; NaN if none is."""
    return next((n for n in range(lower, upper + 1) if is_enough(n)), math.nan)
