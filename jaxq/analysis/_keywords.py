"""Calling a user's function with its keywords in the order in which the user gave them."""

from collections.abc import Callable, Iterable
from typing import Any


def in_order(fn: Callable[..., Any], names: Iterable[str]) -> Callable[..., Any]:
    """`fn`, given its keywords in the order of `names`, which matters if it reads `**kwargs` as a list.

    They would otherwise arrive sorted by JAX, or with the fixed ones first.
    """
    order = list(names)
    return lambda **given: fn(**{name: given[name] for name in order})
