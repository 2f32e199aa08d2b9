"""Every distribution and every model, once. A new one is a row here, and inherits its tests and manual entry."""

import dataclasses
import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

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


# Each row makes its distribution from two positive numbers, and is valid near `POINT`.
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
    "LogNormal.from_scv": lambda a, b: jq.LogNormal.from_scv(a, b / 2),
    "Weibull": lambda a, b: jq.Weibull(b, a),
    "Pareto": lambda a, b: jq.Pareto(3 * b, a),
    "Uniform": lambda a, b: jq.Uniform(a / 2, b),
    "PhaseType": lambda a, b: jq.PhaseType(vector(a, 0.2), jnp.stack([vector(-3 * b, 1.0), vector(b / 4, -2.0)], -2)),
    "Mixture": lambda a, b: jq.Mixture(vector(a, 1 - a), [jq.Deterministic(b / 2), jq.Exponential(b)]),
    "Shifted": lambda a, b: jq.Shifted(jq.Exponential(b), a / 2),
    "subclass": lambda a, b: TwoStages(a / 2, b / 3).scaled(b),
}


class Point(NamedTuple):
    """Where a model is tested. Each number may be a traced array."""

    load: Any
    scv: Any
    unit: Any = 1.0  # of time
    family: Callable = jq.from_scv

    def distribution(self, mean):
        """A distribution with this mean and the point's SCV."""
        return self.family(mean, self.scv)


def quickly_compiled(mean, scv):
    return jq.ThreeMoment(mean, (1 + scv) * mean**2, 20 * mean**3)


# What a measure is given for each argument that has no default, by the argument's name.
ARGUMENTS = {"x": 2.0, "p": 0.9, "n": 3, "t": 3.0, "s": 0.4, "half_width": 10.0}


def measures_of(cls):
    """Each public measure, with the names of the arguments that it needs."""
    methods = {name: getattr(cls, name) for name in dir(cls) if name[0] != "_" and callable(getattr(cls, name))}
    methods.pop("to_frame", None)  # It is a report.
    return {
        name: [p.name for p in inspect.signature(method).parameters.values() if p.default is p.empty][1:]
        for name, method in methods.items()
    }


@dataclasses.dataclass
class Row:
    """A model at any `Point`, with that utilization and all its times in that unit."""

    make: Callable
    # Values at load 0.7, SCV 1.3 and unit 1, found by another method, by measure or by (measure, *arguments).
    known: dict = dataclasses.field(default_factory=dict)
    # What the manual says of its means, if not "exact".
    accuracy: str = "exact"
    # Its properties and its contract take so long to compile that only `make test-long` has them.
    costly: bool = False
    # It cannot be made, or has an infinite slope, at load 0.
    needs_load: bool = False
    # Measures that the contract's tests leave to another row; or all that they call, with the arguments.
    leave_out: tuple = ()
    calls: dict | None = None
    # The same, and its waiting distribution is so slow that even there it gets few random points.
    very_costly: bool = False
    # How closely a quantile gives back its tail, at a load of 1 - 1e-9 too.
    tail_error: float = 1e-5

    @property
    def example(self):
        return self.make(Point(*POINT))

    def calls_by_kind(self):
        """The calls for the contract's tests, in groups that are compiled together."""
        if self.calls:
            return {"": self.calls}
        kinds = {}
        for name, needed in measures_of(type(self.example)).items():
            kind = "in time" if "t" in needed else "distributions" if {"x", "p"} & set(needed) else ""
            if name not in self.leave_out:
                kinds.setdefault(kind, {})[name] = tuple(ARGUMENTS[each] for each in needed)
        return kinds


NUMBERS = {"number_pmf": (3,), "number_sf": (3,)}
LAWS = tuple(f"{time}_{kind}" for time in ("wait", "sojourn") for kind in ("cdf", "sf", "quantile"))


