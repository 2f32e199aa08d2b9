"""Generated cases, most of them awkward, through GIG1 and the waiting distributions, beside answers by other methods.

Each result must be within its stated accuracy or NaN, and under 1% of the cases of each kind may have a NaN.
"""

import mpmath as mp
import numpy as np
import pytest
from scipy import linalg, optimize

import jaxq as jq
from tests import oracles
from tests.tables import TextbookTriangle, TextbookUniform, standard_distribution

pytestmark = pytest.mark.long


class Tally:
    def __init__(self):
        self.cases, self.unanswered, self.wrong, self.worst = 0, [], [], {}

    def case(self, description):
        self.cases, self.description = self.cases + 1, description

    def check(self, name, found, expected, rtol=0.0, atol=0.0):
        found, expected = np.asarray(found), np.asarray(expected)
        if np.isnan(found).any():
            self.unanswered.append((self.cases, name, self.description))
        share = np.nan_to_num(np.abs(found - expected) / (atol + rtol * np.abs(expected) + 1e-300)).max()
        self.worst[name] = max(self.worst.get(name, 0), share)
        if share > 1:
            self.wrong.append((name, found, expected, self.description))

    def conclude(self):
        unanswered = len({case for case, *_ in self.unanswered})
        worst = ", ".join(f"{name} {share:.0e}" for name, share in self.worst.items())
        print(f"\n{self.cases} cases, {unanswered} with a NaN. Worst errors, as shares of those allowed: {worst}")
        assert not self.wrong
        assert unanswered < 0.01 * self.cases, self.unanswered


def sample_distribution(values, size):
    """Padded with weights of 0, so that few sizes are compiled."""
    padding = size - len(values)
    return jq.Empirical(np.pad(values, (0, padding), mode="edge"), np.pad(np.ones(len(values)), (0, padding)))


def whole_samples(random, cells, size):
    """Gaps and service times in whole cells, with ties and zeros, and at times a night."""
    while True:
        gaps, services = (
            np.rint(random.gamma(shape, mean / shape, random.integers(1, size))).astype(int)
            for shape, mean in zip(random.choice([0.5, 2, 20], 2), (cells, cells * random.uniform(0.3, 1)), strict=True)
        )
        if services.max() > gaps.min() and 0 < services.mean() < 0.9 * gaps.mean():
            return np.append(gaps, [cells * 10 ** random.integers(3, 6)] * (random.random() < 0.3)).astype(
                int
            ), services


def check_lattice(tally, random, gaps, services, unit, size, single=False):
    tally.case((gaps, services, unit, single))
    usual = np.minimum(gaps, np.sort(gaps)[-2:].min() + services.max()) if len(gaps) > 1 else gaps
    gap = max(usual.mean() - services.mean(), 0.05 * services.mean())
    distribution = oracles.lindley_distribution(
        gaps, services, int(12 * services.max() + 14 * (usual.var() + services.var()) / gap)
    )
    precision = np.float32 if single else float
    queue = jq.GIG1(*(sample_distribution((times * unit).astype(precision), size) for times in (gaps, services)))
    coarse = services.mean() + usual.mean() < 100
    mean = distribution @ np.arange(len(distribution))
    tally.check("mean_wait", queue.mean_wait() / unit, mean, 1e-5, 1e-12)
    tally.check("prob_wait", queue.prob_wait(), 1 - distribution[0], 1e-5 if coarse else 1e-3, 1e-12)
    sojourn = random.random() < 0.3
    if sojourn:
        distribution = np.convolve(distribution, np.bincount(services) / len(services))
    cdf, name = np.cumsum(distribution), "sojourn" if sojourn else "wait"
    x = np.append(services[0], random.uniform(0, 3, 2) * (mean + services.mean()))
    tally.check("sf", getattr(queue, f"{name}_sf")(x * unit), 1 - cdf[x.astype(int)], atol=1e-3)
    p = np.array([random.uniform(0.3, 0.95), 0.999])
    scale = mean / (1 - cdf[0] + 1e-9) + services.max()
    tally.check("quantile", getattr(queue, f"{name}_quantile")(p) / unit, np.searchsorted(cdf, p), 2e-3, 2e-3 * scale)


