"""Fewer server-hours by moving staff between periods, which the gradients show how to do."""

import numpy as np
from scipy import sparse

from . import search
from .engine import Engine
from .milp import cheapest, linearised
from .search import Progress, Schedule, part

# The most rounds, and the most servers by which one may move a period.
_ROUNDS, _TRUST = 4, 1
# Each round takes several passes over all the periods, so a longer schedule is left as it is.
MOST_PERIODS = 1000


def can_trade(engine: Engine) -> bool:
    return len(engine.demand.counts) == 1 and 1 < len(engine.demand) <= MOST_PERIODS


def _cost(engine: Engine, servers: np.ndarray) -> float:
    """A server who leaves stays to finish. Were that free, all would be sent home as soon as they began."""
    demand, servers = engine.demand, servers[: len(engine.demand)]
    return demand.lengths @ servers + demand.services @ np.maximum(_leaving(engine) @ servers, 0)


def _leaving(engine: Engine) -> sparse.csr_array:
    """The matrix that gives how many more servers each period has than the next."""
    count = len(engine.demand)
    goes_on = (~engine.demand.opens[1:]).astype(float)
    return sparse.csr_array(sparse.eye_array(count) - sparse.diags_array(goes_on, offsets=1, shape=(count, count)))


def _proposal(engine: Engine, schedule: Schedule, show: Progress) -> np.ndarray:
    demand, count = engine.demand, len(engine.demand)
    servers, (slopes, least) = schedule.servers[:count], linearised(engine, schedule, show)
    # The unknowns are the servers, and then those who leave after each period.
    found = cheapest(
        np.append(demand.lengths, demand.services),
        sparse.block_array([[slopes, None], [-_leaving(engine), sparse.eye_array(count)]]),
        np.append(least, np.zeros(count)),
        (
            np.append(np.maximum(servers - _TRUST, 0), np.zeros(count)),
            np.append(servers + _TRUST, np.full(count, np.inf)),
        ),
        np.repeat([1, 0], count),
    )
    return schedule.servers if found is None else engine.padded(found.x[:count])


def improved(engine: Engine, schedule: Schedule, show: Progress) -> Schedule:
    """Each round solves the linearised problem in whole servers, and repairs its answer against the exact model."""
    lengths = engine.demand.lengths
    for done in range(_ROUNDS if can_trade(engine) else 0):
        own = part(show, done / _ROUNDS, (done + 1) / _ROUNDS)
        proposal = _proposal(engine, schedule, part(own, 0, 0.7))
        if _cost(engine, proposal) >= _cost(engine, schedule.servers):
            break
        found = search.pruned(engine, search.repaired(engine, proposal, part(own, 0.7, 0.85)), part(own, 0.85, 1))
        longer = lengths @ (found.servers - schedule.servers)[: len(lengths)] > 0
        if longer or _cost(engine, found.servers) >= _cost(engine, schedule.servers):
            break
        schedule = found
    return schedule