def mg1(p):
    return jq.MG1(p.load / p.unit, p.distribution(p.unit))


def priorities(p, preemptive):
    return jq.PriorityMG1(vector(p.load, p.load) / (2 * p.unit), [p.distribution(p.unit)] * 2, preemptive)


def workflow(p):
    delay = jq.Parallel(jq.Exponential(1 / p.unit), p.distribution(p.unit))
    after = jq.Choice([0.5, 0.5], [delay, jq.Deterministic(p.unit)])
    return jq.Workflow(p.load / p.unit, jq.Series(jq.Station("a", p.distribution(p.unit)), after))


def production_line(p):
    means, buffers = vector(1.0, p.load, 0.9) * p.unit, vector(2 * p.scv, 1.0)
    return jq.ProductionLine(means, buffers, vector(p.scv), vector(0.02 * p.load / p.unit), vector(5 * p.scv * p.unit))


def with_feedback(p):
    share, scv = p.load / (4 + 4 * p.load), vector(p.scv)
    routing = jnp.stack([vector(0.5, share), vector(0 * share, 0.0)], -2)
    return jq.OpenNetwork(vector(p.load / (2 * p.unit), 0.0), routing, p.unit, vector(1.0, 1 + share), scv, scv)


def spectral_loop(p):
    scvs = vector(p.scv, 0.5)
    return jq.OpenNetwork(vector(p.load / 2, 0.0), [[0, 1], [0.4, 0]], [1.0, 2.0], [1, 2], scvs, scvs, "spectral")


def two_classes(p, populations, method):
    demands = jnp.stack([vector(p.load * p.unit, p.unit), vector(p.unit + 0 * p.load, 0.0)], -2)
    return jq.MulticlassNetwork(demands, populations, vector(p.scv * p.unit), method)


def staffed_day(p, cyclic=False):
    servers, lengths = vector(1 + p.scv, 0.6, 3.1), vector(1.0, p.scv, 1.1)
    return jq.TimeVaryingMMc(vector(p.load, 2.0, 1.0), 1.0, servers, lengths, p.load / 2, p.scv, cyclic, states=128)


def rush(p):
    return jq.TimeVaryingMG1(
        vector(p.load, 1.1), p.distribution(1.0), vector(p.scv, 2.5), vector(1.0, p.scv), p.load / 2
    )


def two_speeds(p):
    share = 0.1 + 0.3 / (1 + p.scv)
    return jq.HyperExponential(vector(share, 1 - share), 2 * vector(share, 1 - share) / p.unit)


def bursts(p):
    return jq.MMPP(vector(p.load, 3.0), jnp.stack([vector(-p.scv, p.scv), vector(2 + 0 * p.scv, -2.0)], -2))


def uneven_patience(p):
    return jq.Mixture([0.25, 0.75], [jq.Deterministic((1 + p.scv) * p.unit), jq.Gamma(2.0, p.scv * p.unit)])


def slowing_down(p):
    speeds = vector(1.0, 2.0, 1.5, 1 + 1 / (1 + p.scv), 1.2)
    return jq.StateDependentQueue(vector(2 * p.load / p.unit), speeds / vector(p.unit), 2)


def by_measure(name, cls, make):
    """A row for each measure of a model with a schedule, since they share no work."""
    return {
        f"{name} {measure}": Row(make, calls={measure: tuple(map(ARGUMENTS.get, needed))}, very_costly=True)
        for measure, needed in measures_of(cls).items()
    }


