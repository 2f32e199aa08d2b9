"""A number that carries an estimate of its own error."""

from typing import NamedTuple

from jax import Array
from jax.typing import ArrayLike

from .._jax.guards import nan_unless


class Approximate(NamedTuple):
    value: Array
    error: Array

    def within(self, tolerance: ArrayLike) -> Array:
        """The value if its error is at most `tolerance`. Otherwise the value and its derivative are NaN."""
        return nan_unless(self.error <= tolerance, self.value)
