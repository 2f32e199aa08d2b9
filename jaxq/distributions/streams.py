"""Markovian arrival processes, in which a hidden Markov chain makes arrivals come in bursts."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.domains import Condition, non_negative, real
from .._core.measure import measure_property
from .._core.parameters import Parametric, Real, parameter
from .._numerics.linalg import solve
from .._numerics.markov_matrices import stationary
from .._numerics.reachability import can_leave
from ._weights import choose, unless_differentiated
from .base import Traits

MAX_STATES = 200


class Stream(Parametric):
    """The base class of `MAP` and `MMPP`.

    The diagonal of a generator is recomputed from the other rates, so derivatives with respect to it are 0.
    """

    def _rates(self) -> tuple[Any, Any]:
        """The transition rates without an arrival, whose diagonal is ignored, and the rates with an arrival."""
        raise NotImplementedError

    def _peak_rate(self) -> np.ndarray:
        """The highest rate of arrivals in any state, for a batch of concrete parameters."""
        raise NotImplementedError

    def _states(self) -> int:
        return int(jax.tree.leaves(self)[0].shape[-1])

    def _matrices(self) -> tuple[Array, Array]:
        quiet, arriving = self._rates()
        quiet = quiet * (1 - jnp.eye(len(quiet)))
        return quiet - jnp.diag(quiet.sum(1) + arriving.sum(1)), arriving

    def _require_square(self, size: int, **matrices: Any) -> None:
        owner = type(self).__name__
        if not 1 <= size <= MAX_STATES:
            raise ValueError(f"{owner} must have from 1 to {MAX_STATES} states, but has {size}.")
        for name, matrix in matrices.items():
            if matrix.shape[-2:] != (size, size):
                raise ValueError(f"{owner}: {name} must be {size} by {size}, but has shape {matrix.shape}.")

    def _is_a_generator(self, name: str, given: Any, whole_name: str, whole: Any) -> Iterator[Condition]:
        """The conditions under which `whole` is an irreducible generator. `given` is its part with the diagonal."""
        states = np.arange(given.shape[-1])
        message = f"{name} has the rate {{}} off its diagonal; it must be at least 0."
        yield Condition((given >= 0) | (states == states[:, None]), message, (given,))
        sums = whole.sum(-1)
        # The tolerance admits single-precision input and finite differences.
        is_balanced = abs(sums) <= 1e-4 * abs(given).sum(-1)
        yield Condition(is_balanced, f"each row of {whole_name} must sum to 0, not {{}}.", (sums,))
        # Comparing `sums` with itself gives the mask the shape of the batch.
        first = (states == 0) & (sums == sums)
        linked = can_leave(whole > 0, first) & can_leave((whole > 0).swapaxes(-1, -2), first)
        yield Condition(linked, "the chain must be able to go from state 0 to state {} and back.", (states,))

    def _after_an_arrival(self) -> tuple[Array, Array]:
        """The stationary distribution of the state just after an arrival, and the arrival rate."""
        quiet, arriving = self._matrices()
        flows = stationary(quiet + arriving) @ arriving
        return flows / jnp.sum(flows), jnp.sum(flows)

    @measure_property
    def rate(self) -> Array:
        """The long-run mean number of arrivals per unit of time."""
        return self._after_an_arrival()[1]

    @measure_property
    def mean(self) -> Array:
        """The mean interarrival time, `1 / rate`."""
        return self._moment(1)

    @measure_property
    def scv(self) -> Array:
        """The SCV of one interarrival time. It says nothing about correlation, or how long a burst lasts."""
        return self._moment(2) / self._moment(1) ** 2 - 1

    def _moment(self, k: int) -> Array:
        row, rate = self._after_an_arrival()
        if k == 1:
            return 1 / rate
        for order in range(1, k + 1):
            row = order * solve(-self._matrices()[0].T, row)
        return jnp.sum(row)

    def _traits(self) -> Traits:
        return Traits()

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Successive interarrival times, which are correlated."""
        (count,), (quiet, arriving) = shape, lax.stop_gradient(self._matrices())
        states, rates = len(quiet), -jnp.diag(quiet)
        thresholds = jnp.cumsum(jnp.hstack([jnp.maximum(quiet, 0.0), arriving]), axis=1)
        start_key, key = jax.random.split(key)

        def jump(state: tuple[Any, ...]) -> tuple[Any, ...]:
            key, place, time, _ = state
            key, own = jax.random.split(key)
            pick, stay = jax.random.uniform(own, (2,))
            move = jnp.sum(thresholds[place] <= pick * thresholds[place, -1])
            return key, move % states, time - jnp.log1p(-stay) / rates[place], move < states

        def next_arrival(place: Array, key: Array) -> tuple[Array, Array]:
            _, place, time, _ = lax.while_loop(lambda state: state[3], jump, (key, place, jnp.zeros(()), is_valid))
            return place, time

        is_valid = self._is_valid()
        first = choose(start_key, lax.stop_gradient(self._after_an_arrival()[0]), ()).astype(int)
        interarrival_times = lax.scan(next_arrival, first, jax.random.split(key, count))[1]
        return interarrival_times * unless_differentiated(jnp.hstack(self._matrices()))


