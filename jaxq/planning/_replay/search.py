"""Finding the capacity that meets a goal.

These searches run outside JAX, and call one compiled function for the wait. The command then compiles only once,
whereas a traced search would spend longer compiling than searching.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy import optimize

from ..._sample_paths.fcfs import MAX_SERVERS
from .confidence import EXACT, Bound
from .engines import Engine, Setting

# A search for a speed stops after this many doublings or halvings.
_WIDEST = 40
# A cost that may not be convex is first tried on a grid of `_TRIED` points. A grid of speeds goes down to `_SLOWEST`
# times the highest speed that could be best.
_TRIED, _SLOWEST = 25, 1e-3


def speed_for(wait: Callable[[float], float], target: float, start: float, tolerance: float = 1e-10) -> float:
    """The lowest speed at which the decreasing `wait(speed)` is at most `target`: 0 if any will do, `inf` if none."""

    @functools.cache
    def excess(log_speed: float) -> float:
        value = wait(math.exp(log_speed))
        if math.isnan(value):
            raise ValueError(f"The wait could not be computed at speed {math.exp(log_speed):.6g}.")
        return 1.0 if math.isinf(value) else (value - target) / (value + target)

    here = math.log(start)
    step = 0.1 if excess(here) > 0 else -0.1
    while (excess(here + step) > 0) == (excess(here) > 0):
        here, step = here + step, 2 * step
        if abs(here - math.log(start)) > _WIDEST * math.log(2):
            return 0.0 if step < 0 else math.inf
    found = optimize.brentq(excess, *sorted((here, here + step)), xtol=tolerance)
    while excess(found) > 0:  # End on the side that meets the target.
        found, tolerance = found + tolerance, 2 * tolerance
    return math.exp(found)


def servers_for(is_enough: Callable[[int], bool], start: int) -> float:
    """The fewest servers that are enough, by doubling and bisection, or `inf` if `MAX_SERVERS` are not."""
    low, high = 0, start
    while not is_enough(high):
        if high >= MAX_SERVERS:
            return math.inf
        low, high = high, min(2 * high, MAX_SERVERS)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high


def cost_of(engine: Engine, setting: Setting, prices: tuple[float, float], adjust: str, bound: Bound = EXACT) -> float:
    """The holding cost of the mean number in the system, by Little's law, plus the cost of capacity.

    `prices` are the holding cost and the capacity cost. An overhead occupies the server, but not the customer.
    """
    in_service = (1 - engine.prob_abandon(setting)) * engine.mean_service / (engine.overhead * setting.speed)
    capacity = setting.speed if adjust == "speed" else engine.mean_servers(setting)
    return prices[0] * engine.rate * (engine.wait_at(bound, setting) + in_service) + prices[1] * capacity


def cheapest(engine: Engine, now: Setting, prices: tuple[float, float], adjust: str, bound: Bound = EXACT) -> float:
    """The speed, or the number of servers, at which the cost is least, or 0 if it is cheapest to serve nobody."""
    cost = functools.cache(lambda x: cost_of(engine, now.changing(adjust, x), prices, adjust, bound))
    is_convex = engine.patience is None and engine.duty is None
    if adjust == "servers":
        if is_convex:
            return servers_for(lambda c: cost(c) < math.inf and cost(c + 1) >= cost(c), now.servers)
        # Once hardly anybody abandons and one more server does not pay, no further server will.
        most = servers_for(
            lambda c: engine.prob_abandon(now.changing(adjust, c)) < 0.01 and cost(c + 1) >= cost(c), now.servers
        )
        return _least_among(cost, int(most) if math.isfinite(most) else now.servers)
    # A speed cannot be best if its capacity alone, or its time in service alone, costs more than a known total.
    load = engine.rate * engine.mean_service / engine.mean_servers(now)
    in_service = prices[0] * engine.rate * engine.mean_service / engine.overhead
    known = cost(2 * load + math.sqrt(in_service / prices[1]))
    floor = load if engine.is_steady else 0.0  # A steady state needs a speed above the load.
    bounds = np.log([max(in_service / known - floor, 1e-12 * load), known / prices[1] - floor])
    if engine.patience:
        tried = np.linspace(bounds[1] + math.log(_SLOWEST), bounds[1], _TRIED)
        if not (best := int(np.argmin([cost(math.exp(x)) for x in tried]))):
            return 0.0
        bounds = tried[[best - 1, min(best + 1, _TRIED - 1)]]
    options = {"xatol": 100 * engine.accuracy}
    optimum = optimize.minimize_scalar(lambda x: cost(floor + math.exp(x)), bounds=bounds, options=options)
    return floor + math.exp(optimum.x)


def _least_among(cost: Callable[[int], float], most: int) -> int:
    """The cheapest number from 1 to `most`, by a grid search that narrows around its best point."""
    low, high = 1, most
    while True:
        tried = np.unique(np.linspace(low, high, _TRIED).round().astype(int)).tolist()
        best = int(np.argmin([cost(count) for count in tried]))
        if len(tried) > high - low:
            return tried[best]
        low, high = tried[max(best - 1, 0)], tried[min(best + 1, len(tried) - 1)]
