"""How the stations before one make its arrivals more or less regular than Poisson. See docs/methods.md#workflows.

A busy station's departures are as regular as its service times over short spans, and as its arrivals over long ones.
What a later station feels thus depends on which of the two queues is the slower to settle.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .layout import Kind, Layout
from .packed import Packed

# The stations before a visit that are looked at, from the nearest.
_NEAREST = 12
# The effect of an SCV levels off at this.
_MOST_SCV = 10.0


class Constants(NamedTuple):
    """`python -m benchmarks.workflow_fit` finds these."""

    settling: float  # the later station's settling time is multiplied by this
    servers_power: float  # a station passes on its regularity in inverse proportion to this power of its servers
    levelling: float  # a high SCV is passed on less than in proportion, by this much
    wait_power: float  # the mean wait goes with this power of the sum of the two SCVs
    odds_power: float  # and the odds of waiting with this power of that


FITTED = Constants(0.37, 0.61, 0.15, 1.29, 2.14)


class Traffic(NamedTuple):
    """One entry for each station, by its own service alone. All are finite, and the load is from 0 to 1."""

    rate: Array  # of arrivals at one replica
    load: Array
    scv: Array
    is_source: np.ndarray  # whether it has no calls, without which nothing is known of its departures


class _Links(NamedTuple):
    """For each visit, a row of earlier visits."""

    earlier: np.ndarray  # by their place among the visits
    meeting: np.ndarray  # the series in which the two lie, as a node
    weights: np.ndarray  # 0 for none; a join passes on an equal share of each branch


def _links(layout: Layout) -> _Links:
    visits = {node: place for place, node in enumerate(layout.of_kind(Kind.VISIT))}
    last: list[list[tuple[int, float]]] = []  # each node's visits, from the latest
    for index, node in enumerate(layout.nodes):
        share = 1 / len(node.children) if node.kind is Kind.PARALLEL else 1.0
        inner = [(visit, share * weight) for child in reversed(node.children) for visit, weight in last[child]]
        last.append([(visits[index], 1.0)] if node.kind is Kind.VISIT else inner[:_NEAREST])
    links = _Links(*(np.zeros((len(visits), _NEAREST), kind) for kind in (int, int, float)))
    before: dict[int, list[tuple[int, int, float]]] = {layout.root: []}
    for index, node in reversed(list(enumerate(layout.nodes))):
        passed = before.pop(index)
        for column, link in enumerate(passed if node.kind is Kind.VISIT else []):
            for table, value in zip(links, link, strict=True):
                table[visits[index], column] = value
        for child in node.children:
            before[child] = passed
            if node.kind is Kind.SERIES:
                passed = ([(visit, index, weight) for visit, weight in last[child]] + passed)[:_NEAREST]
    return links


def scv_shifts(workflow: Packed, traffic: Traffic, shares: Array) -> Array:
    """For each station, the SCV of its arrivals as its queue feels them, less 1. `shares` are its visits'."""
    links, stations, fitted = _links(workflow.layout), workflow.stations, FITTED
    if not links.weights.any():
        return jnp.zeros(len(traffic.load))
    reach = workflow.reach(range(len(workflow.layout.nodes)))
    own, meeting = reach[np.array(workflow.layout.of_kind(Kind.VISIT))], reach[links.meeting]
    sources, targets = stations[links.earlier], stations[:, None]
    # The share of the one's departures that reach the other, times the share of the other's arrivals that they are.
    coupling = own[:, None] * own[links.earlier] / jnp.where(meeting > 0, meeting, 1.0) ** 2 * shares[links.earlier]
    coupling *= links.weights * (traffic.is_source[sources] & (sources != targets)) / workflow.replicas[targets]

    scv, load = jnp.minimum(traffic.scv, _MOST_SCV), traffic.load + 1e-30
    pace = (traffic.rate + 1e-30) * jnp.maximum(1 - traffic.load, 1e-30) ** 2 / (load * (1 + scv))  # of settling
    felt = coupling * pace[targets] / (pace[targets] + fitted.settling * pace[sources])
    # A station hides those before it, by as much as it is felt itself.
    hidden = jnp.cumprod(jnp.pad(1 - felt[:, :-1], ((0, 0), (1, 0)), constant_values=1.0), axis=1)
    pooled = (1 + (workflow.servers * workflow.replicas) ** 8) ** (1 / 8)  # never below 1, and smooth
    regularity = (scv - 1) / (1 + fitted.levelling * scv) * pooled**-fitted.servers_power
    return workflow.per_station(shares * jnp.sum(felt * hidden * regularity[sources], axis=1))


def wait_factors(shift: Array, scv: Array) -> tuple[Array, Array]:
    """The factors for the odds of waiting, and for the mean wait."""
    factor = (1 + shift / (1 + jnp.minimum(scv, _MOST_SCV))) ** FITTED.wait_power
    return factor**FITTED.odds_power, factor
