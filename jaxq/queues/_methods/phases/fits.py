"""The settings of `GIGc`'s fits: the rates at which a transform is matched, and the states that are kept.

These settings were tuned against simulations, by a script that is not in the repository, so the tuning cannot be
reproduced. `python -m benchmarks.fits` measures how well they do, and docs/accuracy.md has its results. The last
settings were chosen with that benchmark's cases in view, so it is not an independent test. See docs/methods.md#fits.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._jax.guards import guarded
from ....distributions.base import Distribution
from .busy_servers import Truncation
from .forms import Form, fitted_form


class FitSize(NamedTuple):
    """The size of a fit."""

    arrival_states: int
    order: tuple[int, ...]  # the service's rates from the most important to the least, where 0 is the slowest rate
    reach: Truncation  # its costs are in that order


# The usual fit.
FINE = FitSize(7, (2, 3, 1, 0), Truncation((1, 1, 2, 2), 5))
# With this few servers, the wait depends more on the shapes of the distributions, and every state can be kept.
FEW_SERVERS = 3
FOR_A_FEW = FitSize(9, (0, 1, 2, 3, 4), Truncation((1,) * 5, FEW_SERVERS))
# A second, smaller fit, which checks the first.
ROUGH = FitSize(6, (1, 2, 0), Truncation((1, 1, 2), 4))

# The slowest rate is this divided by mean * (1 + SCV), which is slow enough to capture nearly all of the variance.
_SLOWEST = 0.08
# The fastest rate for a service time is this divided by its mean.
_FASTEST = 3.0
# In light traffic, variation in the arrivals does not matter at rates below this over the service's mean * (1 + SCV).
_LIGHT = 0.3
# The cap on the arrivals' SCV, which may be infinite.
_MOST_SCV = 1e6


def _geometric(low: Array, high: Array, count: int) -> Array:
    return low * (high / low) ** np.linspace(0, 1, count)


def fitted_service(service: Distribution, servers: Array, detail: FitSize) -> Form:
    """The fit to a service time. Each deviation from equilibrium is scaled by its typical size, `servers^-1/2`."""
    rates = _geometric(_SLOWEST / (1 + service._scv()), jnp.asarray(_FASTEST), len(detail.order)) / service._moment(1)
    start, generator, ones = fitted_form(service, rates[np.array(detail.order)])
    units = jnp.append(1.0, jnp.full(len(detail.order), servers**-0.5))
    return Form(start / units, units[:, None] * generator / units, ones)


def wait_from_far_tail(service: Distribution, fit: Form, spare: Array) -> Array:
    """The mean wait added by services too long for the `fit` to capture. `spare` is the servers minus the offered load.

    This is a fluid approximation. If `spare < 1`, work builds up at the rate `1 - spare` while such a service occupies
    one server, and afterwards drains at the rate `spare`.
    """

    def wait(service: Distribution, fit: Form, spare: Array) -> Array:
        return (service._moment(2) - fit.second_moment()) * (1 - spare) / (2 * spare * service._moment(1))

    return guarded(spare < 1, wait, service, fit, spare, otherwise=0.0)


def fitted_arrivals(arrivals: Distribution, service: Distribution, servers: Array, detail: FitSize) -> Form:
    """The fit to an interarrival time, at rates from the queue's relaxation rate up to the total service rate."""
    interarrival, mean = arrivals._moment(1), service._moment(1)
    slack = 1 - mean / (servers * interarrival)
    slowest = _SLOWEST / (interarrival * (1 + jnp.minimum(arrivals._scv(), _MOST_SCV)))
    slowest += _LIGHT * slack**2 / (mean * (1 + service._scv()))
    return fitted_form(arrivals, _geometric(slowest, (servers + 2) / mean, detail.arrival_states - 1))
