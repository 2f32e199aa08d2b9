"""When should a clinic book 20 patients, if the doctor's idle time counts five times as much as a patient's wait?"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxq as jq

PATIENTS, IDLE_PRICE = 20, 5.0
# Generated consultations, in minutes: 2,000 sessions to plan on, and as many to judge the plan on.
planned_on, judged_on = np.random.default_rng(0).lognormal(2.5, 0.5, (2, 2000, PATIENTS))


def cost(intervals, times):
    waits = jq.replay(intervals, times)
    idle = intervals.sum() + waits[:, -1] - times[:, :-1].sum(axis=1)
    return jnp.mean(waits.sum(axis=1) + IDLE_PRICE * idle)


even = jq.minimize(lambda interval: cost(jnp.full(PATIENTS - 1, interval), planned_on), 15.0, lower=0)
best = jq.minimize(cost, np.full(PATIENTS - 1, even.x), args=(planned_on,), lower=0)
print(f"Converged: {best.converged}, after {best.evaluations} evaluations.")
print("Minutes from the start:", np.cumsum(np.append(0, best.x)).round())
even_cost, best_cost = cost(np.full(PATIENTS - 1, even.x), judged_on), cost(best.x, judged_on)
print(
    f"On other sessions it costs {best_cost:.1f}. The best even spacing, {even.x:.1f} minutes, costs {even_cost:.1f}."
)

plt.plot(np.arange(2, PATIENTS + 1), best.x, "o-", label="best")
plt.axhline(even.x, linestyle="--", color="grey", label="best even spacing")
plt.gca().set(xlabel="patient", ylabel="minutes after the previous appointment", xticks=range(2, PATIENTS + 1, 2))
plt.legend()
plt.savefig("appointments.png")
print("Wrote appointments.png")
