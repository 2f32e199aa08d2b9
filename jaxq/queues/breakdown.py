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
from ._methods.identities.single_server import PoissonServer
from .mg1 import MG1


class BreakdownMG1(PoissonServer):
    """An M/G/1 queue whose server breaks down during service, and resumes where it stopped after a repair.

    An idle server does not fail. A server under repair counts as busy, so repairs are included in `utilization` and
    `prob_wait`, and in the sojourn of the customer whose service was interrupted. The queue is stable if that
    utilization is below 1. All measures are exact.

    Args:
        arrival_rate: Customers per unit of time (lambda), at least 0. It is a rate: 1 over the mean interarrival time.
        service: The distribution of service times, without any repairs.
        failure_rate: Failures per unit of time spent serving, at least 0. It is 1 over the mean serving time between
            failures, which is exponential.
        repair: The distribution of the time that one repair takes.

    Raises:
        ValueError: A concrete parameter is out of range. A traced one gives NaN.
        TypeError: A parameter that must be a distribution is something else, such as a number.

    Example:
        >>> import jaxq as jq
        >>> queue = jq.BreakdownMG1(0.5, jq.Deterministic(1.0), failure_rate=0.1, repair=jq.Deterministic(5.0))
        >>> print(f"{queue.utilization():.2f}")
        0.75
    """

    arrival_rate: Real = parameter(non_negative)
    service: Distribution = distribution()
    failure_rate: Real = parameter(non_negative)
    repair: Distribution = distribution()

    @measure
    def mean_wait(self) -> Array:
        return MG1(self.arrival_rate, self._completion()).mean_wait()

    def mean_service(self) -> Array:
        """The mean completion time: a service together with the repairs that interrupt it.

        Returns:
            A time: the mean service time multiplied by `1 + failure_rate * repair.mean`.

        Example:
            >>> import jaxq as jq
            >>> queue = jq.BreakdownMG1(0.5, jq.Deterministic(1.0), failure_rate=0.1, repair=jq.Deterministic(5.0))
            >>> print(f"{queue.mean_service():.1f}")
            1.5
        """
        return self._completion()._moment(1)

    def _completion(self) -> Distribution:
        return _Completion(self.service, self.failure_rate, self.repair)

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
        rare = heavy_tails.of_rare_values(self._completion()._moment(2), repairs, draws)
        of_repairs = heavy_tails.heaviest(heavy_tails.of_distribution(self.repair, draws), rare)
        of_services = heavy_tails.of_distribution(self.service, draws)
        own = heavy_tails.heaviest(of_services, heavy_tails.only_if(fails, of_repairs))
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
