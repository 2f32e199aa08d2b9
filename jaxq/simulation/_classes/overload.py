"""Which classes are overloaded: what the rates prove, and what the runs show.

Under fixed priorities a class can be overloaded although another routing would cope, and no formula says when. So the
proofs are only sufficient, and a class that they leave open is judged by whether its queue keeps emptying.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jax.guards import times
from ...distributions.gamma import Exponential
from ...queues.multiclass import System
from ..intervals import SETTLING
from ..scheduled_intervals import WARMUP_SETTLING
from .calendar import Calendar
from .tally import Run

# A load this close to 1 is 1, but for the rounding of its terms.
_ROUNDING = 1e-13
# At a load of exactly 1, a queue stays occupied through the second half of one run in two. In this many runs at once
# that is rare, and below 1 it is rarer.
_RUNS_FOR_GROWTH = 8
# A run must last this many times as long as a queue's memory. A run cuts long spells short, so the memory that it
# measures is too low, and at 8 times the intervals of an M/M/c priority queue missed one time in six.
_MEMORIES = 12
# One run whose spells are this many times too long is enough for doubt: it may have met a collapse that others missed.
_ONE_RUN = 3
# If a larger share of a class was still waiting when the runs stopped, its estimates are too low.
_CUT_OFF = 1e-3


def proved_overloaded(system: System, calendar: Calendar) -> Array:
    """For each class, whether the rates prove that its queue grows without end.

    Take a class together with some classes above it that never abandon and can use all of its groups. If one of those
    is overloaded it starves the class, so the class is overloaded whenever their work exceeds their groups' time.
    """
    classes = jnp.arange(len(system.rates))
    if not system.repeats:
        return jnp.zeros(len(classes), bool)
    on_duty = system.servers @ calendar.lengths
    means = jnp.stack([service._moment(1) for service in system.services])
    work = jnp.where(system.is_patient, times(system.rates @ calendar.lengths, means), 0.0)
    is_able = (system.speeds > 0) & (on_duty > 0)[:, None]
    slowness = jnp.where(is_able, 1 / system.speeds, 0.0)
    overtime = _overtime(system, slowness)

    def is_too_much(members: Array, usable: Array, number: Array) -> Array:
        """Whether the classes that are `members` bring more work than the groups that are `usable` by each can do."""
        is_above = classes < jnp.argmax(members)
        # A class above them all that has only one group takes its whole load from that group, or all of the group.
        is_tied = usable & is_above & (jnp.sum(usable, axis=0) == 1)
        taken = jnp.sum(jnp.where(is_tied, times(work, slowness), 0.0), axis=1)
        left = jnp.maximum(on_duty + overtime[:, number] - taken, 0.0)
        # Any price for each class's work gives a valid bound. This one is exact if speed is a group's factor times a
        # class's factor.
        speeds = jnp.where(usable & members & (work > 0), system.speeds, 0.0)
        price = jnp.nan_to_num(on_duty @ (speeds > 0) / (on_duty @ speeds))
        needed, available = jnp.sum(times(price, work)), jnp.sum(times(left, jnp.max(speeds * price, axis=1)))
        has_no_time = jnp.all(~usable[:, number] | (left == 0))
        return has_no_time | ((needed > 0) & (needed >= available * (1 - _ROUNDING)))

    def judge(usable: Array, number: Array) -> tuple[Array, Array]:
        own = usable[:, number, None]
        is_rival = (classes == number) | ((classes < number) & (work > 0))
        sets = [classes == number, is_rival & jnp.all(usable == own, axis=0), is_rival & jnp.all(usable >= own, axis=0)]
        verdicts = jax.vmap(is_too_much, (0, None, None))(jnp.stack(sets), usable, number)
        is_overloaded = system.is_patient[number] & jnp.any(verdicts)
        # The groups of an overloaded class never reach the classes below it.
        return usable & ~(is_overloaded & (work[number] > 0) & own & (classes > number)), is_overloaded

    return lax.scan(judge, is_able, classes)[1]


def _overtime(system: System, slowness: Array) -> Array:
    """For each group and class, a bound on the time in a day that the group works after its shifts' ends.

    It counts that class and those above it. What is left of a service is exponential, or has Lorden's bound.
    """
    leaving = jnp.sum(jnp.maximum(system.servers - jnp.roll(system.servers, -1, axis=1), 0.0), axis=1)
    left = jnp.stack(
        [each._moment(1) * (1 if type(each) is Exponential else 1 + each._scv()) for each in system.services]
    )
    left = jnp.where(jnp.any(system.rates > 0, axis=1), jnp.where(jnp.isnan(left), jnp.inf, left), 0.0)
    return times(leaving[:, None], lax.cummax(times(left, slowness), axis=1))


class Evidence(NamedTuple):
    """What the runs show of each class."""

    is_growing: Array  # Its queue grew through every run.
    is_unsettled: Array  # The runs are too short to show that it has a steady state, or what that is.
    memory: Array  # The time that its queue takes to forget its past, as a share of all the runs together.


def evidence_of_runs(system: System, calendar: Calendar, runs: Run) -> Evidence:
    if not system.repeats:
        none = jnp.zeros(len(system.rates))
        return Evidence(none > 0, none > 0, none)
    sums = {name: jnp.sum(rows, axis=0) for name, rows in runs.all_periods.sums.items()}
    duration, sojourn = calendar.duration, sums["mean_sojourn"] / sums["customers"]
    # A queue forgets its past when it empties. So its memory is the length of the spell that a random moment falls in.
    # At a load of 1 or more that is half of a run or more, however long the run.
    spell = jnp.maximum(jnp.mean(runs.spells, axis=0), jnp.max(runs.spells, axis=0) / _ONE_RUN) / duration
    # Abandonment clears a queue that never empties, in about the total wait divided by the number who abandon.
    memory = jnp.minimum(spell, jnp.where(sums["prob_abandon"] > 0, sums["mean_wait"] / sums["prob_abandon"], jnp.inf))
    is_unsettled = (
        (duration < _MEMORIES * memory)
        | (calendar.warmup * calendar.day_length < WARMUP_SETTLING * sojourn)
        | (jnp.sum(runs.cut_off, axis=0) > _CUT_OFF * sums["customers"])
    )
    means = jnp.stack([service._moment(1) for service in system.services])
    longest = jnp.max(jnp.where((system.speeds > 0) & jnp.any(system.rates > 0, axis=1), means / system.speeds, 0.0))
    can_tell = (len(runs.spells) >= _RUNS_FOR_GROWTH) & (duration > SETTLING * longest)
    is_growing = can_tell & system.is_patient & jnp.all(runs.last_spell > duration / 2, axis=0)
    return Evidence(is_growing, is_unsettled | is_growing, memory / (duration * len(runs.spells)))