class MAP(Stream):
    """A Markovian arrival process (MAP): arrivals that occur at transitions of a continuous-time Markov chain.

    Successive interarrival times may be correlated, so this is not a `Distribution`. Pass it as the arrivals of `GIGc`.
    The arrival rate is `pi @ d1 @ ones`, where `pi` is the stationary distribution of `d0 + d1`. If the arrivals are
    Poisson at a rate that switches, `MMPP` is simpler.

    Args:
        d0: The rates of transitions without an arrival (D0), per unit of time, as a square matrix with 1 to 200 states.
            `d0[i, j]` is the rate from state `i` to state `j`, at least 0. The diagonal is negative, and must make each
            row of `d0 + d1` sum to 0. It is checked and then recomputed from the other rates, so derivatives with
            respect to it are 0.
        d1: The rates of transitions with an arrival (D1), per unit of time, in a matrix of the same size. Each is at
            least 0, and not all are 0. The diagonal is for arrivals that leave the state unchanged. Leading axes of
            either matrix are scenarios.

    Raises:
        ValueError: The shapes do not fit, a concrete parameter breaks these rules, or some state cannot be reached from
            another. A traced parameter gives NaN.

    Example:
        >>> import jaxq as jq
        >>> arrivals = jq.MAP(d0=[[-2.0, 2.0], [0.0, -2.0]], d1=[[0.0, 0.0], [2.0, 0.0]])  # Erlang-2
        >>> print(f"{arrivals.rate:.1f} {arrivals.scv:.1f}")
        1.0 0.5
    """

    d0: Real = parameter(real, rank=2)
    d1: Real = parameter(non_negative, rank=2)

    def _check_sizes(self) -> None:
        self._require_square(self.d0.shape[-1], d0=self.d0, d1=self.d1)

    def _conditions(self) -> Iterator[Condition]:
        yield from self._is_a_generator("d0", self.d0, "d0 + d1", self.d0 + self.d1)
        yield Condition(self.d1.sum((-1, -2)) > 0, "d1 must not be all 0, or nobody arrives.")

    def _rates(self) -> tuple[Any, Any]:
        return self.d0, self.d1

    def _peak_rate(self) -> np.ndarray:
        return np.asarray(self.d1).sum(-1).max(-1)


class MMPP(Stream):
    """A Markov-modulated Poisson process (MMPP): Poisson arrivals whose rate switches with a Markov chain.

    Use it for arrivals that come in bursts. Successive interarrival times are correlated, so this is not a
    `Distribution`. Pass it as the arrivals of `GIGc`. The arrival rate is the average of `rates` over the chain's
    stationary distribution, and the SCV is at least 1. It equals `MAP(generator - diag(rates), diag(rates))`.

    Args:
        rates: The arrival rate in each of 1 to 200 states, per unit of time. Each is finite and at least 0, and not all
            are 0.
        generator: The generator matrix of the chain (Q), which holds rates per unit of time, not probabilities.
            `generator[i, j]` is the rate from state `i` to state `j`, at least 0, and each row sums to 0. So state `i`
            lasts `-1 / generator[i, i]` on average. The diagonal is checked and then recomputed from the other rates,
            so derivatives with respect to it are 0. Leading axes of either parameter are scenarios.

    Raises:
        ValueError: The shapes do not fit, a concrete parameter breaks these rules, or some state cannot be reached from
            another. A traced parameter gives NaN.

    Example:
        >>> import jaxq as jq
        >>> # A rate of 1 for 20 units of time on average, and then a rate of 4 for 5 units.
        >>> print(f"{jq.MMPP(rates=[1.0, 4.0], generator=[[-0.05, 0.05], [0.2, -0.2]]).rate:.1f}")
        1.6
    """

    rates: Real = parameter(non_negative, rank=1)
    generator: Real = parameter(real, rank=2)

    def _check_sizes(self) -> None:
        self._require_square(self.rates.shape[-1], generator=self.generator)

    def _conditions(self) -> Iterator[Condition]:
        yield from self._is_a_generator("generator", self.generator, "generator", self.generator)
        yield Condition(self.rates.sum(-1) > 0, "rates must not be all 0, or nobody arrives.")

    def _rates(self) -> tuple[Any, Any]:
        return self.generator, jnp.diag(self.rates)

    def _peak_rate(self) -> np.ndarray:
        return np.asarray(self.rates).max(-1)
