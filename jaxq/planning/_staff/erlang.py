"""The servers that Erlang C gives: each period on its own, in steady state, with no abandonment."""

import numpy as np
from scipy import special

from .demand import Demand
from .findings import Goal


def _prob_wait(loads: np.ndarray, servers: np.ndarray) -> np.ndarray:
    """The Erlang C formula, for whole servers. Compiling `MMc.prob_wait` would add a fifth to the command's time."""
    all_busy = np.exp(special.xlogy(servers, loads) - loads - special.gammaln(servers + 1))
    queued = all_busy * servers / (servers - loads)
    return queued / (queued + special.pdtr(servers - 1, loads))


def erlang_c_servers(demand: Demand, goal: Goal) -> np.ndarray | None:
    """None if the goal limits only abandonment, which Erlang C does not model, or if there is no goal."""
    if goal["target_wait"] is None and goal["max_occupancy"] is None:
        return None
    loads = demand.arrivals / demand.lengths * demand.services
    servers = np.maximum(np.floor(loads) + 1, np.ceil(loads / (goal["max_occupancy"] or np.inf) - 1e-9))
    while goal["target_wait"] is not None:
        waiting, scale = _prob_wait(loads, servers), demand.services / (servers - loads)
        if goal["percentile"]:
            missed = waiting * np.exp(-goal["target_wait"] / scale) > 1 - goal["percentile"]
        else:
            missed = waiting * scale > goal["target_wait"]
        if not missed.any():
            break
        servers[missed] += 1
    return servers
