"""The size of a workflow's simulation, and the measures that follow from its records."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..._core.domains import largest_whole_number
from ..._sample_paths import heavy_tails
from ...distributions._moments import first_moments
from ...networks._workflow.layout import Kind, laid_out
from ...networks._workflow.packed import Packed
from ...networks.workflow import Workflow
from .._networks.intervals import Profile, Ratio, summarise
from .._networks.tally import Tally
from ..experiment import Experiment
from ..intervals import Findings, exact_where
from ..quantiles import kept, pooled_quantiles, stride_for, with_limits
from .draws import draws_of_run
from .events import UNVISITED, Pools, records_of_run
from .program import Program, program_for

# The most numbers in the two tables of a run, which take 8 bytes each.
MOST_NUMBERS = 2**28
MAX_SERVERS, MAX_REPLICAS = 10**9, 100_000
# Room for this many pools costs nothing, and spares a search over replicas its compilations.
_LEAST_POOLS = 1024
# A later request can delay an earlier one. So after those that are counted, a run has one more for each this many.
_COOL_DOWN = 32
# Random numbers are drawn three times as fast if their count is a multiple of this.
_WHOLE_VECTORS = 64
# A wait below this fraction of its sojourn is really a tie between an arrival and a departure, blurred by rounding.
_TIE = 1e-8


class Design(NamedTuple):
    warmup: int
    customers: int
    pools: int  # The room for replicas, over all stations, or 0 if no station has several.

    @property
    def requests(self) -> int:
        return (
            math.ceil((self.warmup + self.customers + self.customers // _COOL_DOWN) / _WHOLE_VECTORS) * _WHOLE_VECTORS
        )


class _Run(NamedTuple):
    halves: Tally
    response: Array  # The total response time.
    overflowed: Array
    samples: dict[str, Array]  # The times that are kept for quantiles.


def simulate_workflow(
    workflow: Workflow, key: Array, level: ArrayLike, customers: int, warmup: int, count: int, quantiles: Array | None
) -> Findings:
    """Run `count` replications. The other arguments are those of `simulate`."""
    replicas = {}
    for visit in laid_out(workflow.step)[1].visits:
        largest_whole_number(f"Station {visit.name!r}: servers", visit.servers, 1, MAX_SERVERS)
        replicas[visit.name] = largest_whole_number(
            f"Station {visit.name!r}: replicas", visit.replicas, 1, MAX_REPLICAS
        )
    pools = sum(replicas.values())
    design = Design(warmup, customers, max(_LEAST_POOLS, 2 ** pools.bit_length()) if pools > len(replicas) else 0)
    program = program_for(workflow._form().layout)
    if design.requests * (program.draws + program.records) > MOST_NUMBERS:
        most = MOST_NUMBERS // (program.draws + program.records) * _COOL_DOWN // (_COOL_DOWN + 1) - _WHOLE_VECTORS
        raise ValueError(
            f"A run of this workflow may have at most {most:,} customers, with its warm-up, but got "
            f"{customers + warmup:,}. Give fewer customers, and more replications."
        )
    return WorkflowExperiment(workflow, key, level, quantiles=quantiles).run(design, count)


class WorkflowExperiment(Experiment):
    def _estimate(self, design: Design, replications: int, quantile: Array) -> Findings:
        rate, form = lax.stop_gradient((self.queue.arrival_rate, self.queue._form()))  # `simulate` refuses derivatives.
        program, strides = program_for(form.layout), {}
        if self.quantiles is not None:
            counted = design.customers * replications
            strides = {"path": stride_for(counted), "visits": stride_for(2 * program.visits * counted)}

        def run_group(keys: Array) -> _Run:
            return jax.tree.map(lambda part: part[None], _run(program, design, strides, rate, form, keys[0]))

        rows = self._replicate_in_turn(run_group, replications)
        halves = Tally(*(jnp.moveaxis(part, 0, -1) for part in rows.halves))
        runs = Tally(*(jnp.sum(part, axis=0) for part in halves))
        load, profile = _profile(rate, form, runs, jnp.mean(rows.response) / design.customers, design.customers)
        requests = jnp.full(replications, float(design.customers))
        totals = {
            "throughput": Ratio(runs.completed, runs.time),
            "utilization": Ratio(runs.serving / (form.servers * form.replicas)[:, None], runs.time),
            "end_to_end_sojourn": Ratio(rows.response, requests),
        }
        found, doubts = summarise(halves, runs, profile, quantile, totals)
        is_unstable = jnp.any(profile.is_overloaded)
        found["utilization"] = exact_where(profile.is_overloaded, load, found["utilization"])
        capacity = form.servers * form.replicas / _per_visit(runs.serving, runs)
        found["throughput"] = exact_where(profile.is_overloaded, capacity, found["throughput"])
        has_no_mean = (form.servers == 1) & jnp.isinf(profile.clearing) & ~profile.never_waits
        for name in ("mean_wait", "mean_sojourn", "mean_in_queue", "mean_in_system"):
            found[name] = exact_where(has_no_mean, jnp.inf, found[name])
        if all(node.number == len(node.children) for node in form.layout.nodes if node.kind is Kind.PARALLEL):
            found["end_to_end_sojourn"] = exact_where(jnp.any(has_no_mean), jnp.inf, found["end_to_end_sojourn"])
        if self.quantiles is not None:
            for name, samples in rows.samples.items():
                if name == "end_to_end_quantile":
                    estimate, unstable = pooled_quantiles(samples, self.quantiles, quantile), is_unstable
                else:
                    stations = np.broadcast_to(form.stations[:, None], samples.shape[1:])
                    estimate = pooled_quantiles(samples, self.quantiles, quantile, stations, len(form.layout.names))
                    unstable = profile.is_overloaded
                found[name] = with_limits(estimate, unstable, doubts["short"])
        overflowed = jnp.any(rows.overflowed)
        doubts = {name: applies & ~overflowed & ~is_unstable for name, applies in doubts.items()}
        found = jax.tree.map(lambda part: jnp.where(overflowed, jnp.nan, part), found)
        return found, doubts | {"unstable": is_unstable, "overflow": overflowed}


def _run(program: Program, design: Design, strides: dict[str, int], rate: Array, form: Packed, key: Array) -> _Run:
    draw_key, replica_key = jax.random.split(key)
    draws = draws_of_run(program, rate, form, draw_key, design.requests)
    records, overflowed = records_of_run(
        program, draws, _pools(form, design.pools), jax.random.bits(replica_key, (), jnp.uint64)
    )

    def counted(table: Array, row: Array | int) -> Array:
        return lax.dynamic_slice_in_dim(table, row * design.requests + design.warmup, design.customers)

    def times_of(visit: Array) -> tuple[Array, Array]:
        sojourns, waits = counted(records, 1 + visit), counted(records, 1 + program.visits + visit)
        return jnp.where(jnp.abs(waits) <= _TIE * sojourns, 0.0, waits), sojourns

    def by_halves(values: Array) -> Array:
        return jnp.stack([jnp.sum(half) for half in jnp.split(values, [design.customers // 2])])

    def of_visit(visit: Array) -> tuple[list[Array], dict[str, Array]]:
        waits, sojourns = times_of(visit)
        is_made = sojourns != UNVISITED
        totals = [by_halves(jnp.where(is_made, each, 0.0)) for each in (waits, sojourns - waits, 1.0, waits > 0)]
        times = {"wait_quantile": waits, "sojourn_quantile": sojourns} if strides else {}
        return totals, {name: kept(each, is_made, strides["visits"]) for name, each in times.items()}

    totals, samples = lax.map(of_visit, jnp.arange(program.visits))
    if strides:
        samples["end_to_end_quantile"] = kept(counted(records, 0), True, strides["path"])
    halves = Tally(by_halves(counted(draws[0], 0)), *(form.per_station(each).T for each in totals))
    return _Run(halves, jnp.sum(counted(records, 0)), overflowed, samples)


def _pools(form: Packed, room: int) -> Pools:
    """One more station, which is never visited, keeps the arrays from being empty."""
    servers, replicas = (jnp.append(each, 1).astype(int) for each in (form.servers, form.replicas))
    if not room:
        return Pools(replicas, None, servers)
    return Pools(jnp.cumsum(replicas) - replicas, replicas, jnp.repeat(servers, replicas, total_repeat_length=room))


def _per_visit(total: Array, runs: Tally) -> Array:
    return jnp.sum(total, axis=-1) / jnp.maximum(jnp.sum(runs.completed, axis=-1), 1)


def _profile(rate: Array, form: Packed, runs: Tally, response: Array, customers: int) -> tuple[Array, Profile]:
    """The offered load per server at each station, and what the intervals need to know.

    The time for which `calls` hold a server has no closed form. So a station is declared unstable only if its own
    service overloads it, and otherwise the load that the runs measured decides whether they were too short.
    """
    layout = form.layout
    visits, servers = layout.of_kind(Kind.VISIT), form.servers * form.replicas
    reach, services = form.reach(visits), np.array([layout.service_of(visit) for visit in visits], int)
    moments = form.for_each_time(lambda time: first_moments(time, 2))[services]
    means, squares = (form.per_station(jnp.where(reach > 0, reach * moments[:, order], 0.0)) for order in (0, 1))
    is_held = form.per_station(jnp.array([layout.has_calls(visit) for visit in visits], float)) > 0
    rates, own_load = rate * form.per_station(reach), jnp.where(rate > 0, rate * means / servers, 0.0)
    waits, holding = _per_visit(runs.waiting, runs), _per_visit(runs.serving, runs)
    load = jnp.where(is_held, jnp.maximum(own_load, rates * holding / servers), own_load)
    is_overloaded, slack = own_load >= 1, jnp.maximum(1 - load, 1e-9)
    own_memory = jnp.where(is_overloaded, 0.0, jnp.maximum(2 * waits / slack, waits + holding))
    residual = jnp.maximum(jnp.where(means > 0, squares / means, 0.0), 2 * holding)
    return load, Profile(
        mean_service=jnp.full(len(layout.names), jnp.nan),
        is_overloaded=is_overloaded,
        never_waits=rates == 0,
        is_unused=form.per_station(reach) == 0,
        # Beside an unstable station there is no steady state to reach.
        memory=jnp.where(jnp.any(is_overloaded), jnp.inf, jnp.max(own_memory, initial=response)),
        clearing=residual / (form.servers * slack),
        cluster=4 / slack**2,
        long_times=_long_times(form, customers * len(runs.time)) / jnp.sum(runs.time),
    )


def _long_times(form: Packed, requests: int) -> Array:
    """A count of long times in all runs that has the same effect on the intervals as the heaviest tail should."""
    layout = form.layout
    draws = requests * form.reach(layout.of_kind(Kind.TIME))
    is_queued = np.zeros(len(draws), bool)
    for visit in layout.of_kind(Kind.VISIT):
        is_queued[
            [layout.nodes[each].number for each in layout.below(visit) if layout.nodes[each].kind is Kind.TIME]
        ] = True
    # A long service delays others, so its effect grows as its square. A long delay outside any station does not.
    indices, moments = [], form.for_each_time(lambda time: first_moments(time, 4))
    for power in (1, 2):
        least = form.for_each_time(
            functools.partial(heavy_tails.of_distribution, draws=jnp.array(jnp.inf), power=power)
        ).least
        apparent = heavy_tails.of_rare_values(moments[:, power - 1], moments[:, 2 * power - 1], draws, power).least
        indices.append(jnp.where(moments[:, 0] > 0, jnp.minimum(least, apparent), jnp.inf) / power)
    index = jnp.min(jnp.where(draws > 0, jnp.where(is_queued, indices[1], indices[0]), jnp.inf))
    return jnp.where(index <= heavy_tails.NO_UPPER_BOUND, 0.0, jnp.where(index <= heavy_tails.NORMAL, 2.0, jnp.inf))
