"""The cases in which a workflow's approximation is known to be weak. docs/workflows.md has the errors measured."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.domains import is_readable
from ..._core.scenarios import callers_level
from .._approximation import ApproximationWarning
from .layout import Kind
from .solution import Solution

# For each reason, 1 at each station that it applies to, and 0 elsewhere.
Doubts = dict[str, Array]

_REASONS = {
    "regular": "{} have nearly constant service times and few servers, so their waits depend on each other",
    "held": "the servers of {} are held for calls to other stations and are near their limit, so the tail may be "
    "longer than this",
    "fanned": "a request visits {} several times at once, and those visits queue behind each other, so the true times "
    "may be much longer",
    "raced": "{} are busy and race each other, and their queues grow together, so the tail may be longer than this",
    "revisited": "a request comes back to {} and spends much of its time waiting there, and those waits go together",
    "limited": "the queues at {} often fill the pools that call them, so the true times may be longer",
}
# Service is regular below this SCV, at fewer servers than the second. Its waits matter above this share of a
# request's time.
_REGULAR_SCV, _FEW_SERVERS, _MATTERS = 0.2, 4.5, 0.02
# A held pool is near its limit above this load, or if its idle servers are fewer than so many standard deviations of
# the number that it would use.
_NEAR_LIMIT, _FEW_DEVIATIONS = 0.7, 1.3
# A request's own visits crowd a station if they take more than this share of its idle servers.
_CROWDED = 0.25
# A station in a race is busy if its wait is above this share of its service. One that is visited again matters if its
# waits are above the second share of a request's time.
_BUSY, _MUCH = 0.2, 0.15


def doubts_about(solution: Solution) -> Doubts:
    layout, workflow = solution.layout, solution.workflow
    if not layout.names:
        return {}
    queues, traffic, is_stable = solution.queues, solution.traffic, ~solution.is_unstable()
    # The wait is that of Poisson arrivals at one server, since the approximation's own may be too small.
    waits = solution.visits * queues.mean_holding * queues.load / (2 * workflow.servers * (1 - queues.load))
    is_regular = (traffic.scv < _REGULAR_SCV) & (workflow.servers < _FEW_SERVERS) & (queues.load > 0.3)
    is_regular &= waits > _MATTERS * solution.visits @ (queues.mean_holding + queues.mean_wait)
    # A pool's holding time already has its callees' times in it.
    own_times = jnp.where(traffic.is_source, queues.mean_holding, 0.0) + queues.prob_wait * queues.typical_wait
    shares = solution.visits * queues.prob_wait * queues.typical_wait / (solution.visits @ own_times)
    stations, kept = np.arange(len(layout.names)), solution.shares_of_waits
    has_callees = np.array([bool(callees) for callees in layout.callees().values()])
    at_once = layout.visits_at_once(through_pools=True)[-1]
    others = np.array([at_once[station] - 1 for station in range(len(layout.names))])
    found = {
        "regular": is_regular & (jnp.sum(is_regular) > 1),
        "held": has_callees & ((queues.load > _NEAR_LIMIT) | _fills_in_bursts(solution)),
        "fanned": (others > _CROWDED * workflow.servers * workflow.replicas * (1 - queues.load))
        & (solution.visits > 0),
        "raced": np.isin(stations, list(layout.raced()))
        & (queues.mean_wait > _BUSY * queues.mean_holding)
        & (shares > _MATTERS),
        "revisited": np.isin(stations, list(layout.revisited())) & (shares > _MUCH),
        "limited": shares * (1 - kept) > _MATTERS * kept,
    }
    return lax.stop_gradient({name: (applies & is_stable).astype(float) for name, applies in found.items()})


def _fills_in_bursts(solution: Solution) -> Array:
    """For each station. A long queue at a station that it calls holds many of its servers at once."""
    layout, workflow, queues = solution.layout, solution.workflow, solution.queues
    visits = layout.of_kind(Kind.VISIT)
    is_called = np.zeros((len(layout.names), len(layout.nodes)))
    for visit in visits:
        is_called[layout.nodes[visit].number, list(layout.below(layout.nodes[visit].children[0]))] = 1
    calls = jax.vmap(workflow.per_station)(workflow.reach(visits) * is_called[:, visits])
    calls *= (solution.traffic.rate / jnp.where(solution.visits > 0, solution.visits, 1.0))[:, None]  # from a replica
    # A positive wait is taken to be exponential.
    variances = queues.prob_wait * (2 - queues.prob_wait) * queues.typical_wait**2 / workflow.replicas
    busy = workflow.servers * queues.load
    return (workflow.servers - busy) ** 2 < _FEW_DEVIATIONS**2 * (busy + calls**2 @ variances)


def warn_of(doubts: Doubts, names: tuple[str, ...]) -> None:
    """Warn of those that apply in any scenario, unless they are traced."""
    for reason, flags in doubts.items():
        if not is_readable(flags):
            return
        applies = np.any(np.asarray(flags).reshape(-1, len(names)) > 0, axis=0)
        if applies.any():
            listed = ", ".join(repr(name) for name, flag in zip(names, applies, strict=True) if flag)
            warnings.warn(
                f"Workflow: this answer is rough, because {_REASONS[reason].format(listed)}. Check it with "
                "simulate(workflow, key, quantiles=[0.99]).",
                ApproximationWarning,
                stacklevel=callers_level(),
            )
