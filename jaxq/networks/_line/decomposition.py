"""A line as one pair of machines for each buffer, and the idle time that each pair passes to its neighbours.

In the pair around a buffer, the first machine stands for everything upstream. Its time starved is added to its own:
short waits to its work, and waits for a repair to its breakdowns. The second machine's time blocked is added likewise.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from .pair import Idle, Link, Machine, solve_pair


class Constants(NamedTuple):
    """Corrections for what the pairs leave out. None of them changes a line of two exponential machines."""

    own_variance: float  # The weight of a machine's own SCV, beside that of the machine which keeps it idle,
    own_fading: float  # and the power of the buffer's size by which that weight falls.
    towards_one: float  # How far idle time moves an SCV towards 1,
    smoothing: float  # and how far it lowers the SCV beside a large buffer.
    idle_room: float  # The room that idle time adds to a buffer,
    unlike_room: float  # that unlike SCVs add,
    repair_room: float  # that breakdowns add,
    uneven_room: float  # and that breakdowns add if the speeds differ.
    repair_power: float  # The power mean in which repair times are averaged.
    remote_repair: float  # How much longer a stop is if it comes from afar,
    hidden_repair: float  # and how much shorter if the machine is often idle for the other reason.
    coupling: float  # The loss from a machine that is starved in some spells and blocked in others.
    bound_width: float  # How gradually the bound from two distant machines sets in.
    untying: float  # How quickly places free a machine from the pace of a slower one,
    tying_power: float  # and the power of its other buffer's size by which they count for less.
    most_hidden: float  # The most time blocked that each unit of time starved can hide, and the reverse.
    stop_loss: float  # The weight of breakdowns in the loss that the coupling grows with,
    stop_span: float  # and how quickly it falls as the buffer outlasts a repair.


# From `python -m benchmarks.line_fit`.
FITTED = Constants(
    0.65, 0.29, 0.71, 0.57, 0.62, 0.12, 1.3, 0.43, 0.2, 0.46, 0.18, 5100.0, 0.71, 0.063, 0.89, 1.1, 0.069, 9.6
)

# Downtime of this share of a cycle is counted with a machine's own repair time, so that an average always exists.
_TRACE = 1e-9
# The corrections for uneven speeds and for breakdowns set in smoothly, over about this share.
_SLIGHT = 0.05
# The coupling levels off at this many times a balanced pair's loss. With much more, it could sustain itself.
_ONSET = 6.0


class Machines(NamedTuple):
    """One entry for each machine, with time in units of the longest cycle."""

    work: Array
    scv: Array
    downtime: Array  # for each part
    repair: Array


class Spells(NamedTuple):
    """A machine's time starved, or blocked, for each part. The unknowns are both of these, for every machine."""

    short: Array
    by_scv: Array  # `short` times the SCV of its cause.
    long: Array
    by_repair: Array  # `long` times a power of the repair time of its cause.

    @property
    def total(self) -> Array:
        return self.short + self.long


class _Side(NamedTuple):
    """One machine of a pair, with its idle time from beyond the pair, and from within it."""

    own: Machines
    outer: Spells
    inner: Spells

    @property
    def idle_share(self) -> Array:
        return self.outer.short / (self.own.work + self.outer.short)

    def scv(self, buffer: Array, fit: Constants) -> Array:
        weight = fit.own_variance * self.own.work * (1 + buffer) ** -fit.own_fading
        mixed = (weight * self.own.scv + self.outer.by_scv) / (weight + self.outer.short)
        change = fit.towards_one * (1 - mixed) / (1 + mixed) - fit.smoothing * buffer / (buffer + 2)
        return mixed * jnp.exp(self.idle_share * change)

    def repair_power(self, fit: Constants) -> Array:
        weight = self.own.downtime + _TRACE
        return (weight * self.own.repair**fit.repair_power + self.outer.by_repair) / (weight + self.outer.long)

    def machine(self, fit: Constants) -> Machine:
        uptime, downtime = self.own.work + self.outer.short, self.own.downtime + self.outer.long
        hidden = self.inner.total / (uptime + downtime + self.inner.total)
        change = self.outer.long / (downtime + _TRACE) * (fit.remote_repair - fit.hidden_repair * hidden)
        return Machine(uptime, downtime, jnp.exp(jnp.log(self.repair_power(fit)) / fit.repair_power + change))


