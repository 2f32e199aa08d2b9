"""`fit` beside SciPy, and `global_sensitivity` beside SALib. Usage: python -m benchmarks.fit_speed"""

import pickle
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxq as jq

from .fit_coverage import KINDS
from .timing import process, race


def by_scipy(kind, data):
    """What a user would write: relative residuals, with the residuals and their Jacobian compiled."""
    observed = np.concatenate(jax.tree.leaves(data["observed"]))
    scales = np.concatenate([each + np.nanmean(each) / 4 for each in jax.tree.leaves(data["observed"])])
    known = ~np.isnan(observed)

    def residuals(x):
        fitted = jnp.concatenate(jax.tree.leaves(kind.model(dict(zip(kind.truth, x, strict=True)), *data["args"])))
        return (fitted[known] - observed[known]) / scales[known]

    start = 0.8 * np.array(list(kind.truth.values()))
    return optimize.least_squares(jax.jit(residuals), start, jax.jit(jax.jacfwd(residuals)), x_scale=start).x


def by_jaxq(kind, data):
    return jq.fit(kind.model, {name: 0.8 * value for name, value in kind.truth.items()}, **data).x


def first_and_later(contender, place):
    """Runs in a new process. The data come from another, since generating them compiles the model."""
    import pandas  # noqa: F401 - A user's data have loaded it already.

    kind = list(KINDS.values())[place]
    for data in pickle.loads(bytes.fromhex(sys.argv[1])):
        start = time.perf_counter()
        globals()[contender](kind, data)
        print(time.perf_counter() - start)


def fits():
    print("| data | SciPy's first fit | jaxq's | ratio | jaxq's next fit |\n" + "| --- " * 5 + "|")
    for place, (title, kind) in enumerate(KINDS.items()):
        sets = pickle.dumps([kind.generate(np.random.default_rng(seed)) for seed in range(2)]).hex()
        program = "from benchmarks.fit_speed import first_and_later; first_and_later({!r}, {})"
        runs = [
            [process("-c", program.format(name, place), sets).output.split() for name in ("by_scipy", "by_jaxq")]
            for _ in range(3)
        ]
        (theirs, _), (ours, later) = np.array(runs, float).min(axis=0)
        print(f"| {title} | {theirs:.2f} s | {ours:.2f} s | {ours / theirs:.2f} | {later:.3f} s |", flush=True)


RANGES = {
    "rate": (0.5, 0.8),
    "scv": (0.3, 3.0),
    "speed": (1.0, 1.4),
    "wait_cost": (0.5, 2.0),
    "speed_cost": (1.0, 3.0),
    "fixed_cost": (0.0, 2.0),
    "penalty": (0.0, 10.0),
    "deadline": (2.0, 8.0),
}


def cost(rate, scv, speed, wait_cost, speed_cost, fixed_cost, penalty, deadline):
    queue = jq.GIM1(jq.from_scv(1 / rate, scv), speed)
    return wait_cost * queue.mean_wait() + speed_cost * speed + fixed_cost + penalty * queue.wait_sf(deadline)


def cost_by_scipy(rate, scv, speed, wait_cost, speed_cost, fixed_cost, penalty, deadline):
    root = optimize.brentq(lambda z: (1 + speed * (1 - z) * scv / rate) ** (-1 / scv) - z, 0.0, 1 - 1e-9)
    decay = speed * (1 - root)
    return wait_cost * root / decay + speed_cost * speed + fixed_cost + penalty * root * np.exp(-decay * deadline)


def indices():
    from SALib.analyze import sobol as analyze
    from SALib.sample import sobol as sample

    problem = {"num_vars": len(RANGES), "names": list(RANGES), "bounds": list(map(list, RANGES.values()))}

    def theirs(seed=0):
        points = sample.sample(problem, 4096, calc_second_order=False, seed=seed)
        values = np.array([cost_by_scipy(*point) for point in points.tolist()])
        found = analyze.analyze(problem, values, calc_second_order=False, seed=seed)
        return np.append(found["S1"], found["ST"])

    def ours(seed=0, draws=4096):
        found = jq.global_sensitivity(cost, RANGES, draws=draws, key=jax.random.key(seed))
        return np.array([*found.first_order.values(), *found.total_order.values()])

    (slow, _), (quick, compiling) = race(theirs, ours, rounds=5)
    exact = ours(99, 2**19)
    errors = [np.mean([np.abs(each(seed) - exact).max() for seed in range(10)]) for each in (theirs, ours)]
    print(
        f"\nSALib takes {slow:.2f} s, and jaxq {1e3 * quick:.0f} ms after {compiling:.1f} s of compiling: "
        f"{slow / quick:.0f} times as fast. The worst index is off by {errors[0]:.4f} and {errors[1]:.4f} on average."
    )


if __name__ == "__main__":
    fits()
    indices()
