"""What is the least that a workshop can spend on its machines' speeds, for each lead time that it might promise?"""

import matplotlib.pyplot as plt
import numpy as np

import jaxq as jq

# Two jobs an hour are cut, welded and painted. One in five goes back from painting to welding.
ORDERS, ROUTING = [2.0, 0, 0], [[0, 1, 0], [0, 0, 1], [0, 0.2, 0]]
PRICES = np.array([30.0, 80.0, 50.0])  # of the capacity for one job an hour


def cheapest(hours):
    too_late = lambda rates: jq.OpenNetwork(ORDERS, ROUTING, 1 / rates).end_to_end_sojourn() - hours
    found = jq.minimize(lambda rates: PRICES @ rates, np.full(3, 5.0), lower=0, constraints=too_late)
    return {"cost": found.value, "price_of_an_hour": found.multipliers, "converged": found.converged}


frontier = jq.sweep(cheapest, {"hours": np.linspace(1, 12, 45)})
print(f"All converged: {bool(frontier.converged.all())}")
for hours in (1, 2, 4, 8):
    point = frontier.sel(hours=hours)
    print(f"A mean of {hours} h costs {point.cost:.0f}. A minute less would add {point.price_of_an_hour / 60:.2f}.")

plt.plot(frontier.hours, frontier.cost)
plt.gca().set(xlabel="mean lead time (hours)", ylabel="least cost of capacity")
plt.savefig("frontier.png")
print("Wrote frontier.png")
