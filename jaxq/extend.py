"""What a model or a distribution of your own is built from. The built-in ones are made of the same parts."""

from ._core.domains import (
    Condition,
    Domain,
    counting,
    extended_real,
    non_negative,
    open_probability,
    positive,
    probability,
    real,
)
from ._core.measure import measure
from ._core.parameters import Real, parameter
from ._jax.guards import guarded, nan_unless, plus, ratio, times
from ._numerics.linalg import solve as linear_solve
from ._numerics.roots import find_root
from ._sample_paths.runs import Path, Sizes, serve_in_order, simulation
from .distributions.base import Distribution, distribution
from .queues.base import Queue

__all__ = [
    "Condition",
    "Distribution",
    "Domain",
    "Path",
    "Queue",
    "Real",
    "Sizes",
    "counting",
    "distribution",
    "extended_real",
    "find_root",
    "guarded",
    "linear_solve",
    "measure",
    "nan_unless",
    "non_negative",
    "open_probability",
    "parameter",
    "plus",
    "positive",
    "probability",
    "ratio",
    "real",
    "serve_in_order",
    "simulation",
    "times",
]
