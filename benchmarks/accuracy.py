"""The tables of docs/accuracy.md: each method against an independent answer, and each approximation against jaxq."""

import itertools

import jax
import mpmath as mp
import numpy as np
from scipy import linalg

import jaxq as jq
from tests import oracles
from tests.tables import standard_distribution

LOADS = np.array([0.2, 0.5, 0.8, 0.9, 0.99])
LETTERS = ["D", "E4", "E2", "M", "H2"]
# Weibull's shape 1 is exponential, so it has exact answers while going through quadrature.
QUADRATURE = jq.Weibull(1.0, 1.0)


def relative(found, exact):
    found, exact = np.asarray(found), np.asarray(exact)
    return np.max(np.abs(found - exact) / np.where(exact == 0, 1, np.abs(exact)))


def absolute(found, exact):
    return np.max(np.abs(np.asarray(found) - np.asarray(exact)))


def transforms():
    points = np.outer(
        [1e-5, 0.03, 0.9, 1.1, 7.0, 30.0, 90.0, 700.0, 1e4], np.exp([0, 0.8j, 1.4j, 0.5j * np.pi])
    ).ravel()
    families = {
        "lognormal, sigma 0.05 to 2.5": (lambda p: jq.LogNormal(0, p), oracles.lognormal_laplace, (0.05, 0.3, 1, 2.5)),
        "Weibull, shape 0.3 to 10": (lambda p: jq.Weibull(p, 1), oracles.weibull_laplace, (0.3, 0.7, 2, 5, 10)),
        "Pareto, shape 0.5 to 30": (lambda p: jq.Pareto(p, 1), oracles.pareto_laplace, (0.5, 1.25, 3, 30.5)),
    }
    for name, (make, oracle, values) in families.items():
        errors = [absolute(make(p).laplace(points), [complex(oracle(p, mp.mpc(s))) for s in points]) for p in values]
        yield "`laplace`", name, "mpmath", "absolute", max(errors)


def finite_time():
    cases = list(itertools.product([0.4, 1.0, 2.5], [0.3, 2.2, 7.7, 33.3], [0.0, 3.0]))
    rate, t, work = np.transpose(cases)
    kinds = {
        "gamma, SCV 0.001 to 5": [(jq.from_scv(1, scv), 1 / scv) for scv in (0.001, 0.04, 0.3, 5)],
        "by quadrature": [(QUADRATURE, 1.0)],
        "deterministic": [(jq.Deterministic(1.0), None)],
    }
    for name, error, oracle in (
        ("mean_wait_at", relative, oracles.takacs_mean_wait),
        ("prob_empty_at", absolute, oracles.takacs_prob_empty),
    ):
        for kind, distributions in kinds.items():
            errors = [
                error(getattr(jq.MG1(rate, distribution), name)(t, work), [oracle(r, k, 1, *c) for r, *c in cases])
                for distribution, k in distributions
            ]
            yield f"`MG1.{name}`", kind, "Takacs's ballot formula", error.__name__, max(errors)
    for kind, distribution, stages in (("Erlang", jq.Erlang(2, 2.0), 2), ("by quadrature", QUADRATURE, 1)):
        exact = [oracles.erlang_wait_sf_at(r, stages, time, 1.5, w) for r, time, w in cases]
        yield (
            "`MG1.wait_sf_at`",
            kind,
            "Markov chain",
            "absolute",
            absolute(jq.MG1(rate, distribution).wait_sf_at(t, 1.5, work), exact),
        )


def ladder_sf(first, second, load):
    ladder, generator = oracles.ladder_wait(oracles.phases(first, 1.0) or 1.0, oracles.phases(second, load))
    return np.vectorize(lambda x: (ladder @ linalg.expm(generator * x)).sum())


