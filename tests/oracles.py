"""Slow, independent answers, shared by the tests and by benchmarks/accuracy.py."""

import collections
import itertools

import mpmath as mp
import numpy as np
from scipy import integrate, linalg, signal, special, stats


def lognormal_laplace(sigma, s):
    """On a ray that takes s to the real axis, with enough digits for the cancellation there."""
    angle = mp.arg(s)
    with mp.workdps(25 + int(angle**2 / sigma**2 / 4.6)):
        size, depth = abs(mp.mpmathify(s)), mp.arg(s) / sigma
        centre = -mp.lambertw(size * sigma**2).real / sigma
        step = min(mp.mpf(0.15) / sigma, 1 / (1 + abs(depth) / 2)) / 2
        nodes = (centre + step * k for k in range(-int((12 + abs(depth)) / step), int((12 + abs(depth)) / step)))
        terms = (mp.exp(-((u - 1j * depth) ** 2) / 2 - size * mp.exp(sigma * u)) for u in nodes)
        return step * mp.fsum(terms) / mp.sqrt(2 * mp.pi)


def weibull_laplace(shape, s):
    """By whichever power series converges or, where that is slow, by quadrature on a ray."""
    shape, s = mp.mpf(shape), mp.mpmathify(s)
    peak = abs(s) ** (shape / (shape - 1))
    if peak > 300:
        turn = mp.expj(-mp.arg(s) * min(shape, 0.4))
        density = lambda u: turn * mp.exp(-u * turn - s * (u * turn) ** (1 / shape))
        with mp.workdps(25):
            unit = 1 / (1 + abs(s) ** shape)  # the size of the answer, so that mpmath's tolerance is relative
            return unit * mp.quad(lambda v: density(unit * v), [0, *np.geomspace(1e-6, 1e30, 28)], maxdegree=5)
    with mp.workdps(40 + int(peak)):
        if shape > 1:
            terms = ((-s) ** n * mp.gamma(1 + n / shape) / mp.factorial(n) for n in range(300 + int(5 * peak)))
        else:
            terms = (
                -((-1) ** n) * mp.gamma(1 + n * shape) / mp.factorial(n) / s ** (n * shape) for n in range(1, 1500)
            )
        return mp.fsum(terms)


def pareto_laplace(shape, s):
    return shape * mp.expint(mp.mpf(shape) + 1, s)


def phases(name, mean):
    """Kendall's letters as a phase-type distribution (initial, generator); None for D."""
    if name == "D":
        return None
    if name == "H2":  # balanced, with SCV 4
        p = (1 + np.sqrt(0.6)) / 2
        return np.array([p, 1 - p]), -2 * np.diag([p, 1 - p]) / mean
    stages = {"M": 1, "E2": 2, "E4": 4}[name]
    return np.eye(stages)[0], stages / mean * (np.eye(stages, k=1) - np.eye(stages))


def ladder_wait(arrivals, service):
    """The wait in GI/PH/1 as (a, U), with P(W > x) = a exp(U x) 1, by Asmussen's ladder-height iteration.

    `arrivals` is a phase-type distribution, or a sample of gaps, or one number.
    """
    initial, generator = service
    exits, ladder = -generator.sum(1), np.zeros(len(initial))

    def image(ladder):
        u = generator + np.outer(exits, ladder)
        if not isinstance(arrivals, tuple):
            return initial @ linalg.expm(u * np.reshape(arrivals, (-1, 1, 1))).mean(0)
        start, moves = arrivals
        return start @ linalg.solve_sylvester(moves, u, np.outer(moves.sum(1), initial))

    # The map is increasing and convex, so from 0 Newton's steps rise to its least fixed point.
    identity, last = np.eye(len(ladder)), np.inf
    for _ in range(200):
        new = image(ladder)
        jacobian = np.array([(image(ladder + 1e-7 * e) - new) / 1e-7 for e in identity])
        step = np.linalg.solve((identity - jacobian).T, new - ladder)
        ladder, size = ladder + step, np.abs(step).sum()
        if last <= size <= 1e-9 * ladder.sum():
            return ladder, generator + np.outer(exits, ladder)
        last = size
    raise AssertionError("The ladder heights did not settle.")


