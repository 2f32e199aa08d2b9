"""A budget shared over a network of 200 nodes, beside SciPy's SLSQP with finite differences."""

import jax
import numpy as np
from scipy import optimize

import jaxq as jq

from .timing import race

NODES = 200
random = np.random.default_rng(0)
OUTSIDE, PRICES = random.uniform(0.1, 1, NODES), random.uniform(0.5, 2, NODES)
ROUTING = random.dirichlet(np.full(NODES, 0.05), NODES) * random.uniform(0.5, 0.9, (NODES, 1))
FLOWS = np.linalg.solve(np.eye(NODES) - ROUTING.T, OUTSIDE)
BUDGET, START, LOWER = 1.3 * PRICES @ FLOWS, 1.2 * FLOWS, 1.0001 * FLOWS


def with_jaxq(whole_network):
    def sojourn(rates):
        if whole_network:
            return jq.OpenNetwork(OUTSIDE, ROUTING, 1 / rates).end_to_end_sojourn()
        return jq.MG1(FLOWS, jq.Exponential(rates)).mean_in_system().sum() / OUTSIDE.sum()

    return jq.minimize(sojourn, START, lower=LOWER, constraints=lambda rates: PRICES @ rates - BUDGET).value


def with_scipy(whole_network):
    def sojourn(rates):
        flows = np.linalg.solve(np.eye(NODES) - ROUTING.T, OUTSIDE) if whole_network else FLOWS
        return np.sum(flows / (rates - flows)) / OUTSIDE.sum()

    budget = {"type": "ineq", "fun": lambda rates: BUDGET - PRICES @ rates}
    options = {"maxiter": 1000, "ftol": 1e-10}
    return optimize.minimize(
        sojourn, START, method="SLSQP", bounds=optimize.Bounds(LOWER), constraints=budget, options=options
    ).fun


if __name__ == "__main__":
    for whole, name in (
        (True, "traffic equations inside the objective"),
        (False, "traffic equations solved beforehand"),
    ):
        (ours, compiling), (theirs, _) = race(lambda w=whole: with_jaxq(w), lambda w=whole: with_scipy(w), rounds=3)
        print(
            f"{name}: jaxq {ours:.3f} s (compiling {compiling:.0f} s), SLSQP {theirs:.2f} s, {theirs / ours:.0f} times"
        )
        whole_search = jax.jit(lambda w=whole: with_jaxq(w))
        ((inside, first),) = race(whole_search)
        print(f"  inside jit: {inside:.3f} s (compiling {first:.0f} s), {theirs / inside:.0f} times")
        print(f"  cost: jaxq {with_jaxq(whole):.11f}, SLSQP {with_scipy(whole):.11f}")
