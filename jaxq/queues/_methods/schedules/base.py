"""What every model with a schedule shares: one value a period in each field, along the last axis."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, cast

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ...._core.domains import one_of, whole
from ...._core.padding import is_worth_padding, padded, shared_length, trimmed
from ...._core.parameters import Parametric, Real, is_built_in, parameter
from ...._core.scenarios import warn_if_one_for_each
from ....distributions.base import Distribution

MAX_PERIODS = 100_000
# Each period takes real work, so only a schedule this short may be padded to nearly twice its length.
_FEW_PERIODS = 8

Method = TypeVar("Method", bound=Callable[..., Any])


class Day(NamedTuple):
    """A schedule as `simulate` takes it. The first four have one value a period."""

    rates: Array
    lengths: Array
    speeds: Array  # at which each server works through a time from `service`
    servers: Array
    service: Distribution
    patience: Distribution | None
    initial: Array  # customers present at time 0
    first_work: Array | None = None  # the service time of the first of them, if it is known


def flag(name: str) -> Any:
    """A field that is true or false, and is compiled in."""
    return eqx.field(static=True, default=False, converter=lambda value: one_of(name, value, (False, True)))


class Scheduled(Parametric):
    """A model whose measures give one value a period."""

    # The fields that hold one number, or one a period.
    _by_period: ClassVar[tuple[str, ...]] = ()

    # The number of periods of no length that were put in front, so that nearby lengths share compiled code.
    _fillers: Real = parameter(whole, default=None, kw_only=True, repr=False)

    def _check_sizes(self) -> None:
        lengths = {name: getattr(self, name).shape[-1] for name in self._by_period}
        if (
            len(set(lengths.values()) - {1}) > 1
            or not 0 < min(lengths.values()) <= max(lengths.values()) <= MAX_PERIODS
        ):
            listed = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
            raise ValueError(
                f"{type(self).__name__}: each of these needs one number, or one for each of 1 to {MAX_PERIODS:,} "
                f"periods along its last axis, but {listed}. For a batch of single numbers, write values[:, None]."
            )

    def _warn_of_misreadings(self) -> None:
        remedy = f"Only these may change from period to period: {', '.join(self._by_period)}."
        for name in ("service", "patience", "abandon_rate"):
            if hasattr(self, name):
                warn_if_one_for_each(self, name, self._count(), "period", remedy)

    def _count(self) -> int:
        return max(getattr(self, name).shape[-1] for name in self._by_period)

    def _real_count(self) -> int:
        """Outside a measure, the number of periods that are no fillers."""
        return self._count() - int(self._fillers or 0)

    def _day(self) -> Day:
        raise NotImplementedError

    def _schedule(self) -> list[Array]:
        """Those fields, each with one value a period. A filler has no length and no arrivals, and is a constant."""
        fields = dict(
            zip(self._by_period, jnp.broadcast_arrays(*(getattr(self, n) for n in self._by_period)), strict=True)
        )
        if self._fillers is None:
            return list(fields.values())
        is_real = self._is_real()
        return [
            jnp.where(is_real, values, 0.0 if name in ("arrival_rates", "period") else lax.stop_gradient(values))
            for name, values in fields.items()
        ]

    def _is_real(self) -> Array:
        """For each period, whether it is the user's and not a filler."""
        return jnp.arange(self._count()) >= (0 if self._fillers is None else self._fillers)

    def _with_fillers(self) -> Self:
        """A user's subclass gets none, since its code may read the fields themselves."""
        if self._fillers is not None or not is_built_in(type(self)) or not is_worth_padding(self):
            return self
        ready = self._prepared()
        length = shared_length(ready._count(), _FEW_PERIODS)
        fields = {name: getattr(ready, name) for name in self._by_period}
        longer = {name: padded(each, length, in_front=True) for name, each in fields.items() if each.shape[-1] > 1}
        return self._replaced(**longer, _fillers=float(length - ready._count()))


def one_a_period(method: Method) -> Method:
    """Let a measure with one value a period share its compiled code with schedules of nearby lengths."""

    @functools.wraps(method)
    def wrapper(self: Scheduled, *args: Any, **kwargs: Any) -> Any:
        longer = self._with_fillers()
        found = method(longer, *args, **kwargs)
        return found if longer is self else trimmed(found, self._prepared()._count(), in_front=True)

    return cast(Method, wrapper)