def phase_type_arrivals_constant_service(arrivals, value):
    """The mean wait and the chance of waiting in PH/D/1, from the roots that give the idle period's distribution."""
    start, moves = arrivals
    # The idle period is the ladder height of the reversed walk: a D/PH/1 queue that is overloaded.
    exits, ladder = -moves.sum(1), start
    for _ in range(100_000):
        new = start @ linalg.expm((moves + np.outer(exits, ladder)) * value)
        new, done = new / new.sum(), np.abs(new / new.sum() - ladder).max() < 1e-15
        ladder = new
        if done:
            break
    inverse = np.linalg.inv(-moves)
    moment = lambda vector, k: k * vector @ np.linalg.matrix_power(inverse, k) @ np.ones(len(start))
    gap = moment(start, 1) - value
    squares = moment(start, 2) - 2 * moment(start, 1) * value + value**2
    return squares / (2 * gap) - moment(ladder, 2) / (2 * moment(ladder, 1)), 1 - gap / moment(ladder, 1)


def lattice_wait(gaps, services, size=4000):
    """The distribution of the wait for samples of whole numbers, from Lindley's recursion as a linear system."""
    steps, counts = np.unique(np.subtract.outer(services, gaps), return_counts=True)
    matrix = np.zeros((size, size))
    for step, count in zip(steps, counts, strict=True):
        np.add.at(matrix, (np.arange(size), np.clip(np.arange(size) + step, 0, size - 1)), count / counts.sum())
    matrix -= np.eye(size)
    matrix[:, 0] = 1
    return np.linalg.solve(matrix.T, np.eye(size)[0])


def takacs_prob_empty(rate, shape, mean, t, work=0.0):
    """Takacs's ballot formula for gamma service, with no transform; `shape=None` is deterministic."""
    if t <= work:
        return 0.0
    n = np.arange(1, int(rate * t + 12 * np.sqrt(rate * t) + 30))
    room = t - work
    if shape is None:
        given = np.where(n * mean <= room, 1 - n * mean / t, 0.0)
    else:
        x = room * shape / mean
        given = special.gammainc(n * shape, x) - n * mean / t * special.gammainc(n * shape + 1, x)
    return np.exp(-rate * t) + stats.poisson.pmf(n, rate * t) @ given


def takacs_mean_wait(rate, shape, mean, t, work=0.0):
    knots = np.append(np.arange(work, t, mean), t)
    empty = lambda u: takacs_prob_empty(rate, shape, mean, u, work)
    idle = sum(integrate.quad(empty, a, b, epsabs=1e-13, epsrel=1e-12)[0] for a, b in itertools.pairwise(knots))
    return work + (rate * mean - 1) * t + idle


def md1_wait_sf(rate, x):
    """Erlang's formula for M/D/1 with unit service."""
    with mp.workdps(60):
        rate, x = mp.mpf(rate), mp.mpf(x)
        terms = ((rate * (k - x)) ** k / mp.factorial(k) * mp.exp(rate * (x - k)) for k in range(int(x) + 1))
        return float(1 - (1 - rate) * mp.fsum(terms))


def erlang_wait_sf_at(rate, stages, t, x, work=0.0, size=400):
    """P(W_t > x) in M/Ek/1 with unit mean service, by the chain that counts the stages of work present."""
    arrive = rate * (np.eye(size, k=stages) - np.eye(size))
    serve = stages * (np.eye(size, k=-1) - np.diag(np.arange(size) > 0))
    distribution = linalg.expm(arrive * min(t, work))[0] @ linalg.expm((arrive + serve) * max(t - work, 0))
    level = x - max(work - t, 0)
    return 1.0 if level < 0 else distribution @ stats.poisson.cdf(np.arange(size) - 1, stages * level)


def standard_means(first, second, load):
    """The mean wait and the chance of waiting for a pair of Kendall's letters, at arrival rate 1."""
    if second == "D":
        return (0, 0) if first == "D" else phase_type_arrivals_constant_service(phases(first, 1.0), load)
    ladder, generator = ladder_wait(phases(first, 1.0) or 1.0, phases(second, load))
    return np.linalg.solve(-generator.T, ladder).sum(), ladder.sum()


