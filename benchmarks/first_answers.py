"""First answers in a new process, beside an earlier commit.

Usage: python -m benchmarks.first_answers [light|heavy] [COMMIT] [--rounds N]

Each program runs in turn on both, and the best time of each is taken. The cached run follows one that fills the cache.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parent.parent

FRAME = """
import json, time
start = time.perf_counter()
import jax, jaxq as jq, numpy as np
imported = time.perf_counter()
{cache}
{program}
answer = float(answer)
print(json.dumps([time.perf_counter() - imported, imported - start, answer]))
"""

LIGHT = {
    "`minimize` on `GIM1`": """
arrivals = jq.InverseGaussian(mean=2.0, shape=1.0)
answer = jq.minimize(lambda rate: jq.GIM1(arrivals, rate).mean_in_system() + 5 * rate, 1.0, lower=0.5).x
""",
    "`solve` on a quantile": """
answer = jq.solve(lambda speed: jq.MG1(1.0, jq.Gamma(2.0, 0.5 / speed)).wait_quantile(0.95), 2.0, 1.01, 10.0).x
""",
    "`sensitivity` of `mean_wait_at`": """
wait = lambda m1, m2: jq.MG1(1.0, jq.from_moments(m1, m2)).mean_wait_at(48.6)
answer = jq.sensitivity(wait, m1=0.9, m2=4.86).elasticity["m1"]
""",
    "a `GIG1` quantile": """
answer = jq.GIG1(jq.Gamma(2.0, 0.5), jq.Gamma(4.0, 0.2)).wait_quantile(0.95)
""",
    "the budget over 200 nodes": """
random = np.random.default_rng(0)
outside, prices = random.uniform(0.1, 1, 200), random.uniform(0.5, 2, 200)
routing = random.dirichlet(np.full(200, 0.05), 200) * random.uniform(0.5, 0.9, (200, 1))
flows = np.linalg.solve(np.eye(200) - routing.T, outside)
sojourn = lambda rates: jq.OpenNetwork(outside, routing, 1 / rates).end_to_end_sojourn()
over = lambda rates: prices @ rates - 1.3 * prices @ flows
answer = jq.minimize(sojourn, 1.2 * flows, lower=1.0001 * flows, constraints=over).value
""",
}

HEAVY = {
    "the gradient of a day's `service_level`": """
hours = 7 + (np.arange(168) + 0.5) / 12
calls = 80 + 235 * np.exp(-((hours - 10.5) ** 2) / 5) + 170 * np.exp(-((hours - 15) ** 2) / 8)
staff = np.repeat(np.ceil(0.8 * calls.reshape(-1, 6).mean(axis=1) + 3), 6)
level = lambda staff: jq.TimeVaryingMMc(calls / 300, 1 / 240, staff, 300.0, 1 / 300).service_level(20.0) @ calls
answer = jax.jit(jax.grad(level))(staff).sum()
""",
    "the gradient of a fitted `GIGc` percentile": """
wait = lambda rate, sigma: jq.GIGc(jq.Exponential(rate), jq.LogNormal(-0.5, sigma), 10).wait_quantile(0.95)
answer = sum(jax.grad(wait, (0, 1))(8.0, 1.0))
""",
    "`fewest_servers` on a fitted `GIGc`": """
answer = jq.fewest_servers(lambda c: jq.GIGc(jq.Exponential(8.0), jq.LogNormal(-0.5, 1.0), c).mean_wait(), 0.1).x
""",
    "`fewest_servers` around `simulate`": """
admissions = np.array([7.0, 7.5, 7.0, 6.5, 6.0, 4.0, 4.0])
ward = lambda beds: jq.TimeVaryingMGc(admissions, jq.from_scv(5.0, 1.2), beds, 1.0, cyclic=True)
answer = jq.fewest_servers(lambda c: jq.simulate(ward(c), jax.random.key(0)).prob_wait.value.max(), 0.1, 25, 50).x
""",
}
# Each set of programs, and the commit to set it beside.
SUITES = {"light": (LIGHT, "551852a"), "heavy": (HEAVY, "91590b8")}


def run(folder, program, cache=None):
    """Seconds after the import, seconds of the import, and the answer."""
    code = FRAME.format(cache=f"jq.cache_compilations({cache!r})" if cache else "", program=program)
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    done = subprocess.run([sys.executable, "-c", code], cwd=folder, env=environment, check=True, stdout=subprocess.PIPE)
    return json.loads(done.stdout)


def row(name, before, now, cached):
    print(f"| {name} | {before:.1f} s | {now:.1f} s | {before / now:.1f} | {cached:.1f} s | {before / cached:.1f} |")


def compare(programs, commit, rounds, folder, cache):
    archive = subprocess.run(["git", "archive", commit, "jaxq"], cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    print(f"| first answer | at {commit} | now | times as fast | cached | times as fast |\n" + "| --- " * 6 + "|")
    totals = np.zeros((3, 2))
    for name, program in programs.items():
        run(ROOT, program, cache)
        runs = np.array([[run(folder, program), run(ROOT, program), run(ROOT, program, cache)] for _ in range(rounds)])
        np.testing.assert_allclose(runs[..., 2], runs[0, 0, 2], 1e-8)
        best = runs[..., :2].min(axis=0)
        totals += best
        row(name, *best[:, 0])
    row("all", *totals[:, 0])
    row("all, with the imports", *totals.sum(axis=1))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", nargs="?", choices=SUITES, help="by default, both")
    parser.add_argument("commit", nargs="?")
    parser.add_argument("--rounds", type=int, default=3)
    given = parser.parse_args()
    for programs, commit in [SUITES[given.suite]] if given.suite else SUITES.values():
        with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as cache:
            compare(programs, given.commit or commit, given.rounds, folder, cache)
