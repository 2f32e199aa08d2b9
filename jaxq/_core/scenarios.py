"""Noticing values that were probably meant as one for each class or period, but that make a batch of scenarios."""

import sys
import warnings
from typing import Any

import numpy as np

from .parameters import Parametric, batch_shape


class ScenarioWarning(UserWarning):
    """A list of values was taken for separate scenarios, but looks as if it was meant for one model."""


def warn_if_one_for_each(model: Parametric, name: str, count: int, unit: str, remedy: str) -> None:
    """Warn if the field `name` alone makes as many scenarios as `model` has of this `unit`, which is `count`."""
    value: Any = getattr(model, name)
    shape = batch_shape(value._scenario_shapes()) if isinstance(value, Parametric) else np.shape(value)
    others = [own for field, own in model._scenario_shapes() if field.partition(".")[0] != name]
    if count > 1 and shape == (count,) and not any(others):
        warnings.warn(
            f"{type(model).__name__}: {name} has {count} values, which are taken as {count} separate scenarios, not as "
            f"one for each {unit}. Each row of a result is a scenario in which every {unit} has that value. {remedy} "
            "If scenarios were meant, ignore jaxq.ScenarioWarning.",
            ScenarioWarning,
            stacklevel=callers_level(),
        )


def callers_level() -> int:
    """The `stacklevel` of the nearest frame outside this package and Equinox."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and (
        frame.f_globals.get("__name__", "").partition(".")[0] in ("equinox", __name__.partition(".")[0])
    ):
        frame, level = frame.f_back, level + 1
    return level
