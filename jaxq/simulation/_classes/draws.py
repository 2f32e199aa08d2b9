"""A run's customers. Each class has random numbers of its own, so models that differ elsewhere share them."""

import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...distributions.base import Distribution
from ...queues.multiclass import System
from .._networks.draws import hashed_bits, hashed_uniform, unit_exponentials
from .._workflows.draws import quick_sample
from .calendar import Calendar, Design


class Arrivals(NamedTuple):
    """The classes lie end to end, each in order of arrival and followed by a place whose time is infinite."""

    times: Array
    days: Array  # The day of each, or -1 at a place that holds no customer.
    cells: Array  # Its class times the number of periods, plus its period.
    is_real: Array
    is_typical: Array  # These are a fair sample of a class's arrivals over all periods.


class Customers(NamedTuple):
    arrivals: Arrivals
    work: Array  # The service time at speed 1.
    patience: Array
    firsts: Array  # For each class, the place of its first customer.
    overflowed: Array


def customers_of_run(system: System, calendar: Calendar, design: Design, key: Array) -> Customers:
    arrival_key, service_key, patience_key = jax.random.split(key, 3)
    nobody = jnp.full(design.arrivals, -1, jnp.int32)
    empty = Arrivals(jnp.full(design.arrivals, jnp.inf), nobody, nobody + 1, nobody > 0, nobody > 0)
    add_class = functools.partial(_add_class, calendar, design, arrival_key)
    (arrivals, end), (firsts, counts) = lax.scan(add_class, (empty, jnp.array(0)), jnp.arange(len(system.rates)))
    overflowed = end + design.block > design.arrivals
    # A run that has no room for all its customers serves none, since a class might lack the place that ends it.
    arrivals = arrivals._replace(times=jnp.where(overflowed, jnp.inf, arrivals.times))
    work = _times(system.services, service_key, firsts, counts, design)
    return Customers(arrivals, work, _times(system.patience, patience_key, firsts, counts, design), firsts, overflowed)


def _add_class(
    calendar: Calendar, design: Design, key: Array, table: tuple[Arrivals, Array], number: Array
) -> tuple[tuple[Arrivals, Array], tuple[Array, Array]]:
    """Draw one class's arrivals into the table, from its first free place on. Also gives that place and their count."""
    arrivals, first = table
    expected, periods = calendar.expected[number], len(calendar.lengths)
    before, daily = jnp.append(0.0, jnp.cumsum(expected[:-1])), jnp.sum(expected)

    def add_block(state: tuple[Arrivals, Array, Array, Array]) -> tuple[Arrivals, Array, Array, Array]:
        arrivals, count, mark, _ = state
        gap_key, role_key = jax.random.split(_block_key(key, number, count))
        # The marks are a Poisson process of rate 1, on a clock that counts the arrivals to be expected so far.
        marks = mark + jnp.cumsum(unit_exponentials(gap_key, design.block, hashed_bits))
        day = jnp.floor(marks / daily)
        today = jnp.maximum(marks - day * daily, 0.0)
        period = jnp.searchsorted(before, today, side="right", method="scan_unrolled") - 1
        time_of_day = calendar.starts[period] + (today - before[period]) * (calendar.lengths / expected)[period]
        # It is moved off 0, or one customer in two billion would be real however rare the class.
        role = hashed_uniform(jax.random.bits(role_key, (), jnp.uint64), jnp.arange(design.block)) + 2.0**-32
        comes = day < calendar.in_all
        block = Arrivals(
            jnp.where(comes, day * calendar.day_length + time_of_day, jnp.inf),
            jnp.where(comes, day, -1).astype(jnp.int32),
            (number * periods + period).astype(jnp.int32),
            role < calendar.real[number, period],
            role < calendar.weights[number, period],
        )
        arrivals = jax.tree.map(lambda old, new: lax.dynamic_update_slice(old, new, [first + count]), arrivals, block)
        return arrivals, count + jnp.sum(comes), marks[-1], comes[-1]

    def goes_on(state: tuple[Arrivals, Array, Array, Array]) -> Array:
        return state[3] & (first + state[1] + design.block <= design.arrivals)

    arrivals, count, *_ = lax.while_loop(goes_on, add_block, (arrivals, jnp.array(0), jnp.zeros(()), jnp.array(True)))
    return (arrivals, first + count + 1), (first, count)


def _block_key(key: Array, number: Array, drawn: Array) -> Array:
    return jax.random.fold_in(jax.random.fold_in(key, number), drawn)


def _times(
    distributions: tuple[Distribution | None, ...], key: Array, firsts: Array, counts: Array, design: Design
) -> Array:
    """For each customer, a time from its class's distribution, or infinity if there is none."""

    def add_class(fixed: Any, table: Array, member: tuple[Array, Any]) -> tuple[Array, None]:
        number, distribution = member[0], eqx.combine(member[1], fixed)

        def add_block(index: Array, table: Array) -> Array:
            drawn = index * design.block
            place = [firsts[number] + drawn]
            times = quick_sample(distribution, _block_key(key, number, drawn), design.block)
            is_own = drawn + jnp.arange(design.block) < counts[number]
            block = jnp.where(is_own, times, lax.dynamic_slice(table, place, [design.block]))
            return lax.dynamic_update_slice(table, block, place)

        return lax.fori_loop(0, -(-counts[number] // design.block), add_block, table), None

    table = jnp.full(design.arrivals, jnp.inf)
    for members in _families(distributions):
        arrays, fixed = zip(*(eqx.partition(distributions[number], eqx.is_array) for number in members), strict=True)
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *arrays)
        table = lax.scan(functools.partial(add_class, fixed[0]), table, (np.array(members), stacked))[0]
    return table


def _families(distributions: tuple[Distribution | None, ...]) -> list[list[int]]:
    """The classes, in sets whose distributions differ only in the values of arrays. A set's sampler compiles once."""
    found: dict[Hashable, list[int]] = {}
    for number, distribution in enumerate(distributions):
        if distribution is not None:
            leaves, tree = jax.tree.flatten(distribution)
            form = tuple((leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf for leaf in leaves)
            found.setdefault((tree, form), []).append(number)
    return list(found.values())
