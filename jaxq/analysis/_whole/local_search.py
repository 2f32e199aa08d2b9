"""A local search over whole numbers, which adds, removes and moves servers."""

from collections.abc import Callable

import numpy as np

# For each row of points: its cost, and its total violation of the constraints. Both are infinite outside the domain.
Assess = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

# Swaps are tried among this many of the best single moves in each direction.
_CANDIDATES = 16
_MOVES_A_NODE = 50
# A relative difference in cost that is rounding.
_COST_ROUNDING = 1e-13
# A start outside the domain is raised by 1, 2, 4 and so on, this many times. A stride is doubled as often at most.
_DOUBLINGS = 17


def descend(assess: Assess, x: np.ndarray) -> np.ndarray:
    """From a point near the optimum, one server at a time."""
    for _ in range(_MOVES_A_NODE * len(x)):
        if (move := _best_move(assess, x)) is None:
            break
        x = x + move
    return x


def descend_from_afar(assess: Assess, x: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """From any point. A move that helps is repeated in ever longer strides."""

    def rank(x: np.ndarray) -> tuple[float, float]:
        (cost,), (excess,) = assess(x[None])
        return excess, cost

    # Where several queues are unstable, no single server makes the cost finite.
    raised = (np.minimum(x + 2**power - 1, upper) for power in range(_DOUBLINGS))
    x = next((point for point in raised if rank(point)[1] < np.inf), x)
    for _ in range(_MOVES_A_NODE * len(x)):
        if (move := _best_move(assess, x)) is None:
            return x
        for power in range(_DOUBLINGS):
            if power and not rank(x + move * 2**power) < rank(x):
                break
            x = x + move * 2**power
    raise ValueError("allocate_servers: the cost was still falling after many moves. Give bounds, or a nearer x0.")


def _best_move(assess: Assess, x: np.ndarray) -> np.ndarray | None:
    """The best single server to add or remove; failing that, the best to move; or None."""
    unit = np.eye(len(x))
    singles = np.vstack([unit, -unit])
    (cost,), (excess,) = assess(x[None])

    def best_of(moves: np.ndarray, costs: np.ndarray, excesses: np.ndarray) -> np.ndarray | None:
        if excess > 0:  # Give up the least cost for each unit of violation removed.
            better = excesses < excess
            score = (costs[better] - min(cost, 1e300)) / (min(excess, 1e300) - excesses[better])
        else:
            better = (excesses == 0) & (costs < cost - _COST_ROUNDING * abs(cost))
            score = costs[better]
        return moves[better][np.argmin(score)] if better.any() else None

    costs, excesses = assess(x + singles)
    if (move := best_of(singles, costs, excesses)) is not None:
        return move
    ups, downs = (np.argsort(half)[:_CANDIDATES] for half in np.split(costs + np.where(excess > 0, excesses, 0), 2))
    swaps = (unit[ups][:, None] - unit[downs]).reshape(-1, len(x))
    return best_of(swaps, *assess(x + swaps))
