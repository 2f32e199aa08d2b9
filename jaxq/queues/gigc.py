"""The GI/G/c queue, and the same with bursty arrivals."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.domains import Condition, one_of
from .._core.parameters import converted, size_bound
from .._jax.guards import gate, nan_unless, without_derivative_in
from .._jax.internals.tracers import is_outside_transformations, is_traced
from .._sample_paths.fcfs import MAX_SERVERS
from ..distributions._summed import Summed
from ..distributions.base import as_distribution
from ..distributions.gamma import Deterministic
from ..distributions.streams import MAP, MMPP, Stream
from ..extend import Distribution, Real, counting, distribution, measure, parameter
from ._methods.identities.many_servers import ManyServers
from ._methods.identities.waiting_time import SojournTime, WaitingTime
from ._methods.phases import fits
from ._methods.phases.busy_servers import Truncation, busy_servers_of
from ._methods.phases.constant import ConstantService
from ._methods.phases.forms import initial_probability_sums, phase_type_form
from ._methods.phases.levels import Arrivals, Levels
from ._methods.phases.route import Route, choose_route, shared_servers
from ._methods.phases.sojourn import WaitTable, sojourn_quantile, sojourn_survival, tabulate
from .gig1 import GIG1
from .gimc import GIMc
from .mmc import MMc

# A fit gives NaN if its mean wait differs from a rougher fit's by more than the first fraction, unless the
# probability of waiting is below the second.
_MAX_DISAGREEMENT, _RARE_WAITS = 0.25, 0.005
# A load this close to 1 is taken as 1: the difference is rounding in the sums that give the means.
_ROUNDING = 1e-15
# A load this far above 1 is unstable however it is rounded.
_CLEARLY = 1e-9


def _distribution_or_stream(name: str, value: Any) -> Distribution | Stream:
    return value if isinstance(value, Stream) else as_distribution(name, value)


class GIGc(ManyServers, SojournTime):
    """The GI/G/c queue: several servers, with any distribution of service times, and renewal or bursty arrivals.

    The servers share one first-come, first-served queue of unlimited length. It is stable if the utilization is below
    1. Otherwise the mean wait is `inf`. Whether the answer is exact depends on the classes of the distributions. It is
    exact if:

    - both are phase-type: `Exponential`, `Erlang`, `HyperExponential`, `Coxian`, `PhaseType` or a `Mixture` of them, or
      for the arrivals an `MMPP` or a `MAP`;
    - the service is `Deterministic`; or
    - the service is `Exponential`, or there is one server, and `arrivals` is any distribution.

    Any other distribution, even a `Gamma` of whole shape, is replaced by a phase-type fit, without a warning and
    whatever `fit` is. For squared coefficients of variation (SCVs) from 0.1 to 10, the mean wait is then usually within
    5% of the true one, provided that at least 1% of customers wait. It can be much worse if both distributions are
    nearly constant or take few values. A fitted result is NaN if a second, rougher fit gives a mean wait more than 25%
    away, unless under 0.5% wait.

    The sojourn time is the wait plus the service time as it was given, not its fit. In 20 simulated cases, the 95th and
    99th percentiles of a fitted wait were within 3%, and those of the sojourn time within 2%, except for a lognormal
    service time with an SCV of 10. A fit understates so heavy a tail: there the 99th percentiles were up to 14% too
    low, and the 99.9th up to 16%. The second fit does not check percentiles. `simulate` is an independent check.

    `servers` sets the size of the computation, so it cannot be traced: keep it fixed under `jit`, `vmap` and `grad`,
    and in `minimize`, `solve` and `sensitivity`. The derivative of a wait with respect to it is NaN. To compare numbers
    of servers, give them as one array, which compiles once, or use `fewest_servers` or `sweep`. The parameters of the
    distributions can be traced and differentiated as usual.

    For example, `service = LogNormal(mu=-0.5, sigma=1.0)` is a lognormal service time with a mean of 1, which is
    fitted. With 8 arrivals per unit of time, this finds that 11 servers keep the mean wait within 0.1:
    `fewest_servers(lambda c: GIGc(Exponential(8.0), service, c).mean_wait(), target=0.1, lower=9).x`.

    Args:
        arrivals: The distribution of the times between arrivals, not a rate. For Poisson arrivals, give
            `Exponential(arrival_rate)`. For arrivals that come in bursts, give an `MMPP` or a `MAP`.
        service: The distribution of service times, such as `Deterministic(2.0)` or `from_scv(mean, scv)`.
        servers: The number of servers (c): a whole number from 1 to 100,000, or an array of them.
        fit: Whether to allow a fit even for phase-type or `Deterministic` distributions. Their exact solution grows
            quickly with the servers and the phases, and one that would be too large raises an error. Give `fit=True` to
            get the approximate answer instead.

    Raises:
        ValueError: A parameter is out of range, or the model is too large to solve. The message says whether `fit=True`
            would help.
        TypeError: `arrivals` or `service` is not of a kind given above, or `servers` is traced.

    Example:
        >>> import jaxq as jq
        >>> service = jq.HyperExponential(probs=[0.8, 0.2], rates=[1.6, 0.4])  # a mean of 1
        >>> queue = jq.GIGc(arrivals=jq.Exponential(8.0), service=service, servers=10)  # 8 arrivals per unit of time
        >>> print(f"{queue.mean_wait():.10f}")
        0.2929743650
    """

    arrivals: Distribution | MAP | MMPP = converted(_distribution_or_stream)
    service: Distribution = distribution()
    servers: Real = parameter(counting)
    fit: bool = converted(lambda name, value: one_of(name, value, (False, True)), static=True, default=False)
    _most: int = size_bound("servers", MAX_SERVERS, least=64)
    _route: Route = eqx.field(static=True, default=Route(""), kw_only=True, repr=False)

    def _bound_sizes(self, is_new: bool) -> None:
        if not is_new and any(map(is_traced, jax.tree.leaves(self))):
            return  # It was passed into a transformation, and keeps its sizes.
        super()._bound_sizes(is_new)
        most = int(np.max(np.asarray(self.servers), initial=1))
        object.__setattr__(self, "_route", choose_route(self.arrivals, self.service, most, self.fit))
        # An exact method has states for each server, so rounding the number of servers up would be costly.
        if self._route.service or self._route.width or most <= fits.FEW_SERVERS:
            object.__setattr__(self, "_most", most)

    def _shortcuts(self) -> dict[str, Any]:
        """A search tries many numbers of servers in plain calls. These spare most of them a compilation."""
        if not is_outside_transformations() or any(shape for _, shape in self._scenario_shapes()):
            return {}
        if self._route.method == "levels" and self._route.service and self._route.arrivals:
            return {"_most": shared_servers(self._route, self._most)}
        if (
            self._most <= fits.FEW_SERVERS
            and not isinstance(self.arrivals, Stream)
            and jax.config.read("jax_enable_x64")
        ):
            capacity = float(self.servers) * float(self.arrivals.mean)
            if float(self.service.mean) > capacity * (1 + _CLEARLY):
                return {"_route": Route("unstable"), "_most": fits.FEW_SERVERS}
        return {}

    def _conditions(self) -> Iterator[Condition]:
        if self._route.arrivals and not isinstance(self.arrivals, Stream):
            message = "for PhaseType interarrival times, initial must sum to 1, but it sums to {}."
            yield from (
                Condition(total > 1 - 1e-6, message, (total,)) for total in initial_probability_sums(self.arrivals)
            )

    @measure
    def prob_wait(self) -> Array:
        """The probability that an arrival finds every server busy, and so has to wait.

        Returns:
            A probability, which is 1 if the queue is unstable. It is exact or fitted, as the class describes.

        Example:
            >>> import jaxq as jq
            >>> print(f"{jq.GIGc(jq.Exponential(1.5), jq.Erlang(2, 2.0), servers=2).prob_wait():.4f}")
            0.6402
        """
        return self._with_limits(self._solver().prob_wait(), if_unstable=1.0)  # type: ignore[attr-defined]

    @measure
    def mean_wait(self) -> Array:
        wait = self._solver().mean_wait()
        if self._route.method != "levels" or self._route.service:
            endless = self._route.method == "in turn" and jnp.isinf(self.service._moment(2))
        else:
            # Long services may hold so many servers, for so long, that the others cannot cope.
            endless = lax.stop_gradient(self)._tails(jnp.array(jnp.inf))["mean_wait"].most <= 1
            queue, servers = gate(self._is_solved(), self), lax.stop_gradient(self.servers)
            fit = fits.fitted_service(queue.service, servers, self._detail())
            wait += fits.wait_from_far_tail(queue.service, fit, servers - queue.entry_rate() * queue.mean_service())
        return jnp.where(endless, jnp.inf, self._with_limits(wait, if_unstable=jnp.inf))

    def _detail(self) -> fits.FitSize:
        return fits.FOR_A_FEW if self._most <= fits.FEW_SERVERS else fits.FINE

    def _survival(self, x: Array, sojourn: bool) -> Array:
        if sojourn:
            return self._sojourn_survival(x)
        found = self._solver()._survival(gate(self._is_solved(), x), False)
        return self._with_limits(found, 1.0, Levels._means_from_form)

    def _quantile(self, p: Array, sojourn: bool) -> Array:
        if sojourn:
            return self._sojourn_quantile(p)
        found = self._solver()._quantile(gate(self._is_solved(), p), False)
        return self._with_limits(found, jnp.inf, Levels._means_from_form)

    def _sojourn_survival(self, x: Array) -> Array:
        if isinstance(self.service, Deterministic):
            is_reached = x >= self.service.value
            return jnp.where(is_reached, self._survival(jnp.where(is_reached, x - self.service.value, 0.0), False), 1.0)
        if self._route.method == "levels":
            return self._checked_sojourn(sojourn_survival(self._wait_table(), self.service, x))
        return self._checked_sojourn(self._sojourn_solver()._survival(x, True))

    def _sojourn_quantile(self, p: Array) -> Array:
        if isinstance(self.service, Deterministic):
            return jnp.where(p > 0, self._quantile(p, False) + self.service.value, 0.0)
        if self._route.method == "levels":
            return self._checked_sojourn(sojourn_quantile(self._wait_table(), self.service, p))
        return self._checked_sojourn(self._sojourn_solver()._quantile(p, True))

    def _wait_table(self) -> WaitTable:
        return tabulate(*self._solver()._wait_form()).or_no_wait(self._is_solved())  # type: ignore[attr-defined]

    def _sojourn_solver(self) -> WaitingTime:
        """A model with the same sojourn times. Unlike `_solver`, it keeps their derivatives where nobody waits."""
        if self._route.method == "in turn" and isinstance(self.arrivals, Distribution):
            return GIG1(self.arrivals, self.service)
        return self._solver()

    def _checked_sojourn(self, found: Array) -> Array:
        """`found`, or NaN for an untrusted fit. Where nobody waits, the fit plays no part."""
        found = nan_unless(self._is_trusted(Levels._means_from_form) | ~self._is_solved(), found)
        return without_derivative_in(gate(self._is_solved(), self.servers), found)

    def _longest(self, sojourn: bool) -> Array:
        return jnp.where(self._may_wait(), jnp.inf, self.service._traits().high if sojourn else 0.0)

    def _is_stable(self) -> Array:
        return ~(self._slack() <= _ROUNDING) | ~self._may_wait()

    def _is_solved(self) -> Array:
        return self._is_stable() & self._may_wait()

    def _with_limits(self, found: Array, if_unstable: float, means: Callable[[Levels], Array] = Levels._means) -> Array:
        """`found`, or the known value where the queue is unstable or nobody waits; NaN for an untrusted fit."""
        found = nan_unless(self._is_trusted(means), found)
        found = without_derivative_in(gate(self._is_solved(), self.servers), found)
        return jnp.where(self._is_solved(), found, jnp.where(self._may_wait(), if_unstable, 0.0))

    @measure
    def _solver(self) -> WaitingTime:
        """A model with the same waits, which carries out the chosen method."""
        arrivals, service = gate(self._is_solved(), (self.arrivals, self.service))
        servers, method = lax.stop_gradient(self.servers), self._route.method
        if method == "unstable":  # Its values are never used.
            return MMc(0.0, 1.0, 1)
        if method == "in turn":  # With a constant service time, each of c servers takes every c-th customer.
            return GIG1(arrivals if self._most == 1 else Summed(arrivals, servers, self._most.bit_length()), service)
        if method == "exponential":
            return GIMc(arrivals, service.rate, self._most)._with({"servers": servers})
        if method == "constant":
            stream = self._stream(arrivals, service, fits.FINE)
            return ConstantService(stream, service.value, servers, self._route.width)
        return self._levels(arrivals, service, self._detail())

    def _stream(self, arrivals: Any, service: Distribution, detail: fits.FitSize) -> Arrivals:
        if isinstance(arrivals, Stream):
            quiet, arriving = arrivals._matrices()
            ones = jnp.ones(len(quiet))
        else:
            if self._route.arrivals:
                form = phase_type_form(arrivals, self._route.arrivals)
            else:
                form = fits.fitted_arrivals(arrivals, service, lax.stop_gradient(self.servers), detail)
            quiet, ones = form.generator, form.ones
            arriving = jnp.outer(form.ends, form.start / (form.start @ ones))
        # NaN ends the iterations of a scenario that has no solution.
        return Arrivals(quiet * jnp.where(self._is_solved(), 1.0, jnp.nan), arriving, ones)

    def _levels(self, arrivals: Any, service: Distribution, detail: fits.FitSize) -> Levels:
        stream, servers = self._stream(arrivals, service, detail), lax.stop_gradient(self.servers)
        if self._route.service:
            form = phase_type_form(service, self._route.service)
            reach = Truncation((1,) * (sum(self._route.service) - 1), self._most)
            # Customers with a service time of 0 wait as the others do, and delay nobody.
            taking = jnp.sum(form.start)
            stream = Arrivals(stream.quiet + (1 - taking) * stream.arriving, taking * stream.arriving, stream.ones)
            form = form._replace(start=form.start / taking)
        else:
            form, reach = fits.fitted_service(service, servers, detail), detail.reach
        return Levels(stream, busy_servers_of(form, reach), servers, self._most, not self._route.service)

    def _rough_means(self) -> Array:
        """The probability of waiting and the mean wait of a stable queue, by a fit that takes a tenth of the time."""
        return self._levels(self.arrivals, self.service, fits.ROUGH)._means()

    def _is_trusted(self, means: Callable[[Any], Array]) -> Array:
        """Whether a fit's probability of waiting and mean wait, which `means` gets from it, agree with a rougher's."""
        if self._route.method != "levels" or (self._route.arrivals and self._route.service):
            return jnp.array(True)
        frozen, fine = lax.stop_gradient((self, means(self._solver())))
        rough = frozen._rough_means()
        is_rare = jnp.maximum(jnp.abs(fine[0]), jnp.abs(rough[0])) < _RARE_WAITS
        return is_rare | (jnp.abs(fine[1] - rough[1]) <= _MAX_DISAGREEMENT * fine[1])
