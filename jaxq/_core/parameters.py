"""The base of every distribution and model: fields that declare their range and rank."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, ClassVar, NewType, Self, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.internals.tracers import is_traced
from .._jax.sharding import eagerly
from .domains import Condition, is_readable, whole_number
from .fields import (
    PLAIN,
    as_parameter,
    converted,
    declared_fields,
    fixed_size,
    parameter,
    size_bound,
    size_bounds,
    size_for,
)
from .labels import Label, labels_of, require_aligned
from .printing import as_call
from .undeclared import with_real_leaves
from .values import Value

__all__ = [
    "Parametric",
    "Real",
    "batch_shape",
    "converted",
    "declared_fields",
    "fixed_size",
    "is_built_in",
    "labelled_by",
    "parameter",
    "size_bound",
]

# The type of a numeric field: it accepts numbers, lists and arrays, and holds an array.
if TYPE_CHECKING:
    Real: TypeAlias = Any
else:
    Real = NewType("Real", object)  # so that `help` can tell it from `Any`
    Real.__module__ = "typing"

Model = TypeVar("Model", bound="Parametric")


class Parametric(Value):
    """An immutable pytree whose concrete parameters are checked when it is made.

    `tree_at`, `tree.map` and unpickling go round the constructor. What they make is checked by each measure instead.
    """

    # Neither is part of the pytree, and only the constructor sets them. `_ready` is the form that measures take, or
    # True if that is this object. `_labels` are those of pandas and xarray inputs.
    __slots__ = ("_labels", "_ready")

    # Fields that double as measures, such as a distribution's `mean`, and so have the shape of the whole batch.
    _measure_fields: ClassVar[tuple[str, ...]] = ()

    # Equinox's bound methods hash their arrays, which would make `jax.jit(queue.mean_wait_at)` an error.
    __getattribute__ = object.__getattribute__

    def __check_init__(self) -> None:
        self._settle(is_new=True)
        self._warn_of_misreadings()

    def _prepared(self) -> Self:
        """The form that a measure takes: checked, in double precision, and with sizes that fit its values."""
        ready = getattr(self, "_ready", None)
        if ready is None:
            fresh = self._with(_map_parts(Parametric._prepared, self))
            fresh._settle(is_new=False)
            return fresh._prepared()
        return self if ready is True else ready

    def _differentiable(self) -> Self:
        """As `_prepared`, but with no parameter left out."""
        fresh = self._with(_map_parts(Parametric._differentiable, self))
        return fresh._with(fresh._settle(is_new=False))

    def _settle(self, is_new: bool) -> dict[str, Any]:
        """Convert and check the fields, in place. Returns the further conversions that only measures see."""
        cls = type(self)
        batched, undeclared = False, []
        labels: list[Label] = []
        for name, spec, convert in declared_fields(cls):
            if name not in self.__dict__:  # A user's own `__init__` may leave a field to its default.
                object.__setattr__(self, name, getattr(self, name))
            value = self.__dict__[name]
            if spec is not None and (value is not None or not self._is_optional(name)):
                value = as_parameter(cls.__name__, name, value, spec, labels)
                batched |= value.ndim > spec.rank
                object.__setattr__(self, name, value)
            elif convert is not None:
                object.__setattr__(self, name, convert(f"{cls.__name__}: {name}", value))
            elif spec is None and type(value) is not float:
                undeclared.append(name)
        for_measures = with_real_leaves(self, undeclared, labels) if undeclared else {}
        parts = _parts(self)
        self._keep_labels(labels, parts)
        self._bound_sizes(is_new)
        self._check_sizes()
        if batched:
            shape = batch_shape(self._scenario_shapes())
            for name in self._measure_fields:
                value = getattr(self, name)
                object.__setattr__(self, name, (jnp if is_traced(value) else np).broadcast_to(value, shape))
        if cls._conditions is not Parametric._conditions:
            self._enforce_conditions(is_new)
        self._mark_ready(parts, for_measures)
        return for_measures

    def _mark_ready(self, parts: list["Parametric"], changes: dict[str, Any]) -> None:
        states = [state for part in parts if (state := getattr(part, "_ready", None)) is not True]
        if states:
            if any(state is None for state in states):
                return  # A part has yet to be checked, which is left to the measure.
            changes = _map_parts(Parametric._prepared, self._with(changes))
        changes = changes | self._shortcuts()
        ready: Any = True
        if changes:
            ready = self._with(changes)
            object.__setattr__(ready, "_ready", True)
        object.__setattr__(self, "_ready", ready)

    def _with(self, changes: dict[str, Any]) -> Self:
        """A copy with other values in some fields, not yet checked."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        for name, value in changes.items():
            object.__setattr__(twin, name, value)
        return twin

    def _replaced(self, **changes: Any) -> Self:
        """A copy of a checked object, with other values that are known to be valid."""
        twin = self._prepared()._with(changes)
        object.__setattr__(twin, "_ready", True)
        object.__setattr__(twin, "_labels", self._scenario_labels())
        return twin

    def _with_padded_samples(self) -> Self:
        """A checked object, with every sample in it filled out to a length that others share.

        A user's class is left as it is, since its code may read a sample's values and know nothing of that.
        """
        longer = {id(part): part._with_padded_samples() for part in _parts(self)} if is_built_in(type(self)) else {}
        if all(id(part) == key for key, part in longer.items()):
            return self
        return self._with(_map_parts(lambda part: longer[id(part)], self))

    def _is_all_built_in(self) -> bool:
        """Whether no class of a user's is in it, whose code might read something other than its fields."""
        return is_built_in(type(self)) and all(part._is_all_built_in() for part in _parts(self))

    def _shortcuts(self) -> dict[str, Any]:
        """Other values for some fields, which give the same measures with less work."""
        return {}

    def _scenario_labels(self) -> list[Label]:
        return getattr(self, "_labels", [])

    def _keep_labels(self, labels: list[Label], parts: list["Parametric"]) -> None:
        labels = labels + self._scenario_labels() + [label for part in parts for label in part._scenario_labels()]
        if labels:
            require_aligned(labels)
            object.__setattr__(self, "_labels", [label for label in labels if label.is_scenario_axis])

    def _bound_sizes(self, is_new: bool) -> None:
        for hidden, name, limit, least in size_bounds(type(self)):
            value = getattr(self, name)
            if is_traced(value) and not is_new:
                continue  # It was passed into a transformation, and `_is_valid` holds it to the bound that it has.
            largest = whole_number(name, value if is_traced(value) else np.max(np.asarray(value), initial=1), 1, limit)
            object.__setattr__(self, hidden, size_for((type(self), hidden), largest, least))

    def _is_optional(self, name: str) -> bool:
        return self.__dataclass_fields__[name].default is None

    def _enforce_conditions(self, is_new: bool) -> None:
        arrays = {name: value for name, value in self.__dict__.items() if isinstance(value, jax.Array)}
        if not is_new and not all(map(is_readable, jax.tree.leaves(self))):
            return  # `_is_valid` sees to it.
        # In NumPy nothing is compiled, and it does not matter how an array is sharded.
        on_host = {name: np.asarray(value) for name, value in arrays.items() if is_readable(value)}
        subject = self._with(on_host) if on_host else self
        object.__setattr__(subject, "_ready", True)  # A condition may call a measure.
        try:
            with eagerly(subject), np.errstate(all="ignore"):
                for condition in subject._conditions():
                    condition._replace(message=f"{type(self).__name__}: {condition.message}").enforce()
        finally:
            object.__setattr__(subject, "_ready", None)

    def _warn_of_misreadings(self) -> None:
        """Warn of valid input that was probably meant otherwise. Only the constructor asks."""

    def _check_sizes(self) -> None:
        """Raise if the lengths of vector fields do not fit together."""

    def _conditions(self) -> Iterable[Condition]:
        """Relations between parameters, written to broadcast over leading axes."""
        return ()

    def _undeclared_rank(self, leaf: Any) -> int:
        """The rank of an array in a field that declares none."""
        return 0

    def _leaf_ranks(self) -> Iterator[tuple[str, Any, int]]:
        """The name, value and rank of every leaf, in pytree order."""
        for field in dataclasses.fields(self):
            if field.metadata.get("static"):
                continue
            spec = field.metadata.get("spec")
            for leaf in _children(getattr(self, field.name)):
                if isinstance(leaf, Parametric):
                    yield from ((f"{field.name}.{name}", *rest) for name, *rest in leaf._leaf_ranks())  # type: ignore[misc]
                else:
                    yield field.name, leaf, spec.rank if spec else self._undeclared_rank(leaf)

    def _scenario_shapes(self) -> list[tuple[str, tuple[int, ...]]]:
        return [(name, np.shape(leaf)[: np.ndim(leaf) - rank]) for name, leaf, rank in self._leaf_ranks()]

    def _is_valid(self) -> jax.Array:
        """Whether one scenario's parameters are all in range."""
        valid = jnp.array(True)
        for name, spec, _ in declared_fields(type(self)):
            for leaf in _children(getattr(self, name)):
                if isinstance(leaf, Parametric):
                    valid &= leaf._is_valid()
                elif spec is not None:
                    valid &= jnp.all(spec.domain.contains(leaf))
        for hidden, name, _, _ in size_bounds(type(self)):
            valid &= jnp.all(getattr(self, name) <= getattr(self, hidden))
        for condition in self._conditions():
            valid &= jnp.all(condition.holds)
        return valid

    def __repr__(self) -> str:
        return as_call(self, [field.name for field in dataclasses.fields(self) if field.repr])


