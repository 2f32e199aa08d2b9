"""How many doctors and nurse practitioners does each shift need, to meet a daily target for each triage category?

The arrivals, treatment times and costs are generated. Times are in hours.
"""

import jax
import numpy as np
import pandas as pd

import jaxq as jq

TRIAGE = pd.DataFrame(
    {"a day": [25, 95, 120], "minutes": [60, 35, 20], "within": [10, 30, 60], "target": [0.9, 0.9, 0.9]},
    index=["emergent", "urgent", "minor"],
)
hours = np.arange(24)
profile = 1 + 0.6 * np.cos(2 * np.pi * (hours - 14) / 24)
RATES = np.outer(TRIAGE["a day"] / 24, profile)
TREATMENTS = [jq.from_scv(minutes / 60, 0.5) for minutes in TRIAGE.minutes]
PATIENCE = [None, None, jq.from_scv(4.0, 0.5)]  # Only minor cases leave without being seen.
# Nurse practitioners see only minor cases, a little more slowly. They come first, to keep the doctors free.
SKILLS = [[0, 0, 0.9], [1, 1, 1]]

# Each shift lasts eight hours.
SHIFTS = pd.DataFrame(
    [("nurses", 8, 0.55), ("nurses", 16, 0.6), ("doctors", 0, 1.3), ("doctors", 8, 1.0), ("doctors", 16, 1.1)],
    columns=["group", "starts", "cost"],
)
covers = (hours - SHIFTS.starts.to_numpy()[:, None]) % 24 < 8
belongs = SHIFTS.group.to_numpy() == np.array([["nurses"], ["doctors"]])


def department(staff):
    on_duty = (belongs * staff) @ covers
    return jq.MulticlassQueue(RATES, TREATMENTS, on_duty, skills=SKILLS, patience=PATIENCE, period=1.0, cyclic=True)


def simulated(staff, seed):
    return jq.simulate(department(staff), jax.random.key(seed), 16_000, 8, within=TRIAGE.within / 60)


def shortfall(staff):
    # The lower confidence bound keeps the search from choosing a roster that was only lucky.
    return TRIAGE.target.to_numpy() - simulated(staff, 0).all_periods.service_level.low


best = jq.allocate_servers(lambda staff: SHIFTS.cost.to_numpy() @ staff, [2] * 5, lower=0, constraints=shortfall)
print(SHIFTS.assign(staff=best.x).to_string(index=False))
print(f"\nThis costs as much as {best.value:.2f} day shifts of a doctor. Meets the targets: {best.feasible}")

check = simulated(best.x, 1)
day = check.all_periods
report = TRIAGE[["within", "target"]].assign(
    seen=day.service_level.value,
    low=day.service_level.low,
    high=day.service_level.high,
    mean_minutes=60 * day.mean_wait.value,
    left_unseen=day.prob_abandon.value,
    worst_hour=check.service_level.value.argmin(axis=1),
    seen_then=check.service_level.value.min(axis=1),
)
print(f"\nOn other random numbers:\n{report.round(3).to_string()}")
print(*check.warnings, sep="\n")
