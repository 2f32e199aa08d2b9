"""One generated run of a model, from empty: how a model declares it, and the parts that most runs share."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.domains import whole_number
from .._jax.internals.tracers import is_traced
from ..distributions.base import Distribution
from ..distributions.batch import BatchDistribution
from ..distributions.gamma import Exponential
from .fcfs import MAX_SERVERS, advance, assign, first_come_first_served, idle_servers


class Path(NamedTuple):
    """What happened to each customer of a run, in order of arrival.

    `blocked` and `abandoned` mark those who found no room and who gave up, in a model where that can happen.
    `counted` marks those whose wait and sojourn go into the means, by default all who were not blocked. With classes
    it has one row a class.
    """

    waits: Array
    sojourns: Array
    counted: Array | None = None
    blocked: Array | None = None
    abandoned: Array | None = None


class Sizes(NamedTuple):
    """Plain whole numbers that set the size of a run.

    `servers` and `capacity` are the largest, over a batch, of the model's fields of those names; 0 if it has none.
    """

    customers: int
    servers: int
    capacity: int


Run = TypeVar("Run", bound=Callable[[Any, Array, Sizes], Path])


class Simulator(NamedTuple):
    """The name of the method that a model has marked with `simulation`, and what makes its paths jump."""

    name: str
    jumps: str | None

    def run(self, model: Any, key: Array, sizes: Sizes) -> Path:
        path, owner = getattr(model, self.name)(key, sizes), f"{type(model).__name__}.{self.name}"
        if not isinstance(path, Path):
            raise TypeError(f"{owner} must return a Path, but it returned a {type(path).__name__}.")
        for field, values in path._asdict().items():
            if values is not None and jnp.shape(values)[-1:] != (sizes.customers,):
                raise ValueError(
                    f"{owner}: {field} needs an entry for each of {sizes.customers} customers (sizes.customers), but "
                    f"has shape {jnp.shape(values)}."
                )
        return path


def simulation(*, jumps: str | None) -> Callable[[Run], Run]:
    """Mark the method `(self, key, sizes) -> Path` of a model that `simulate` runs, written for one scenario.

    `jumps` says what makes a customer's wait jump as a parameter moves, as in "a customer is blocked or let in".
    Derivatives would then be biased, and are refused with those words. It is `None` if nothing does.
    """

    def mark(run: Run) -> Run:
        run.jumps = jumps  # type: ignore[attr-defined]
        return run

    return mark


def poisson(rate: Array) -> Distribution:
    """The gaps of a Poisson stream, which are merely huge at a rate of 0."""
    return Exponential(rate + 1e-100)


def draw_customers(key: Array, count: int, arrivals: Distribution, service: Distribution) -> tuple[Array, Array]:
    """The gap after each customer, and each one's service time."""
    gap_key, service_key, _ = jax.random.split(key, 3)
    return arrivals._sample(gap_key, (count,)), service._sample(service_key, (count,))


def draw_others(key: Array, count: int, law: Distribution) -> Array:
    """Draws that are independent of those which `draw_customers` makes from the same key."""
    return law._sample(jax.random.fold_in(key, 7), (count,))


def in_batches(key: Array, gaps: Array, batch: BatchDistribution) -> Array:
    """The gap after each customer, where `gaps`, from `draw_customers` with this key, lie between batches."""
    size_key, empty_key = jax.random.split(jax.random.split(key, 3)[2])
    # Between two batches with customers lie a geometric number of gaps.
    instants = 1 + jnp.floor(jax.random.exponential(empty_key, gaps.shape) / -jnp.log1p(-batch._summary()[0]))
    sizes = batch._sample_nonempty(size_key, gaps.shape)
    ends = jnp.cumsum(lax.stop_gradient(sizes)).astype(int) - 1
    # The last factor is 1. It passes on that sizes have no derivative.
    between = sums_of_runs(gaps, lax.stop_gradient(instants)) * (sizes / lax.stop_gradient(sizes))
    return jnp.zeros_like(gaps).at[ends].set(between, mode="drop")


def sums_of_runs(pool: Array, counts: Array) -> Array:
    """Sums of successive runs of `counts` draws from `pool`, which is gone through again if it runs out."""
    totals = jnp.append(0.0, jnp.cumsum(pool))
    laps, rest = jnp.divmod(jnp.append(0, jnp.cumsum(counts.astype(int))), len(pool))
    return jnp.diff(laps) * totals[-1] + jnp.diff(totals[rest])


def serve_in_order(gaps: Array, services: Array, sizes: Sizes, servers: Array | int = 1) -> Path:
    """The path of customers who are served first come, first served, with unlimited room.

    `gaps[i]` is the time from customer `i` to the next. `servers` is a plain number, or the model's field of that name.
    """
    idle = _idle(servers, sizes)
    waits = jnp.where(servers <= len(idle), first_come_first_served(gaps, services, idle), jnp.nan)
    return Path(waits, waits + services)


def _idle(servers: Array | int, sizes: Sizes) -> Array:
    if not is_traced(servers):
        return jnp.zeros(whole_number("servers", servers, 1, MAX_SERVERS))
    if sizes.servers == 0:
        raise ValueError("To be simulated, a number of servers must be a plain number or a field named servers.")
    return idle_servers(servers, sizes.servers)


GIVING_UP = "a customer gives up or stays"


def fcfs_with_abandonment(gaps: Array, services: Array, patience: Array, sizes: Sizes, servers: Array) -> Path:
    """The same where a customer who would wait longer than its `patience` gives up then."""

    def serve(work: Array, customer: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        gap, service, patience = customer
        return advance(assign(work, jnp.where(work[0] > patience, 0.0, service)), gap), work[0]

    offered = lax.scan(serve, _idle(servers, sizes), (gaps, services, patience))[1]
    left = offered > patience
    return Path(jnp.where(left, patience, offered), jnp.where(left, patience, offered + services), abandoned=left)


BLOCKING = "a customer is blocked or let in"


def serve_with_room(gaps: Array, services: Array, sizes: Sizes, servers: Array | int, capacity: Array | int) -> Path:
    """The same where an arrival who finds `capacity` customers present is lost."""
    room = jnp.asarray(capacity - servers).astype(int)

    # The queue is full while the customer admitted `room` places earlier has not started.
    def serve(state: tuple[Any, ...], customer: tuple[Array, Array]) -> tuple[Any, tuple[Array, Array]]:
        (work, starts, place, now), (gap, service) = state, customer
        wait = work[0]
        blocked = jnp.where(room > 0, starts[place] > now, wait > 0)
        starts = starts.at[place].set(jnp.where(blocked, starts[place], now + wait))
        place = jnp.where(blocked, place, place + 1) % jnp.maximum(room, 1)
        work = advance(assign(work, jnp.where(blocked, 0.0, service)), gap)
        return (work, starts, place, now + gap), (wait, blocked)

    start = _idle(servers, sizes), jnp.zeros(sizes.capacity), jnp.array(0), jnp.zeros(())
    waits, blocked = lax.scan(serve, start, (gaps, services))[1]
    return Path(waits, waits + services, blocked=blocked)
