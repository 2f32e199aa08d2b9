"""The choice of method for `GIGc`, and the limits on its size. See docs/methods.md#several-servers."""

import math
from typing import NamedTuple

import jax
import numpy as np

from ...._core.padding import shared_length
from ...._jax.internals.tracers import is_traced
from ....distributions.base import Distribution
from ....distributions.gamma import Deterministic, Exponential
from ....distributions.streams import Stream
from .busy_servers import states
from .fits import FINE
from .forms import phase_counts

# Each server costs the cube of the number of states in a level, and the fixed work costs as much as `_SET_UP` servers.
# `_MOST_WORK` takes some seconds, and `_UNNOTICED_WORK` a hundredth of the time to compile.
_SET_UP, _MOST_WORK, _UNNOTICED_WORK = 40, 1e11, 3e8
# Plain calls with up to this many servers share their compiled code.
_LEAST_SHARED = 16
# If the arrivals are fitted, a phase-type service keeps its exact phases while a level has at most this many states.
_CHEAP = 400
# A level of Crommelin's chain has a width of `_WIDTH_PER_SERVER * servers + _SPARE_WIDTH`, or more for bursty arrivals.
# Its width times the states of the arrivals is the size of its matrices, which is at most `_MOST_WIDE`.
_WIDTH_PER_SERVER, _SPARE_WIDTH, _MOST_WIDE = 4, 64, 1200


class Route(NamedTuple):
    """A method and its sizes.

    Attributes:
        method: "levels" for `Levels`; "constant" for `ConstantService`; "exponential" for GI/M/c; or "in turn" where
            customers take the servers in rotation, so that each server is a GI/G/1 queue. A queue that is known to be
            "unstable" needs no method.
        arrivals: The `phase_counts` of the arrivals. It is empty if they are fitted, or the method needs none.
        service: The same for the service time.
        width: The width of a level in `ConstantService`.
    """

    method: str
    arrivals: tuple[int, ...] = ()
    service: tuple[int, ...] = ()
    width: int = 0


def choose_route(arrivals: Distribution | Stream, service: Distribution, servers: int, fit: bool) -> Route:
    """The method for this queue. Raises `ValueError` if the computation would be too large."""
    is_stream = isinstance(arrivals, Stream)
    arrival_phases = (arrivals._states(),) if isinstance(arrivals, Stream) else phase_counts(arrivals)
    if isinstance(service, Deterministic) and not fit:
        return _for_constant_service(arrivals, service, servers) if isinstance(arrivals, Stream) else Route("in turn")
    phases = phase_counts(service)
    server_states = math.comb(servers + sum(phases) - 1, servers) if phases else math.inf
    if arrival_phases and phases and not fit:
        if _is_affordable(sum(arrival_phases) * server_states, servers):
            return Route("levels", arrival_phases, phases)
        if is_stream or not (servers == 1 or isinstance(service, Exponential)):
            raise ValueError(
                f"GIGc: {servers:,} servers with {sum(phases):,} phases of service and {sum(arrival_phases):,} of "
                f"arrivals make {sum(arrival_phases) * server_states:.3g} states, too many to solve exactly. Give "
                "fit=True for an answer within a few per cent, or use simulate on that model."
            )
    if not is_stream and servers == 1:
        return Route("in turn")
    if not is_stream and isinstance(service, Exponential):
        return Route("exponential")
    arrival_phases = arrival_phases if is_stream or sum(arrival_phases) <= FINE.arrival_states else ()
    arrival_states = sum(arrival_phases) or FINE.arrival_states
    if arrival_states * server_states <= _CHEAP and _is_affordable(arrival_states * server_states, servers):
        return Route("levels", arrival_phases, phases)
    if not _is_affordable(arrival_states * len(states(FINE.reach)), servers):
        raise ValueError(
            f"GIGc: {servers:,} servers with {arrival_states} states of arrivals are too many, even for a fit. Use "
            "simulate(approx.GIGc(...)), or approx.GIGc for a rough figure."
        )
    return Route("levels", arrival_phases)


def shared_servers(route: Route, servers: int) -> int:
    """A number of servers to compile an exact solution for: one that others share, if that adds little time."""
    for shared in (max(_LEAST_SHARED, 2 ** (servers - 1).bit_length()), shared_length(servers, 0)):
        size = sum(route.arrivals) * math.comb(shared + sum(route.service) - 1, shared)
        if size < 1e6 and (shared + _SET_UP) * size**3 <= _UNNOTICED_WORK:
            return shared
    return servers


def _is_affordable(size: float, servers: int) -> bool:
    """Whether levels of this size can be solved. The first test keeps a huge size from being cubed."""
    return size < 1e6 and (servers + _SET_UP) * size**3 <= _MOST_WORK


def _for_constant_service(arrivals: Stream, service: Deterministic, servers: int) -> Route:
    arrival_states, width = arrivals._states(), _WIDTH_PER_SERVER * servers + _SPARE_WIDTH
    if not any(map(is_traced, jax.tree.leaves((arrivals, service)))):
        # A level must hold one service time's arrivals at the peak rate, plus 8 standard deviations.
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
