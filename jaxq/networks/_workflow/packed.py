"""A workflow's numbers, stacked into a few arrays so that its code does not grow with its number of stations."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.domains import Condition, is_readable
from ..._core.parameters import Parametric, batch_shape
from ...distributions._weights import sums_to_one
from ...distributions.base import Distribution
from ..steps import Station, Step
from .layout import Kind, Layout, laid_out

_NUMERIC = (np.ndarray, float, jax.Array, np.generic)


class Family(NamedTuple):
    """Distributions of one class and size, whose parameters are stacked."""

    tree: Any
    fixed: tuple[Any, ...]  # the leaves that are not numbers, which a user's class may have; None for the others
    shapes: tuple[tuple[int, ...], ...]  # of the other leaves, in one scenario

    def member(self, numbers: Sequence[Array]) -> Distribution:
        rest = iter(numbers)
        return jax.tree.unflatten(self.tree, [next(rest) if leaf is None else leaf for leaf in self.fixed])


class Packed(Parametric):
    """Each array has any scenario axes first. The methods are for one scenario."""

    layout: Layout = eqx.field(static=True)
    families: tuple[Family, ...] = eqx.field(static=True)
    members: tuple[tuple[int, ...], ...] = eqx.field(static=True)  # the places of each family's times
    parameters: tuple[tuple[Any, ...], ...]  # of each family, with an axis for its members
    factors: Any  # by which each time is multiplied
    sizes: Any  # the servers of each visit, in the order of the nodes
    copies: Any  # and its replicas
    chances: Any  # the probabilities of all choices, end to end

    def _leaf_ranks(self) -> Iterator[tuple[str, Any, int]]:
        for family, stacked in zip(self.families, self.parameters, strict=True):
            yield from (("times", leaf, 1 + len(shape)) for leaf, shape in zip(stacked, family.shapes, strict=True))
        yield from ((name, getattr(self, name), 1) for name in ("factors", "sizes", "copies", "chances"))

    def _is_valid(self) -> Array:
        valid = jnp.all(self.for_each_time(lambda time: time._is_valid()))
        fields = Station.__dataclass_fields__
        for name, values in (("servers", self.sizes), ("replicas", self.copies)):
            agree = values == values[self._first_visits()][self.stations]
            valid &= jnp.all(fields[name].metadata["spec"].domain.contains(values) & agree)
        by_choice = self._total_chances()[:, None]
        return valid & jnp.all((self.chances >= 0) & (self.chances <= 1) & sums_to_one("", by_choice).holds)

    def by_family(self, fn: Callable[[Distribution], Any]) -> list[Any]:
        """`fn` of each time, before its factor, with the results stacked for each family."""
        return [
            jax.vmap(lambda *own, family=family: fn(family.member(own)), axis_size=len(places))(*stacked)
            for family, places, stacked in zip(self.families, self.members, self.parameters, strict=True)
        ]

    def for_each_time(self, fn: Callable[[Distribution], Any]) -> Any:
        """The same, with the results in the order of the times."""
        return in_order(self.by_family(fn), self.members)

    @property
    def stations(self) -> np.ndarray:
        """The station of each visit."""
        return np.array([self.layout.nodes[visit].number for visit in self.layout.of_kind(Kind.VISIT)], int)

    def _first_visits(self) -> np.ndarray:
        return np.unique(self.stations, return_index=True)[1]

    def _by_station(self, values: Array) -> Array:
        """The value that a station's visits agree on. They share its derivative equally."""
        first = values[self._first_visits()]
        return first + self.per_station(values - first[self.stations]) / np.bincount(self.stations)

    def per_station(self, values: Array) -> Array:
        """The sum over each station's visits."""
        return jax.ops.segment_sum(values, self.stations, len(self.layout.names))

    @property
    def servers(self) -> Array:
        """In one replica of each station."""
        return self._by_station(self.sizes)

    @property
    def replicas(self) -> Array:
        return self._by_station(self.copies)

    def _total_chances(self) -> Array:
        """For each probability, the sum over its choice."""
        counts = [len(self.layout.nodes[choice].children) for choice in self.layout.of_kind(Kind.CHOICE)]
        owners = np.repeat(np.arange(len(counts)), np.array(counts, int))
        return jax.ops.segment_sum(self.chances, owners, len(counts))[owners]

    @property
    def probs(self) -> Array:
        """The probabilities of all choices, each scaled to sum to 1 exactly."""
        return self.chances / self._total_chances()

    def reach(self, nodes: Sequence[int]) -> Array:
        """The probability that a request comes to each of these nodes."""
        above = self.layout.choices_above()
        paths = np.full((len(nodes), max(map(len, above))), -1)
        for row, node in zip(paths, nodes, strict=True):
            row[: len(above[node])] = above[node]
        return jnp.prod(jnp.append(self.probs, 1.0)[paths], axis=1)


