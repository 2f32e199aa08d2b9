"""The variability that each node of an open network feels, on its own time scale. See docs/methods.md.

A stream's spectrum says how variable it is on each time scale. Here it is held as its excess over a Poisson stream's,
so that in a Jackson network it is 0 throughout.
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

# The frequencies are evenly spaced in logarithms, and reach this factor beyond those of the nodes.
_FREQUENCIES, _BEYOND = 48, 300.0
# The time scales rest on the SCVs that they give. More rounds move a wait far less than the method's error.
_ROUNDS = 3
# Keeps the powers of an SCV smooth at 0.
_LEAST_SCV = 1e-4

# A transform is read at this angle to the real axis. At a right angle, a regular stream's spectrum would be spikes.
_ANGLE = 1.25


class Nodes(NamedTuple):
    """A network with no immediate feedback. `rates` are those of departures, and `loads` are at most 1."""

    outside: Array
    outside_scvs: Array
    routing: Array
    rates: Array
    loads: Array
    means: Array
    servers: Array
    service_scvs: Array


class _Filter(NamedTuple):
    """How a node acts on swings in its arrivals. A share of `waiting` is smoothed over `delay`; it feels `memory`."""

    waiting: Array
    delay: Array
    memory: Array


def _filter(nodes: Nodes, erlang: Array, arrival_scvs: Array, service_scvs: Array) -> _Filter:
    """A queue's times are those of a Brownian motion, and a part of a service. `erlang` is M/M/c's chance of waiting.

    The numbers here and in the next two functions were fitted together, to simulations of 404 generated networks that
    are not those in docs/accuracy.md. None has a meaning alone.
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
    """Services of uneven length shuffle the customers, which wipes out the quicker patterns among them."""
    spread = nodes.service_scvs + _LEAST_SCV
    return jnp.exp(-jnp.log1p((2.6 * frequencies * nodes.means * spread) ** 2 / nodes.servers) / spread)


def _capped(nodes: Nodes, rates: Array, is_calm: Array) -> Array:
    """How far each node sees only its feeders' services, because even their full rates leave it room.

    No linear filter can cut the peaks off a stream, as a node does.
    """
    shares = nodes.rates[:, None] * nodes.routing / rates
    room = 1 - nodes.loads * shares * (1 / nodes.loads[:, None] - 1) / (1 - nodes.loads)
    feeders = 0.34 * jnp.log(nodes.servers) + 0.2 * jnp.log(nodes.service_scvs + 0.1)
    odds = 0.8 * (room + jnp.log(nodes.servers)) - feeders[:, None] - 3.5
    return jnp.sum(jnp.where(is_calm[:, None], 0.0, shares * jax.nn.sigmoid(odds)), axis=0)


def _frequencies(nodes: Nodes, is_used: Array) -> Array:
    between = nodes.means / nodes.servers
    longest = (1 + nodes.service_scvs) * (between / (1 - nodes.loads) ** 2 + nodes.means)
    slowest = _BEYOND * jnp.max(longest, where=is_used, initial=jnp.min(longest))
    quickest = jnp.min(between, where=is_used, initial=jnp.max(between)) / _BEYOND
    return (slowest / quickest) ** np.linspace(0, 1, _FREQUENCIES)[:, None] / slowest


