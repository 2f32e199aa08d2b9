"""From a dashboard's request rate, replicas, mean and p95 over a day: how many replicas for twice the traffic?"""

import numpy as np
import pandas as pd

import jaxq as jq

WORKERS, TARGET_MS = 4, 200.0  # in each replica; and the p95 to keep to


def service(x, rate, replicas):
    """Requests go to a random replica. A p95 depends on how much their times vary, so the SCV is fitted too."""
    work = jq.LogNormal.from_scv(x["service_ms"], x["scv"])
    return jq.Workflow(rate / 1000, jq.Station("app", work, WORKERS, replicas=replicas))


def latency(x, rate, replicas):
    model = service(x, rate, replicas)
    return {"mean_ms": model.end_to_end_sojourn(), "p95_ms": model.end_to_end_quantile(0.95)}


# A generated day. The autoscaler follows the traffic, each hour has its own noise, and monitoring is down for a while.
TRUTH = {"service_ms": 45.0, "scv": 0.5}
random = np.random.default_rng(1)
times = pd.date_range("2026-03-02", periods=96, freq="15min")
usual = 330 - 230 * np.cos(2 * np.pi * np.arange(96) / 96)
table = pd.DataFrame({"rate": usual * random.normal(1, 0.04, 96), "replicas": np.ceil(usual / 72)}, times)
slowness = random.lognormal(0, 0.04, 24)[times.hour]
for name, values in latency(TRUTH, table.rate, table.replicas).items():
    table[name] = np.asarray(values) * slowness * random.gamma(400, 1 / 400, 96)
table.iloc[40:42] = np.nan

found = jq.fit(latency, {"service_ms": 20.0, "scv": 1.0}, table, args=(table.rate, table.replicas), groups=times.hour)
print(found)

peak = 2 * table.rate.quantile(0.99)
needed = found.predict(lambda x: jq.solve(lambda n: latency(x, peak, n)["p95_ms"], TARGET_MS, 1.0, 200.0).x)
replicas = np.ceil(needed.high)
p95 = found.predict(lambda x: latency(x, peak, replicas)["p95_ms"])
print(f"\nAt {peak:.0f} requests a second, the target needs {needed.low:.1f} to {needed.high:.1f} replicas.")
print(f"With {replicas:.0f}, the p95 is {p95.value:.0f} ms, between {p95.low:.0f} and {p95.high:.0f}.")
found.plot("dashboard.png")
print("Wrote dashboard.png")
