"""Is it worth paying more for agents who can take every kind of call, and how many of them should there be?

The calls, handling times and wages are generated. Times are in minutes.
"""

import jax
import numpy as np
import pandas as pd

import jaxq as jq

CALLS = pd.DataFrame(
    {"a minute": [1.0, 2.0, 0.75], "minutes": [6, 4, 8], "within": [1 / 3, 1 / 2, 1], "target": [0.9, 0.8, 0.7]},
    index=["sales", "billing", "technical"],
)
HANDLING = [jq.from_scv(minutes, 0.8) for minutes in CALLS.minutes]
PATIENCE = jq.Exponential(1 / 10)
# A call tries its specialists first. Generalists are 5% slower, and cost 10% more.
GROUPS = [*CALLS.index, "generalists"]
SKILLS = [[1, 0, 0], [0, 1, 0], [0, 0, 1], [0.95, 0.95, 0.95]]
WAGES = np.array([1.0, 1.0, 1.0, 1.1])


def simulated(agents, seed):
    centre = jq.MulticlassQueue(CALLS["a minute"], HANDLING, agents, skills=SKILLS, patience=PATIENCE)
    return jq.simulate(centre, jax.random.key(seed), 30_000, 8, within=CALLS.within)


def shortfall(agents):
    # The lower confidence bound keeps the search from choosing a plan that was only lucky.
    return CALLS.target.to_numpy() - simulated(agents, 0).service_level.low


def cheapest(start, upper=None):
    return jq.allocate_servers(lambda agents: WAGES @ agents, start, lower=0, upper=upper, constraints=shortfall)


apart = cheapest([8, 10, 8, 0], upper=[50, 50, 50, 0])
mixed = cheapest(apart.x)
check = simulated(mixed.x, 1)
groups = {"specialists only": apart.x, "mixed": mixed.x, "utilization": check.utilization.value}
print(pd.DataFrame(groups, index=GROUPS).round(2))
print(f"\nGeneralists bring the wages from {apart.value:.1f} down to {mixed.value:.1f}.")

level = check.service_level
report = CALLS[["target"]].assign(
    answered=level.value,
    low=level.low,
    high=level.high,
    mean_seconds=60 * check.mean_wait.value,
    abandoned=check.prob_abandon.value,
)
print(f"\nOn other random numbers:\n{report.round(3).to_string()}")
print(*check.warnings, sep="\n")
