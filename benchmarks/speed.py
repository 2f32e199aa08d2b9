"""jaxq beside its peers, on whatever device JAX finds. Usage: python -m benchmarks.speed [NAME ...]

Each comparison checks that the answers agree. A slow peer is timed on a part of the work, and scaled up.
"""

import contextlib
import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxq as jq

from . import peers
from .timing import process, race

LOADS, SHAPES = np.linspace(0.05, 0.99, 1000), np.linspace(0.2, 5, 1000)


def compare(work, peer, ours, theirs, *, part=lambda x: x, rtol=1e-8, rounds=5):
    """`theirs()` computes `part(ours())`."""
    (our_time, compiling), (their_time, _) = race(ours, theirs, rounds=rounds)
    found, expected = np.asarray(ours()), np.asarray(theirs())
    np.testing.assert_allclose(part(found), expected, rtol)
    their_time *= found.size / expected.size
    cells = f"{our_time:.3g} s | {compiling:.1f} s | {peer} | {their_time:.3g} s | {their_time / our_time:,.1f}"
    print(f"| {work} | {cells} |", flush=True)


def most_queue_wait(load, shape):
    from most_queue.theory.fifo.gi_m_1 import GIM1Calc

    queue = GIM1Calc()
    queue.set_servers(1 / load)
    queue.set_sources([1.0, 1 + 1 / shape, (1 + 1 / shape) * (1 + 2 / shape)])
    return queue.get_w(1)[0]


def gim1_wait(load, shape):
    return jq.GIM1(jq.Gamma(shape, 1 / shape), 1 / load).mean_wait()


def sweep():
    from scipy.optimize.elementwise import find_root

    def with_scipy():
        load, shape = LOADS[::10, None], SHAPES
        residual = lambda u, load, shape: u / -np.expm1(-shape * np.log1p(u / (load * shape))) - 1
        u = find_root(residual, (1e-6, 1.0), args=(load, shape), tolerances={"xrtol": 1e-12}).x
        return (1 - u) * load / u

    ours = lambda: jq.sweep(gim1_wait, {"load": LOADS, "shape": SHAPES}, grad=True, progress=False).value.values
    work = "a million gamma/M/1 waits, with gradients"
    compare(work, "parallel Numba, values only", ours, lambda: peers.gim1_waits(LOADS, SHAPES), rounds=40)
    compare(work, "SciPy's `find_root`", ours, with_scipy, part=lambda x: x[::10])
    theirs = lambda: [[most_queue_wait(load, shape) for shape in SHAPES[50::100]] for load in LOADS[50::100]]
    compare(work, "most-queue", ours, theirs, part=lambda x: x[50::100, 50::100], rtol=1e-5)


def inverse_gaussian():
    wait = lambda load, shape: jq.GIM1(jq.InverseGaussian(1.0, shape), 1 / load).mean_wait()
    ours = lambda: jq.sweep(wait, {"load": LOADS, "shape": SHAPES}, grad=True, progress=False).value.values
    theirs = lambda: peers.inverse_gaussian_waits(LOADS, SHAPES)
    compare("the same for inverse Gaussian arrivals", "parallel Numba, values only", ours, theirs, rounds=40)


def finite_time():
    import mpmath as mp

    def de_hoog(load, shape, t):
        def transform(s):
            eta = mp.findroot(lambda eta: eta - s - load * (1 - (1 + eta / shape) ** -shape), s + load)
            return ((load - 1) / s + 1 / eta) / s

        return float(mp.invertlaplace(transform, t, method="dehoog"))

    grid = {"load": np.linspace(0.3, 1.5, 50), "shape": np.linspace(0.2, 4, 40), "t": np.geomspace(0.5, 200, 50)}
    wait = lambda load, shape, t: jq.MG1(load, jq.Gamma(shape, 1 / shape)).mean_wait_at(t)
    ours, work = lambda: jq.sweep(wait, grid, progress=False).value.values, "100,000 exact finite-time waits"
    compare(work, "parallel Numba", ours, lambda: peers.finite_time_waits(*grid.values()), rtol=1e-7)
    theirs = lambda: [de_hoog(*case) for case in itertools.product(*(axis[10::25] for axis in grid.values()))]
    compare(work, "mpmath's de Hoog", ours, theirs, part=lambda x: x[10::25, 10::25, 10::25].ravel(), rounds=2)


