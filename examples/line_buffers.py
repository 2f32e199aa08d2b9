"""Where in a production line should 60 buffer places go, and which improvement to a machine would pay most?"""

import jax
import numpy as np
import pandas as pd

import jaxq as jq

# Generated figures. Times are in minutes.
MACHINES = pd.DataFrame(
    {
        "cycle": [0.70, 0.85, 1.00, 0.95, 0.55, 0.98, 0.80, 0.60],
        "scv": [0.05, 0.02, 0.02, 0.10, 0.00, 0.05, 0.60, 0.30],
        "mtbf": [400.0, 250.0, 120.0, 150.0, 600.0, 100.0, 900.0, 500.0],
        "mttr": [8.0, 12.0, 15.0, 20.0, 10.0, 12.0, 5.0, 6.0],
    },
    index=["saw", "turn", "mill", "drill", "wash", "grind", "inspect", "pack"],
)
CYCLES, SCVS, MTBF, MTTR = MACHINES.to_numpy().T
PLACES = 60


def line(buffers, cycles=CYCLES, mttr=MTTR):
    return jq.ProductionLine(cycles, buffers, SCVS, 1 / MTBF, mttr)


even = np.array([9, 9, 9, 9, 8, 8, 8])
best = jq.allocate_servers(
    lambda buffers: -line(buffers).throughput(), even, lower=0, constraints=lambda buffers: buffers.sum() - PLACES
)
plans = {"evenly": even, "by allocate_servers": best.x}
for name, buffers in plans.items():
    check = jq.simulate(line(buffers), jax.random.key(0), replications=8).throughput
    print(
        f"Shared {name}, {buffers}: {60 * line(buffers).throughput():.1f} parts an hour. "
        f"Simulated: {60 * check.low:.1f} to {60 * check.high:.1f}."
    )
print(f"One more place would add about {60 * best.relaxed.multipliers:.2f} parts an hour.")

found = jq.sensitivity(lambda cycles, mttr: line(best.x, cycles, mttr).throughput(), cycles=CYCLES, mttr=MTTR)
gains = {f"1% off {name}": -np.asarray(found.elasticity[name]) for name in ("cycles", "mttr")}
print("\nThe gain in throughput, in per cent:")
print(pd.DataFrame(gains, index=MACHINES.index).round(3))
