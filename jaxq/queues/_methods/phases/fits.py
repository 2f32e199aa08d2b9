"""Which rates a law is fitted at, and how many states are kept. They were tuned against simulations."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._jax.guards import guarded
from ....distributions.base import Distribution
from .busy_servers import Reach
from .forms import Form, fitted_form


class Detail(NamedTuple):
    """`order` ranks the service's rates, which rise, from the one that matters most."""

    arrival_states: int
    order: tuple[int, ...]
    reach: Reach


FINE = Detail(7, (2, 3, 1, 0), Reach((1, 1, 2, 2), 5))
# So few servers feel more of a law's shape, and all their states can be kept.
FEW_SERVERS = 3
FOR_A_FEW = Detail(9, (0, 1, 2, 3, 4), Reach((1,) * 5, FEW_SERVERS))
# A second, rougher solution checks the first.
ROUGH = Detail(6, (1, 2, 0), Reach((1, 1, 2), 4))

# Over the mean and 1 plus the SCV, a rate that is slow enough to feel nearly all of a law's variance.
_SLOWEST = 0.08
# The quickest rate for a service, over its mean.
_QUICKEST = 3.0
# In light traffic, nothing slower than this over the mean service time and 1 plus its SCV matters in the arrivals.
_LIGHT = 0.3
_MOST_SCV = 1e6


def _between(low: Array, high: Array, count: int) -> Array:
    return low * (high / low) ** np.linspace(0, 1, count)


def fitted_service(service: Distribution, servers: Array, detail: Detail) -> Form:
    """Each departure from equilibrium is in units of its usual size at so many `servers`."""
    rates = _between(_SLOWEST / (1 + service._scv()), jnp.asarray(_QUICKEST), len(detail.order)) / service._moment(1)
    start, generator, ones = fitted_form(service, rates[np.array(detail.order)])
    units = jnp.append(1.0, jnp.full(len(detail.order), servers**-0.5))
    return Form(start / units, units[:, None] * generator / units, ones)


def wait_from_far_tail(service: Distribution, fit: Form, spare: Array) -> Array:
    """What services too long for a fit to see add to the mean wait, with so many servers to `spare`.

    If that is less than 1, work piles up at `1 - spare` during such a service, and then drains at `spare`.
    """

    def wait(service: Distribution, fit: Form, spare: Array) -> Array:
        return (service._moment(2) - fit.second_moment()) * (1 - spare) / (2 * spare * service._moment(1))

    return guarded(spare < 1, wait, service, fit, spare, otherwise=0.0)


def fitted_arrivals(arrivals: Distribution, service: Distribution, servers: Array, detail: Detail) -> Form:
    """The rates run from that at which the queue forgets to that at which busy servers finish."""
    gap, mean = arrivals._moment(1), service._moment(1)
    spare = 1 - mean / (servers * gap)
    slowest = _SLOWEST / (gap * (1 + jnp.minimum(arrivals._scv(), _MOST_SCV)))
    slowest += _LIGHT * spare**2 / (mean * (1 + service._scv()))
    return fitted_form(arrivals, _between(slowest, (servers + 2) / mean, detail.arrival_states - 1))
