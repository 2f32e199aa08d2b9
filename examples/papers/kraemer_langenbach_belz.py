"""Kraemer and Langenbach-Belz (1976): GI/G/1 from two moments. Their figures, with replayed generated customers."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxq as jq


def balanced(scv):
    """The paper's H2: two exponential branches that carry equal load."""
    p = (1 + np.sqrt((scv - 1) / (scv + 1))) / 2
    return jq.HyperExponential([p, 1 - p], [2 * p, 2 - 2 * p])


D, E4, E2, M, H2 = jq.Deterministic(1.0), jq.Erlang(4, 4.0), jq.Erlang(2, 2.0), jq.Exponential(1.0), balanced(4.0)
SERVICES = {"D": D, "E2": E2, "M": M, "H2": H2}
# Title: the distribution of the time between batches, the measure, and the kind of batch.
FIGURES = {
    "3.1  D/G/1": (D, "mean_wait", None),
    "3.2  H2/G/1": (H2, "mean_wait", None),
    "3.3  E4/G/1": (E4, "prob_wait", None),
    "4.1  clocked geometric batches": (D, "mean_wait", "geometric"),
    "4.2  clocked geometric batches": (D, "prob_wait", "geometric"),
    "4.3  clocked Poisson batches": (D, "mean_wait", "poisson"),
}
CUSTOMERS, random = 200_000, np.random.default_rng(0)


def approximate(arrivals, service, kind, load):
    if kind == "poisson":
        return jq.approx.KLB(arrivals, service, jq.Batch.poisson(load))
    size = 1.5 if kind else 1.0
    return jq.approx.KLB(arrivals.scaled(size / load), service, jq.Batch.geometric(size))


def replayed(arrivals, service, kind, load):
    if kind == "poisson":
        gaps = np.diff(np.ceil(np.cumsum(random.exponential(1 / load, CUSTOMERS + 1))))
    else:
        size = 1.5 if kind else 1.0
        gaps = arrivals.sample(jax.random.key(1), CUSTOMERS) * size / load * (random.random(CUSTOMERS) < 1 / size)
    return jq.replay(gaps, service.sample(jax.random.key(2), CUSTOMERS))


figure, axes = plt.subplots(2, 3, figsize=(13, 8), layout="constrained")
loads, marked = np.linspace(0.1, 0.9, 81), [0.2, 0.4, 0.6, 0.8]
for axis, (title, (arrivals, measure, kind)) in zip(axes.flat, FIGURES.items(), strict=True):
    for name, service in SERVICES.items():
        (line,) = axis.plot(loads, getattr(approximate(arrivals, service, kind, loads), measure)(), label=name)
        waits = np.array([replayed(arrivals, service, kind, load) for load in marked])
        axis.plot(marked, (waits if measure == "mean_wait" else waits > 0).mean(1), "o", color=line.get_color())
    axis.set(title=f"Figure {title}", xlabel="load", ylabel=measure.replace("_", " "))
    if measure == "mean_wait":
        axis.set(yscale="log", ylim=(0.01, 50))
axes[0, 0].legend(title="service (lines: KLB, dots: replay)")
figure.savefig("kraemer_langenbach_belz.png", dpi=100)
print("Wrote kraemer_langenbach_belz.png")

# Figure 3.5: three distributions with the same two moments, between which the approximation cannot tell.
steps = np.arange(1.0, 60)
ALIKE = {
    "E2": E2,
    "steps": jq.Empirical(steps / 2, 0.5**steps),
    "DM": jq.Empirical(1 + np.sqrt(0.5) * (random.exponential(size=10**5) - 1)),
}
queue = approximate(E2, E2, None, 0.7)
print(f"\nFigure 3.5, at load 0.7. KLB: mean wait {queue.mean_wait():.3f}, chance of waiting {queue.prob_wait():.3f}")
for first, arrivals in ALIKE.items():
    for second, service in ALIKE.items():
        waits = replayed(arrivals, service, None, 0.7)
        print(f"{first + '/' + second + '/1':>14}  {waits.mean():.3f}  {(waits > 1e-9).mean():.3f}")
