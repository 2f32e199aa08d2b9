"""A run's random numbers. Each belongs to one request and one step, so workflows that differ in size share them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._sample_paths.runs import poisson
from ...distributions.base import Distribution
from ...distributions.gamma import Deterministic, Exponential, GammaFamily
from ...networks._workflow.layout import Kind
from ...networks._workflow.packed import Family, Packed
from .._networks.draws import hashed_bits, unit_exponentials, unit_gammas
from .program import Program


def draws_of_run(program: Program, rate: Array, form: Packed, key: Array, requests: int) -> Array:
    """The table of random numbers that `Program` describes. It is filled a row at a time, to bound the memory."""

    def add_time(family: Family, table: Array, member: tuple[Array, Any]) -> tuple[Array, None]:
        row, numbers = member
        return table.at[row].set(quick_sample(family.member(numbers), jax.random.fold_in(key, row), requests)), None

    def add_choice(table: Array, choice: tuple[Any, Any]) -> tuple[Array, None]:
        row, places = choice
        totals = jnp.cumsum(jnp.append(form.probs, 0.0)[places])
        uniform = jax.random.uniform(jax.random.fold_in(key, row), (requests,)) * totals[-1]
        branch = jnp.searchsorted(totals, uniform, side="right", method="scan_unrolled")
        branch = jnp.minimum(branch, jnp.sum(places >= 0) - 1)  # Even with NaN probabilities, a request must go on.
        return table.at[row].set(jnp.asarray(program.branches, float)[places[0] + branch]), None

    gaps = quick_sample(poisson(rate), jax.random.fold_in(key, 0), requests)
    table = jnp.zeros((program.draws, requests)).at[0].set(gaps)
    for family, members, stacked in zip(form.families, form.members, form.parameters, strict=True):
        table = lax.scan(functools.partial(add_time, family), table, (1 + np.array(members), stacked))[0]
    if choices := [form.layout.nodes[index] for index in form.layout.of_kind(Kind.CHOICE)]:
        places = np.full((len(choices), max(len(choice.children) for choice in choices)), -1)
        for own, choice in zip(places, choices, strict=True):
            own[: len(choice.children)] = choice.number + np.arange(len(choice.children))
        table = lax.scan(add_choice, table, (np.arange(program.draws - len(choices), program.draws), places))[0]
    return table


def quick_sample(time: Distribution, key: Array, count: int) -> Array:
    """`time._sample`, by a faster method for the gamma family, whose draws would take longer than the event loop."""
    if type(time) is Deterministic:
        return jnp.full(count, time.value)
    if type(time) is Exponential:
        return unit_exponentials(key, count, hashed_bits) / time.rate
    if isinstance(time, GammaFamily) and type(time)._sample is GammaFamily._sample:
        mean, scv = time._mean_and_scv()
        return mean * unit_gammas(key, jnp.full(count, scv), hashed_bits)
    return time._sample(key, (count,))
