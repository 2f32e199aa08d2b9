"""The spectral method: the variability of the arrivals at each node of an open network, on that node's time scale.

The power spectrum of an arrival stream says how variable the stream is on each time scale. Here a spectrum is stored as
its excess over that of a Poisson process, so that it is 0 throughout a Jackson network. docs/methods.md gives the
steps.

The numerical constants in `_filter`, `_unshuffled` and `_capped` were fitted together, to simulations of 404 generated
networks, and none has a meaning on its own. The script that fitted them is not in the repository, so the fit cannot be
reproduced. `python -m benchmarks.networks accuracy` measures how well they do, on other networks of the same kinds, and
`python -m benchmarks.networks hard` shows the known hard cases. docs/accuracy.md has the results.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.guards import gate, without_derivative_in_any
from .._numerics.linalg import inverse
from .._numerics.roots import find_root
from ..distributions.fits import from_scv
from ..queues.mmc import MMc
from .flows import Nodes

# The number of frequencies, evenly spaced on a log scale, and the factor by which they reach beyond those of the nodes.
_FREQUENCIES, _BEYOND = 48, 300.0
# The time scales depend on the SCVs that they produce, so both are iterated. More rounds than this would move a wait by
# far less than the method's error.
_ROUNDS = 3
# This is added to an SCV to keep its powers smooth at 0.
_LEAST_SCV = 1e-4

# A Laplace transform is evaluated at this angle to the real axis, in radians. At a right angle, the spectrum of a
# deterministic stream would be a set of spikes.
_ANGLE = 1.25


class _Filter(NamedTuple):
    """A node, as a linear filter on the fluctuations of its arrivals."""

    waiting: Array  # The fraction of the fluctuations that is smoothed.
    delay: Array  # The time over which that fraction is smoothed.
    memory: Array  # The time scale of the fluctuations that affect the node's own wait.


def _filter(nodes: Nodes, erlang: Array, arrival_scvs: Array, service_scvs: Array) -> _Filter:
    """Each node's filter, whose time scales are that of the queue's Brownian approximation plus part of a service.

    `erlang` is the probability of waiting in M/M/c. The constants are fitted, as the module's docstring explains.
    """
    means, servers, mean_scv = nodes.means, nodes.servers, (arrival_scvs + service_scvs) / 2 + _LEAST_SCV
    slack, overlap = 1 - nodes.loads, means * (1 - 1 / servers)
    brownian = 0.55 * means / servers / slack**2
    regularity = 0.38 * (arrival_scvs + 0.02) ** -0.16 * (nodes.service_scvs + 0.1) ** 0.34 * servers**0.39
    contrast = (arrival_scvs + 0.1) / (service_scvs + 0.1)
    serving = 0.77 * (1 + nodes.service_scvs) * overlap + 0.6 * means / servers
    return _Filter(
        waiting=erlang**regularity * jnp.exp(-0.05 * slack / mean_scv),
        delay=brownian * mean_scv**0.8 * servers**0.25 * contrast**0.2 + 1.12 * overlap,
        memory=brownian * mean_scv / servers**0.15 + serving,
    )


def _unshuffled(nodes: Nodes, frequencies: Array) -> Array:
    """The fraction of each fluctuation that survives when unequal service times reorder the customers (fitted)."""
    spread = nodes.service_scvs + _LEAST_SCV
    return jnp.exp(-jnp.log1p((2.6 * frequencies * nodes.means * spread) ** 2 / nodes.servers) / spread)


def _capped(nodes: Nodes, rates: Array, no_waits: Array) -> Array:
    """The extent to which each node sees only its feeders' service times, because it can keep up with their full rates.

    A node cuts the peaks off its output rate, which no linear filter can do. This fitted term stands in for that.
    """
    shares = nodes.rates[:, None] * nodes.routing / rates
    room = 1 - nodes.loads * shares * (1 / nodes.loads[:, None] - 1) / (1 - nodes.loads)
    feeders = 0.34 * jnp.log(nodes.servers) + 0.2 * jnp.log(nodes.service_scvs + 0.1)
    odds = 0.8 * (room + jnp.log(nodes.servers)) - feeders[:, None] - 3.5
    return jnp.sum(jnp.where(no_waits[:, None], 0.0, shares * jax.nn.sigmoid(odds)), axis=0)


def _frequencies(nodes: Nodes, is_used: Array) -> Array:
    between = nodes.means / nodes.servers
    longest = (1 + nodes.service_scvs) * (between / (1 - nodes.loads) ** 2 + nodes.means)
    slowest = _BEYOND * jnp.max(longest, where=is_used, initial=jnp.min(longest))
    quickest = jnp.min(between, where=is_used, initial=jnp.max(between)) / _BEYOND
    return (slowest / quickest) ** np.linspace(0, 1, _FREQUENCIES)[:, None] / slowest


def equivalent_scvs(nodes: Nodes, no_waits: Array) -> tuple[Array, Array]:
    """For each node, the interarrival and service SCVs of an isolated queue with the same load and a similar wait.

    `no_waits` marks the nodes at which nobody can ever wait.
    """
    is_overloaded, is_used = nodes.loads >= 1, nodes.rates > 0
    nodes = nodes._replace(loads=jnp.where(is_overloaded | ~is_used, 0.5, nodes.loads))
    rates, frequencies = jnp.where(is_used, nodes.rates, 1 / nodes.means), _frequencies(nodes, is_used)
    interarrivals = 1 / jnp.where(nodes.outside > 0, nodes.outside, rates)
    from_outside = nodes.outside * _excess(frequencies * interarrivals, nodes.outside_scvs)
    # The process of a server's completions is slowed down to the rate at which its customers arrive.
    from_service = nodes.rates * _excess(frequencies * nodes.servers / rates, nodes.service_scvs)
    unshuffled, capped = _unshuffled(nodes, frequencies), _capped(nodes, rates, no_waits)
    erlang = jnp.maximum(MMc(nodes.loads * nodes.servers, 1.0, nodes.servers).prob_wait(), 1e-100)

    def refine(scvs: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        waiting, delay, memory = _filter(nodes, erlang, *scvs)
        # A queue passes on the slow fluctuations of its arrivals, and replaces the fast ones by those of its service.
        smoothed = 1 - waiting + waiting / (1 + 1j * frequencies * delay)
        kept = jnp.where(is_overloaded, 0.0, jnp.where(no_waits, 1.0, smoothed))
        in_order = jnp.where(no_waits, 1.0, waiting / nodes.servers)
        passed, sources = kept * (in_order + (1 - in_order) * unshuffled), (1 - _squared(kept)) * from_service
        excess, leaving = jax.vmap(_at_nodes, (None, 0, 0, 0))(nodes.routing, passed, from_outside, sources)
        excess += capped * (from_outside + from_service @ nodes.routing**2 - excess)

        weights = frequencies / _squared(1j * frequencies * memory + leaving)
        weights /= jnp.sum(weights, axis=0)
        # To this node, a customer who soon returns is the same as one longer service.
        fresh = jnp.sum(weights * leaving.real, axis=0)
        own = jnp.minimum(jnp.sum(weights * _squared(leaving), axis=0) / fresh, 1.0)
        seen = jnp.sum(weights * excess, axis=0) / (rates * fresh)
        return (_matching_scv(seen, weights, frequencies / (rates * fresh)), 1 + own * (nodes.service_scvs - 1)), None

    arrivals, service = lax.scan(jax.checkpoint(refine), (nodes.service_scvs,) * 2, length=_ROUNDS)[0]
    # The answer changes steeply as an SCV leaves 0, and jumps if waiting becomes possible, so it has no derivative
    # there.
    given = (nodes.outside_scvs, nodes.outside), (nodes.service_scvs, nodes.rates)
    unknown = [gate((scvs == 0) & (used > 0), scvs) for scvs, used in given]
    arrivals, service = (without_derivative_in_any(unknown, jnp.where(no_waits, 0.0, x)) for x in (arrivals, service))
    return arrivals, service


def _squared(values: Array) -> Array:
    return values.real**2 + values.imag**2


def _excess(frequencies: Array, scvs: Array) -> Array:
    """The spectrum of a gamma renewal process with a mean interarrival time of 1, minus 1."""
    gamma = from_scv(1.0, scvs)
    _, first, second = gamma._transforms(frequencies * np.exp(1j * _ANGLE))
    return 2 * (second / first).real - 2


def _at_nodes(routing: Array, passed: Array, from_outside: Array, from_service: Array) -> tuple[Array, Array]:
    """At one frequency: the excess reaching each node from elsewhere, and 1 minus the part of its own that returns."""
    responses = inverse(jnp.eye(len(routing)) - routing.T * passed)
    to_arrivals = responses / jnp.diag(responses)[:, None]
    to_departures = to_arrivals @ routing.T
    others = _squared(to_departures) * (1 - jnp.eye(len(routing)))
    return _squared(to_arrivals) @ from_outside + others @ from_service, 1 - jnp.diag(to_departures)


def _matching_scv(seen: Array, weights: Array, frequencies: Array) -> Array:
    """The SCV of the gamma renewal process whose weighted mean excess is `seen`, or 0 if none is that regular."""

    def mean_excess(scvs: Array) -> Array:
        return jnp.sum(weights * _excess(frequencies, scvs), axis=0)

    is_regular = seen <= lax.stop_gradient(mean_excess(jnp.zeros_like(seen))) + 1e-12
    seen = jnp.where(is_regular, 0.0, seen)
    found = find_root(lambda raised: mean_excess(raised - 1) - seen, jnp.maximum(seen, 0.0) + 2, 1.0).or_nan - 1
    return jnp.where(is_regular, 0.0, found)
