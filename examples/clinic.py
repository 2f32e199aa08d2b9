"""How many doctors does a walk-in clinic need each quarter of an hour, when a visit takes 40 minutes?

Erlang C staffs for the arrivals as they come. But they are still there two or three periods later.
"""

import jax
import numpy as np
import pandas as pd

import jaxq as jq

# A generated forecast of patients in each quarter of an hour, with a rush at opening and one at lunch.
hours = np.arange(8, 14, 0.25)
patients = 0.6 + 3 * np.exp(-((hours - 8.5) ** 2) / 0.3) + 2 * np.exp(-((hours - 12) ** 2) / 0.3)
forecast = jq.read_counts(
    pd.DataFrame(
        {"time": [f"{h:.0f}:{60 * m:02.0f}" for h, m in zip(*divmod(hours, 1), strict=True)], "patients": patients}
    )
)
found = jq.staff(forecast, service_time=2400, target_wait=600, percentile=80)
print(found)

# The schedule was chosen for exponential visits. Real ones vary less.
visits = jq.TimeVaryingMGc(patients / 900, jq.from_scv(2400.0, 0.3), found.servers, period=900.0)
seen = jq.simulate(visits, jax.random.key(0), 20_000, within=600.0).service_level.value
print(
    f"\nWith an SCV of 0.3, {np.average(seen, weights=patients):.1%} are seen in 10 minutes; {seen.min():.1%} at worst."
)
