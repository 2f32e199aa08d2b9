"""Sample paths that start from an empty queue: how a model declares its own, and the parts that most share."""

from __future__ import annotations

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
    """What happened to each customer of one simulated run. A method marked with `simulation` returns it.

    Every array has one entry for each of `sizes.customers` customers, in order of arrival. Include the warm-up
    customers: `simulate` discards them.

    Args:
        waits: Each customer's time from arrival to the start of service, or to abandonment.
        sojourns: Each customer's time from arrival to departure.
        counted: A boolean mask of the customers whose waits and sojourns go into the means. By default these are all
            who were not blocked. In a model with classes it has one row for each class, and the results have one value
            for each.
        blocked: A boolean mask of the customers who found no room. Leave it out if the model has no blocking.
        abandoned: A boolean mask of the customers who abandoned. Leave it out if the model has no abandonment.
    """

    waits: Array
    sojourns: Array
    counted: Array | None = None
    blocked: Array | None = None
    abandoned: Array | None = None


class Sizes(NamedTuple):
    """The plain integers that set the sizes of a run's arrays. `simulate` passes them to the method that it runs.

    Inside that method the model's own fields are traced, so they cannot be used as shapes.

    Args:
        customers: The number of customers to generate, including the warm-up.
        servers: The largest value, over all scenarios, of the model's field named `servers`, or 0 if it has none.
        capacity: The same for the field named `capacity`.
    """

    customers: int
    servers: int
    capacity: int


Run = TypeVar("Run", bound=Callable[[Any, Array, Sizes], Path])


class Simulator(NamedTuple):
    """The name of the method that a model has marked with `simulation`, and the event that makes its paths jump."""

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
    """Mark the method of a model that `simulate` runs.

    The method may have any name. Its signature is `(self, key, sizes) -> Path`, and it generates one run of one
    scenario, starting from an empty queue. A subclass inherits it, and must mark it again if it overrides it.

    Args:
        jumps: The event that makes a customer's wait jump as a parameter changes, as in "a customer is blocked or let
            in". Pathwise derivatives would then be biased, so they raise an error that quotes these words. Give `None`
            if the waits are continuous in the parameters.

    Returns:
        A decorator, which marks the method and returns it.

    Example:
        >>> import jaxq as jq
        >>> import jax
        >>> class SpacedArrivals(jq.MG1):
        ...     @jq.extend.simulation(jumps=None)
        ...     def one_run(self, key, sizes):
        ...         services = self.service.sample(key, (sizes.customers,))
        ...         return jq.extend.serve_in_order(jax.numpy.ones_like(services) / self.arrival_rate, services, sizes)
        >>> print(jq.simulate(SpacedArrivals(0.5, jq.Deterministic(1.0)), jax.random.key(0), 100).mean_wait.value)
        0.0
    """

    def mark(run: Run) -> Run:
        run.jumps = jumps  # type: ignore[attr-defined]
        return run

    return mark


def poisson(rate: Array) -> Distribution:
    """The interarrival distribution of a Poisson process. At a rate of 0 its times are huge, but finite."""
    return Exponential(rate + 1e-100)


def draw_customers(key: Array, count: int, arrivals: Distribution, service: Distribution) -> tuple[Array, Array]:
    """Draw the interarrival time that follows each customer, and each customer's service time."""
    arrival_key, service_key, _ = jax.random.split(key, 3)
    return arrivals._sample(arrival_key, (count,)), service._sample(service_key, (count,))


def draw_others(key: Array, count: int, distribution: Distribution) -> Array:
    """Draw `count` more times, independent of those that `draw_customers` draws from the same key."""
    return distribution._sample(jax.random.fold_in(key, 7), (count,))