def is_built_in(definition: Any) -> bool:
    """Whether a class or a function is this package's own."""
    return definition.__module__.partition(".")[0] == __name__.partition(".")[0]


def _parts(model: Parametric) -> list[Parametric]:
    """The distributions and models in the fields of `model`."""
    found = []
    for value in model.__dict__.values():
        if isinstance(value, PLAIN):
            continue
        if isinstance(value, Parametric):
            found.append(value)
        else:
            found += [child for child in _children(value) if isinstance(child, Parametric)]
    return found


def _map_parts(fn: Callable[[Parametric], Any], model: Parametric) -> dict[str, Any]:
    """The fields of `model`, with `fn` applied to the distributions and models in them."""

    def is_part(node: Any) -> bool:
        return isinstance(node, Parametric)

    def apply(node: Any) -> Any:
        return fn(node) if is_part(node) else node

    return {
        name: jax.tree.map(apply, value, is_leaf=is_part) if any(map(is_part, _children(value))) else value
        for name, value in model.__dict__.items()
    }


def labelled_by(model: Model, **inputs: Any) -> Model:
    """A new `model`, given the labels of the arrays and distributions that its parameters were computed from."""
    distributions = [value for value in inputs.values() if isinstance(value, Parametric)]
    labels = [label for name, value in inputs.items() for label in labels_of(name, value)]
    model._keep_labels(labels, distributions)
    return model


def _children(value: Any) -> list[Any]:
    return jax.tree.leaves(value, is_leaf=lambda node: isinstance(node, Parametric))


def batch_shape(shapes: list[tuple[str, tuple[int, ...]]]) -> tuple[int, ...]:
    """The shape to which named scenario shapes broadcast."""
    try:
        return np.broadcast_shapes(*(shape for _, shape in shapes))
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes if shape)
        raise ValueError(f"The shapes of these parameters do not broadcast together: {listed}.") from None
