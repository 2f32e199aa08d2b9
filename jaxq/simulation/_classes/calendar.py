"""The days of a run, the arrivals to expect in them, and the sizes of the arrays that hold them.

A class may have few arrivals in a period, or none. It is then given *virtual* customers too, who wait in its queue and
take no server's time. They are also Poisson arrivals, so they see what real ones would see.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.domains import whole_number
from ..._core.padding import shared_length
from ..._jax.internals.tracers import known_value
from ...queues.multiclass import MulticlassQueue, System

# A steady state has at most this many days in a run, of at least this many customers. A rare event counts once a day,
# so a day should outlast a spell of congestion.
_BATCHES, _LEAST_BATCH = 128, 256
# A later arrival can overtake an earlier one. So after the counted days, a run has one more for each this many.
_COOL_DOWN = 16
# Virtual customers add at most this share to a day's arrivals, or one to each class in each period.
_VIRTUAL = 1 / 32
# Random numbers are drawn in blocks. A long one is quicker for each number, but much of it is wasted in a short run.
_SHORT_BLOCK, _LONG_BLOCK, _LONG_RUN = 512, 4096, 30_000
# A customer takes about 150 bytes while its run is simulated.
MOST_ARRIVALS = 2**25


class Design(NamedTuple):
    """The plain numbers that the compiled code depends on. Only `block` and `batch` affect the random numbers."""

    arrivals: int  # The room for a run's arrivals.
    days: int  # The room for its counted days.
    block: int
    batch: int  # The arrivals in a day of a steady state, or 0.


class Calendar(NamedTuple):
    """One scenario's days. The last three arrays have a row for each class and a column for each period."""

    warmup: Array  # The days before those that are counted.
    days: Array  # The days that are counted.
    in_all: Array
    lengths: Array
    expected: Array  # The mean number of arrivals in a day, with the virtual ones.
    real: Array  # The share of them who are real.
    weights: Array  # What each counts for in its class's figure over all periods. The most is 1.

    @property
    def day_length(self) -> Array:
        return jnp.sum(self.lengths)

    @property
    def starts(self) -> Array:
        """The time of day at which each period starts."""
        return jnp.append(0.0, jnp.cumsum(self.lengths[:-1]))

    @property
    def duration(self) -> Array:
        return self.in_all * self.day_length


def design_for(queue: MulticlassQueue, customers: int, warmup: int) -> tuple[Design, Any, Any]:
    """The design for all scenarios, and each scenario's days of warm-up and counted days."""
    cells, repeats = queue._classes() * queue._periods(), queue.cyclic or queue.period is None
    block, batch = _LONG_BLOCK if customers >= _LONG_RUN else _SHORT_BLOCK, 0
    if queue.period is None:
        batch = math.ceil(customers / np.clip(customers // _LEAST_BATCH, 2, _BATCHES))
    daily = np.array(float(batch)) if batch else _daily_arrivals(queue)
    xp, size = np if isinstance(daily, np.ndarray | np.generic) else jnp, batch or daily + cells
    early, days = xp.ceil((warmup if repeats else 0) / size), xp.ceil(customers / size)
    if xp is np:
        in_all = early + days + (np.ceil(days / _COOL_DOWN) if repeats else 0)
        expected, most_days = np.max(in_all * (daily * (1 + _VIRTUAL) + cells), initial=0), np.max(days, initial=1)
    else:  # The rates are traced. This is room enough unless one day is a large part of a run.
        expected, most_days = 2 * (customers + (warmup if repeats else 0) + cells), math.ceil(customers / cells)
    most = math.ceil(min(expected + 7 * expected**0.5, 1e18))  # Seven standard deviations above the Poisson mean.
    whole_number("The number of arrivals in one replication, with its warm-up,", most, 1, MOST_ARRIVALS)
    # A schedule's sizes follow its rates, so they are rounded up to share compiled code.
    room, most_days = (most, int(most_days)) if batch else (shared_length(most), shared_length(int(most_days)))
    return Design(room + queue._classes() + block, most_days, block, batch), early, days


def _daily_arrivals(queue: MulticlassQueue) -> Any:
    """The mean number of arrivals in a day of each scenario, in NumPy unless it is traced."""
    rates: Any = known_value(queue.arrival_rates)
    lengths: Any = known_value(queue.period)
    if rates is None or lengths is None:
        rates, lengths = lax.stop_gradient((jnp.asarray(queue.arrival_rates), jnp.asarray(queue.period)))
    return (rates.sum(-2) * lengths * np.ones(queue._periods())).sum(-1)


def calendar_for(system: System, design: Design, warmup: Array, days: Array) -> Calendar:
    lengths = system.lengths
    if lengths is None:
        lengths = design.batch / (jnp.sum(system.rates, keepdims=True)[0] + 1e-100)  # Finite, even with no arrivals.
    counts = system.rates * lengths
    expected = jnp.maximum(counts, jnp.maximum(_VIRTUAL * jnp.mean(counts), 1.0))
    # For a class that never arrives, every moment of the day counts alike.
    weights = jnp.where(jnp.any(counts > 0, axis=1, keepdims=True), counts, lengths) / expected
    # The bounds matter only for invalid traced parameters, whose loops must still end.
    warmup = jnp.clip(jnp.nan_to_num(warmup), 0, design.arrivals).astype(int)
    days = jnp.clip(jnp.nan_to_num(days), 1, design.days).astype(int)
    in_all = warmup + days + (-(-days // _COOL_DOWN) if system.repeats else 0)
    weights /= jnp.max(weights, axis=1, keepdims=True)
    return Calendar(warmup, days, in_all, lengths, expected, counts / expected, weights)
