"""Objects that are values: nothing given to one, or handed out by one, can change it."""

import dataclasses
import inspect
import weakref
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np

from .signatures import tidy_signatures

# Numbers of each array that go into a hash: enough to tell distributions apart, and quick for a large sample.
_HASHED = 16


class _Frozen(np.ndarray):
    """A read-only array on which `x *= 2` makes a new array, as it does on a JAX array or a number."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "at" and isinstance(inputs[0], _Frozen) and not inputs[0].flags.writeable:
            raise ValueError("assignment destination is read-only")  # NumPy itself does not check here.
        (target, *others) = options.pop("out", (None,))
        if target is inputs[0] and isinstance(target, _Frozen) and not target.flags.writeable:
            target = None
        if target is not None or others:
            options["out"] = tuple(map(_plain, (target, *others)))
        return getattr(ufunc, method)(*map(_plain, inputs), **options)

    def __repr__(self) -> str:
        return repr(_plain(self))

    def __reduce_ex__(self, protocol: Any) -> Any:
        return _plain(self).__reduce_ex__(protocol)


def _plain(value: Any) -> Any:
    return value.view(np.ndarray) if isinstance(value, _Frozen) else value


def is_frozen(value: Any) -> bool:
    """Whether `value` is a NumPy array that can be written neither directly nor through another."""
    return type(value) is _Frozen and isinstance(value.base, np.ndarray) and not value.base.flags.writeable


def frozen(value: Any) -> Any:
    """`value` with its NumPy arrays made read-only copies, and those of one number made scalars."""
    if type(value) in (np.ndarray, _Frozen) and value.dtype.kind in "biufc":
        if value.ndim == 0:
            return value[()]
        if not is_frozen(value):
            value = np.array(value)
            value.flags.writeable = False
            return value.view(_Frozen)
    return value


def _frozen_throughout(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_frozen_throughout, value))
    if type(value) is dict:
        return {key: _frozen_throughout(item) for key, item in value.items()}
    return frozen(value)


class _Field:
    """Freezes what is stored in a field. Unflattening a pytree skips the constructor, but not this."""

    def __init__(self, field: dataclasses.Field[Any], in_class: Any) -> None:
        self._name, self._in_class = field.name, in_class
        # A list given for a declared parameter may be long, and becomes an array at once.
        self._freeze = frozen if "spec" in field.metadata else _frozen_throughout

    def __set__(self, instance: Any, value: Any) -> None:
        instance.__dict__[self._name] = self._freeze(value)

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            return self._in_class  # which a subclass that declares the field again takes for its default
        value = instance.__dict__.get(self._name, self._in_class)
        if value is dataclasses.MISSING:
            raise AttributeError(self._name)
        return value


if TYPE_CHECKING:
    _Module = eqx.Module
else:

    class _WithFrozenFields(type(eqx.Module)):
        def __init__(cls, *args: Any, **kwargs: Any) -> None:
            super().__init__(*args, **kwargs)
            own = inspect.get_annotations(cls)
            for field in dataclasses.fields(cls):
                if field.name in own and not field.metadata.get("static"):
                    setattr(cls, field.name, _Field(field, getattr(cls, field.name, dataclasses.MISSING)))
            tidy_signatures(getattr(cls, name, None) for name in vars(cls) if name[0] != "_" or name == "__init__")

    class _Module(eqx.Module, metaclass=_WithFrozenFields):
        pass


# Equinox lets an object be assigned to from `__new__` until its constructor ends, which for an unpickled one is never.
_unpickled: "weakref.WeakValueDictionary[int, Value]" = weakref.WeakValueDictionary()


class Value(_Module):
    """A pytree that cannot be changed, however it was made, and that is hashed by its contents."""

    def __hash__(self) -> int:
        leaves = jax.tree.leaves(self)
        numbers = [np.asarray(leaf) for leaf in leaves if eqx.is_array_like(leaf)]
        return hash((type(self), *(tuple(np.nan_to_num(array.flat[:_HASHED]).tolist()) for array in numbers)))

    def __setattr__(self, name: str, value: Any) -> None:
        if _unpickled and id(self) in _unpickled:
            raise dataclasses.FrozenInstanceError(f"cannot assign to field {name!r}")
        super().__setattr__(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        # Not through `__new__`, after which Equinox would keep the object alive for ever.
        return object.__new__, (type(self),), self.__dict__

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle may be older than some of the fields.
        defaults = {f.name: f.default for f in dataclasses.fields(self) if f.default is not dataclasses.MISSING}
        for name, value in (defaults | state).items():
            object.__setattr__(self, name, value)
        _unpickled[id(self)] = self