def optimal_rates():
    from scipy.optimize import brentq, minimize_scalar

    def with_scipy(shape, price):
        def cost(rate):
            u = brentq(lambda u: u - 1 + (1 + rate * u / shape) ** -shape, 1e-6, 1.0, xtol=1e-13)
            return 1 / (rate * u) + price * rate

        return minimize_scalar(cost, bounds=(1.01, 10), options={"xatol": 1e-7}).x

    shapes, prices = np.linspace(0.3, 5, 100), np.linspace(0.5, 10, 100)
    ours = lambda: jq.optimal_service_rate(jq.Gamma(shapes[:, None], 1 / shapes[:, None]), 1.0, prices).x
    theirs = lambda: [[with_scipy(shape, price) for price in prices[::5].tolist()] for shape in shapes[::5].tolist()]
    work = "10,000 `optimal_service_rate` problems"
    compare(work, "`minimize_scalar` over `brentq`", ours, theirs, part=lambda x: x[::5, ::5], rtol=1e-6)


def erlang_c():
    from pyworkforce.queuing import ErlangC

    grid = {"servers": np.arange(1, 1001), "load": np.linspace(0.7, 0.99, 100)}
    ours = lambda: jq.sweep(lambda servers, load: jq.MMc(load * servers, 1.0, servers).prob_wait(), grid).value.values
    one = lambda servers, load: ErlangC(load * servers, aht=1, asa=1, interval=1).waiting_probability(servers)
    theirs = lambda: [[one(servers, load) for load in grid["load"][::50].tolist()] for servers in range(1, 1001)]
    compare("100,000 Erlang C values", "pyworkforce", ours, theirs, part=lambda x: x[:, ::50], rounds=15)


def general():
    from line_solver.api.qsys.map_queues import qsys_phph1

    erlang = lambda stages, mean: (np.eye(stages)[:1], stages / mean * (np.eye(stages, k=1) - np.eye(stages)))
    loads = np.linspace(0.2, 0.99, 10_000)
    wait = lambda load: jq.GIG1(jq.Erlang(2, 2.0), jq.Erlang(4, 4 / load)).mean_wait()
    ours = lambda: jq.sweep(wait, {"load": loads}, progress=False).value.values
    theirs = lambda: [qsys_phph1(*erlang(2, 1.0), *erlang(4, load), 1, 1, 1).meanWaitingTime for load in loads[::200]]
    compare("10,000 exact E2/E4/1 waits", "line-solver", ours, theirs, part=lambda x: x[::200], rtol=1e-6, rounds=3)


def h2_wait(load, scv):
    probs = jnp.stack([1 + jnp.sqrt((scv - 1) / (scv + 1)), 1 - jnp.sqrt((scv - 1) / (scv + 1))]) / 2
    return jq.GIGc(jq.Exponential(20 * load), jq.HyperExponential(probs, 2 * probs), 20).mean_wait()


def many_servers():
    from line_solver.api.qsys.mapphc import qsys_mapphc
    from most_queue.theory.fifo.mgn_takahasi import MGnCalc

    probs, loads = np.array([0.8, 0.2]), np.linspace(0.5, 0.85, 2000)

    def with_most_queue(load):
        queue = MGnCalc(20)
        queue.set_sources(20 * load)
        queue.set_servers([factor * probs @ (2 * probs) ** -k for k, factor in ((1, 1), (2, 2), (3, 6))])
        return queue.run().w[0]

    def with_line_solver(load):
        return qsys_mapphc([[-20 * load]], [[20 * load]], probs, -np.diag(2 * probs), 20, 1, 1).meanWaitingTime

    tried = []
    for index in range(0, len(loads), 400):
        with contextlib.suppress(ValueError):  # line-solver fails at some loads.
            with_line_solver(loads[index])
            tried.append(index)
    wait = lambda load: h2_wait(load, 2.125)
    ours = lambda: jq.sweep(wait, {"load": loads}, progress=False).value.values
    for peer, fn in (("most-queue", with_most_queue), ("line-solver", with_line_solver)):
        theirs = lambda fn=fn: [fn(load) for load in loads[tried]]
        compare("2,000 exact M/H2/20 waits", peer, ours, theirs, part=lambda x: x[tried], rtol=1e-5, rounds=3)