def in_order(by_family: list[Any], members: tuple[tuple[int, ...], ...]) -> Any:
    order = np.argsort(np.concatenate(members))
    return jax.tree.map(lambda *parts: parts[0] if len(parts) == 1 else jnp.concatenate(parts)[order], *by_family)


def packed(step: Step) -> Packed:
    """The packed form of a checked step. Raises `ValueError` if it has a fault that no single step shows."""
    layout, (times, visits, choices) = laid_out(step)
    _require_one_size_for_a_name(visits)
    named = [(f"{visit.name!r} {field}", shape) for visit in visits for field, shape in visit._scenario_shapes()]
    batch_shape(list(dict.fromkeys(named)))
    grouped: dict[Family, list[tuple[int, list[Any]]]] = {}
    for place, time in enumerate(times):
        padded = time._with_padded_samples()
        ranked = [(leaf, rank) for _, leaf, rank in padded._leaf_ranks()]
        numbers = [(leaf, rank) for leaf, rank in ranked if isinstance(leaf, _NUMERIC)]
        fixed = tuple(None if isinstance(leaf, _NUMERIC) else leaf for leaf, _ in ranked)
        shapes = tuple(np.shape(leaf)[np.ndim(leaf) - rank :] for leaf, rank in numbers)
        family = Family(jax.tree.structure(padded), fixed, shapes)
        grouped.setdefault(family, []).append((place, [leaf for leaf, _ in numbers]))
    parameters = tuple(
        tuple(_stacked([own[i] for _, own in members], len(shape)) for i, shape in enumerate(family.shapes))
        for family, members in grouped.items()
    )
    return Packed(
        layout,
        tuple(grouped),
        tuple(tuple(place for place, _ in members) for members in grouped.values()),
        parameters,
        np.ones(len(times)),
        _stacked([visit.servers for visit in visits]),
        _stacked([visit.replicas for visit in visits]),
        _joined([choice.probs for choice in choices], 1),
    )


def _require_one_size_for_a_name(visits: list[Station]) -> None:
    firsts: dict[str, Station] = {}
    for visit in visits:
        first = firsts.setdefault(visit.name, visit)
        for field in ("servers", "replicas") if first is not visit else ():
            sizes = getattr(first, field), getattr(visit, field)
            if all(map(is_readable, sizes)):
                batch_shape([(f"{visit.name!r} {field}", np.shape(size)) for size in sizes])
                name = repr(visit.name).replace("{", "{{").replace("}", "}}")
                message = (
                    f"Workflow: the station {name} has {field}={{:g}} in one place and {field}={{:g}} in another. "
                    "Stations with one name are one pool, so their sizes must agree. For two pools, use two names."
                )
                Condition(np.equal(*sizes), message, sizes).enforce()


def _stacked(values: list[Any], rank: int = 0) -> Any:
    """Values with `rank` axes of their own, along a new axis before those."""
    return _joined([_library([value]).expand_dims(value, np.ndim(value) - rank) for value in values], rank + 1)


def _joined(values: list[Any], rank: int) -> Any:
    """Values with `rank` axes of their own, joined along the first of those. Their scenario axes broadcast."""
    if not values:
        return np.zeros(0)
    batch = batch_shape([("a step's parameter", value.shape[:-rank]) for value in values])
    whole = [_library([value]).broadcast_to(value, batch + value.shape[-rank:]) for value in values]
    return _library(values).concatenate(whole, axis=-rank)


def _library(values: list[Any]) -> Any:
    """NumPy where it will do, since it compiles nothing."""
    return np if all(map(is_readable, values)) else jnp
