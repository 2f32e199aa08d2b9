"""The size of a line's simulation, and the confidence intervals that follow from its runs."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..._core.domains import is_readable, largest_whole_number
from ...networks.line import ProductionLine
from ..experiment import Experiment
from ..intervals import DRIFT, FEW_EVENTS, Findings, Interval, ratio_estimate
from ..quantiles import kept, pooled_quantiles, stride_for, with_limits
from .run import Times, run_line

# The most parts times machines in one run. Each takes about 60 bytes.
MOST_OPERATIONS = 2**25
MAX_PLACES = 10**9
# Random numbers are drawn faster if their count is a multiple of this.
_WHOLE_VECTORS = 64
# A change in the flow time of less than this share is rounding, and downtime of less than the second does not matter.
_ROUNDING, _NEGLIGIBLE = 1e-9, 1e-3


class Design(NamedTuple):
    warmup: int
    customers: int
    can_fail: bool


class _Run(NamedTuple):
    totals: Times  # For each machine, over the parts that are counted.
    rise: Array  # The mean flow time in the second half of the run, less that in the first.
    flow_times: Array | None  # Those that are kept for quantiles.


def simulate_line(
    line: ProductionLine, key: Array, level: ArrayLike, customers: int, warmup: int, count: int, quantiles: Array | None
) -> Findings:
    """Run `count` replications. The other arguments are those of `simulate`."""
    largest_whole_number("A simulated ProductionLine's buffers", line.buffers, 0, MAX_PLACES)
    if customers + warmup > (most := MOST_OPERATIONS // np.shape(line.service_means)[-1]):
        raise ValueError(
            f"A run of this line may have at most {most:,} customers, with its warm-up, but got "
            f"{customers + warmup:,}. Give fewer customers, and more replications."
        )
    can_fail = not is_readable(line.failure_rates) or bool(np.any(np.asarray(line.failure_rates)))
    return LineExperiment(line, key, level, quantiles=quantiles).run(Design(warmup, customers, can_fail), count)


class LineExperiment(Experiment):
    def _estimate(self, design: Design, replications: int, quantile: Array) -> Findings:
        line = lax.stop_gradient(self.queue._by_machine())  # `simulate` refuses derivatives.
        stride = None if self.quantiles is None else stride_for(design.customers * replications)

        def run_group(keys: Array) -> _Run:
            return jax.tree.map(lambda part: part[None], _run(line, design, stride, keys[0]))

        runs = self._replicate_in_turn(run_group, replications)
        totals, parts = Times(*(each.T for each in runs.totals)), jnp.full(replications, float(design.customers))
        elapsed, flow = totals.working + totals.down + totals.blocked + totals.starved, _flow_time(runs.totals)

        # While the buffers fill, the first machine is ahead of the last. No share can be trusted more than they agree.
        filling = jnp.ptp(jnp.mean(elapsed, axis=-1)) / jnp.mean(elapsed)
        by_machine = _unseen_downtime(line, design.customers * replications, jnp.mean(elapsed) / design.customers)
        unseen = jnp.sum(by_machine)
        rise, error = ratio_estimate(runs.rise, jnp.ones(replications))
        is_rising = rise > jnp.maximum(DRIFT * quantile * error, _ROUNDING * jnp.mean(flow) / design.customers)
        is_unbounded = is_rising | (unseen > _NEGLIGIBLE)

        def interval(amount: Array, per: Array, scale: ArrayLike | None = None, most: ArrayLike = jnp.inf) -> Interval:
            value, stderr = ratio_estimate(amount, per)
            margin = quantile * stderr + (filling + unseen) * (value if scale is None else scale)
            return Interval(value, stderr, jnp.maximum(value - margin, 0.0), jnp.minimum(value + margin, most))

        def stock(amount: Array, per: Array, most: ArrayLike) -> Interval:
            found = interval(amount, per, most=most)
            return Interval(found.value, found.stderr, found.low, jnp.where(is_unbounded, most, found.high))

        inner = jnp.ones_like(line[1])
        found = {
            "throughput": interval(parts, elapsed[-1]),
            "utilization": interval(totals.working, elapsed, most=1.0),
            "prob_down": interval(totals.down, elapsed, line[3] * line[4] > 0, 1.0),
            "prob_starved": interval(totals.starved, elapsed, jnp.pad(inner, (1, 0)), 1.0),
            "prob_blocked": interval(totals.blocked, elapsed, jnp.pad(inner, (0, 1)), 1.0),
            "mean_in_buffer": stock(totals.queued[1:], elapsed[1:], line[1]),
            "mean_in_system": stock(flow, elapsed[-1], jnp.sum(line[1] + 1) + 1),
            "end_to_end_sojourn": stock(flow, parts, jnp.inf),
        }
        if self.quantiles is not None:
            estimate = pooled_quantiles(runs.flow_times, self.quantiles, quantile)
            found["end_to_end_quantile"] = with_limits(estimate, jnp.array(False), is_unbounded)
        return found, {"filling": is_rising, "rare": (unseen > _NEGLIGIBLE) & (by_machine > 0)}


def _run(line: tuple[Array, ...], design: Design, stride: int | None, key: Array) -> _Run:
    end, half = design.warmup + design.customers, design.customers // 2
    times = run_line(line, design.can_fail, math.ceil(end / _WHOLE_VECTORS) * _WHOLE_VECTORS, key)
    counted = Times(*(each[design.warmup : end] for each in times))
    flow_times = _flow_time(counted)
    return _Run(
        Times(*(jnp.sum(each, axis=0) for each in counted)),
        jnp.mean(flow_times[half:]) - jnp.mean(flow_times[:half]),
        None if stride is None else kept(flow_times, True, stride),
    )


def _flow_time(times: Times) -> Array:
    return jnp.sum(times.queued + times.working + times.down + times.blocked, axis=-1)


def _unseen_downtime(line: tuple[Array, ...], parts: int, cycle: Array) -> Array:
    """Each machine's share of time in repairs that are so rare that all the runs together may have missed it."""
    means, _, _, failure_rates, repair_means = line
    failures = parts * means * failure_rates
    # The total of n repairs has a relative standard deviation of sqrt(2 / n).
    doubt = jnp.where(failures < FEW_EVENTS, jnp.minimum(jnp.sqrt(2 / failures), 1.0), 0.0)
    return doubt * means * failure_rates * repair_means / cycle
