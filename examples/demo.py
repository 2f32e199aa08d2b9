"""A tour of jaxq: optimise, differentiate, sweep, size a set of services, plan from a log, and staff a day."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import jaxq as jq

print("1. The cheapest service rate: inverse Gaussian arrivals, cost = number in system + 5 * rate")
arrivals = jq.InverseGaussian(mean=2.0, shape=1.0)
best = jq.minimize(lambda rate: jq.GIM1(arrivals, rate).mean_in_system() + 5 * rate, 1.0, lower=0.5)
print(f"   rate {best.x:.6f}, cost {best.value:.6f}\n")

print("2. The mean wait 48.6 time units after opening, and what moves it")
result = jq.sensitivity(lambda m1, m2: jq.MG1(1.0, jq.from_moments(m1, m2)).mean_wait_at(48.6), m1=0.9, m2=4.86)
print(f"   wait {result.value:.4f}")
for name, elasticity in result.elasticity.items():
    print(f"   1% more of the service moment {name} adds {elasticity:.2f}%")

print("\n3. A million gamma/M/1 scenarios, with gradients")
grid = {"load": np.linspace(0.05, 0.99, 1000), "scv": np.linspace(0.1, 5, 1000)}
for label in ("with compilation", "compiled"):
    start = time.perf_counter()
    table = jq.sweep(lambda load, scv: jq.GIM1(jq.from_scv(1 / load, scv), 1.0).mean_wait(), grid, grad=True)
    print(f"   {time.perf_counter() - start:.2f} s {label}")
point = table.sel(load=0.8, scv=2, method="nearest")
print(f"   near load 0.8 and SCV 2: wait {point.value:.3f}, and {point.d_value_d_scv:.3f} more a unit of SCV\n")

print("4. The fewest workers for a p99 of 420 ms, through a gateway and then two services at once")
times = {"gateway": jq.from_scv(0.002, 0.5), "search": jq.from_scv(0.06, 1.5), "ads": jq.from_scv(0.02, 1.0)}


def page(workers):
    gateway, *services = (jq.Station(name, times[name], count) for name, count in zip(times, workers, strict=True))
    return jq.Workflow(150.0, jq.Series(gateway, jq.Parallel(*services)))


sized = jq.allocate_servers(np.sum, [2, 16, 6], constraints=lambda x: page(x).end_to_end_quantile(0.99) - 0.42)
print(f"   {dict(zip(times, sized.x.tolist(), strict=True))}\n")

options = ["--arrival", "arrived", "--service", "handling_seconds", "--target-wait", "15"]
print("5. From a generated log: jaxq plan examples/data/support_desk.csv", *options, end="\n\n", flush=True)
log = Path(__file__).parent / "data" / "support_desk.csv"
subprocess.run([sys.executable, "-m", "jaxq", "plan", log, *options], check=True)

options = [
    "--service-time",
    "240",
    "--patience",
    "300",
    "--period",
    "1800",
    "--target-wait",
    "20",
    "--percentile",
    "80",
]
print("\n6. From a generated forecast: jaxq staff examples/data/forecast.csv", *options, end="\n\n", flush=True)
subprocess.run([sys.executable, "-m", "jaxq", "staff", log.with_name("forecast.csv"), *options], check=True)