def waiting_distributions():
    x, p = np.array([0.01, 0.3, 2.0, 15.0, 200.0]), np.array([0.995, 0.999, 0.9999])
    service = lambda name, load: QUADRATURE.scaled(load) if name == "M" else standard_distribution(name, load)
    for model, kind, pairs in (
        ("MG1", "closed form", [("M", "E4"), ("M", "H2")]),
        ("MG1", "by quadrature", [("M", "M")]),
        ("GIG1", "closed form", [("E2", "E4"), ("H2", "H2"), ("E4", "H2")]),
        ("GIG1", "by quadrature", [("E4", "M"), ("H2", "M")]),
        ("GIG1", "deterministic arrivals", [("D", "E2"), ("D", "M")]),
    ):
        tails, quantiles = [], []
        for (first, second), load in itertools.product(pairs, LOADS[1:]):
            distribution, survival = service(second, load), ladder_sf(first, second, load)
            queue = (
                jq.MG1(1.0, distribution)
                if model == "MG1"
                else jq.GIG1(standard_distribution(first, 1.0), distribution)
            )
            found = np.asarray(queue.wait_quantile(p))
            elasticity = np.log(survival(found * 0.999) / survival(found * 1.001)) / 0.002
            tails.append(absolute(queue.wait_sf(x), survival(x)))
            quantiles.append(np.max(np.abs(np.log(survival(found) / (1 - p))) / elasticity))
        yield f"`{model}.wait_sf`", kind, "ladder heights", "absolute", max(tails)
        yield f"`{model}.wait_quantile` to 0.9999", kind, "ladder heights", "relative", max(quantiles)
    for queue in (jq.MG1(0.8, jq.Deterministic(1.0)), jq.GIG1(jq.Exponential(0.8), jq.Deterministic(1.0))):
        for where, x in (("between kinks", [0.1, 0.9, 1.3, 4.7, 30.2]), ("on a kink", [1.0, 2.0])):
            error = absolute(queue.wait_sf(x), [oracles.md1_wait_sf(0.8, value) for value in x])
            yield (
                f"`{type(queue).__name__}.wait_sf`",
                f"deterministic service, {where}",
                "Erlang's formula",
                "absolute",
                error,
            )


def general_means():
    errors = {}
    for first, second in itertools.product(LETTERS, [*LETTERS, "quadrature"]):
        service = QUADRATURE.scaled(LOADS) if second == "quadrature" else standard_distribution(second, LOADS)
        queue = jq.GIG1(standard_distribution(first, 1.0), service)
        exact = [oracles.standard_means(first, second.replace("quadrature", "M"), load) for load in LOADS]
        kind = (
            "one side deterministic"
            if "D" in first + second
            else "by quadrature"
            if second == "quadrature"
            else "closed form"
        )
        errors.setdefault(kind, []).append(relative([queue.mean_wait(), queue.prob_wait()], np.transpose(exact)))
    for kind, found in errors.items():
        yield "`GIG1.mean_wait`, `prob_wait`", kind, "ladder heights", "relative", max(found)
    for kind, size, spread in (("samples of 5", 5, 4), ("samples of 500", 500, 50)):
        found = []
        for seed, load in enumerate((0.4, 0.6, 0.7)):
            random = np.random.default_rng(seed)
            gaps, services = (random.gamma(1.5, spread, size) for _ in range(2))
            gaps, services = (
                np.rint(gaps).astype(int),
                np.rint(services * load * gaps.mean() / services.mean()).astype(int),
            )
            pmf = oracles.lattice_wait(gaps, services)
            queue = jq.GIG1(jq.Empirical(gaps), jq.Empirical(services))
            found.append(relative([queue.mean_wait(), queue.prob_wait()], [pmf @ np.arange(len(pmf)), 1 - pmf[0]]))
        yield "`GIG1.mean_wait`, `prob_wait`", f"{kind} on both sides", "Lindley's recursion", "relative", max(found)


def many_servers():
    servers = np.array([0.1, 0.9, 2.5, 7.0, 140.0, 3000.5, 1e6])[:, None]
    loads = np.maximum(servers + np.sqrt(servers) * np.array([-5, -1, 0, 1, 30]), servers / 100)
    error = relative(
        jq.MMcK(loads, 1.0, servers, servers).prob_blocked(), np.vectorize(oracles.erlang_b)(loads, servers)
    )
    yield "Erlang B", "0.1 to 1,000,000 servers", "mpmath", "relative", error


