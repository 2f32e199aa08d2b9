"""One run, from its random numbers to the totals that the confidence intervals need."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...queues.multiclass import System
from ..quantiles import kept, thinned
from ..scheduled_intervals import Totals, over_days
from .calendar import Calendar, Design
from .draws import Customers, customers_of_run
from .events import Demand, Records, records_of_run

# Each set of quantiles, and the mean of the same times.
QUANTILES = {"wait_quantile": "mean_wait", "sojourn_quantile": "mean_sojourn"}


class Run(NamedTuple):
    by_period: Totals  # by class and period
    all_periods: Totals  # by class
    cut_off: Array  # For each class, the counted customers who were still waiting when the run stopped.
    busy_time: Array
    spells: Array
    last_spell: Array
    overflowed: Array
    samples: dict[str, Array]  # The times that are kept for quantiles, with the cell of each and whether it is typical.


def one_run(
    system: System,
    calendar: Calendar,
    design: Design,
    is_overloaded: Array,
    within: Array,
    stride: int | None,
    key: Array,
) -> Run:
    """`within` has an entry for each class. Times are kept for quantiles only if there is a `stride`."""
    draw_key, shift_key = jax.random.split(key)
    customers, (classes, periods) = customers_of_run(system, calendar, design, draw_key), system.rates.shape
    arrivals = customers.arrivals
    owners = arrivals.cells // periods
    # In the long run an overloaded class always has someone waiting, but just above a load of 1 a run is too short to
    # build that backlog. So all of its customers come at the start, and the other classes see what they would see then.
    times = jnp.where(is_overloaded[owners] & jnp.isfinite(arrivals.times), 0.0, arrivals.times)
    demand = Demand(
        times, customers.work, jnp.where(arrivals.is_real, times + customers.patience, -jnp.inf), customers.firsts
    )
    records = records_of_run(system, calendar, demand, jax.random.bits(shift_key, (), jnp.uint64))
    values = _values(customers, records, within[owners], calendar.duration if system.repeats else jnp.inf)

    day = arrivals.days - calendar.warmup
    is_counted, cells = (day >= 0) & (day < calendar.days), classes * periods
    rows = jnp.where(is_counted, day * cells + arrivals.cells, design.days * cells)
    sums = jax.ops.segment_sum(jnp.stack(list(values.values()), axis=1), rows, design.days * cells)
    days = dict(zip(values, sums.T.reshape(-1, design.days, classes, periods), strict=True))
    weighted = {
        name: jnp.sum(jnp.where(calendar.weights > 0, calendar.weights * each, 0.0), axis=-1)
        for name, each in days.items()
    }
    samples = {}
    if stride is not None:
        samples = {name: kept(values[mean], is_counted, stride) for name, mean in QUANTILES.items()}
        samples |= {"cell": thinned(arrivals.cells, stride), "is_typical": thinned(arrivals.is_typical, stride)}
    cut_off = jnp.sum(weighted["cut_off"], axis=0)
    return Run(over_days(days), over_days(weighted), cut_off, *records[2:], customers.overflowed, samples)


def _values(customers: Customers, records: Records, within: Array, stop: Array | float) -> dict[str, Array]:
    """What each customer adds to each total. A wait that had not ended when the run stopped counts until then."""
    is_reached = jnp.isfinite(records.starts)
    offered = jnp.maximum(jnp.minimum(records.starts, stop) - customers.arrivals.times, 0.0)
    abandons = offered > customers.patience
    waits = jnp.minimum(offered, customers.patience)
    values = {
        "customers": jnp.ones_like(waits),
        "mean_wait": waits,
        "mean_sojourn": waits + jnp.where(is_reached & ~abandons, records.services, 0.0),
        "prob_wait": offered > 0,
        "prob_abandon": abandons,
        "service_level": is_reached & ~abandons & (offered <= within),
        "cut_off": ~is_reached & ~abandons,
    }
    return {name: each.astype(float) for name, each in values.items()}
