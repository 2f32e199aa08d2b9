"""The replications of a `MulticlassQueue`, and the measures that follow from their totals."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ..._core import domains
from ..._core.parameters import Real, parameter
from ..._jax.internals.tracers import known_value
from ...queues.multiclass import MulticlassQueue, System
from ..experiment import Experiment
from ..intervals import Findings, Interval
from ..multiclass_results import ALL_PERIODS
from ..quantiles import ABSENT, pooled_quantiles, stride_for
from .calendar import Calendar, Design, calendar_for, design_for
from .intervals import Doubts, by_class, doubts_about, utilization, with_doubts
from .overload import proved_overloaded
from .tally import QUANTILES, Run, one_run

MAX_SERVERS = 10**9


def simulate_classes(
    queue: MulticlassQueue,
    key: Array,
    level: ArrayLike,
    customers: int,
    warmup: int,
    count: int,
    within: ArrayLike | None,
    quantiles: Array | None,
) -> Findings:
    """Run `count` replications. The other arguments are those of `simulate`."""
    ready = queue._prepared()
    # No array's size depends on the servers. But a search must know that they take only whole numbers.
    servers = known_value(ready.servers)
    domains.largest_whole_number("servers", ready.servers if servers is None else servers, 0, MAX_SERVERS)
    target = domains.checked("within", 0.0 if within is None else within, domains.non_negative)
    if target.shape[-1:] not in ((), (1,), (ready._classes(),)):
        raise ValueError(
            f"within must be one number, or one for each of the {ready._classes()} classes, but it has shape "
            f"{target.shape}. To compare targets, give each a row, as in within=[[10], [20]]."
        )
    design, early, days = design_for(ready, customers, warmup)
    target = target if within is None else within  # It may have labels, which must match those of the classes.
    experiment = ClassesExperiment(queue, key, level, within=target, warmup=early, days=days, quantiles=quantiles)
    found, doubts = experiment.run(design, count)
    if within is None:
        found = {name: each for name, each in found.items() if not name.endswith("service_level")}
    return found, doubts


class ClassesExperiment(Experiment):
    within: Real = parameter(domains.non_negative, rank=1, shared=True)
    warmup: Real = parameter(domains.whole)  # in days
    days: Real = parameter(domains.counting)

    def _estimate(self, design: Design, replications: int, quantile: Array) -> Findings:
        fixed = lax.stop_gradient(self)  # `simulate` refuses derivatives.
        system = fixed.queue._system()
        calendar = calendar_for(system, design, fixed.warmup, fixed.days)
        is_overloaded, within = proved_overloaded(system, calendar), jnp.broadcast_to(fixed.within, len(system.rates))
        stride = None if self.quantiles is None else stride_for(replications * design.arrivals)

        def run_group(keys: Array) -> Run:
            run = one_run(system, calendar, design, is_overloaded, within, stride, keys[0])
            return jax.tree.map(lambda part: part[None], run)

        runs = self._replicate_in_turn(run_group, replications)
        doubts = doubts_about(system, calendar, runs, is_overloaded)
        found = _measures(system, calendar, runs, doubts, quantile)
        if self.quantiles is not None:
            found |= _quantiles(system, runs, doubts, self.quantiles, quantile)

        overflowed = jnp.any(runs.overflowed)
        reasons = {
            "overloaded": doubts.overloaded,
            "growing": doubts.growing,
            "unsettled": doubts.unsettled & ~doubts.growing,
            "heavy": doubts.heavy,
            "stranded": doubts.stranded,
        }
        found = jax.tree.map(lambda part: jnp.where(overflowed, jnp.nan, part), found)
        return found, {name: applies & ~overflowed for name, applies in reasons.items()} | {"no room": overflowed}


def _measures(system: System, calendar: Calendar, runs: Run, doubts: Doubts, t: Array) -> dict[str, Interval]:
    """The figures over all periods go in one more column, so that their code is compiled only once."""

    def with_total(values: Array) -> Array:
        return jnp.concatenate([values, jnp.sum(values, axis=-1, keepdims=True)], axis=-1)

    totals = jax.tree.map(lambda each, whole: jnp.dstack([each, whole]), runs.by_period, runs.all_periods)
    found = by_class(system, calendar, totals, doubts, t)
    on_duty = with_total(system.servers * calendar.lengths * calendar.days)
    found["utilization"] = utilization(system, with_total(runs.busy_time), on_duty, calendar.days, doubts, t)
    overall = jax.tree.map(lambda part: part[:, -1], found)
    if system.lengths is None:
        return overall
    return jax.tree.map(lambda part: part[:, :-1], found) | {ALL_PERIODS + name: overall[name] for name in overall}


def _quantiles(system: System, runs: Run, doubts: Doubts, probs: Array, t: Array) -> dict[str, Interval]:
    (classes, periods), cells = system.rates.shape, runs.samples["cell"]
    times = jnp.stack([runs.samples[name] for name in QUANTILES])

    def estimates(times: Array, groups: Array, shape: tuple[int, ...], prefix: str = "") -> dict[str, Interval]:
        both = lax.map(lambda each: pooled_quantiles(each, probs, t, groups, math.prod(shape)), times)
        both = with_doubts(jax.tree.map(lambda part: part.reshape(len(times), classes, -1), both), doubts)
        return {
            prefix + name: jax.tree.map(lambda part, row=row: part[row].reshape(*shape, -1), both)
            for row, name in enumerate(QUANTILES)
        }

    if system.lengths is None:
        return estimates(times, cells, (classes,))
    typical = jnp.where(runs.samples["is_typical"], times, ABSENT)
    return estimates(times, cells, (classes, periods)) | estimates(typical, cells // periods, (classes,), ALL_PERIODS)
