"""How many workers does each service need for a p99 of 400 ms, and which should be made faster first?

The services and their times are generated.
"""

import jax
import numpy as np

import jaxq as jq

RATE, TARGET = 600.0, 0.4  # requests a second, and seconds
# The mean time in seconds, its SCV, and the price of one worker.
SERVICES = {
    "gateway": (0.004, 0.5, 1.0),
    "auth": (0.008, 1.0, 1.0),
    "profile": (0.015, 1.5, 1.0),
    "search": (0.048, 1.2, 3.0),
    "ranking": (0.036, 0.6, 5.0),
    "ads": (0.058, 1.0, 2.0),
    "database": (0.025, 2.0, 4.0),
    "render": (0.012, 0.4, 1.0),
}
PRICES = np.array([price for *_, price in SERVICES.values()])


def site(workers):
    at = {
        name: jq.Station(name, jq.from_scv(mean, scv), count)
        for (name, (mean, scv, _)), count in zip(SERVICES.items(), workers, strict=True)
    }
    cached = jq.Choice([0.8, 0.2], [jq.Deterministic(0.001), at["database"]])
    content = jq.Parallel(jq.Series(at["search"], at["ranking"]), at["ads"], jq.Series(at["profile"], cached))
    return jq.Workflow(RATE, jq.Series(at["gateway"], at["auth"], content, cached, at["render"]))


def p99(workers):
    return site(workers).end_to_end_quantile(0.99)


single = site(np.ones(len(SERVICES)))
# With one worker each, the utilization is the number of workers that a service keeps busy.
offered = np.array([single.utilization()[single.names.index(name)] for name in SERVICES])
best = jq.allocate_servers(
    lambda workers: PRICES @ workers, np.ceil(offered / 0.6), constraints=lambda workers: p99(workers) - TARGET
)
table = site(best.x).to_frame()
print(table[["servers", "utilization", "mean_wait", "one_more_server", "one_percent_faster"]].round(4))
print(f"\nThese workers cost {best.value:.0f}, for a p99 of {1000 * p99(best.x):.0f} ms.")
print(f"The p99 gains most from a faster {table.one_percent_faster.idxmin()}.")

alike = next(np.ceil(offered / load) for load in np.arange(0.95, 0, -0.01) if p99(np.ceil(offered / load)) <= TARGET)
print(f"One utilization for all would cost {PRICES @ alike:.0f}.")

check = jq.simulate(site(best.x), jax.random.key(0), quantiles=0.99).end_to_end_quantile
print(f"Simulated, the p99 is {1000 * check.value:.0f} ms ({1000 * check.low:.0f} to {1000 * check.high:.0f}).")
