"""One generated run of each model: every customer's wait and sojourn, from empty."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.domains import is_traced, whole_number
from ..approx.gigc import GIGc
from ..approx.klb import KLB
from ..distributions.base import Distribution
from ..distributions.gamma import Exponential
from ..queues.batch import BatchMG1
from ..queues.breakdown import BreakdownMG1
from ..queues.erlang_a import ErlangA
from ..queues.gig1 import GIG1
from ..queues.gim1 import GIM1
from ..queues.gimc import GIMc
from ..queues.mg1 import MG1
from ..queues.mg1k import MG1K
from ..queues.mmc import MMc
from ..queues.mmck import MMcK
from ..queues.priority import PriorityMG1
from ..queues.threshold import ThresholdMG1
from ..queues.vacation import VacationMG1
from .priority_path import priority_path
from .replay import MAX_SERVERS, advance, assign, first_come_first_served, idle_servers


class Path(NamedTuple):
    """Arrays with one entry a customer, and for priority classes a leading axis. `counted` masks the waits."""

    waits: Array
    sojourns: Array
    counted: Array | bool = True
    blocked: Array | bool = False
    abandoned: Array | bool = False


class Sizes(NamedTuple):
    """Upper bounds, over a batch, on what sets the size of a run."""

    customers: int
    servers: int
    room: int


def sizes_of(queue: Any, customers: int) -> Sizes:
    def largest(name: str, values: Any, least: int) -> int:
        distinct = [values] if is_traced(values) else np.unique(values)
        return max((whole_number(name, value, least, MAX_SERVERS) for value in distinct), default=least)

    servers, capacity = getattr(queue, "servers", 1), getattr(queue, "capacity", 1)
    return Sizes(customers, largest("servers", servers, 1), largest("capacity", capacity, 1))


def _draws(queue: Any, key: Array, count: int) -> tuple[Array, Array]:
    """The gap after each customer, and each one's service time."""
    gap_key, service_key, batch_key = jax.random.split(key, 3)
    arrivals = queue.arrivals if hasattr(queue, "arrivals") else Exponential(queue.arrival_rate + 1e-100)
    service = queue.service if hasattr(queue, "service") else Exponential(queue.service_rate)
    gaps = arrivals._sample(gap_key, (count,))
    if getattr(queue, "batch", None) is not None:
        size_key, empty_key = jax.random.split(batch_key)
        # Between two batches with customers lie a geometric number of gaps.
        instants = 1 + jnp.floor(jax.random.exponential(empty_key, (count,)) / -jnp.log1p(-queue.batch._summary()[0]))
        sizes = queue.batch._sample_nonempty(size_key, (count,))
        ends = jnp.cumsum(lax.stop_gradient(sizes)).astype(int) - 1
        gaps = (
            jnp.zeros(count)
            .at[ends]
            .set(_sums(gaps, lax.stop_gradient(instants)) * (sizes / lax.stop_gradient(sizes)), mode="drop")
        )
    return gaps, service._sample(service_key, (count,))


def _sums(pool: Array, counts: Array) -> Array:
    """Sums of successive runs of `counts` draws from `pool`, which is gone through again if it runs out."""
    totals = jnp.append(0.0, jnp.cumsum(pool))
    laps, rest = jnp.divmod(jnp.append(0, jnp.cumsum(counts.astype(int))), len(pool))
    return jnp.diff(laps) * totals[-1] + jnp.diff(totals[rest])


def _extra(law: Distribution, key: Array, count: int) -> Array:
    return law._sample(jax.random.fold_in(key, 7), (count,))


def _idle(queue: Any, sizes: Sizes) -> Array:
    return idle_servers(getattr(queue, "servers", 1), sizes.servers)


def _plain(queue: Any, key: Array, sizes: Sizes) -> Path:
    gaps, services = _draws(queue, key, sizes.customers)
    if isinstance(queue, BreakdownMG1):
        failures = jax.random.poisson(jax.random.fold_in(key, 8), lax.stop_gradient(queue.failure_rate * services))
        services += _sums(_extra(queue.repair, key, sizes.customers), failures)
    waits = first_come_first_served(gaps, services, _idle(queue, sizes))
    return Path(waits, waits + services)


