"""The base of what searches, fits and simulations return."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax

from .printing import as_call


class Result(eqx.Module):
    """The base of result objects: pytrees that print readably."""

    _shown: ClassVar[tuple[str, ...]] = ()

    if not TYPE_CHECKING:  # which would take any name for an attribute

        def __getattribute__(self, name: str) -> Any:
            # A result may be read after the 64-bit scope that made it has ended, and its properties compute.
            if not isinstance(getattr(type(self), name, None), property | functools.cached_property):
                return super().__getattribute__(name)
            with jax.enable_x64(True):
                return super().__getattribute__(name)

    def __repr__(self) -> str:
        names = self._shown or [field.name for field in dataclasses.fields(self)]
        return as_call(self, names, with_ends=True)
