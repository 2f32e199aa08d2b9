"""From two weeks of a call centre's hourly report: how many agents does each hour of next week need?"""

import jax
import numpy as np
import pandas as pd

import jaxq as jq


def centre(x, calls, handling, agents):
    """Agents spend more time on a call than the report shows, in wrap-up and short breaks. That is the overhead."""
    return jq.ErlangA(calls / 3600, 1 / (handling * x["overhead"]), agents, 1 / x["patience"])


def measures(x, rows):
    queue = centre(x, rows.forecast, rows.handling, rows.agents)
    return {"wait": queue.mean_wait(), "abandoned": queue.prob_abandon()}


# A generated report, of ten working days. Some days are worse than others. The model gets each hour's
# forecast, and not its own count of calls: docs/fitting.md says why.
TRUTH = {"overhead": 1.2, "patience": 240.0}
random = np.random.default_rng(1)
report = pd.DataFrame({"day": np.repeat(np.arange(10), 10), "hour": np.tile(np.arange(8, 18), 10)})
report["forecast"] = np.tile([60, 130, 180, 170, 120, 130, 160, 150, 110, 70], 10)
report["calls"] = random.poisson(report.forecast)
report["handling"] = random.gamma(report.calls, 210 / report.calls)
report["agents"] = np.round(report.forecast * 210 / 3600 * random.uniform(1.1, 1.5, 100) + 1)
luck = random.gamma(40, 1 / 40, 10)[report.day] * random.gamma(8, 1 / 8, 100)
expected = measures(TRUTH, report)
report["wait"] = np.asarray(expected["wait"]) * luck
report["abandoned"] = random.binomial(report.calls, expected["abandoned"] * luck) / report.calls

found = jq.fit(
    measures, {"overhead": 1.0, "patience": 120.0}, report, args=(report,), weights=report.calls, groups=report.day
)
print(found)

# Next week brings 10% more calls. The goal is to answer 80% of them within 20 seconds.
forecast = 1.1 * report.groupby("hour").calls.mean()
level = lambda x, calls, agents: centre(x, calls, report.handling.mean(), agents).service_level(20.0)
agents_for = lambda x, calls: jq.solve(lambda agents: level(x, calls, agents), 0.8, 1.0, 100.0).x
needed = found.predict(lambda x: jax.vmap(agents_for, (None, 0))(x, forecast.to_numpy()))
plan = pd.DataFrame({"calls": forecast.round(), "least": needed.low, "most": needed.high})
plan["agents"] = np.ceil(plan.most)
plan["service_level"] = level(found.x, forecast, plan.agents)
print(f"\n{plan.round(2)}")