def span(found, exact):
    errors = np.asarray(found) / np.asarray(exact) - 1
    return f"{errors.min():+.1%} to {errors.max():+.1%}"


def approximations():
    """Rows of signed errors, one cell a load."""
    cells = lambda pairs: [span(*np.array(pairs)[:, :, i].T) for i in range(len(LOADS))]
    for first in ("D", "E4", "E2", "H2"):
        distributions = [
            (standard_distribution(first, 1.0), standard_distribution(second, LOADS))
            for second in LETTERS
            if first + second != "DD"
        ]
        yield (
            f"`KLB.mean_wait`, {first}/G/1",
            cells([(jq.approx.KLB(*p).mean_wait(), jq.GIG1(*p).mean_wait()) for p in distributions]),
        )
    for servers in (2, 10):
        exact = [
            (standard_distribution(first, 1.0), jq.Exponential(1 / (servers * LOADS))) for first in ("D", "E2", "H2")
        ]
        pairs = [(jq.approx.GIGc(a, s, servers).mean_wait(), jq.GIMc(a, s.rate, servers).mean_wait()) for a, s in exact]
        yield f"`approx.GIGc.mean_wait`, GI/M/{servers}", cells(pairs)
        queues = [
            jq.approx.GIGc(jq.Exponential(1.0), distribution.scaled(servers * LOADS), servers)
            for distribution in (jq.Deterministic(1.0), standard_distribution("H2", 1.0))
        ]
        runs = [jq.simulate(queue, jax.random.key(0), 500_000, 16).mean_wait for queue in queues]
        resolved = np.all([run.stderr < 0.02 * run.value for run in runs], axis=0)
        found = cells([(queue.mean_wait(), run.value) for queue, run in zip(queues, runs, strict=True)])
        yield f"`approx.GIGc.mean_wait`, M/D/{servers} and M/H2/{servers}, simulated", np.where(resolved, found, "")
    distributions = [
        jq.Gamma(0.3, 1),
        jq.Gamma(3, 1),
        jq.InverseGaussian(2, 1),
        jq.LogNormal(0, 1),
        jq.Weibull(0.6, 1),
        jq.Uniform(0, 1),
    ]
    for name, fit in (
        ("`ThreeMoment`", jq.ThreeMoment),
        ("`from_moments`, three", jq.from_moments),
        ("`from_moments`, two", lambda m1, m2, _: jq.from_moments(m1, m2)),
    ):
        number = lambda distribution: jq.GIM1(distribution, 1 / (LOADS * distribution.mean)).mean_in_system()
        yield (
            f"{name}: `GIM1.mean_in_system`",
            cells(
                [
                    (number(fit(*map(distribution.moment, (1, 2, 3)))), number(distribution))
                    for distribution in distributions
                ]
            ),
        )
    queue, t = jq.MG1(LOADS, jq.from_scv(1.0, [[[0.25]], [[1.0]], [[5.0]]])), np.geomspace(0.1, 1e5, 25)[:, None]
    for method in ("exponential", "heavy_traffic", "busy_period"):
        pairs = np.stack([queue.mean_wait_at(t, method=method), queue.mean_wait_at(t)], axis=-2)
        yield f"`mean_wait_at`, `{method}`", cells(pairs.reshape(-1, 2, len(LOADS)))


if __name__ == "__main__":
    print("| measure | distributions | against | error | worst |\n| --- | --- | --- | --- | --- |")
    for *labels, error in itertools.chain(
        transforms(), finite_time(), waiting_distributions(), general_means(), many_servers()
    ):
        print(f"| {' | '.join(labels)} | {error:.0e} |", flush=True)
    print(f"\n| approximation | {' | '.join(f'load {load}' for load in LOADS)} |\n{'| --- ' * (len(LOADS) + 1)}|")
    for name, cells in approximations():
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
