"""The steps that a `Workflow` is built from."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import equinox as eqx

from .._core.domains import Condition, Domain, whole_number
from .._core.parameters import Parametric, converted
from .._core.printing import describe
from ..distributions._weights import sums_to_one
from ..distributions.base import as_distribution
from ..extend import Distribution, Real, parameter, positive, probability

_AT_LEAST_ONE = Domain("finite and at least 1", lambda x: (x >= 1) & (x < float("inf")))
# An error about a step names this many of its stations.
_NAMED = 3


class _Step(Parametric):
    """A step other than a plain delay. It prints as a tree."""

    def _title(self) -> str:
        return type(self).__name__

    def _branches(self) -> list[tuple[str, Step]]:
        """The steps directly inside it, each with the words that introduce it."""
        return [("", step) for step in self.steps]  # type: ignore[attr-defined]

    def __str__(self) -> str:
        return "\n".join(tree_lines(self))

    def _settle(self, is_new: bool) -> dict[str, Any]:
        try:
            return super()._settle(is_new)
        except (TypeError, ValueError) as error:
            owner, colon, rest = str(error).partition(": ")
            if owner == type(self).__name__ and colon:
                error.args = (f"{self._identity()}: {rest}",)
            raise

    def _identity(self) -> str:
        """Enough for a user to find this step in a large workflow."""
        names = list(dict.fromkeys(_names_in(self)))
        listed = ", ".join(map(repr, names[:_NAMED])) + (", ..." if len(names) > _NAMED else "")
        return f"{type(self).__name__} of {listed}" if names else type(self).__name__


Step: TypeAlias = _Step | Distribution


def _names_in(step: Any) -> Iterator[str]:
    if isinstance(step, Station):
        yield step.name
    elif isinstance(step, _Step) and isinstance(step.steps, list | tuple):  # type: ignore[attr-defined]
        for inner in step.steps:  # type: ignore[attr-defined]
            yield from _names_in(inner)


def tree_lines(step: Step, label: str = "") -> list[str]:
    if not isinstance(step, _Step):
        return [f"{label}delay: {step!r}"]
    lines, branches = [label + step._title()], step._branches()
    for place, (words, inner) in enumerate(branches, 1):
        first, *rest = tree_lines(inner, words)
        joint, rail = ("`- ", "   ") if place == len(branches) else ("|- ", "|  ")
        lines += [joint + first, *(rail + line for line in rest)]
    return lines


def as_step(name: str, value: Any) -> Step:
    if isinstance(value, _Step):
        return value
    if isinstance(value, Distribution):
        return as_distribution(name, value)
    if isinstance(value, list | tuple):
        raise TypeError(f"{name} must be one step, but got a list. Write Series(*steps) or Parallel(*steps).")
    raise TypeError(
        f"{name} must be a Station, a Series, a Parallel, a Choice or a distribution, but got {value!r}. For a fixed "
        "delay, write Deterministic(time)."
    )


def _as_steps(name: str, values: Any) -> tuple[Step, ...]:
    if not isinstance(values, list | tuple):
        raise TypeError(f"{name} must be a list of steps, but got {values!r}.")
    if not values:
        raise ValueError(f"{name} must hold at least one step, but it is empty.")
    return tuple(as_step(f"{name}[{i}]", value) for i, value in enumerate(values))


def optional_step(name: str, value: Any) -> Step | None:
    return None if value is None else as_step(name, value)


def _name(value: str) -> str:
    if not isinstance(value, str) or not value:
        raise TypeError(f"Station: the first argument must be its name, as in 'db', but got {value!r}.")
    return str(value)


class Station(_Step):
    """A step of a `Workflow`: a pool of servers with one first-come, first-served queue of unlimited length.

    Stations with the same name are one pool, which a request may visit several times. Each visit may have its own
    `service` and `calls`, but their `servers` and `replicas` must agree.

    Args:
        name: The station's name, which labels its results.
        service: The distribution of the service time of one visit, without any wait and without `calls`. For recorded
            times, give `Empirical(times)`.
        servers: The number of servers (workers, threads, beds) in each replica, positive. It may be a real number in
            the measures, which then have derivatives in it. `simulate` needs a whole number.
        replicas: The number of copies of the pool, at least 1. Each has its own queue, and a request picks one at
            random. Like `servers`, it may be a real number except in `simulate`.
        calls: A step that starts when the service ends, and for which the server is held, as a thread is during a
            synchronous call. A station may not call itself, directly or through others. To free the server first, put
            the two in a `Series`.

    Raises:
        ValueError: A concrete parameter is out of range. A traced one gives NaN.
        TypeError: `name` is not a string, `service` is not a distribution, or `calls` is not a step.

    Example:
        >>> import jaxq as jq
        >>> database = jq.Station("db", jq.Exponential(100.0), servers=2)
        >>> print(jq.Station("web", jq.Deterministic(0.002), servers=8, replicas=3, calls=database))
        web: 3 replicas of 8 servers, Deterministic(value=0.002)
        `- calls db: 2 servers, Exponential(rate=100)
    """

    name: str = eqx.field(static=True, converter=_name)
    service: Distribution = converted(as_distribution)
    servers: Real = parameter(positive, default=1)
    replicas: Real = parameter(_AT_LEAST_ONE, default=1, kw_only=True)
    calls: Step | None = converted(optional_step, default=None, kw_only=True)

    def _identity(self) -> str:
        return f"Station {self.name!r}"

    def _title(self) -> str:
        servers, replicas = describe(self.servers), describe(self.replicas)
        size = "1 server" if servers == "1" else f"{servers} servers"
        return f"{self.name}: {size if replicas == '1' else f'{replicas} replicas of {size}'}, {self.service!r}"

    def _branches(self) -> list[tuple[str, Step]]:
        return [] if self.calls is None else [("calls ", self.calls)]


class Series(_Step):
    """A step of a `Workflow` that takes its steps one after another.

    Args:
        *steps: At least one step: a `Station`, a `Series`, a `Parallel`, a `Choice`, or a distribution, which is a
            delay with no queue.

    Raises:
        ValueError: There are no steps.
        TypeError: A step is of none of those kinds.

    Example:
        >>> import jaxq as jq
        >>> print(jq.Series(jq.Deterministic(0.5), jq.Station("desk", jq.Exponential(1.0))))
        Series
        |- delay: Deterministic(value=0.5)
        `- desk: 1 server, Exponential(rate=1)
    """

    steps: tuple[Step, ...] = converted(_as_steps)

    def __init__(self, *steps: Step) -> None:
        self.steps = steps


class Parallel(_Step):
    """A step of a `Workflow` that starts all of its steps at once: a fork and a join.

    Args:
        *steps: At least one step: a `Station`, a `Series`, a `Parallel`, a `Choice`, or a distribution, which is a
            delay with no queue.
        wait_for: How many of the steps must end for this one to end: a plain whole number from 1 to their number. By
            default it is all of them. Give 1 for a hedged request, or 2 of 3 for a quorum. The other steps run on, and
            still use their servers.

    Raises:
        ValueError: There are no steps, or `wait_for` is out of range.
        TypeError: A step is of none of those kinds.

    Example:
        >>> import jaxq as jq
        >>> first = jq.Parallel(jq.Exponential(1.0), jq.Exponential(3.0), wait_for=1)
        >>> print(f"{jq.Workflow(1.0, first).end_to_end_sojourn():.3f}")
        0.250
    """

    steps: tuple[Step, ...] = converted(_as_steps)
    wait_for: int | None = eqx.field(static=True, default=None)

    def __init__(self, *steps: Step, wait_for: int | None = None) -> None:
        self.steps = steps
        name = f"{self._identity()}: wait_for"
        self.wait_for = None if wait_for is None or not steps else whole_number(name, wait_for, 1, len(steps))

    def _title(self) -> str:
        return "Parallel" if self.wait_for is None else f"Parallel, until {self.wait_for} of {len(self.steps)} end"


class Choice(_Step):
    """A step of a `Workflow` that takes one of its steps, chosen at random for each request.

    Args:
        probs: The probability of each step. They must sum to 1. For a step that only some requests take, let the others
            take `Deterministic(0.0)`.
        steps: A list of as many steps: each a `Station`, a `Series`, a `Parallel`, a `Choice`, or a distribution, which
            is a delay with no queue.

    Raises:
        ValueError: Concrete probabilities are out of range or do not sum to 1, or the two lists differ in length.
        TypeError: A step is of none of those kinds.

    Example:
        >>> import jaxq as jq
        >>> print(jq.Choice([0.9, 0.1], [jq.Deterministic(0.001), jq.Station("db", jq.Exponential(50.0), 3)]))
        Choice
        |- 0.9: delay: Deterministic(value=0.001)
        `- 0.1: db: 3 servers, Exponential(rate=50)
    """

    probs: Real = parameter(probability, rank=1)
    steps: Sequence[Step] = converted(_as_steps)

    def _check_sizes(self) -> None:
        if self.probs.shape[-1] != len(self.steps):
            raise ValueError(
                f"Choice: there must be one probability for each step, but probs has {self.probs.shape[-1]} and steps "
                f"has {len(self.steps)}."
            )

    def _conditions(self) -> Iterator[Condition]:
        yield sums_to_one("probs", self.probs)

    def _branches(self) -> list[tuple[str, Step]]:
        return [(f"{describe(self.probs[..., i][()])}: ", step) for i, step in enumerate(self.steps)]
