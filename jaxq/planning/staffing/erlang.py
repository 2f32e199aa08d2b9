"""What Erlang C would staff: each period on its own, as if it lasted for ever and nobody gave up."""

import numpy as np
from jax import Array

from ...analysis.whole import fewest_servers
from ...queues.mmc import MMc
from .demand import Demand
from .findings import Goal


def erlang_c_servers(demand: Demand, goal: Goal) -> np.ndarray | None:
    """None if the goal has no part that Erlang C can see."""
    if goal.target_wait is None and goal.max_occupancy is None:
        return None
    rates, speeds = demand.arrivals / demand.lengths, 1 / demand.services
    servers = np.floor(rates / speeds) + 1
    if goal.target_wait is not None:

        def figure(servers: Array) -> Array:
            queue = MMc(rates, speeds, servers)
            return queue.wait_sf(goal.target_wait or 0.0) if goal.percentile else queue.mean_wait()

        limit = 1 - goal.percentile if goal.percentile else goal.target_wait
        servers = np.asarray(fewest_servers(figure, limit, direction="falling").x)
    return np.maximum(servers, np.ceil(rates / speeds / (goal.max_occupancy or np.inf) - 1e-9))
