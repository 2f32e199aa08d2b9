"""From a dashboard's request rate, replicas, mean and p95 for each minute: how many replicas for twice the traffic?"""

import numpy as np
import pandas as pd

import jaxq as jq

WORKERS, TARGET_MS = 4, 250.0  # in each replica; and the p95 to keep to


def latency(x, rate, replicas):
    """Requests go to a random replica. Each also spends a fixed time on the network, in no queue."""
    replica = jq.MMc(rate / replicas, 1000 / x["service_ms"], WORKERS)
    return {
        "mean_ms": x["network_ms"] + 1000 * replica.mean_sojourn(),
        "p95_ms": x["network_ms"] + 1000 * replica.sojourn_quantile(0.95),
    }


# A generated day. The autoscaler follows the traffic, each hour has its own noise, and monitoring is down for a while.
TRUTH = {"service_ms": 45.0, "network_ms": 12.0}
random = np.random.default_rng(0)
minutes = pd.date_range("2026-03-02", periods=1440, freq="min")
usual = 330 - 230 * np.cos(2 * np.pi * np.arange(1440) / 1440)
table = pd.DataFrame({"rate": usual * random.normal(1, 0.04, 1440), "replicas": np.ceil(usual / 65)}, minutes)
slowness = random.lognormal(0, 0.04, 24)[minutes.hour]
for name, values in latency(TRUTH, table.rate, table.replicas).items():
    table[name] = np.asarray(values) * slowness * random.gamma(100, 0.01, 1440)
table.iloc[600:620] = np.nan

found = jq.fit(
    latency, {"service_ms": 100.0, "network_ms": 1.0}, table, args=(table.rate, table.replicas), groups=minutes.hour
)
print(found)

peak = 2 * table.rate.quantile(0.99)
needed = found.predict(lambda x: jq.solve(lambda n: latency(x, peak, n)["p95_ms"], TARGET_MS, 1.0, 200.0).x)
replicas = np.ceil(needed.high)
p95 = found.predict(lambda x: latency(x, peak, replicas)["p95_ms"])
print(f"\nAt {peak:.0f} requests a second, the target needs {needed.low:.1f} to {needed.high:.1f} replicas.")
print(f"With {replicas:.0f}, the p95 is {p95.value:.0f} ms, between {p95.low:.0f} and {p95.high:.0f}.")
found.plot("dashboard.png")
print("Wrote dashboard.png")
