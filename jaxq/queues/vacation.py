"""M/G/1 whose server takes vacations."""

import jax.numpy as jnp
from jax import Array, lax

from .._sample_paths import heavy_tails
from .._sample_paths.fcfs import advance
from .._sample_paths.runs import draw_customers, draw_others, poisson
from ..extend import (
    Distribution,
    Path,
    Real,
    Sizes,
    distribution,
    guarded,
    measure,
    non_negative,
    parameter,
    plus,
    ratio,
    simulation,
)
from ._methods.identities.single_server import PoissonServer
from .mg1 import MG1


class VacationMG1(PoissonServer):
    """The M/G/1 queue with multiple vacations: the server goes away whenever it finds nobody waiting.

    If the queue is still empty when the server returns, it takes another vacation. Otherwise it serves until the queue
    is empty. An arrival does not cut a vacation short. Vacations do not count in the utilization, and do not affect
    stability. All measures are exact.

    Args:
        arrival_rate: Customers per unit of time (lambda), at least 0. It is a rate: 1 over the mean interarrival time.
        service: The distribution of service times, such as `Deterministic(2.0)` or `from_scv(mean, scv)`.
        vacation: The distribution of the length of one vacation.

    Raises:
        ValueError: A concrete parameter is out of range. A traced one gives NaN.
        TypeError: A parameter that must be a distribution is something else, such as a number.

    Example:
        >>> import jaxq as jq
        >>> queue = jq.VacationMG1(arrival_rate=0.5, service=jq.Exponential(1.0), vacation=jq.Deterministic(3.0))
        >>> print(f"{queue.mean_wait():.1f}")
        2.5
    """

    arrival_rate: Real = parameter(non_negative)
    service: Distribution = distribution()
    vacation: Distribution = distribution()

    @measure
    def mean_wait(self) -> Array:
        """The mean time from arrival to the start of service.

        It is the mean wait in M/G/1 plus the mean residual vacation, `E[V^2] / (2 E[V])` for a vacation `V`.

        Returns:
            A time. It is `inf` if the queue is unstable, or if services or vacations have an infinite variance.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.VacationMG1(arrival_rate=0.5, service=jq.Exponential(1.0), vacation=jq.Deterministic(3.0))
            >>> print(f"{queue.mean_wait():.1f}")
            2.5
        """
        mean, second = self.vacation._moment(1), self.vacation._moment(2)
        remaining = guarded((mean > 0) & ~jnp.isinf(second), ratio, second, 2 * mean, otherwise=second)
        return plus(self._without_vacations().mean_wait(), remaining)

    @measure
    def prob_wait(self) -> Array:
        """The probability that an arrival has to wait.

        Returns:
            1, since the server is always either busy or away. If vacations take no time, it is as in `MG1`.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.VacationMG1(arrival_rate=0.5, service=jq.Exponential(1.0), vacation=jq.Deterministic(3.0))
            >>> print(f"{queue.prob_wait():.1f}")
            1.0
        """
        return jnp.where(self.vacation._moment(1) > 0, 1.0, super().prob_wait())

    def _without_vacations(self) -> MG1:
        return MG1(self.arrival_rate, self.service)

    @simulation(jumps="the server takes one more vacation")
    def _run(self, key: Array, sizes: Sizes) -> Path:
        ends = jnp.append(0.0, jnp.cumsum(draw_others(key, sizes.customers, self.vacation)))

        # Vacations are laid end to end on their own clock, which runs only while the server is away.
        def serve(state: tuple[Array, Array], customer: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
            (wait, clock), (gap, service) = state, customer
            due = (clock + gap - wait - service) % ends[-1]
            back = ends[jnp.searchsorted(ends, due)]
            idle = (gap > wait + service) & (ends[-1] > 0)
            return (jnp.where(idle, back - due, advance(wait + service, gap)), jnp.where(idle, back, clock)), wait

        gaps, services = draw_customers(key, sizes.customers, poisson(self.arrival_rate), self.service)
        waits = lax.scan(serve, (jnp.zeros(()), jnp.zeros(())), (gaps, services))[1]
        return Path(waits, waits + services)

    def _tails(self, draws: Array) -> dict[str, heavy_tails.Index]:
        residual = heavy_tails.squared(heavy_tails.of_distribution(self.vacation, draws))
        found = heavy_tails.also_delayed(self._without_vacations()._tails(draws), residual)
        del found["prob_wait"]  # Everybody waits, whatever the tails.
        return found

    def _may_wait(self) -> Array:
        return self.vacation._moment(1) == 0
