"""Classes of customers with priorities, served by groups with different skills."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.domains import whole
from .._core.labels import Label
from .._core.parameters import Parametric, converted
from .._core.scenarios import warn_if_one_for_each
from ..distributions.base import as_distribution, as_distributions
from ..extend import Condition, Distribution, Real, non_negative, parameter, positive
from ._methods.schedules.base import MAX_PERIODS, flag

# A user who asks for a name that starts like this is looking for a measure.
_MEASURES = ("mean_", "prob_", "wait_", "sojourn_", "number_", "service_level", "utilization", "throughput")
# With `period`, these gain an axis.
_BY_PERIOD = ("arrival_rates", "servers")


def _services(name: str, value: Any) -> Distribution | tuple[Distribution, ...]:
    return as_distributions(name, value) if isinstance(value, list | tuple) else as_distribution(name, value)


def _patience(name: str, value: Any) -> Distribution | tuple[Distribution | None, ...] | None:
    if isinstance(value, list | tuple):
        return tuple(None if each is None else as_distribution(f"{name}[{i}]", each) for i, each in enumerate(value))
    return None if value is None else as_distribution(name, value)


class System(NamedTuple):
    """One scenario in the form that `simulate` takes, with nothing shared. A steady state has one period."""

    rates: Array  # by class and period
    servers: Array  # by group and period
    speeds: Array  # by group and class
    services: tuple[Distribution, ...]
    patience: tuple[Distribution | None, ...]
    lengths: Array | None  # of the periods, or None for a steady state
    repeats: bool  # whether one day runs on into the next, as in a cyclic schedule or a steady state

    @property
    def is_patient(self) -> Array:
        """For each class, whether its customers never abandon."""
        return jnp.array([each is None for each in self.patience])


class MulticlassQueue(Parametric):
    """Classes of Poisson customers in order of priority, served by groups of servers with different skills and speeds.

    It has no exact solution, and so no measures of its own: pass it to `simulate`, which gives one estimate for each
    class. An arrival takes a server from the first group that has one idle and can serve it. A server that comes free
    takes the longest-waiting customer of the first class that it can serve. No service is interrupted.

    With `period`, the load and the staff change from period to period by the rules of `TimeVaryingMGc`. Idle servers go
    off duty first, and a busy one finishes its customer. The day starts empty, and after its last period nobody arrives
    and that period's servers stay on, unless it is `cyclic`.

    Any axes in front of those described here are separate scenarios, as are arrays in a distribution's parameters.

    Args:
        arrival_rates: Customers per unit of time in each class, highest priority first; each at least 0. With `period`
            it has a row for each class and a column for each period.
        services: A list with each class's distribution of service times at speed 1, or one distribution for all.
        servers: The number of servers in each group: whole, and at least 0. One number is that many in every group.
            With `period` it has a row for each group and a column for each period, and one group may be a plain list.
        skills: `skills[group][class]` is the group's speed on that class, which divides the service time. It is 0 if
            the group cannot serve the class. By default every group serves every class at speed 1.
        patience: A list with each class's distribution of the time for which a customer is willing to wait, with `None`
            for a class that never abandons; or one distribution for all. By default nobody abandons.
        period: The length of each period, positive: one number, or one for each period. Without it, the load and the
            staff are constant, and the queue is in its steady state.
        cyclic: Whether the schedule has repeated for ever, so that the queue is in its periodic steady state.

    Raises:
        ValueError: A concrete parameter is out of range, the numbers of classes, groups or periods differ between
            parameters, or no group can serve some class.
        TypeError: A parameter that must be a distribution is something else, such as a number.

    Example:
        Two specialists serve only the first class. Three generalists serve both, but are slower on the first:

        >>> import jaxq as jq
        >>> import jax
        >>> services = [jq.Exponential(1.0), jq.from_scv(0.5, 2.0)]
        >>> centre = jq.MulticlassQueue([2.0, 3.0], services, servers=[2, 3], skills=[[1, 0], [0.8, 1]])
        >>> print(jq.simulate(centre, jax.random.key(0), 20_000).mean_wait.value.round(1))
        [0.1 1.4]
    """

    arrival_rates: Real = parameter(non_negative, rank=1)
    services: Distribution | tuple[Distribution, ...] = converted(_services)
    servers: Real = parameter(whole, rank=1, shared=True)
    skills: Real = parameter(non_negative, rank=2, default=None, kw_only=True)
    patience: Distribution | tuple[Distribution | None, ...] | None = converted(_patience, default=None, kw_only=True)
    period: Real = parameter(positive, rank=1, shared=True, default=None, kw_only=True)
    cyclic: bool = flag("cyclic", kw_only=True)

    if not TYPE_CHECKING:  # which would take any name for an attribute

        def __getattr__(self, name: str) -> Any:
            advice = ""
            if name.startswith(_MEASURES):
                advice = " It has no exact measures. Use simulate, as in simulate(queue, jax.random.key(0)).mean_wait."
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}.{advice}")

    def _leaf_ranks(self) -> Iterator[tuple[str, Any, int]]:
        for name, leaf, rank in super()._leaf_ranks():
            yield name, leaf, min(leaf.ndim, 2) if self.period is not None and name in _BY_PERIOD else rank

    def _keep_labels(self, labels: list[Label], parts: list[Parametric]) -> None:
        def placed(label: Label) -> Label:
            if self.period is not None and label.source.startswith(_BY_PERIOD):
                label = label._replace(position=min(label.position + 1, 0))
            # Classes, groups and periods each have their own names, so only the same names in another order are wrong.
            return label if label.is_scenario_axis else label._replace(order_only=True)

        super()._keep_labels(list(map(placed, labels)), parts)

    def _classes(self) -> int:
        return self.arrival_rates.shape[-1 if self.period is None else -2]

    def _rows_of_servers(self) -> int:
        if self.period is None:
            return self.servers.shape[-1]
        return self.servers.shape[-2] if self.servers.ndim > 1 else 1

    def _periods(self) -> int:
        if self.period is None:
            return 1
        return max(self.arrival_rates.shape[-1], self.servers.shape[-1], self.period.shape[-1])

    def _check_sizes(self) -> None:
        if problem := next(self._misfits(), None):
            raise ValueError(f"{type(self).__name__}: {problem}")

    def _misfits(self) -> Iterator[str]:
        """What is wrong with the shapes. Each check relies on those before it."""
        if self.period is not None:
            yield from self._misfits_of_periods()
        elif self.cyclic:
            yield "cyclic is for a schedule, so it needs period too."
        classes, rows = self._classes(), self._rows_of_servers()
        if not classes or not rows:
            yield f"there must be a class and a group, but arrival_rates has {classes} and servers has {rows}."
        for name in ("services", "patience"):
            if isinstance(listed := getattr(self, name), tuple) and len(listed) != classes:
                advice = " If its columns are periods, give period too." if self._may_lack_period() else ""
                yield f"{name} has {len(listed)} classes, but arrival_rates has {classes}.{advice}"
        if self.skills is None:
            return
        groups, columns = self.skills.shape[-2:]
        if columns != classes or not groups or rows not in (1, groups):
            yield (
                f"skills needs a row for each group and a column for each class. It has {groups} rows and {columns} "
                f"columns, but servers has {rows} groups and arrival_rates has {classes} classes."
            )
        if self.period is not None and self.servers.ndim == 1 and self.servers.size > 1 and groups > 1:
            yield (
                f"with period, servers needs a row for each of the {groups} groups and a column for each period, but "
                f"it has shape {self.servers.shape}. For staff that never change, write it as in [[5], [3]]."
            )

    def _may_lack_period(self) -> bool:
        return self.period is None and self.arrival_rates.ndim > 1

    def _misfits_of_periods(self) -> Iterator[str]:
        if self.arrival_rates.ndim < 2:
            yield (
                "with period, arrival_rates needs a row for each class and a column for each period, but it has shape "
                f"{self.arrival_rates.shape}. Write [[4, 6, 2]] for one class, and [[4], [6]] for constant rates."
            )
        lengths = {name: getattr(self, name).shape[-1] for name in (*_BY_PERIOD, "period")}
        distinct = set(lengths.values())
        if len(distinct - {1}) > 1 or min(distinct) == 0 or max(distinct) > MAX_PERIODS:
            listed = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
            yield (
                f"each of these needs one number, or one for each of 1 to {MAX_PERIODS:,} periods along its last axis, "
                f"but {listed}. For groups whose staff never change, write servers as in [[5], [3]]."
            )

    def _conditions(self) -> Iterable[Condition]:
        if self.skills is not None:
            is_served = (self.skills > 0).any(-2)
            message = "no group can serve class {0} (counting from 0): column {0} of skills has only zeros."
            yield Condition(is_served, message, (range(is_served.shape[-1]),))

    def _warn_of_misreadings(self) -> None:
        for name in ("services", "patience"):
            if isinstance(getattr(self, name), Distribution):
                remedy = "Give a list with a distribution for each class."
                warn_if_one_for_each(self, name, self._classes(), "class", remedy)

    def _system(self) -> System:
        classes, periods = self._classes(), self._periods()
        speeds = jnp.ones((self._rows_of_servers(), classes)) if self.skills is None else self.skills
        rates, servers, lengths = self.arrival_rates, self.servers, None
        if self.period is None:
            rates, servers = rates[:, None], servers[:, None]
        else:
            lengths = jnp.broadcast_to(self.period, (periods,))
        return System(
            jnp.broadcast_to(rates, (classes, periods)),
            jnp.broadcast_to(servers, (len(speeds), periods)),
            speeds,
            self.services if isinstance(self.services, tuple) else (self.services,) * classes,
            self.patience if isinstance(self.patience, tuple) else (self.patience,) * classes,
            lengths,
            self.cyclic or self.period is None,
        )
