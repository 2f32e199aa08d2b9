"""Simulation of a model, with confidence limits."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._core.domains import is_traced, open_probability, random_key, whole_number
from .._core.guards import gate
from .._core.measure import measure
from .._core.parameters import Parametric, Real, Result, parameter
from .limits import Interval, summarise
from .paths import RUNNERS, Sizes, sizes_of

# Replications run side by side, as many as hold this many customers between them.
_AT_ONCE = 2**21
MAX_CUSTOMERS = 10**8

_WARNINGS = {
    "drift": "The waits were still rising after the warm-up, so the means are too low. Simulate more customers.",
    "heavy": "A law has so heavy a tail that a run misses the long times that matter. The values are likely to be too "
    "low, and the upper limits are widened, or infinite.",
}


class Simulation(Result):
    """Each measure is an `Interval`. Differentiating one whose pathwise derivative is biased raises an error."""

    _measures: dict[str, Interval]
    _doubts: dict[str, Array]
    _moved: Array  # 0, with a derivative in every parameter
    _jumps: str | None = eqx.field(static=True)

    _shown = ("mean_wait", "mean_sojourn", "prob_wait")

    @property
    def mean_wait(self) -> Interval:
        return self._get("mean_wait", self._jumps)

    @property
    def mean_sojourn(self) -> Interval:
        return self._get("mean_sojourn", self._jumps)

    @property
    def prob_wait(self) -> Interval:
        return self._get("prob_wait", "a customer starts to wait")

    @property
    def prob_blocked(self) -> Interval:
        return self._get("prob_blocked", "a customer is blocked or let in")

    @property
    def prob_abandon(self) -> Interval:
        return self._get("prob_abandon", "a customer gives up or stays")

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt the limits."""
        return [message for name, message in _WARNINGS.items() if np.any(self._doubts[name] > 0)]

    def _get(self, name: str, jumps: str | None) -> Interval:
        found = self._measures[name]
        return jax.tree.map(lambda x: _refused(name, jumps, x, jnp.sum(self._moved)), found) if jumps else found


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _refused(name: str, jumps: str, value: Array, moved: Array) -> Array:
    return value


@_refused.defjvp
def _refuse(name: str, jumps: str, primals: Any, tangents: Any) -> Any:
    raise TypeError(
        f"The pathwise derivative of the simulated {name} would be biased: a path jumps when {jumps}, and its "
        "slope does not see that. Differentiate the model's own measure."
    )


def simulate(
    queue: Any,
    key: Array,
    customers: int = 100_000,
    replications: int = 16,
    *,
    warmup: int | None = None,
    level: ArrayLike = 0.95,
) -> Simulation:
    """Run `replications` independent paths of a single queue, each of `customers` after a warm-up.

    The `warmup` customers, by default a quarter as many, are not counted. The limits come from the spread between
    replications, and are widened for heavy tails and for events that were seldom or never seen. A mean that is
    infinite, by instability or by a heavy tail, gives `inf`. `approx.KLB` and `approx.GIGc` are simulated as the true
    queues that they approximate. Parameters broadcast, on common random numbers.

    Where service is first come, first served and nobody is lost, `mean_wait` and `mean_sojourn` have unbiased
    derivatives. One in a probability that picks a branch or a batch size would be biased, and is NaN.

    >>> import jaxq as jq
    >>> wait = simulate(jq.MMc(1.5, 1.0, servers=2), jax.random.key(0)).mean_wait
    >>> bool(wait.low < 9 / 7 < wait.high)
    True
    """
    if type(queue) not in RUNNERS:
        raise TypeError(f"simulate takes one of {', '.join(cls.__name__ for cls in RUNNERS)}, but got {queue!r}.")
    customers = whole_number("customers", customers, 2, MAX_CUSTOMERS)
    warmup = whole_number("warmup", customers // 4 if warmup is None else warmup, 0, MAX_CUSTOMERS)
    replications = whole_number("replications", replications, 1, 10**7)
    found, doubts = _Experiment(queue, random_key(key), level).run(
        (sizes_of(queue, warmup + customers), warmup, replications)
    )
    leaves = [leaf for leaf in jax.tree.leaves(queue) if is_traced(leaf)]
    moved = sum((jnp.sum(leaf - lax.stop_gradient(leaf)) for leaf in leaves), jnp.zeros(()))
    return Simulation(found, lax.stop_gradient(doubts), moved, RUNNERS[type(queue)][1])


class _Experiment(Parametric):
    queue: Any
    key: Array
    level: Real = parameter(open_probability)

    def _undeclared_rank(self, leaf: Any) -> int:
        return np.ndim(leaf)

    @measure(design=lambda _, design: design)
    def run(self, design: tuple[Sizes, int, int]) -> tuple[dict[str, Interval], dict[str, Array]]:
        sizes, warmup, replications = design
        runner, jumps = RUNNERS[type(self.queue)]
        endless = ~self.queue._is_stable()
        queue = lax.stop_gradient(self.queue) if jumps else gate(~endless, self.queue)
        place = jnp.arange(sizes.customers) - warmup

        def one(key: Array) -> dict[str, Array]:
            path = runner(queue, key, sizes)
            mean = lambda values, mask: jnp.sum(jnp.where(mask, values, 0.0), axis=-1) / jnp.sum(mask, axis=-1)
            counted, late = path.counted & (place >= 0), place >= (sizes.customers - warmup) // 2
            return {
                "mean_wait": mean(path.waits, counted),
                "mean_sojourn": mean(path.sojourns, counted),
                "prob_wait": mean(path.waits > 0, counted),
                "prob_blocked": mean(path.blocked, place >= 0),
                "prob_abandon": mean(path.abandoned, place >= 0),
                "square": mean(path.sojourns**2, counted),
                "customers": jnp.sum(counted | (path.blocked & (place >= 0)), axis=-1, dtype=float),
                "rise": mean(path.waits, counted & late) - mean(path.waits, counted & ~late),
            }

        together = max(
            n
            for n in range(1, min(replications, 64) + 1)
            if replications % n == 0 and (n == 1 or n * sizes.customers <= _AT_ONCE)
        )
        keys = jax.random.split(self.key, (replications // together, together))
        runs = jax.tree.map(lambda x: x.reshape(replications, *x.shape[2:]), lax.map(jax.vmap(one), keys))
        return summarise(lax.stop_gradient(self.queue), runs, self.level)