def erlang_b(load, servers):
    """By the integral that defines the continuous extension, or by the recursion where that is short."""
    with mp.workdps(30):
        a, c = mp.mpf(load), mp.mpf(servers)
        if servers < 10:
            return float(a**c * mp.exp(-a) / mp.gammainc(c + 1, a))
        peak = max(c - a, 0)
        width = mp.sqrt(c) if a < c else min(mp.sqrt(c), a / max(a - c, 1))
        knots = sorted({max(peak + k * width, 0) for k in (-14, -4, 0, 4, 14, 80)})
        exponent = lambda t: c * mp.log1p(t / a) - t
        return float(mp.exp(-exponent(peak)) / mp.quad(lambda t: mp.exp(exponent(t) - exponent(peak)), knots))


def birth_death(rate, deaths):
    """The stationary distribution when births come at `rate`, and deaths from state k at `deaths[k - 1]`."""
    logs = np.append(0, np.cumsum(np.log(np.longdouble(rate) / deaths)))
    weights = np.exp(logs - logs.max())
    return (weights / weights.sum()).astype(float)


def lindley_distribution(gaps, services, size):
    """The distribution of the wait for samples of whole numbers, by running Lindley's recursion until it settles."""
    distribution = _lindley_distribution(np.minimum(gaps, size + services.max()), services, size)
    return distribution if distribution[-(size // 8) :].sum() < 1e-9 else lindley_distribution(gaps, services, 2 * size)


def _lindley_distribution(gaps, services, size):
    step = np.convolve(np.bincount(services), np.bincount(gaps)[::-1]) / (len(gaps) * len(services))
    distribution = np.eye(1, size)[0]
    for _ in range(200_000):
        moved = signal.convolve(distribution, step)
        new = np.append(moved[: gaps.max() + 1].sum(), moved[gaps.max() + 1 :])
        new = np.pad(new, (0, size))[:size]
        distribution, change = new / new.sum(), np.abs(new / new.sum() - distribution).sum()
        if change < 1e-11:
            return distribution
    raise AssertionError("Lindley's recursion did not settle")


def two_point_means(gaps, gap_prob, services, service_prob, terms=3000):
    """The mean wait and the chance of waiting where each distribution has two values, by enumerating Spitzer's sums."""
    wait = exponent = 0.0
    for n in range(1, terms + 1):
        k = np.arange(n + 1)
        work, time = (k * pair[0] + (n - k) * pair[1] for pair in (services, gaps))
        order = np.argsort(time)
        time, weights = time[order], stats.binom.pmf(k, n, gap_prob)[order]
        shorter = np.searchsorted(time, work * (1 - 1e-13))
        share, total = (np.append(0, np.cumsum(each))[shorter] for each in (weights, weights * time))
        own = stats.binom.pmf(k, n, service_prob)
        wait, exponent = wait + own @ (work * share - total) / n, exponent + own @ share / n
        if own @ share < 1e-10 * exponent and n > 20:
            break
    return wait, -np.expm1(-exponent)


def discrete_mg1_wait_sf(rate, services, x):
    """Erlang's formula for M/D/1, generalised to service times that are a sample of whole numbers."""
    with mp.workdps(40 + int(2 * rate * x)):
        rate, x, pmf = mp.mpf(rate), mp.mpf(x), {int(s): mp.mpf(int(c)) / len(services) for s, c in counted(services)}
        load, rate = rate * mp.fsum(s * p for s, p in pmf.items()), rate * (1 - pmf.get(0, 0))
        pmf = {s: p / (1 - pmf.get(0, 0)) for s, p in pmf.items() if s}
        sums, total = {0: mp.mpf(1)}, 0
        for n in range(int(x) + 1):
            total += mp.fsum(
                p * mp.exp(rate * (x - s)) * (rate * (s - x)) ** n for s, p in sums.items()
            ) / mp.factorial(n)
            following = collections.defaultdict(int)
            for (s, p), (more, q) in itertools.product(sums.items(), pmf.items()):
                if s + more <= x:
                    following[s + more] += p * q
            sums = following
        return float(1 - (1 - load) * total)


def counted(values):
    return zip(*np.unique(values, return_counts=True), strict=True)