def _finite_room(queue: Any, key: Array, sizes: Sizes) -> Path:
    room = jnp.asarray(queue.capacity - getattr(queue, "servers", 1)).astype(int)

    # The queue is full while the customer admitted `room` places earlier has not started.
    def serve(state: tuple[Any, ...], customer: tuple[Array, Array]) -> tuple[Any, tuple[Array, Array]]:
        (work, starts, place, now), (gap, service) = state, customer
        blocked = jnp.where(room > 0, starts[place] > now, work[0] > 0)
        starts = starts.at[place].set(jnp.where(blocked, starts[place], now + work[0]))
        place = (place + ~blocked) % jnp.maximum(room, 1)
        return (advance(assign(work, jnp.where(blocked, 0.0, service)), gap), starts, place, now + gap), (
            work[0],
            blocked,
        )

    gaps, services = _draws(queue, key, sizes.customers)
    start = _idle(queue, sizes), jnp.zeros(sizes.room), jnp.array(0), jnp.zeros(())
    waits, blocked = lax.scan(serve, start, (gaps, services))[1]
    return Path(waits, waits + services, ~blocked, blocked=blocked)


def _impatient(queue: ErlangA, key: Array, sizes: Sizes) -> Path:
    def serve(work: Array, customer: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        gap, service, patience = customer
        return advance(assign(work, jnp.where(work[0] > patience, 0.0, service)), gap), work[0]

    gaps, services = _draws(queue, key, sizes.customers)
    patience = _extra(Exponential(queue.abandon_rate), key, sizes.customers)
    offered = lax.scan(serve, _idle(queue, sizes), (gaps, services, patience))[1]
    left = offered > patience
    return Path(jnp.where(left, patience, offered), jnp.where(left, patience, offered + services), abandoned=left)


def _two_speeds(queue: ThresholdMG1, key: Array, sizes: Sizes) -> Path:
    # Service is fast if the customer `threshold` places behind has arrived when it starts.
    count = sizes.customers
    gaps, slow = _draws(queue, key, count + queue.threshold)
    times = jnp.append(0.0, jnp.cumsum(gaps))

    def serve(wait: Array, customer: tuple[Any, ...]) -> tuple[Array, tuple[Array, Array]]:
        gap, slow, fast, lag = customer
        sojourn = wait + jnp.where(wait >= lag, fast, slow)
        return advance(sojourn, gap), (wait, sojourn)

    customers = (
        gaps[:count],
        slow[:count],
        _extra(queue.fast_service, key, count),
        times[queue.threshold : -1] - times[:count],
    )
    return Path(*lax.scan(serve, jnp.zeros(()), customers)[1])


def _vacations(queue: VacationMG1, key: Array, sizes: Sizes) -> Path:
    ends = jnp.append(0.0, jnp.cumsum(_extra(queue.vacation, key, sizes.customers)))

    # Vacations are laid end to end on their own clock, which runs only while the server is away.
    def serve(state: tuple[Array, Array], customer: tuple[Array, Array]) -> tuple[Any, Array]:
        (wait, clock), (gap, service) = state, customer
        due = (clock + gap - wait - service) % ends[-1]
        back = ends[jnp.searchsorted(ends, due)]
        idle = (gap > wait + service) & (ends[-1] > 0)
        return (jnp.where(idle, back - due, advance(wait + service, gap)), jnp.where(idle, back, clock)), wait

    gaps, services = _draws(queue, key, sizes.customers)
    waits = lax.scan(serve, (jnp.zeros(()), jnp.zeros(())), (gaps, services))[1]
    return Path(waits, waits + services)


def _priorities(queue: PriorityMG1, key: Array, sizes: Sizes) -> Path:
    return Path(*priority_path(queue, key, sizes.customers))


# For each model: how to run it, and what makes a customer's wait jump as a parameter moves, if anything does.
RUNNERS: dict[type, tuple[Callable[[Any, Array, Sizes], Path], str | None]] = {
    **dict.fromkeys((MG1, GIM1, GIG1, MMc, GIMc, GIGc, KLB, BatchMG1), (_plain, None)),
    **dict.fromkeys((MG1K, MMcK), (_finite_room, "a customer is blocked or let in")),
    ErlangA: (_impatient, "a customer gives up or stays"),
    BreakdownMG1: (_plain, "a service meets one more failure"),
    ThresholdMG1: (_two_speeds, "a service changes speed"),
    VacationMG1: (_vacations, "the server takes one more vacation"),
    PriorityMG1: (_priorities, "one customer overtakes another"),
}