def equivalent_scvs(nodes: Nodes, is_calm: Array) -> tuple[Array, Array]:
    """For each node, the SCVs of the gaps and services of a lone queue with the same load and about the same wait.

    Nobody waits at a node that `is_calm`.
    """
    is_full, is_used = nodes.loads >= 1, nodes.rates > 0
    nodes = nodes._replace(loads=jnp.where(is_full | ~is_used, 0.5, nodes.loads))
    rates, frequencies = jnp.where(is_used, nodes.rates, 1 / nodes.means), _frequencies(nodes, is_used)
    gaps = 1 / jnp.where(nodes.outside > 0, nodes.outside, rates)
    from_outside = nodes.outside * _excess(frequencies * gaps, nodes.outside_scvs)
    # A server's stream is slowed to the rate at which its customers come.
    from_service = nodes.rates * _excess(frequencies * nodes.servers / rates, nodes.service_scvs)
    unshuffled, capped = _unshuffled(nodes, frequencies), _capped(nodes, rates, is_calm)
    erlang = jnp.maximum(MMc(nodes.loads * nodes.servers, 1.0, nodes.servers).prob_wait(), 1e-100)

    def refine(scvs: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        waiting, delay, memory = _filter(nodes, erlang, *scvs)
        # A queue passes on the slow swings of its arrivals. In place of the quick ones it puts those of its service.
        kept = jnp.where(is_full, 0.0, jnp.where(is_calm, 1.0, 1 - waiting + waiting / (1 + 1j * frequencies * delay)))
        in_order = jnp.where(is_calm, 1.0, waiting / nodes.servers)
        passed, sources = kept * (in_order + (1 - in_order) * unshuffled), (1 - _squared(kept)) * from_service
        excess, leaving = jax.vmap(_at_nodes, (None, 0, 0, 0))(nodes.routing, passed, from_outside, sources)
        excess += capped * (from_outside + from_service @ nodes.routing**2 - excess)

        weights = frequencies / _squared(1j * frequencies * memory + leaving)
        weights /= jnp.sum(weights, axis=0)
        # Those who soon come back are, to this node, one longer service.
        fresh = jnp.sum(weights * leaving.real, axis=0)
        own = jnp.minimum(jnp.sum(weights * _squared(leaving), axis=0) / fresh, 1.0)
        felt = jnp.sum(weights * excess, axis=0) / (rates * fresh)
        return (_matching_scv(felt, weights, frequencies / (rates * fresh)), 1 + own * (nodes.service_scvs - 1)), None

    arrivals, service = lax.scan(jax.checkpoint(refine), (nodes.service_scvs,) * 2, length=_ROUNDS)[0]
    # The answer moves steeply as an SCV leaves 0, and jumps if a node stops being calm.
    given = (nodes.outside_scvs, nodes.outside), (nodes.service_scvs, nodes.rates)
    unknown = [gate((scvs == 0) & (used > 0), scvs) for scvs, used in given]
    arrivals, service = (without_derivative_in_any(unknown, jnp.where(is_calm, 0.0, x)) for x in (arrivals, service))
    return arrivals, service


def _squared(values: Array) -> Array:
    return values.real**2 + values.imag**2


def _excess(frequencies: Array, scvs: Array) -> Array:
    """The spectrum, less 1, of a stream of gamma gaps with mean 1."""
    law = from_scv(1.0, scvs)
    _, first, second = law._transforms(frequencies * np.exp(1j * _ANGLE))
    return 2 * (second / first).real - 2


def _at_nodes(routing: Array, passed: Array, from_outside: Array, from_service: Array) -> tuple[Array, Array]:
    """At one frequency: the excess that reaches each node from others, and 1 less the part of its own that returns."""
    responses = inverse(jnp.eye(len(routing)) - routing.T * passed)
    to_arrivals = responses / jnp.diag(responses)[:, None]
    to_departures = to_arrivals @ routing.T
    others = _squared(to_departures) * (1 - jnp.eye(len(routing)))
    return _squared(to_arrivals) @ from_outside + others @ from_service, 1 - jnp.diag(to_departures)


def _matching_scv(felt: Array, weights: Array, frequencies: Array) -> Array:
    """The SCV of the gamma stream whose excess has the weighted mean `felt`; 0 if none is so regular."""

    def mean_excess(scvs: Array) -> Array:
        return jnp.sum(weights * _excess(frequencies, scvs), axis=0)

    is_regular = felt <= lax.stop_gradient(mean_excess(jnp.zeros_like(felt))) + 1e-12
    felt = jnp.where(is_regular, 0.0, felt)
    found = find_root(lambda raised: mean_excess(raised - 1) - felt, jnp.maximum(felt, 0.0) + 2, 1.0).or_nan - 1
    return jnp.where(is_regular, 0.0, found)
