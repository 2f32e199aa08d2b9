"""What every model with a schedule shares: one value a period in each field, along the last axis."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ...._core.domains import one_of
from ...._core.parameters import Parametric
from ....distributions.base import Distribution

MAX_PERIODS = 100_000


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

    def _count(self) -> int:
        return max(getattr(self, name).shape[-1] for name in self._by_period)

    def _day(self) -> Day:
        raise NotImplementedError

    def _schedule(self) -> list[Array]:
        """Those fields, each with one value a period."""
        return list(jnp.broadcast_arrays(*(getattr(self, name) for name in self._by_period)))