def in_batches(key: Array, interarrivals: Array, batch: BatchDistribution) -> Array:
    """Turn the times between batches, from `draw_customers` with this key, into the times between customers."""
    size_key, empty_key = jax.random.split(jax.random.split(key, 3)[2])
    # A batch may be empty, so a geometric number of interarrival times separates two batches that have customers.
    instants = 1 + jnp.floor(jax.random.exponential(empty_key, interarrivals.shape) / -jnp.log1p(-batch._summary()[0]))
    sizes = batch._sample_nonempty(size_key, interarrivals.shape)
    ends = jnp.cumsum(lax.stop_gradient(sizes)).astype(int) - 1
    # The last factor is 1. It carries the sizes' undefined derivative into the result.
    between = sums_of_runs(interarrivals, lax.stop_gradient(instants)) * (sizes / lax.stop_gradient(sizes))
    return jnp.zeros_like(interarrivals).at[ends].set(between, mode="drop")


def sums_of_runs(pool: Array, counts: Array) -> Array:
    """The sum of the first `counts[0]` entries of `pool`, then of the next `counts[1]`, and so on, wrapping round."""
    totals = jnp.append(0.0, jnp.cumsum(pool))
    laps, rest = jnp.divmod(jnp.append(0, jnp.cumsum(counts.astype(int))), len(pool))
    return jnp.diff(laps) * totals[-1] + jnp.diff(totals[rest])


def serve_in_order(gaps: Array, services: Array, sizes: Sizes, servers: Array | int = 1) -> Path:
    """Serve the given customers first come, first served, with unlimited room, starting from an empty queue.

    Args:
        gaps: The interarrival times, one for each customer. `gaps[i]` is the time from customer `i` to the next, so the
            last entry has no effect.
        services: Each customer's service time, in the same unit.
        sizes: The `Sizes` that `simulate` passed to the model's method.
        servers: The number of servers, from 1 to 100,000: a plain integer, or the model's field named `servers`.

    Returns:
        The `Path` with each customer's wait and sojourn.

    Raises:
        ValueError: `servers` is out of range, or it is traced and the model has no field named `servers`.

    Example:
        >>> import jaxq as jq
        >>> import jax.numpy as jnp
        >>> path = jq.extend.serve_in_order(jnp.ones(3), jnp.array([3.0, 0.5, 1.0]), jq.extend.Sizes(3, 0, 0))
        >>> print(path.waits)
        [0.  2.  1.5]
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


ABANDONMENT = "a customer abandons or stays"


def fcfs_with_abandonment(interarrivals: Array, services: Array, patience: Array, sizes: Sizes, servers: Array) -> Path:
    """Like `serve_in_order`, but a customer abandons once it has waited for its `patience`."""

    def serve(work: Array, customer: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        interarrival, service, patience = customer
        return advance(assign(work, jnp.where(work[0] > patience, 0.0, service)), interarrival), work[0]

    offered = lax.scan(serve, _idle(servers, sizes), (interarrivals, services, patience))[1]
    left = offered > patience
    return Path(jnp.where(left, patience, offered), jnp.where(left, patience, offered + services), abandoned=left)


BLOCKING = "a customer is blocked or let in"


def fcfs_with_blocking(
    interarrivals: Array, services: Array, sizes: Sizes, servers: Array | int, capacity: Array | int
) -> Path:
    """Like `serve_in_order`, but an arrival who finds `capacity` customers present is blocked and lost."""
    room = jnp.asarray(capacity - servers).astype(int)

    # The queue is full as long as the customer who was admitted `room` places earlier has not started service.
    def serve(state: tuple[Any, ...], customer: tuple[Array, Array]) -> tuple[Any, tuple[Array, Array]]:
        (work, starts, place, now), (interarrival, service) = state, customer
        wait = work[0]
        blocked = jnp.where(room > 0, starts[place] > now, wait > 0)
        starts = starts.at[place].set(jnp.where(blocked, starts[place], now + wait))
        place = jnp.where(blocked, place, place + 1) % jnp.maximum(room, 1)
        work = advance(assign(work, jnp.where(blocked, 0.0, service)), interarrival)
        return (work, starts, place, now + interarrival), (wait, blocked)

    start = _idle(servers, sizes), jnp.zeros(sizes.capacity), jnp.array(0), jnp.zeros(())
    waits, blocked = lax.scan(serve, start, (interarrivals, services))[1]
    return Path(waits, waits + services, blocked=blocked)
