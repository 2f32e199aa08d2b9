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
from .mg1 import MG1, MG1Variant


class VacationMG1(MG1Variant):
    """M/G/1 whose server leaves for a `vacation` whenever it finds nobody waiting, after a service or a vacation.

    >>> from jaxq import Deterministic, Exponential
    >>> print(VacationMG1(0.5, Exponential(1.0), vacation=Deterministic(3.0)).mean_wait())
    2.5
    """

    arrival_rate: Real = parameter(non_negative)
    service: Distribution = distribution()
    vacation: Distribution = distribution()

    @measure
    def mean_wait(self) -> Array:
        """The wait in M/G/1, plus what remains of a vacation at a random moment in one."""
        mean, second = self.vacation._moment(1), self.vacation._moment(2)
        remaining = guarded((mean > 0) & ~jnp.isinf(second), ratio, second, 2 * mean, otherwise=second)
        return plus(self._plain().mean_wait(), remaining)

    @measure
    def prob_wait(self) -> Array:
        """1, since the server is always busy or away, unless vacations take no time."""
        return jnp.where(self.vacation._moment(1) > 0, 1.0, self._plain().prob_wait())

    def _plain(self) -> MG1:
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
        found = heavy_tails.also_delayed(
            self._plain()._tails(draws), heavy_tails.squared(heavy_tails.of_distribution(self.vacation, draws))
        )
        del found["prob_wait"]  # Everybody waits, whatever the tails.
        return found

    def _may_wait(self) -> Array:
        return self.vacation._moment(1) == 0
