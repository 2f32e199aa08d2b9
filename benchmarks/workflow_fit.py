"""Fit the constants of a workflow's approximation to simulations. Usage: python -m benchmarks.workflow_fit

Its workflows have seeds above 1,000. `benchmarks.workflows` judges the result on others.
"""

import jax
import numpy as np
from scipy.optimize import least_squares

import jaxq as jq
from jaxq.networks._workflow import arrivals, percentiles

from .workflow_graphs import KINDS

LEVELS = np.array([0.5, 0.95, 0.99])
# The kinds of workflow, by their place in `KINDS`, with their weights; the trees of each; and the draws for a tree.
WEIGHTS, TREES, DRAWS = {0: 3.0, 1: 1.5, 2: 1.0}, 6, 4
# The search starts from this value for every constant.
START = 0.5


def fit():
    cases = [(kind, 1010 + 21 * tree, draw) for kind in WEIGHTS for tree in range(TREES) for draw in range(DRAWS)]
    workflows = [list(KINDS.values())[kind](seed, draw) for kind, seed, draw in cases]
    run = lambda each: jq.simulate(each, jax.random.key(0), 100_000, 4, quantiles=LEVELS).end_to_end_quantile.value
    truth, start = np.array(list(map(run, workflows))), arrivals.FITTED

    @jax.jit
    def approximate(workflow, constants):
        arrivals.FITTED = arrivals.Constants(*constants)
        path = percentiles.Path.of(workflow._solution())
        arrivals.FITTED = start
        return jax.lax.map(lambda level: percentiles.quantile(path, level), LEVELS)

    def errors(constants):
        ratios = np.array([approximate(each._prepared(), constants) for each in workflows]) / truth
        return (np.log(ratios) * np.array([WEIGHTS[kind] for kind, *_ in cases])[:, None]).ravel()

    found = least_squares(errors, np.full(len(start), START), bounds=(0, 10), diff_step=1e-3, ftol=1e-3)
    print(
        f"{arrivals.Constants(*found.x.round(2).tolist())}, with a weighted error of {np.mean(found.fun**2) ** 0.5:.1%}"
    )


if __name__ == "__main__":
    percentiles.CELLS = 256  # which is plenty for errors of a per cent
    fit()
