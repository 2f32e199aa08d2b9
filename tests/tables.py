"""Every distribution and every model, once. A new one goes here, and inherits the contract's tests.

Each row makes its object from two positive numbers, and is valid and stable near `POINT`.
"""

import math

import jax.numpy as jnp
import numpy as np

import jaxq as jq
from tests.oracles import phases

POINT = (0.7, 1.3)


def vector(*entries):
    """Entries that broadcast, along a new last axis."""
    return jnp.stack(jnp.broadcast_arrays(*entries), axis=-1)


class TwoStages(jq.Distribution):
    """A user's subclass, which gives only the transform and the moments."""

    first: float
    second: float

    def laplace(self, s):
        return 1 / ((1 + s * self.first) * (1 + s * self.second))

    def moment(self, k):
        return math.factorial(k) * sum(self.first**j * self.second ** (k - j) for j in range(k + 1))


class TextbookUniform(jq.Distribution):
    """A user's subclass whose transform cancels near 0."""

    low: float
    high: float

    def laplace(self, s):
        return (jnp.exp(-self.low * s) - jnp.exp(-self.high * s)) / (s * (self.high - self.low))

    def moment(self, k):
        return (self.high ** (k + 1) - self.low ** (k + 1)) / ((k + 1) * (self.high - self.low))


class TextbookTriangle(jq.Distribution):
    """The same, cancelling twice."""

    low: float
    mode: float
    high: float

    def _weights(self):
        a, c, b = self.low, self.mode, self.high
        return (a, 2 / ((b - a) * (c - a))), (c, -2 / ((c - a) * (b - c))), (b, 2 / ((b - a) * (b - c)))

    def laplace(self, s):
        return sum(weight * jnp.exp(-point * s) for point, weight in self._weights()) / s**2

    def moment(self, k):
        return sum(weight * point ** (k + 2) for point, weight in self._weights()) / ((k + 1) * (k + 2))


DISTRIBUTIONS = {
    "Exponential": lambda a, b: jq.Exponential(b / a),
    "Deterministic": lambda a, b: jq.Deterministic(a / b),
    "Gamma": lambda a, b: jq.Gamma(b, a),
    "Erlang": lambda a, b: jq.Erlang(3, 3 * b / a),
    "HyperExponential": lambda a, b: jq.HyperExponential(vector(a, 1 - a), vector(3 * b, b)),
    "Coxian": lambda a, b: jq.Coxian(vector(3 * b, 3 * b, b), vector(a, 0.4)),
    "InverseGaussian": lambda a, b: jq.InverseGaussian(a, b),
    "Empirical": lambda a, b: jq.Empirical(vector(a, 0.0, 0.31 * a, 1.9), vector(1.0, 0.5, b, 0.7)),
    "ThreeMoment": lambda a, b: jq.ThreeMoment(a, b, 6.0),
    "from_scv": lambda a, b: jq.from_scv(a, b),
    "from_moments(2)": lambda a, b: jq.from_moments(a, b),
    "from_moments(3)": lambda a, b: jq.from_moments(a, b, 3.0),
    "LogNormal": lambda a, b: jq.LogNormal(a - 1, b / 2),
    "Weibull": lambda a, b: jq.Weibull(b, a),
    "Pareto": lambda a, b: jq.Pareto(3 * b, a),
    "Uniform": lambda a, b: jq.Uniform(a / 2, b),
    "PhaseType": lambda a, b: jq.PhaseType(vector(a, 0.2), jnp.stack([vector(-3 * b, 1.0), vector(b / 4, -2.0)], -2)),
    "Mixture": lambda a, b: jq.Mixture(vector(a, 1 - a), [jq.Deterministic(b / 2), jq.Exponential(b)]),
    "Shifted": lambda a, b: jq.Shifted(jq.Exponential(b), a / 2),
    "subclass": lambda a, b: TwoStages(a / 2, b / 3).scaled(b),
}


def without_arguments(names):
    return dict.fromkeys(names.split(), ())


MEANS = without_arguments("utilization mean_wait mean_sojourn mean_in_queue mean_in_system")
PERIODS = without_arguments("prob_wait throughput departure_scv mean_idle_period mean_busy_period")
RATES = without_arguments("prob_wait throughput")
IDLE = without_arguments("idle_period_second_moment")
STUDY = {"time_average_variance": (), "observation_time": (10.0,)}
NUMBERS = {"number_pmf": (3,), "number_sf": (3,)}
WAITS = {
    f"{time}_{kind}": (0.9 if kind == "quantile" else 2.0,)
    for time in ("wait", "sojourn")
    for kind in ("cdf", "sf", "quantile")
}
QUEUEING = {name: args for name, args in WAITS.items() if name.startswith("wait")}

