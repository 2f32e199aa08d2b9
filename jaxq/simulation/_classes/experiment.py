"""The replications of a `MulticlassQueue`, and the measures that follow from their totals."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ..._core import domains
from ..._core.parameters import Real, parameter
from ..._jax.compiling import on_a_cpu
from ..._jax.internals.kernels import one_scenario_at_a_time
from ..._jax.internals.tracers import known_value
from ...queues.multiclass import MulticlassQueue
from ..experiment import Experiment
from ..intervals import Findings, Interval
from ..multiclass_results import ALL_PERIODS
from ..quantiles import ABSENT, pooled_quantiles, stride_for
from .calendar import Design, calendar_for, design_for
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
    with on_a_cpu():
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

        runs = one_scenario_at_a_time(lambda: self._replicate(run_group, replications, 1))
        doubts = doubts_about(system, calendar, runs, is_overloaded)
        on_duty = system.servers * calendar.lengths * calendar.days
        busy = functools.partial(utilization, system, days=calendar.days, doubts=doubts, t=quantile)
        found = by_class(system, calendar, runs.all_periods, doubts, quantile)
        found["utilization"] = busy(jnp.sum(runs.busy_time, axis=-1), jnp.sum(on_duty, axis=-1))
        found |= self._quantiles(runs, doubts, system.rates.shape, quantile, by_period=False)
        if system.lengths is not None:
            found = {ALL_PERIODS + name: each for name, each in found.items()}
            found |= by_class(system, calendar, runs.by_period, doubts, quantile)
            found["utilization"] = busy(runs.busy_time, on_duty)
            found |= self._quantiles(runs, doubts, system.rates.shape, quantile, by_period=True)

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

    def _quantiles(
        self, runs: Run, doubts: Doubts, sizes: tuple[int, ...], t: Array, by_period: bool
    ) -> dict[str, Interval]:
        """`sizes` holds the numbers of classes and of periods."""
        if self.quantiles is None:
            return {}
        (classes, periods), cells, found = sizes, runs.samples["cell"], {}
        for name in QUANTILES:
            if by_period:
                estimate = pooled_quantiles(runs.samples[name], self.quantiles, t, cells, classes * periods)
            else:
                typical = jnp.where(runs.samples["is_typical"], runs.samples[name], ABSENT)
                estimate = pooled_quantiles(typical, self.quantiles, t, cells // periods, classes)
            rows = jax.tree.map(lambda part: part.reshape(classes, -1), estimate)
            rows = with_doubts(rows, jax.tree.map(lambda each: each[:, None], doubts))
            found[name] = jax.tree.map(lambda part: part.reshape(*(sizes if by_period else [classes]), -1), rows)
        return found
