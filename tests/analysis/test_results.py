"""Results print their numbers, and explain themselves."""

import pydoc

import jax.numpy as jnp
import numpy as np
import pytest

import jaxq as jq
from jaxq.analysis.results import Optimum, Solution, Status
from jaxq.analysis.whole import Allocation
from jaxq.simulation.intervals import Interval

CONVERGED, LONG = np.array(Status.CONVERGED), np.arange(60)
RESULTS = [
    Optimum(CONVERGED, {"rates": jnp.asarray(LONG, float)}, np.array(1.0)),
    Solution(CONVERGED, LONG),
    Allocation(LONG, 1.0, True, 0.0, None),
    Interval(LONG, LONG, LONG, LONG),
]


@pytest.mark.parametrize("result", RESULTS)
def test_a_result_shows_the_ends_of_a_long_array(result):
    assert "[0, 1, 2, 3, ..., 56, 57, 58, 59] of shape (60,)" in str(result)


def test_a_short_array_is_shown_whole_and_a_table_by_its_ends():
    assert f"x={list(range(12))}," in str(Solution(CONVERGED, 1.0 * LONG[:12]))
    assert "..." in str(Solution(CONVERGED, 1.0 * LONG[:13]))
    assert f"x={list(range(50))}," in str(Allocation(LONG[:50], 1.0, True, 0.0, None))
    assert "x=[0, 1, 2, 3, ..., 56, 57, 58, 59] of shape (30, 2)," in str(Solution(CONVERGED, LONG.reshape(30, 2)))


def test_a_distribution_shows_only_the_size_of_a_long_sample():
    assert "samples=<array of shape (60,)>" in str(jq.Empirical(LONG))


@pytest.mark.parametrize("result", RESULTS)
def test_help_on_a_result_describes_its_attributes(result):
    text = pydoc.render_doc(result, renderer=pydoc.plaintext)
    assert type(result).__module__ in text and "Attributes:" in text