def _link(first: _Side, second: _Side, buffer: Array, fit: Constants) -> Link:
    one, other = first.machine(fit), second.machine(fit)
    scvs, uptime = (first.scv(buffer, fit), second.scv(buffer, fit)), one.uptime + other.uptime
    # A machine with this SCV is treated as an exponential one that works in steps of this share of a part.
    step = (one.uptime * scvs[0] + other.uptime * scvs[1]) / uptime
    unlike = ((scvs[0] - scvs[1]) / (scvs[0] + scvs[1])) ** 2
    room = own_room(step) * jnp.exp(fit.idle_room * (first.idle_share + second.idle_share) + fit.unlike_room * unlike)
    down_share = (one.downtime + other.downtime) / (one.cycle + other.cycle)
    # A line of whole parts also has the faster machine's slack in each cycle. None of this applies at an SCV of 1.
    uneven = ((one.uptime - other.uptime) / uptime) ** 2
    slack = uneven / jnp.sqrt(uneven + _SLIGHT**2) * down_share / (down_share + _SLIGHT)
    room += (fit.repair_room * down_share + fit.uneven_room * slack) * ((1 - step) / (1 + step)) ** 2
    return Link(one, other, buffer + room, step)


def own_room(scv: Array) -> Array:
    """The length at which two like machines with no buffer lose what gamma times do: their Gini coefficient."""
    is_small = scv < 0.01  # There the difference of logarithms would cancel, and the series is exact to rounding.
    shape = 1 / jnp.where(is_small, 1.0, scv)
    series = jnp.log(scv) / 2 - scv / 8 + scv**3 / 192 - scv**5 / 640
    log_gini = jnp.where(is_small, series, gammaln(shape + 0.5) - gammaln(shape + 1)) - np.log(np.pi) / 2
    return scv * jnp.expm1(-log_gini)


def _coupling(link: Link, side: _Side, other_idle: Idle, fit: Constants) -> Array:
    """The further idle time for each part, because the spells in which `side` is starved and blocked are long.

    The pair treats its outer idle time as evenly spread. In truth it comes when this buffer can least absorb it.
    """
    first, second, length, step = link
    loss = step / (length + step)  # About the share of output that the pair would lose if it were balanced.
    cycle = (first.cycle + second.cycle) / 2
    for each in (first, second):
        loss += fit.stop_loss * each.downtime / each.cycle / (1 + fit.stop_span * length * cycle / each.repair)
    scale = loss * cycle
    outer, inner, idle = side.outer.total, side.inner.total, other_idle.short + other_idle.long
    both = outer * inner / (outer + inner + _ONSET * scale) ** 2
    strength = fit.coupling * loss * both**2
    # Between two equal bottlenecks this is half the scale, which is right for one buffer of twice the length. It falls
    # more slowly than `idle` rises, so that the fixed point stays unique.
    return strength / (1 + strength) * (outer + scale) / (outer + inner + 2 * scale) * scale**2 / (scale + idle)


def starved_and_blocked(unknowns: Array) -> tuple[Spells, Spells]:
    """`unknowns` has a row for each machine."""
    return Spells(*unknowns.T[:4]), Spells(*unknowns.T[4:])


def _sides(unknowns: Array, machines: Machines) -> tuple[_Side, _Side]:
    """The first and the second machine of every pair."""
    starved, blocked = starved_and_blocked(unknowns)
    first, second = _Side(machines, starved, blocked), _Side(machines, blocked, starved)
    return jax.tree.map(lambda each: each[:-1], first), jax.tree.map(lambda each: each[1:], second)


def links(unknowns: Array, machines: Machines, buffers: Array, fit: Constants) -> Link:
    """The pair around each buffer, if the machines have these idle times."""
    return _link(*_sides(unknowns, machines), buffers, fit)


def passed_on(idle_of: Callable[[Link], tuple[Idle, Idle]], unknowns: Array, *line: Any) -> Array:
    """The idle times that the pairs give, if the machines have these. `idle_of` solves the pairs."""
    machines, buffers, fit = line
    (first, second), link = _sides(unknowns, machines), links(unknowns, *line)
    blocked, starved = idle_of(link)
    extra = _coupling(link, second, blocked, fit) + _coupling(link, first, starved, fit)

    def spells(idle: Idle, cause: _Side) -> Array:
        short = idle.short + extra
        return jnp.stack([short, short * cause.scv(buffers, fit), idle.long, idle.long * cause.repair_power(fit)], 1)

    return jnp.hstack(
        [jnp.pad(spells(starved, first), ((1, 0), (0, 0))), jnp.pad(spells(blocked, second), ((0, 1), (0, 0)))]
    )


def mean_levels(unknowns: Array, machines: Machines, buffers: Array, fit: Constants) -> Array:
    """The mean number of parts in each buffer."""

    def level(link: Link, places: Array) -> Array:
        pair = solve_pair(link)
        return places * (pair.full + pair.inside / 2) + pair.offset

    # The room that the machines themselves give is no part of a buffer, so what it would hold is taken away.
    link = links(unknowns, machines, buffers, fit)
    both = jax.tree.map(lambda *own: jnp.concatenate(own), link, link._replace(length=link.length - buffers))
    with_places, without = jax.vmap(level)(both, jnp.concatenate([buffers, 0 * buffers])).reshape(2, -1)
    return with_places - without
