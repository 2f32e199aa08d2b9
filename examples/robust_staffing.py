"""How many agents, when the demand is known only roughly? And which uncertainty is most worth reducing?"""

from scipy import stats

import jaxq as jq

WAGE, LOST_CALL = 30.0, 25.0  # an agent's hour, and a caller who abandons
INPUTS = {
    "calls": stats.lognorm(0.15, scale=600),  # in an hour
    "minutes": (4.5, 5.5),  # for each call
    "patience": (1.0, 6.0),  # in minutes
}


def cost(agents, calls, minutes, patience):
    return WAGE * agents + LOST_CALL * calls * jq.ErlangA(calls, 60 / minutes, agents, 60 / patience).prob_abandon()


drawn = jq.scenarios(INPUTS)
costs = lambda agents: cost(agents, **drawn)
aims = {
    "the best guess alone": lambda agents: cost(agents, 600.0, 5.0, 3.5),
    "the mean": lambda agents: costs(agents).mean(),
    "the worst 10%": lambda agents: jq.tail_mean(costs(agents), 0.9),
}
plans = {name: float(jq.allocate_servers(aim, 60, lower=1).x) for name, aim in aims.items()}
for name, agents in plans.items():
    print(
        f"Planning for {name}: {agents:.0f} agents, at a mean cost of {costs(agents).mean():,.0f} an hour, "
        f"and {jq.tail_mean(costs(agents), 0.9):,.0f} in the worst 10% of scenarios."
    )

study = jq.global_sensitivity(cost, INPUTS | {"agents": plans["the mean"]})
print(f"\n{study}")
study.plot("robust_staffing.png")
print("Wrote robust_staffing.png")
