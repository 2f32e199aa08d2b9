"""M/G/1 whose server breaks down."""

import jax
from jax import Array, lax

from .._sample_paths import heavy_tails
from .._sample_paths.runs import draw_customers, draw_others, poisson, sums_of_runs
from ..extend import (
    Distribution,
    Path,
    Real,
    Sizes,
    distribution,
    measure,
    non_negative,
    parameter,
    plus,
    serve_in_order,
    simulation,
    times,
)
from .mg1 import MG1, MG1Variant


class BreakdownMG1(MG1Variant):
    """M/G/1 whose server fails at `failure_rate` while it is serving, and then resumes after a `repair`.

    An idle server does not fail. Repairs count in the utilization, and in the sojourn of the customer served.

    >>> from jaxq import Deterministic
    >>> print(BreakdownMG1(0.5, Deterministic(1.0), failure_rate=0.1, repair=Deterministic(5.0)).utilization())
    0.75
    """

    arrival_rate: Real = parameter(non_negative)
    service: Distribution = distribution()
    failure_rate: Real = parameter(non_negative)
    repair: Distribution = distribution()

    @measure
    def mean_wait(self) -> Array:
        return self._plain().mean_wait()

    @measure
    def prob_wait(self) -> Array:
        """The chance that an arrival finds the server busy or under repair."""
        return self._plain().prob_wait()

    def _plain(self) -> MG1:
        return MG1(self.arrival_rate, _Completion(self.service, self.failure_rate, self.repair))

    @simulation(jumps="a service meets one more failure")
    def _run(self, key: Array, sizes: Sizes) -> Path:
        gaps, services = draw_customers(key, sizes.customers, poisson(self.arrival_rate), self.service)
        failures = jax.random.poisson(jax.random.fold_in(key, 8), lax.stop_gradient(self.failure_rate * services))
        repairs = sums_of_runs(draw_others(key, sizes.customers, self.repair), failures)
        return serve_in_order(gaps, services + repairs, sizes)

    def _tails(self, draws: Array) -> dict[str, heavy_tails.Index]:
        fails = (self.service._moment(1) > 0) & (self.failure_rate > 0)
        # Failures may be so rare that a run meets too few of the repairs that matter.
        repairs = self.failure_rate * self.service._moment(1) * heavy_tails.fourth_moment(self.repair)
        rare = heavy_tails.of_rare_values(self._plain().service._moment(2), repairs, draws)
        of_repairs = heavy_tails.only_if(
            fails, heavy_tails.heaviest(heavy_tails.of_distribution(self.repair, draws), rare)
        )
        own = heavy_tails.heaviest(heavy_tails.of_distribution(self.service, draws), of_repairs)
        return heavy_tails.of_queue(own, heavy_tails.only_if(self.arrival_rate > 0, own))


class _Completion(Distribution):
    """The first two moments of a service together with the repairs that interrupt it."""

    service: Distribution
    failure_rate: Array
    repair: Distribution

    def _moment(self, k: int) -> Array:
        stretch = 1 + times(self.failure_rate, self.repair._moment(1))
        stretched = times(self.service._moment(k), stretch if k == 1 else times(stretch, stretch))
        failures = times(self.failure_rate, self.service._moment(1))
        return stretched if k == 1 else plus(stretched, times(failures, self.repair._moment(2)))