def test_rounded_samples_beside_lindleys_recursion():
    random, tally = np.random.default_rng(1), Tally()
    for _ in range(350):
        size, cells = random.choice([8, 64]), random.choice([2, 5, 30])
        unit = random.choice([1.0, 0.1, 0.001, 60.0, 1e-9, 1e9 / 7])
        check_lattice(tally, random, *whole_samples(random, cells, size), unit, size, single=random.random() < 0.4)
    tally.conclude()


def test_near_ties_beside_lindleys_recursion():
    random, tally = np.random.default_rng(2), Tally()
    while tally.cases < 110:
        gaps, services = whole_samples(random, 2, 5)
        if services.mean() < 0.75 * np.minimum(gaps, 6).mean():
            gaps, services = 200 * gaps, 200 * services
            gaps[np.argmax(gaps > 0)] += random.choice([-1, 1])
            check_lattice(tally, random, gaps, services, random.choice([0.005, 1.0]), 8)
    tally.conclude()


def test_atoms_on_no_lattice_beside_enumeration():
    random, tally = np.random.default_rng(3), Tally()
    while tally.cases < 200:
        gaps, services, probs = random.uniform(0, 3, 2), random.uniform(0, 2, 2), random.uniform(0.05, 0.95, 2)
        # Exact ties, near ones on either side, ties after two steps, and nights.
        gaps[0] = random.choice([gaps[0], services[0], services[0] * (1 + random.normal() * 1e-5), services.sum() / 2])
        gaps[1] *= random.choice([1, 1, 1e4])
        if 0 < abs(gaps[0] / services[0] - 1) < 5e-7:  # That may be a tie, rounded to single precision.
            continue
        arrivals, service = (jq.Empirical(x, [p, 1 - p]) for x, p in zip((gaps, services), probs, strict=True))
        if service.mean < 0.85 * np.minimum(gaps, 9) @ [probs[0], 1 - probs[0]] and services.max() > gaps.min():
            tally.case((gaps, services, probs))
            queue, (wait, prob) = (
                jq.GIG1(arrivals, service),
                oracles.two_point_means(gaps, probs[0], services, probs[1]),
            )
            tally.check("mean_wait", queue.mean_wait(), wait, 1e-5, 1e-12)
            tally.check("prob_wait", queue.prob_wait(), prob, 1e-3)
    tally.conclude()


def check_ladder(tally, random, queue, ladder, generator, unit, rtol):
    survival = np.vectorize(lambda x: (ladder @ linalg.expm(generator * x)).sum())
    mean = np.linalg.solve(-generator.T, ladder).sum()
    tally.check("mean_wait", queue.mean_wait() / unit, mean, rtol, 1e-12)
    tally.check("prob_wait", queue.prob_wait(), ladder.sum(), rtol, 1e-12)
    scale = mean / ladder.sum()
    x, p = scale * np.exp(random.uniform(-5, 2, 3)), 1 - ladder.sum() * 10 ** random.uniform(-3, -0.1)
    tally.check("sf", queue.wait_sf(x * unit), survival(x), atol=10 * rtol)
    quantile = optimize.brentq(lambda x: survival(x) - (1 - p), 0, 1e3 * scale)
    tally.check("quantile", queue.wait_quantile(p) / unit, quantile, 2e-3, 2e-3 * scale)


def phase_service(random, mean, unit):
    """A distribution, in `unit`, with its phases. Weibull's shape 1 is exponential, but is solved as a heavy tail."""
    name = random.choice(["M", "E2", "E4", "H2"])
    return jq.Weibull(1.0, mean * unit) if name == "M" else standard_distribution(name, mean * unit), oracles.phases(
        name, mean
    )


def test_logged_gaps_beside_ladder_heights():
    random, tally = np.random.default_rng(4), Tally()
    for _ in range(200):
        size, unit = random.choice([8, 64]), random.choice([1.0, 1e-9, 1e9])
        gaps = np.round(0.3 + random.gamma(1.0, 1.0, random.integers(1, size)), random.choice([0, 1, 9]))
        gaps[0] = max(gaps[0], 1)
        # With a night, the day itself may be overloaded.
        night = random.random() < 0.5
        service, phases = phase_service(random, gaps.mean() * random.uniform(0.3, 1.3 if night else 0.99), unit)
        gaps = np.append(gaps, [10 ** random.uniform(2.5, 5)] * night)
        tally.case((gaps, service, unit))
        queue = jq.GIG1(sample_distribution(gaps * unit, size), service)
        check_ladder(tally, random, queue, *oracles.ladder_wait(gaps, phases), unit, 1e-5)
    tally.conclude()


