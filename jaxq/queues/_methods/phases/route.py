"""Which method solves a queue with several servers, and how large it may be."""

import math
from typing import NamedTuple

import jax
import numpy as np

from ...._jax.internals.tracers import is_traced
from ....distributions.base import Distribution
from ....distributions.gamma import Deterministic, Exponential
from ....distributions.streams import Stream
from .busy_servers import states
from .fits import FINE
from .forms import phase_counts

# The work is the cube of the states in a level, for each server and for this many more. The limit takes some seconds.
_SET_UP, _MOST_WORK = 40, 1e11
# Beside a fit on the other side, true phases are kept for the service while a level has no more states than this.
_CHEAP = 400
# A level of Crommelin's chain holds this many numbers for each server, and this many more, unless that is too large.
_WIDTH_A_SERVER, _SPARE_WIDTH, _MOST_WIDE = 4, 64, 1200


class Route(NamedTuple):
    """`arrivals` and `service` are their `phase_counts`, or nothing where a law is fitted."""

    method: str
    arrivals: tuple[int, ...] = ()
    service: tuple[int, ...] = ()
    width: int = 0


def choose_route(arrivals: Distribution | Stream, service: Distribution, servers: int, fit: bool) -> Route:
    """Raises if it would be too large."""
    is_stream = isinstance(arrivals, Stream)
    gaps = (arrivals._states(),) if isinstance(arrivals, Stream) else phase_counts(arrivals)
    if isinstance(service, Deterministic) and not fit:
        return _for_constant_service(arrivals, service, servers) if isinstance(arrivals, Stream) else Route("in turn")
    phases = phase_counts(service)
    crowd = math.comb(servers + sum(phases) - 1, servers) if phases else math.inf
    if gaps and phases and not fit:
        if _is_within_reach(sum(gaps) * crowd, servers):
            return Route("levels", gaps, phases)
        if is_stream or not (servers == 1 or isinstance(service, Exponential)):
            raise ValueError(
                f"GIGc: {servers:,} servers with {sum(phases):,} phases of service and {sum(gaps):,} of arrivals make "
                f"{sum(gaps) * crowd:.3g} states, too many to solve exactly. Give fit=True for an answer within a "
                "few per cent, or use simulate on that model."
            )
    if not is_stream and servers == 1:
        return Route("in turn")
    if not is_stream and isinstance(service, Exponential):
        return Route("exponential")
    gaps = gaps if is_stream or sum(gaps) <= FINE.arrival_states else ()
    arrival_states = sum(gaps) or FINE.arrival_states
    if arrival_states * crowd <= _CHEAP and _is_within_reach(arrival_states * crowd, servers):
        return Route("levels", gaps, phases)
    if not _is_within_reach(arrival_states * len(states(FINE.reach)), servers):
        raise ValueError(
            f"GIGc: {servers:,} servers with {arrival_states} states of arrivals are too many, even for a fit. Use "
            "simulate(approx.GIGc(...)), or approx.GIGc for a rough figure."
        )
    return Route("levels", gaps)


def _is_within_reach(size: float, servers: int) -> bool:
    return size < 1e6 and (servers + _SET_UP) * size**3 <= _MOST_WORK


def _for_constant_service(arrivals: Stream, service: Deterministic, servers: int) -> Route:
    arrival_states, width = arrivals._states(), _WIDTH_A_SERVER * servers + _SPARE_WIDTH
    if not any(map(is_traced, jax.tree.leaves((arrivals, service)))):
        # A level must hold the arrivals of a service time in the fiercest burst.
        burst = np.max(arrivals._peak_rate() * np.asarray(service.value), initial=0.0)
        while width < min(burst + 8 * burst**0.5 - servers, _MOST_WIDE):
            width *= 2
    width = min(width, _MOST_WIDE // arrival_states)
    if width < 2 * servers + _SPARE_WIDTH // 2:
        raise ValueError(
            f"GIGc: {servers:,} servers with a constant service and {arrival_states} states of arrivals are too many "
            "to solve exactly. Give fit=True for an answer within a few per cent."
        )
    return Route("constant", (arrival_states,), width=width)
