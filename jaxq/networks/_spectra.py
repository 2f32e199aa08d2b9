"""The variability that each node of an open network feels, on its own time scale. See docs/methods.md.

A stream's spectrum says how variable it is on each time scale. Here it is held as its excess over a Poisson stream's,
so that in a Jackson network it is 0 throughout.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.guards import gate
from .._core.inverse import inverse
from .._core.roots import find_root
from ..distributions.fits import from_scv
from ..queues.mmc import MMc

# The frequencies are evenly spaced in logarithms, and reach this factor beyond those of the nodes.
_FREQUENCIES, _BEYOND = 32, 30.0
# The time scales rest on the SCVs that they give. More rounds move a wait far less than the method's error.
_ROUNDS = 3
# Keeps the powers of an SCV smooth at 0.
_LEAST_SCV = 1e-4

# The rest were fitted to simulations of 240 generated networks, which are not those in docs/accuracy.md.
# A transform is read at this angle to the real axis. At a right angle, a regular stream's spectrum would be spikes.
_ANGLE = 1.17
# A queue's times are a factor, times a power of its mean SCV, over a power of its slack, in times between completions.
_DELAY, _DELAY_POWER = 2.3, 1 / 3
_MEMORY, _MEMORY_POWER = 1.35, 0.8
_SLACK_POWER = 1.5
# A node also remembers a service time, less this share of it over its servers.
_LONE_SERVER = 0.64
# The chance of waiting is Erlang's, to a power that falls with a mean of the SCVs in which the arrivals' has this share.
_ARRIVALS_SHARE, _WAITING_POWER = 0.9, -0.6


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


def equivalent_scvs(nodes: Nodes, is_calm: Array) -> tuple[Array, Array]:
    """For each node, the SCVs of the gaps and services of a lone queue with the same load and about the same wait.

    Nobody waits at a node that `is_calm`.
    """
    is_full, is_used = nodes.loads >= 1, nodes.rates > 0
    loads = jnp.where(is_full | ~is_used, 0.5, nodes.loads)
    rates = jnp.where(is_used, nodes.rates, 1 / nodes.means)
    pace = nodes.means / nodes.servers / (1 - loads) ** _SLACK_POWER
    slowest = jnp.max(pace * (1 + nodes.service_scvs) + nodes.means, where=is_used, initial=jnp.min(pace))
    quickest = jnp.min(nodes.means / nodes.servers, where=is_used, initial=jnp.max(pace))
    frequencies = (_BEYOND**2 * slowest / quickest) ** np.linspace(0, 1, _FREQUENCIES)[:, None] / (_BEYOND * slowest)

    gaps = 1 / jnp.where(nodes.outside > 0, nodes.outside, rates)
    from_outside = nodes.outside * _excess(frequencies * gaps, nodes.outside_scvs)
    from_service = nodes.rates * _excess(frequencies * nodes.means, nodes.service_scvs)
    # Services of uneven length shuffle those who do not wait, which wipes out the quicker patterns among them.
    spread = nodes.service_scvs + _LEAST_SCV
    unshuffled = jnp.exp(-jnp.log1p((frequencies * nodes.means * spread) ** 2) / spread)
    erlang = jnp.maximum(MMc(loads * nodes.servers, 1.0, nodes.servers).prob_wait(), 1e-100)

    def refine(scvs: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        arrivals, service = (scv + _LEAST_SCV for scv in scvs)
        mean_scv = (arrivals + service) / 2
        waiting = erlang ** ((_ARRIVALS_SHARE * arrivals + (1 - _ARRIVALS_SHARE) * service) ** _WAITING_POWER)
        # A queue passes on the slow swings of its arrivals. In place of the quick ones it puts those of its service.
        kept = 1 - waiting + waiting / (1 + 1j * frequencies * _DELAY * mean_scv**_DELAY_POWER * pace)
        kept = jnp.where(is_full, 0.0, jnp.where(is_calm, 1.0, kept))
        passed = jnp.where(is_calm, 1.0, kept * (waiting + (1 - waiting) * unshuffled))
        sources = from_outside, (1 - _squared(kept)) * from_service
        excess, leaving = jax.vmap(_at_nodes, (None, 0, 0, 0))(nodes.routing, passed, *sources)

        memory = _MEMORY * (mean_scv**_MEMORY_POWER * pace + nodes.means * (1 - _LONE_SERVER / nodes.servers))
        weights = frequencies / _squared(1j * frequencies * memory + leaving)
        weights /= jnp.sum(weights, axis=0)
        # Those who soon come back are, to this node, one longer service.
        fresh = jnp.sum(weights * leaving.real, axis=0)
        own = jnp.minimum(jnp.sum(weights * _squared(leaving), axis=0) / fresh, 1.0)
        felt = jnp.sum(weights * excess, axis=0) / (rates * fresh)
        return (_matching_scv(felt, weights, frequencies / (rates * fresh)), 1 + own * (nodes.service_scvs - 1)), None

    arrivals, service = lax.scan(jax.checkpoint(refine), (nodes.service_scvs,) * 2, length=_ROUNDS)[0]
    return jnp.where(is_calm, 0.0, arrivals), jnp.where(is_calm, 0.0, service)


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
    return jnp.where(is_regular, 0.0, gate(~is_regular, found))
