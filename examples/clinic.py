"""How many doctors does a walk-in clinic need each quarter of an hour, when a visit takes 40 minutes?

Erlang C staffs each period for its own arrivals alone, but those patients are still there two or three periods later.
"""

import jax
import numpy as np
import pandas as pd

import jaxq as jq

# A generated forecast of patients in each quarter of an hour, with a rush at opening and one at lunch.
hours = np.arange(8, 14, 0.25)
patients = 0.6 + 3 * np.exp(-((hours - 8.5) ** 2) / 0.3) + 2 * np.exp(-((hours - 12) ** 2) / 0.3)
times = pd.date_range("08:00", periods=len(hours), freq="15min").strftime("%H:%M")
forecast = jq.read_counts(pd.DataFrame({"time": times, "patients": patients}))
found = jq.staff(forecast, service_time=2400, target_wait=600, percentile=80)
print(found)

# The schedule assumes exponential service times. Real visits vary less, so simulate it with an SCV (variance over
# squared mean) of 0.3.
visits = jq.TimeVaryingMGc(patients / 900, jq.from_scv(2400.0, 0.3), found.servers, period=900.0)
seen = jq.simulate(visits, jax.random.key(0), 20_000, within=600.0).service_level.value
overall = np.average(seen, weights=patients)
print(f"\nWith an SCV of 0.3, {overall:.1%} are seen in 10 minutes, and {seen.min():.1%} in the worst period.")
