"""The GI/G/c queue, and the same with bursty arrivals."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.domains import Condition, one_of
from .._core.parameters import converted, size_bound
from .._jax.guards import gate, nan_unless, without_derivative_in
from .._jax.internals.tracers import is_traced
from .._sample_paths.fcfs import MAX_SERVERS
from ..distributions._summed import Summed
from ..distributions.base import as_distribution
from ..distributions.streams import Stream
from ..extend import Distribution, Real, counting, distribution, measure, parameter
from ._methods.identities.many_servers import ManyServers
from ._methods.identities.waiting_time import WaitingTime
from ._methods.phases import fits
from ._methods.phases.busy_servers import Reach, crowd_of
from ._methods.phases.constant import ConstantService
from ._methods.phases.forms import chances_of_starting, own_form
from ._methods.phases.levels import Arrivals, Levels
from ._methods.phases.route import Route, choose_route
from .gig1 import GIG1
from .gimc import GIMc

# A fit is refused if its mean wait is farther than this from a rougher one's, unless next to nobody waits.
_MOST_DOUBT, _NEXT_TO_NOBODY = 0.25, 0.005
# A load this near 1 is 1, rounded in the sums that give the means.
_ROUNDING = 1e-15


def _law_or_stream(name: str, value: Any) -> Distribution | Stream:
    return value if isinstance(value, Stream) else as_distribution(name, value)


class GIGc(ManyServers, WaitingTime):
    """Several servers with any law of service. `arrivals` is the law of the gaps, an `MMPP` or a `MAP`.

    It is exact for phase-type laws, which are `Exponential`, `Erlang`, `HyperExponential`, `Coxian`, `PhaseType` and
    their mixtures, and for `Deterministic` service. Where that would be too large it raises, unless `fit` is true.
    Other laws are fitted, and the mean wait is then within a few per cent where 1% or more wait, for SCVs from 0.1
    to 10. `servers` holds whole numbers that are not traced, and the derivative in it is NaN.

    >>> from jaxq import Exponential, HyperExponential
    >>> print(f"{GIGc(Exponential(8.0), HyperExponential([0.8, 0.2], [1.6, 0.4]), 10).mean_wait():.10f}")
    0.2929743650
    """

    arrivals: Any = converted(_law_or_stream)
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
        # Exact routes have states for each server, and none are to spare.
        if self._route.service or self._route.width or most <= fits.FEW_SERVERS:
            object.__setattr__(self, "_most", most)

    def _conditions(self) -> Iterator[Condition]:
        if self._route.arrivals and not isinstance(self.arrivals, Stream):
            message = "a PhaseType law of gaps must have an initial that sums to 1, but it sums to {}."
            yield from (Condition(total > 1 - 1e-6, message, (total,)) for total in chances_of_starting(self.arrivals))

    @measure
    def prob_wait(self) -> Array:
        """The chance that an arrival finds every server busy."""
        return self._answer(self._solver().prob_wait(), if_unstable=1.0)  # type: ignore[attr-defined]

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
        return jnp.where(endless, jnp.inf, self._answer(wait, if_unstable=jnp.inf))

    def _detail(self) -> fits.Detail:
        return fits.FOR_A_FEW if self._most <= fits.FEW_SERVERS else fits.FINE

    def _survival(self, x: Array, sojourn: bool) -> Array:
        return self._answer(self._solver()._survival(gate(self._is_solved(), x), False), if_unstable=1.0)

    def _quantile(self, p: Array, sojourn: bool) -> Array:
        return self._answer(self._solver()._quantile(gate(self._is_solved(), p), False), if_unstable=jnp.inf)

    def _longest(self, sojourn: bool) -> Array:
        return jnp.where(self._may_wait(), jnp.inf, 0.0)

    def _is_stable(self) -> Array:
        return ~(self._slack() <= _ROUNDING) | ~self._may_wait()

    def _is_solved(self) -> Array:
        return self._is_stable() & self._may_wait()

    def _answer(self, found: Array, if_unstable: float) -> Array:
        found = without_derivative_in(gate(self._is_solved(), self.servers), nan_unless(self._is_trusted(), found))
        return jnp.where(self._is_solved(), found, jnp.where(self._may_wait(), if_unstable, 0.0))

    @measure
    def _solver(self) -> WaitingTime:
        """A model with the same waits."""
        arrivals, service = gate(self._is_solved(), (self.arrivals, self.service))
        servers, method = lax.stop_gradient(self.servers), self._route.method
        if method == "in turn":  # With one service time for all, each server gets every so many customers.
            return GIG1(arrivals if self._most == 1 else Summed(arrivals, servers, self._most.bit_length()), service)
        if method == "exponential":
            return GIMc(arrivals, service.rate, self._most)._with({"servers": servers})
        if method == "constant":
            stream = self._stream(arrivals, service, fits.FINE)
            return ConstantService(stream, service.value, servers, self._route.width)
        return self._levels(arrivals, service, self._detail())

    def _stream(self, arrivals: Any, service: Distribution, detail: fits.Detail) -> Arrivals:
        if isinstance(arrivals, Stream):
            quiet, arriving = arrivals._matrices()
            ones = jnp.ones(len(quiet))
        else:
            if self._route.arrivals:
                form = own_form(arrivals, self._route.arrivals)
            else:
                form = fits.fitted_arrivals(arrivals, service, lax.stop_gradient(self.servers), detail)
            quiet, arriving, ones = (
                form.generator,
                jnp.outer(form.ends, form.start / (form.start @ form.ones)),
                form.ones,
            )
        # NaN ends the iterations of a scenario that has no solution.
        return Arrivals(quiet * jnp.where(self._is_solved(), 1.0, jnp.nan), arriving, ones)

    def _levels(self, arrivals: Any, service: Distribution, detail: fits.Detail) -> Levels:
        stream = self._stream(arrivals, service, detail)
        if self._route.service:
            form, reach = (
                own_form(service, self._route.service),
                Reach((1,) * (sum(self._route.service) - 1), self._most),
            )
            # Those whose service takes no time wait as the others do, and delay nobody.
            taking = jnp.sum(form.start)
            stream = Arrivals(stream.quiet + (1 - taking) * stream.arriving, taking * stream.arriving, stream.ones)
            form = form._replace(start=form.start / taking)
        else:
            form, reach = fits.fitted_service(service, lax.stop_gradient(self.servers), detail), detail.reach
        return Levels(
            stream, crowd_of(form, reach), lax.stop_gradient(self.servers), self._most, not self._route.service
        )

    def _rough_means(self) -> Array:
        """The chance of waiting and the mean wait of a stable queue, by a fit that takes a tenth of the time."""
        return self._levels(self.arrivals, self.service, fits.ROUGH)._means()

    @measure
    def _is_trusted(self) -> Array:
        if self._route.method != "levels" or (self._route.arrivals and self._route.service):
            return jnp.array(True)
        frozen, fine = lax.stop_gradient((self, self._solver()._means()))  # type: ignore[attr-defined]
        rough = frozen._rough_means()
        is_rare = jnp.maximum(jnp.abs(fine[0]), jnp.abs(rough[0])) < _NEXT_TO_NOBODY
        return is_rare | (jnp.abs(fine[1] - rough[1]) <= _MOST_DOUBT * fine[1])
