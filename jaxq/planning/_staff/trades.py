"""Saving hours by moving servers between periods, with sequential integer linear programming."""

import numpy as np
from scipy import sparse

from . import hours, search
from .engine import Engine
from .levelling import Levelling
from .milp import cheapest, linearised
from .search import Progress, Schedule, part

# The limit on rounds, and the trust region: how many servers one round may add to a period or take from it.
_ROUNDS, _TRUST = 4, 1
# Each round takes several passes over all the periods, so a longer schedule is left as it is.
_MAX_PERIODS = 1000


def can_trade(engine: Engine) -> bool:
    return len(engine.demand.counts) == 1 and 1 < len(engine.demand) <= _MAX_PERIODS


def _cost(engine: Engine, servers: np.ndarray) -> float:
    """A bound on the time worked: the server-seconds, plus one service time for each server who goes off duty.

    Such a server stays to finish a customer. If that were free, it would pay to send servers home as soon as they had
    started one.
    """
    demand, servers = engine.demand, servers[: len(engine.demand)]
    return demand.lengths @ servers + demand.services @ np.maximum(_leaving(engine) @ servers, 0)


def _leaving(engine: Engine) -> sparse.csr_array:
    """The matrix that gives how many more servers each period has than the next."""
    count = len(engine.demand)
    goes_on = (~engine.demand.opens[1:]).astype(float)
    return sparse.csr_array(sparse.eye_array(count) - sparse.diags_array(goes_on, offsets=1, shape=(count, count)))


def _proposal(engine: Engine, schedule: Schedule, show: Progress) -> np.ndarray:
    """The cheapest servers within the trust region that meet the linearised goal."""
    demand, count = engine.demand, len(engine.demand)
    servers, (jacobian, least) = schedule.servers[:count], linearised(engine, schedule, show)
    # The unknowns are the servers in each period, followed by the number who go off duty after each.
    costs = np.append(demand.lengths, demand.services)
    matrix = sparse.block_array([[jacobian, None], [-_leaving(engine), sparse.eye_array(count)]])
    lower = np.append(np.maximum(servers - _TRUST, 0), np.zeros(count))
    upper = np.append(servers + _TRUST, np.full(count, np.inf))
    found, _ = cheapest(costs, matrix, np.append(least, np.zeros(count)), (lower, upper), np.repeat([1, 0], count))
    return schedule.servers if found is None else engine.padded(found[:count])


def improved(engine: Engine, levelling: Levelling, schedule: Schedule, show: Progress) -> Schedule:
    """Each round solves the linearised problem in whole servers, and repairs its answer against the exact model."""
    for done in range(_ROUNDS if can_trade(engine) else 0):
        own = part(show, done / _ROUNDS, (done + 1) / _ROUNDS)
        proposal = _proposal(engine, schedule, part(own, 0, 0.7))
        if _cost(engine, proposal) >= _cost(engine, schedule.servers):
            break
        found = search.repaired(engine, levelling, proposal, part(own, 0.7, 0.85))
        found = search.pruned(engine, levelling, found, part(own, 0.85, 1))
        before, after = (hours.worked(engine, each.servers, each.figures) for each in (schedule, found))
        if after >= before or _cost(engine, found.servers) >= _cost(engine, schedule.servers):
            break
        schedule = found
    return schedule
