"""Independent answers and small tools that several test files use."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest


def long(*values):
    """A case that only `make test-long` runs."""
    return pytest.param(*values, marks=pytest.mark.long)


def in_new_process(check, *args, timeout=300, **environment):
    """Run `check(*args)` alone, where a hang or a crash fails one test. Returns what it printed."""
    root = Path(__file__).parents[1]
    module = ".".join(Path(check.__code__.co_filename).relative_to(root).with_suffix("").parts)
    command = [sys.executable, "-c", f"import conftest, {module}; {module}.{check.__name__}(*{args!r})"]
    options = {"env": os.environ | environment, "cwd": root, "stdout": subprocess.PIPE, "text": True}
    return subprocess.run(command, check=True, timeout=timeout, **options).stdout


def reference(name, **options):
    return pd.read_csv(Path(__file__).parent / "reference" / f"{name}.csv", **options)


def assert_close(actual, expected, rtol=1e-12, atol=0.0):
    actual = np.asarray(actual)
    np.testing.assert_allclose(actual, np.asarray(expected, np.result_type(actual.dtype, float)), rtol, atol, False)


def assert_matches_table(found, recomputed, printed, agrees, digits=15):
    """To 1e-8 of the recomputed column and, where the row says so, to the last of `digits` printed ones."""
    assert_close(found, recomputed, 1e-8)
    for value, text, verdict in zip(np.asarray(found), printed, agrees, strict=True):
        unit = max(10.0 ** -len(text.partition(".")[2]), 10.0**-digits * value)
        assert verdict == "no" or abs(value - float(text)) <= unit, text


def finite_difference(fn, x, step=1e-4):
    """A five-point derivative of `fn` at the number `x`."""
    h = step * (abs(x) or 1.0)
    at = lambda k: np.asarray(fn(x + k * h))
    return (8 * (at(1) - at(-1)) - (at(2) - at(-2))) / (12 * h)


def stationary(generator):
    """The stationary distribution of a generator or a stochastic matrix, by the subtraction-free GTH algorithm."""
    a = np.array(generator, float)
    for k in range(len(a) - 1, 0, -1):
        a[:k, k] /= a[k, :k].sum()
        a[:k, :k] += np.outer(a[:k, k], a[k, :k])
    distribution = np.ones(len(a))
    for k in range(1, len(a)):
        distribution[k] = distribution[:k] @ a[:k, k]
    return distribution / distribution.sum()


def solve_chain(start, moves):
    """The stationary distribution, by state, of the chain whose `moves(state)` yields (next state, rate)."""
    index, rates = {start: 0}, []
    states = [start]
    for state in states:
        for target, rate in moves(state):
            if target not in index:
                index[target] = len(states)
                states.append(target)
            rates.append((index[state], index[target], rate))
    generator = np.zeros((len(states), len(states)))
    for source, target, rate in rates:
        generator[source, target] += rate
    return dict(zip(states, stationary(generator), strict=True))


_watching = []


def _note_compilation(event, duration, **_):
    if event.endswith("backend_compile_duration"):
        for seen in _watching:
            seen.append(event)


# Registered once, since the oldest supported JAX cannot take a listener off again.
jax.monitoring.register_event_duration_secs_listener(_note_compilation)


@contextlib.contextmanager
def compilations():
    """A list that gains an entry for each XLA compilation."""
    _watching.append([])
    try:
        yield _watching[-1]
    finally:
        _watching.pop()