def test_smooth_distributions_beside_ladder_heights():
    random, tally = np.random.default_rng(5), Tally()
    for _ in range(150):
        first, unit = random.choice(["M", "E2", "E4", "H2"]), random.choice([1.0, 1e-9, 1e9])
        service, phases = phase_service(random, 1 - 10 ** random.uniform(-3, -0.05), unit)
        tally.case((first, service, unit))
        queue = jq.GIG1(standard_distribution(first, unit), service)
        check_ladder(tally, random, queue, *oracles.ladder_wait(oracles.phases(first, 1.0), phases), unit, 1e-8)
    tally.conclude()


def test_ties_among_other_times_beside_ladder_heights():
    """A service time that equals the constant gap leaves the wait as it was, so those customers can be left out."""
    random, tally = np.random.default_rng(6), Tally()
    for _ in range(110):
        unit, share, load = random.choice([1.0, 0.1, 1e9]), random.uniform(0.05, 0.9), random.uniform(0.3, 0.97)
        service, phases = phase_service(random, load, unit)
        tally.case((service, share, unit))
        queue = jq.GIG1(jq.Deterministic(unit), jq.Mixture([share, 1 - share], [jq.Deterministic(unit), service]))
        ladder, generator = oracles.ladder_wait(1.0, phases)
        tally.check("mean_wait", queue.mean_wait() / unit, np.linalg.solve(-generator.T, ladder).sum(), 1e-5)
        tally.check("prob_wait", queue.prob_wait(), ladder.sum(), 1e-3)
        x = random.uniform(0.1, 4)
        tally.check("sf", queue.wait_sf(x * unit), (ladder @ linalg.expm(generator * x)).sum(), atol=1e-3)
    tally.conclude()


def test_rounded_service_times_beside_erlangs_series():
    random, tally = np.random.default_rng(7), Tally()
    for _ in range(130):
        size, unit = random.choice([8, 64]), random.choice([1.0, 0.1, 1e9])
        services = random.poisson(random.uniform(1, 6), random.integers(1, size))
        services[0] += random.choice([1, 1, 25])
        rate, distribution = random.uniform(0.1, 0.98) / services.mean(), sample_distribution(services * unit, size)
        x = np.array([services[0], random.integers(1, 12), random.uniform(0, 30)])  # on kinks, and between them
        tally.case((services, rate, unit, x))
        expected = [oracles.discrete_mg1_wait_sf(rate, services, each) for each in x]
        tally.check("MG1", jq.MG1(rate / unit, distribution).wait_sf(x * unit), expected, atol=1e-5)
        tally.check("GIG1", jq.GIG1(jq.Exponential(rate / unit), distribution).wait_sf(x * unit), expected, atol=1e-3)
    tally.conclude()


def test_textbook_transforms_beside_roots_in_high_precision():
    random, tally = np.random.default_rng(8), Tally()
    for _ in range(150):
        points = np.cumsum([random.choice([0, 1, 10]), *random.uniform(0.2, 2, 2)]) * random.choice([1.0, 1e-9, 1e9])
        distribution = TextbookUniform(*points[:2]) if random.random() < 0.5 else TextbookTriangle(*points)
        load = 1 - 10 ** random.uniform(-6, -0.1)
        rate = 1 / (load * float(distribution.mean))
        tally.case((distribution, load))
        with mp.workdps(80):
            a, c, b = map(mp.mpf, points)

            def laplace(s, a=a, c=c, b=b, distribution=distribution):
                if isinstance(distribution, TextbookUniform):
                    return (mp.exp(-a * s) - mp.exp(-c * s)) / (s * (c - a))
                rising, falling = (
                    (mp.exp(-a * s) - mp.exp(-c * s)) / (c - a),
                    (mp.exp(-c * s) - mp.exp(-b * s)) / (b - c),
                )
                return 2 * (rising - falling) / ((b - a) * s**2)

            free = mp.findroot(lambda u, rate=rate: (1 - laplace(rate * u)) / u - 1, (1e-8, 1), solver="anderson")
            wait = float((1 - free) / (free * rate))
        tally.check("GIM1", jq.GIM1(distribution, rate).mean_wait(), wait, 1e-8 + 1e-13 / (1 - load))
        tally.check("GIG1", jq.GIG1(distribution, jq.Exponential(rate)).mean_wait(), wait, 1e-5)
    tally.conclude()
