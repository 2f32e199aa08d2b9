"""How long does a visit to a clinic take, and where would one more member of staff shorten it most?

The times, in minutes, are generated. The clinic is taken to be in a steady state.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxq as jq

consultations = np.random.default_rng(0).lognormal(2.4, 0.5, 500)


def doctor(service):
    """Both visits are to the same doctors, since they have one name."""
    return jq.Station("doctor", service, servers=4)


# A patient who needs tests has both at once, and then sees a doctor again.
tests = jq.Parallel(
    jq.Series(jq.Station("blood", jq.from_scv(5.0, 0.4)), jq.Uniform(20.0, 40.0)),
    jq.Station("x-ray", jq.from_scv(11.0, 0.5)),
)
path = jq.Series(
    jq.Station("reception", jq.from_scv(3.0, 0.8)),
    jq.Station("nurse", jq.from_scv(7.0, 0.5), servers=2),
    doctor(jq.Empirical(consultations)),
    jq.Choice([0.7, 0.3], [jq.Deterministic(0.0), jq.Series(tests, doctor(jq.from_scv(6.0, 0.6)))]),
)
clinic = jq.Workflow(12 / 60, path)
print(clinic, end="\n\n")

table = clinic.to_frame(p=0.9)
print(table[["servers", "visits", "utilization", "mean_wait", "one_more_server"]].round(2))
print(f"\nOne more person saves most at: {table.one_more_server.idxmin()}.")

levels = np.array([0.1, 0.25, 0.5, 0.75, 0.9, 0.95])
simulated = jq.simulate(clinic, jax.random.key(0), quantiles=levels).end_to_end_quantile
print(
    f"Nine in ten leave within {clinic.end_to_end_quantile(0.9):.0f} minutes ({simulated.value[4]:.0f} by simulation)."
)

minutes = np.linspace(0, 180, 91)
plt.plot(minutes, clinic.end_to_end_cdf(minutes), label="computed")
plt.plot(simulated.value, levels, "o", label="simulated")
plt.xlabel("minutes in the clinic")
plt.ylabel("share of patients who have left")
plt.legend()
plt.savefig("patient_path.png")
print("Wrote patient_path.png")