MODELS = {
    "MG1": Row(mg1),
    **{
        f"MG1 {method}": Row(mg1, calls={"mean_wait_at": (3.0, 0.0, method)})
        for method in ("exponential", "heavy_traffic", "busy_period")
    },
    "MG1 from a backlog": Row(mg1, calls={"mean_wait_at": (3.0, 0.5)}, costly=True),
    "GIM1": Row(lambda p: jq.GIM1(p.distribution(p.unit / p.load), 1 / p.unit), needs_load=True),
    "GIG1": Row(
        lambda p: jq.GIG1(p.distribution(p.unit / p.load), jq.Erlang(2, 2 / p.unit)), very_costly=True, needs_load=True
    ),
    "GIG1 with any service": Row(
        lambda p: jq.GIG1(jq.Erlang(2, 2 * p.load / p.unit), p.distribution(p.unit)),
        very_costly=True,
        needs_load=True,
        leave_out=LAWS,
    ),
    "MG1K": Row(lambda p: jq.MG1K(p.load / p.unit, p.distribution(p.unit), 5)),
    "ThresholdMG1": Row(
        lambda p: jq.ThresholdMG1(p.load / p.unit, p.distribution(2 * p.unit), p.distribution(p.unit), 2)
    ),
    "BatchMG1": Row(lambda p: jq.BatchMG1(p.load / (2 * p.unit), p.distribution(p.unit), jq.Batch.geometric(2.0))),
    "PriorityMG1": Row(lambda p: priorities(p, False)),
    "PriorityMG1 preemptive": Row(lambda p: priorities(p, True)),
    "VacationMG1": Row(lambda p: jq.VacationMG1(p.load / p.unit, jq.Exponential(1 / p.unit), p.distribution(p.unit))),
    "BreakdownMG1": Row(
        lambda p: jq.BreakdownMG1(p.load / (2 * p.unit), jq.Exponential(1 / p.unit), 1 / p.unit, p.distribution(p.unit))
    ),
    "MMc": Row(
        lambda p: jq.MMc(p.load * (0.125 + p.scv) / p.unit, 1 / p.unit, 0.125 + p.scv),
        needs_load=True,  # with less than one server
        leave_out=tuple(NUMBERS),
    ),
    "MMc numbers": Row(lambda p: jq.MMc(2 * p.load, p.scv, 2), calls=NUMBERS),
    "MMcK": Row(
        lambda p: jq.MMcK(p.load * (1 + p.scv) / p.unit, 1 / p.unit, 1 + p.scv, 1 + 2 * p.scv),
        costly=True,
        leave_out=tuple(NUMBERS),
    ),
    "MMcK numbers": Row(lambda p: jq.MMcK(3 * p.load, p.scv, 2, 6), calls=NUMBERS, costly=True),
    "ErlangA": Row(
        lambda p: jq.ErlangA(p.load * (3 + p.load) / p.unit, 1 / p.unit, 3 + p.load, p.scv / p.unit),
        costly=True,
        leave_out=tuple(NUMBERS),
    ),
    "ErlangA numbers": Row(lambda p: jq.ErlangA(3 * p.load, p.scv, 2, p.load), calls=NUMBERS, costly=True),
    "GIMc": Row(lambda p: jq.GIMc(p.distribution(p.unit / (3 * p.load)), 1 / p.unit, 3), costly=True, needs_load=True),
    "GIGc": Row(
        lambda p: jq.GIGc(jq.Erlang(2, 4 * p.load / p.unit), two_speeds(p), 2),
        accuracy="exact or [fitted](accuracy.md#several-servers)",
        tail_error=1e-4,  # Each squaring of a matrix exponential doubles its rounding.
        needs_load=True,
        very_costly=True,
    ),
    "GIGc fitted": Row(
        lambda p: jq.GIGc(jq.Gamma(1 / p.scv, p.scv / (3 * p.load)), jq.Gamma(p.scv, 1 / p.scv), 3),
        calls={"mean_wait": ()},
        very_costly=True,
    ),
    "GIGc in bursts": Row(
        lambda p: jq.GIGc(bursts(p), jq.Deterministic(p.scv), 3),
        calls={"mean_wait": (), "wait_sf": (2.0,)},
        very_costly=True,
    ),
    "ImpatientMMc": Row(
        lambda p: jq.ImpatientMMc(
            p.load * (3 + p.load) / p.unit, 1 / p.unit, 3 + p.load, jq.Uniform(p.unit / 4, (1 + p.scv) * p.unit)
        ),
        leave_out=tuple(NUMBERS),
        very_costly=True,
    ),
    "ImpatientMMc numbers": Row(
        lambda p: jq.ImpatientMMc(3 * p.load, 1.0, 2, uneven_patience(p)), calls=NUMBERS, very_costly=True
    ),
    "StateDependentQueue": Row(slowing_down, costly=True),
    "PriorityMMc": Row(
        lambda p: jq.PriorityMMc(vector(*[p.load * (2 + p.scv) / (2 * p.unit)] * 2), 1 / p.unit, 2 + p.scv),
        costly=True,
    ),
    "FiniteSourceMG1": Row(lambda p: jq.FiniteSourceMG1(5, p.load / (5 * p.unit), p.distribution(p.unit))),
    "ProcessorSharing": Row(lambda p: jq.ProcessorSharing(p.load / p.unit, p.distribution(p.unit))),
    "KLB": Row(
        lambda p: jq.approx.KLB(p.distribution(2 * p.unit / p.load), p.distribution(p.unit), jq.Batch.poisson(2.0)),
        accuracy="approximate",
        costly=True,
        needs_load=True,
    ),
    "approx.GIGc": Row(
        lambda p: jq.approx.GIGc(p.distribution(p.unit / (2 * p.load)), p.distribution(p.unit), 2),
        accuracy="approximate",
        needs_load=True,
    ),
    "OpenNetwork": Row(with_feedback, accuracy="exact with SCVs of 1, else [approximate](networks.md)", costly=True),
    "OpenNetwork spectral": Row(spectral_loop, calls={"mean_wait": ()}, very_costly=True),
    "Workflow": Row(workflow, accuracy="[approximate](workflows.md)", costly=True),
    "ProductionLine": Row(production_line, calls=dict.fromkeys(measures_of(jq.ProductionLine), ()), very_costly=True),
    "ClosedNetwork": Row(lambda p: jq.ClosedNetwork(vector(p.load * p.unit, p.unit), 5, p.scv * p.unit), costly=True),
    "ClosedNetwork with servers": Row(
        lambda p: jq.ClosedNetwork(
            vector(3 * p.load * p.unit, p.unit), 5, p.unit, vector(2 + p.scv / (1 + p.scv), 1.0)
        ),
        very_costly=True,
    ),
    "MulticlassNetwork": Row(
        lambda p: two_classes(p, [3, 2], "exact"), accuracy="exact, or approximate on request", very_costly=True
    ),
    "MulticlassNetwork by Schweitzer": Row(
        lambda p: two_classes(p, vector(3 + p.scv, 2.0), "schweitzer"), very_costly=True
    ),
    **by_measure("TimeVaryingMMc", jq.TimeVaryingMMc, staffed_day),
    "TimeVaryingMMc cyclic": Row(lambda p: staffed_day(p, cyclic=True), calls={"mean_wait": ()}, very_costly=True),
    **by_measure("TimeVaryingMG1", jq.TimeVaryingMG1, rush),
}
# The rows that stand for a whole model, and not only for some calls.
WHOLE_MODELS = {name: row for name, row in MODELS.items() if not row.calls}


def for_the_contract(row):
    """The row as a function of two numbers, as those of `DISTRIBUTIONS` are."""
    return lambda load, scv: row.make(Point(load, scv, 1.0, quickly_compiled))


def standard_distribution(name, mean):
    """One of Kendall's D, E4, E2, M and H2."""
    if name == "H2":
        probs, generator = phases(name, 1.0)
        return jq.HyperExponential(probs, -np.diag(generator)).scaled(mean)
    return jq.from_scv(mean, {"D": 0.0, "E4": 0.25, "E2": 0.5, "M": 1.0}[name])
