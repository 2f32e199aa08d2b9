"""What is the cheapest speed for a machine in each hour of a rush, when its power grows as the square of the speed?

It takes a few minutes, much of that in compiling the gradient through the day.
"""

import numpy as np

import jaxq as jq

JOBS = np.array([4.0, 8, 16, 12, 5, 3])  # in each hour
WORK = jq.from_scv(0.1, 0.5)  # hours at speed 1
POWER, HOLDING = 3.0, 1.0  # an hour, at speed 1 and for each job present


def cost(speeds):
    return HOLDING * jq.TimeVaryingMG1(JOBS, WORK, 1.0, speeds).mean_in_system().sum() + POWER * (speeds**2).sum()


best = jq.minimize(cost, np.ones(len(JOBS)), lower=0.1, method="lbfgsb")
steady = jq.minimize(lambda v: HOLDING * jq.MG1(JOBS / v, WORK).mean_in_system().sum() + POWER * (v**2).sum(), JOBS / 5)
print("hour  load  best speed  if each hour lasted for ever")
for hour, (jobs, ours, theirs) in enumerate(zip(JOBS, best.x, steady.x, strict=True)):
    print(f"{hour:4}  {jobs / 10:4.1f}  {ours:10.2f}  {theirs:28.2f}")
print(
    f"Converged: {best.converged}. The cost is {best.value:.2f}, and {cost(steady.x):.2f} at the steady state's speeds."
)