# name: (constructor, {measure: arguments}). A model's costly measures have rows of their own.
MODELS = {
    "GIM1": (lambda a, b: jq.GIM1(jq.ThreeMoment(1.0, 2 * b, 20.0), 1 / a), MEANS | PERIODS | {"sigma": ()}),
    "GIM1 laws": (lambda a, b: jq.GIM1(jq.Exponential(a), b), WAITS | NUMBERS),
    "MG1": (
        lambda a, b: jq.MG1(a, jq.Gamma(b, 0.8)),
        MEANS | PERIODS | NUMBERS | STUDY | {"busy_period_laplace": (0.4,)},
    ),
    **{
        f"MG1 {method}": (lambda a, b: jq.MG1(a, jq.Exponential(b)), {"mean_wait_at": (3.0, 0.0, method)})
        for method in ("exponential", "heavy_traffic", "busy_period")
    },
    "ThresholdMG1": (
        lambda a, b: jq.ThresholdMG1(a, jq.ThreeMoment(b, 5.0, 40.0), jq.ThreeMoment(0.5, 1.0, 6.0), 3),
        MEANS | NUMBERS | without_arguments("prob_wait throughput fast_share slow_share"),
    ),
    "MG1 laws": (lambda a, b: jq.MG1(a, jq.Exponential(b)), WAITS),
    "MG1 law in time": (lambda a, b: jq.MG1(a, jq.Exponential(b)), {"wait_sf_at": (3.0, 1.0, 0.5)}),
    "GIG1": (lambda a, b: jq.GIG1(jq.ThreeMoment(1.0, 2 * b, 20.0), jq.Exponential(1 / a)), MEANS | PERIODS),
    "GIG1 on the axis": (lambda a, b: jq.GIG1(jq.Exponential(a), jq.ThreeMoment(1.0, 2 * b, 20.0)), {"mean_wait": ()}),
    "GIG1 laws": (lambda a, b: jq.GIG1(jq.Exponential(a), jq.Exponential(b)), WAITS),
    "MG1K": (
        lambda a, b: jq.MG1K(a, jq.ThreeMoment(b, 5.0, 40.0), 3),
        MEANS | NUMBERS | without_arguments("prob_wait prob_blocked throughput"),
    ),
    **{
        f"PriorityMG1 {kind}": (
            lambda a, b, kind=kind: jq.PriorityMG1(vector(a / 3, 0.2), [jq.Exponential(b), jq.Gamma(b, a)], kind),
            MEANS | RATES,
        )
        for kind in (False, True)
    },
    "VacationMG1": (lambda a, b: jq.VacationMG1(a, jq.Exponential(b), jq.Gamma(b, a)), MEANS | RATES),
    "BreakdownMG1": (lambda a, b: jq.BreakdownMG1(a, jq.Exponential(b), a / 5, jq.Gamma(b, a)), MEANS | RATES),
    "MMc": (lambda a, b: jq.MMc(3 * a, 1.0, 2 * b), MEANS | RATES | WAITS | {"departure_scv": ()}),
    "MMcK": (lambda a, b: jq.MMcK(3 * a, 1.0, 2 * b, 6.0), MEANS | RATES | {"prob_blocked": ()}),
    "MMcK laws": (lambda a, b: jq.MMcK(3 * a, b, 2, 6), QUEUEING | NUMBERS),
    "ErlangA": (lambda a, b: jq.ErlangA(3 * a, 1.0, 2 * b, a), MEANS | RATES | {"prob_abandon": ()}),
    "ErlangA laws": (lambda a, b: jq.ErlangA(3 * a, b, 2, a), QUEUEING | NUMBERS | {"service_level": (0.3,)}),
    "MMc numbers": (lambda a, b: jq.MMc(3 * a, b, 2), NUMBERS),
    "GIMc": (lambda a, b: jq.GIMc(jq.ThreeMoment(1.0, 2 * b, 20.0), a, 2), MEANS | RATES | WAITS),
    "GIGc": (lambda a, b: jq.approx.GIGc(jq.Gamma(b, a), jq.Gamma(b, 1.0), 2 * b), MEANS | {"throughput": ()}),
    "OpenNetwork": (
        lambda a, b: jq.OpenNetwork(
            vector(a, 0.1),
            jnp.stack([vector(0.1, a + 0 * b), vector(b / 9, 0 * a)], -2),
            0.5,
            vector(b, 1.0),
            0.5,
            vector(a, b),
        ),
        MEANS | without_arguments("throughput end_to_end_wait end_to_end_sojourn"),
    ),
    "ClosedNetwork": (
        lambda a, b: jq.ClosedNetwork(vector(a, 0.5), 4, b),
        MEANS | without_arguments("throughput end_to_end_sojourn"),
    ),
    "BatchMG1": (lambda a, b: jq.BatchMG1(a / 2, jq.Gamma(b, 1.0), jq.Batch.geometric(b)), MEANS | PERIODS | IDLE),
    "KLB": (
        lambda a, b: jq.approx.KLB(jq.Gamma(2.0, b), jq.Gamma(b, 1.0), jq.Batch.poisson(a)),
        MEANS | PERIODS | IDLE,
    ),
    "MG1 in time": (
        lambda a, b: jq.MG1(a, jq.Exponential(b)),
        {"mean_wait_at": (3.0, 0.5), "prob_empty_at": (3.0,)},
    ),
}


def standard_law(name, mean):
    """One of Kendall's D, E4, E2, M and H2."""
    if name == "H2":
        probs, generator = phases(name, 1.0)
        return jq.HyperExponential(probs, -np.diag(generator)).scaled(mean)
    return jq.from_scv(mean, {"D": 0.0, "E4": 0.25, "E2": 0.5, "M": 1.0}[name])
