"""Finding the capacity that meets a goal.

These searches run outside JAX, on one compiled function of the wait: the command then compiles once, where a
traced search would spend longer compiling than searching.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy import optimize

from ..queues._methods.paths.servers import MAX_SERVERS
from .engines import Engine, Setting

_WIDEST = 40  # doublings of speed


def speed_for(wait: Callable[[float], float], target: float, start: float, tolerance: float = 1e-10) -> float:
    """The least speed at which the falling `wait(speed)` is at most `target`; 0 if every speed will do."""

    @functools.cache
    def gap(log_speed: float) -> float:
        value = wait(math.exp(log_speed))
        if math.isnan(value):
            raise ValueError(f"The wait could not be computed at speed {math.exp(log_speed):.6g}.")
        return 1.0 if math.isinf(value) else (value - target) / (value + target)

    here = math.log(start)
    step = 0.1 if gap(here) > 0 else -0.1
    while (gap(here + step) > 0) == (gap(here) > 0):
        here, step = here + step, 2 * step
        if abs(here - math.log(start)) > _WIDEST * math.log(2):
            return 0.0 if step < 0 else math.inf
    found = optimize.brentq(gap, *sorted((here, here + step)), xtol=tolerance)
    while gap(found) > 0:  # End on the side that meets the target.
        found, tolerance = found + tolerance, 2 * tolerance
    return math.exp(found)


def servers_for(is_enough: Callable[[int], bool], start: int) -> float:
    """The least number of servers that is enough; `inf` if none within the limit is."""
    low, high = 0, start
    while not is_enough(high):
        if high >= MAX_SERVERS:
            return math.inf
        low, high = high, min(2 * high, MAX_SERVERS)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high


def cost_of(
    engine: Engine, setting: Setting, prices: tuple[float, float], adjust: str, wait_factor: float = 1.0
) -> float:
    """The holding cost of the mean number in the system, by Little's law, plus the cost of capacity."""
    number = engine.rate * (wait_factor * engine.wait(setting) + engine.mean_service / setting.speed)
    return prices[0] * number + prices[1] * getattr(setting, adjust)


def cheapest(engine: Engine, now: Setting, prices: tuple[float, float], adjust: str, wait_factor: float = 1.0) -> float:
    """The speed, or the number of servers, at which the cost is least."""
    cost = functools.cache(lambda x: cost_of(engine, now.changing(adjust, x), prices, adjust, wait_factor))
    if adjust == "servers":
        return servers_for(lambda c: cost(c) < math.inf and cost(c + 1) >= cost(c), now.servers)
    # No speed can be best whose capacity alone, or whose time in service alone, costs more than a known total.
    load = engine.utilization(now)
    known = cost(2 * load + math.sqrt(prices[0] * load * now.servers / prices[1]))
    floor = load * engine.is_steady
    bounds = np.log([max(prices[0] * load * now.servers / known - floor, 1e-12 * load), known / prices[1] - floor])
    found = optimize.minimize_scalar(lambda x: cost(floor + math.exp(x)), bounds=bounds, options={"xatol": 1e-8})
    return floor + math.exp(found.x)
