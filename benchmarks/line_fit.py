"""Fit the constants of a production line's decomposition to simulations. Usage: python -m benchmarks.line_fit

Its lines have seeds from 1,000. `benchmarks.lines` judges the result on others.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

import jaxq  # noqa: F401, for double precision
from jaxq.networks._line.decomposition import FITTED, Constants
from jaxq.networks._line.solution import solve_line

from .line_cases import INSTANT, line, padded, simulated

# For each kind of line: how many, the parts simulated in each, and the weight of its errors.
KINDS = {
    "variable": (200, 100_000, 1.0),
    "unreliable": (200, 300_000, 0.6),
    "both": (100, 300_000, 0.6),
    "uneven": (100, 100_000, 0.4),
    "mixed repairs": (100, 400_000, 0.25),
    "bottlenecks": (100, 100_000, 0.6),
    "fast machines": (150, 300_000, 0.6),
}
# An error beyond this counts for more than its square, so that the worst cases are kept in check.
LARGE = 0.02
# The weight of an error in the work in progress, beside one in the throughput.
STOCK = 0.08


def simulations():
    runs = [
        simulated(line(kind, 1000 + seed), parts, seed)
        for kind, (count, parts, _) in KINDS.items()
        for seed in range(count)
    ]
    return [np.array([run.throughput, run.stock]) for run in runs]


def fit(truths, start=FITTED, evaluations=12):
    lines = [padded(line(kind, 1000 + seed)) for kind, (count, *_) in KINDS.items() for seed in range(count)]
    weights = np.concatenate([np.full(count, weight) for count, _, weight in KINDS.values()])

    @jax.jit
    @functools.partial(jax.jacrev, has_aux=True)
    def error(logs, arguments, truth, weight):
        solution, is_real = solve_line(*arguments, Constants(*jnp.exp(logs))), arguments[0] > INSTANT
        stock = is_real[1:] @ solution.mean_in_buffer() + is_real @ (1 - solution.idle_shares()[0])
        weighted = weight * np.array([1, STOCK]) * jnp.log(jnp.stack([solution.throughput(), stock]) / truth)
        return (weighted * (1 + (weighted / LARGE) ** 2) ** 0.25,) * 2

    last = {}

    def errors(logs):
        last["slopes"], values = zip(
            *(error(logs, *case) for case in zip(lines, truths, weights, strict=True)), strict=True
        )
        return np.concatenate(values)

    found = least_squares(errors, np.log(start), lambda _: np.vstack(last["slopes"]), ftol=3e-3, max_nfev=evaluations)
    print(Constants(*(float(f"{each:.2g}") for each in np.exp(found.x))))
    print(f"The weighted error is {np.mean(found.fun**2) ** 0.5:.2%}.")
    return found


if __name__ == "__main__":
    fit(simulations())
