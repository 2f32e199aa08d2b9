"""The base class of the models with a schedule, whose fields hold one value per period along their last axis.

JAX compiles once for each array length. To let schedules of similar lengths share compiled code, a schedule is padded
at the front with *fillers*: periods of zero length, which are removed from the result.
"""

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
# A filler takes time to solve too, so only a schedule this short may be padded to nearly twice its length.
_FEW_PERIODS = 8

Method = TypeVar("Method", bound=Callable[..., Any])


class Day(NamedTuple):
    """A schedule in the form that `simulate` takes. The first four fields have one value per period."""

    rates: Array
    lengths: Array
    speeds: Array  # the rate at which each server works through a time drawn from `service`
    servers: Array
    service: Distribution
    patience: Distribution | None
    initial: Array  # the number of customers present at time 0
    first_work: Array | None = None  # the service time of the first of them, if it is known


def flag(name: str, **options: Any) -> Any:
    """A static boolean field called `name`, false by default. `options` are those of a dataclass field."""

    # Equinox shows the annotation of the converter's parameter as the field's type in the class's signature.
    def checked(value: bool) -> bool:
        return one_of(name, value, (False, True))

    return eqx.field(static=True, default=False, converter=checked, **options)


class Scheduled(Parametric):
    """A model whose measures give one value per period."""

    # The names of the fields that hold either one number or one per period.
    _by_period: ClassVar[tuple[str, ...]] = ()

    # The number of fillers at the front of those fields, or None if they have not been padded.
    _fillers: Real = parameter(whole, default=None, kw_only=True, repr=False)

    def _check_sizes(self) -> None:
        lengths = {name: getattr(self, name).shape[-1] for name in self._by_period}
        distinct = set(lengths.values())
        if len(distinct - {1}) > 1 or min(distinct) == 0 or max(distinct) > MAX_PERIODS:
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
        """The number of periods, including fillers."""
        return max(getattr(self, name).shape[-1] for name in self._by_period)

    def _real_count(self) -> int:
        """The number of periods, excluding fillers. It can be called only outside a measure."""
        return self._count() - int(self._fillers or 0)

    def _day(self) -> Day:
        """The schedule, for `simulate`."""
        raise NotImplementedError

    def _schedule(self) -> list[Array]:
        """The fields in `_by_period`, each broadcast to one value per period.

        A filler has zero length and no arrivals, and passes no derivative to the other fields.
        """
        fields = jnp.broadcast_arrays(*(getattr(self, name) for name in self._by_period))
        if self._fillers is None:
            return list(fields)
        is_real = self._is_real()
        return [
            jnp.where(is_real, values, 0.0 if name in ("arrival_rates", "period") else lax.stop_gradient(values))
            for name, values in zip(self._by_period, fields, strict=True)
        ]

    def _is_real(self) -> Array:
        """For each period, whether it is the user's and not a filler."""
        return jnp.arange(self._count()) >= (0 if self._fillers is None else self._fillers)

    def _with_fillers(self) -> Self:
        """The model padded to a shared length. A user's subclass is not padded, since it may read the fields."""
        if self._fillers is not None or not is_built_in(type(self)) or not is_worth_padding(self):
            return self
        ready = self._prepared()
        length = shared_length(ready._count(), _FEW_PERIODS)
        fields = {name: getattr(ready, name) for name in self._by_period}
        longer = {name: padded(each, length, in_front=True) for name, each in fields.items() if each.shape[-1] > 1}
        return self._replaced(**longer, _fillers=float(length - ready._count()))


def one_per_period(method: Method) -> Method:
    """Decorate a measure with one value per period, so that it runs on the padded model and drops the fillers."""

    @functools.wraps(method)
    def wrapper(self: Scheduled, *args: Any, **kwargs: Any) -> Any:
        longer = self._with_fillers()
        result = method(longer, *args, **kwargs)
        return result if longer is self else trimmed(result, self._prepared()._count(), in_front=True)

    return cast(Method, wrapper)