def simulation():
    import ciw

    def with_ciw():
        ciw.seed(0)
        distributions = {
            "arrival_distributions": [ciw.dists.Exponential(1.0)],
            "service_distributions": [ciw.dists.Exponential(2.0)],
        }
        (
            run := ciw.Simulation(ciw.create_network(**distributions, number_of_servers=[1]))
        ).simulate_until_max_customers(20_000)
        return [np.mean([record.waiting_time for record in run.get_all_records()])]

    run = lambda: jq.simulate(jq.MG1(1.0, jq.Exponential(2.0)), jax.random.key(0), 20_000, 256, warmup=0)
    ours = lambda: np.full(256, run().mean_wait.value)
    compare("5 million simulated M/M/1 customers", "Ciw", ours, with_ciw, part=lambda x: x[:1], rtol=0.1, rounds=3)


def one_call():
    cases = list(zip(LOADS[100::10].tolist(), SHAPES[100::10].tolist(), strict=True))
    ours, theirs = (lambda fn=fn: [float(fn(*case)) for case in cases] for fn in (gim1_wait, most_queue_wait))
    compare("90 plain `GIM1` calls, with construction", "most-queue", ours, theirs, rtol=1e-5, rounds=15)


def start_up():
    programs = (
        "import jaxq as jq; float(jq.GIM1(jq.Gamma(2.0, 0.5), 1.25).mean_wait())",
        "import jax; float(jax.jit(lambda x: x + 1)(1.0))",
    )
    ours, theirs = np.min([[process("-c", program).seconds for program in programs] for _ in range(7)], axis=0)
    cells = f"{ours:.2f} s | included | `import jax` and one call | {theirs:.2f} s | {theirs / ours:.2f}"
    print(f"| a new process to its first `GIM1` answer | {cells} |")


def gradients():
    gamma = lambda shape: jq.Gamma(shape, 1 / shape)
    measures = {
        "MG1.mean_wait": (10**6, lambda load, x: jq.MG1(load, gamma(x)).mean_wait()),
        "GIM1.mean_wait": (10**6, lambda load, x: gim1_wait(load, x)),
        "MMc.mean_wait": (10**5, lambda load, x: jq.MMc(load * 50 * x, 1.0, 50 * x).mean_wait()),
        "ErlangA.prob_abandon": (10**5, lambda load, x: jq.ErlangA(load * 50 * x, 1.0, 50 * x, 0.5).prob_abandon()),
        "MG1.mean_wait_at": (10**4, lambda load, x: jq.MG1(load, gamma(x)).mean_wait_at(20.0)),
        "MG1.sojourn_quantile": (10**4, lambda load, x: jq.MG1(load, gamma(x)).sojourn_quantile(0.99)),
        "GIG1.mean_wait": (2500, lambda load, x: jq.GIG1(gamma(x), gamma(2.0).scaled(load)).mean_wait()),
        "GIGc.mean_wait": (1000, lambda load, x: h2_wait(load, 1 + x)),
        "MG1K.mean_wait": (10**4, lambda load, x: jq.MG1K(load, gamma(x), 30).mean_wait()),
    }
    print("\n| measure | a value | with its gradient | ratio |\n" + "| --- " * 4 + "|")
    for name, (count, fn) in measures.items():
        grid = {"load": np.linspace(0.1, 0.95, count // 100), "x": np.linspace(0.3, 4, 100)}
        runs = (
            lambda grad=grad, fn=fn, grid=grid: jq.sweep(fn, grid, grad=grad, progress=False) for grad in (False, True)
        )
        (alone, _), (both, _) = race(*runs)
        cells = f"{1e6 * alone / count:.3g} us | {1e6 * both / count:.3g} us | {both / alone:.1f}"
        print(f"| `{name}` | {cells} |", flush=True)


COMPARISONS = [
    sweep,
    inverse_gaussian,
    finite_time,
    optimal_rates,
    erlang_c,
    general,
    many_servers,
    simulation,
    one_call,
    start_up,
    gradients,
]

if __name__ == "__main__":
    print(f"JAX {jax.__version__} on {jax.devices()}\n")
    print("| work | jaxq | compiling | beside | its time | times as fast |\n" + "| --- " * 6 + "|")
    for comparison in COMPARISONS:
        if comparison.__name__ in (sys.argv[1:] or [comparison.__name__]):
            comparison()
