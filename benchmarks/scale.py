"""Time and peak memory of large jobs, each in its own process."""

from .timing import process

SWEEP = """
import sys, time, numpy as np, jaxq as jq
wait = lambda load, shape: jq.GIM1(jq.Gamma(shape, 1 / shape), 1 / load).mean_wait()
grid = {"load": np.linspace(0.05, 0.99, int(sys.argv[1])), "shape": np.linspace(0.2, 5, 10_000)}
jq.sweep(wait, grid)
start = time.perf_counter()
print(jq.sweep(wait, grid).nbytes / 2**20, time.perf_counter() - start)
"""
SAMPLES = """
import sys, jax, numpy as np, jaxq as jq
samples = np.random.default_rng(0).gamma(2.0, 0.4, 10**6)
assert np.isfinite(jax.grad(lambda x: eval(sys.argv[1], {"jq": jq, "distribution": jq.Empirical(x)}))(samples)).all()
"""

if __name__ == "__main__":
    print("| job | time | memory |\n| --- | --- | --- |")
    for rows in (500, 5000):
        run = process("-c", SWEEP, rows)
        result, seconds = map(float, run.output.split())
        print(
            f"| `sweep` of {rows // 100} million scenarios | {seconds:.2f} s | {run.megabytes - result:.0f} MB "
            "beyond the result |"
        )
    for measure in (
        "GIM1(distribution, 2.0).mean_wait()",
        "MG1(1.0, distribution).mean_wait_at(20.0)",
        "MG1(1.0, distribution).wait_quantile(0.9)",
    ):
        run = process("-c", SAMPLES, f"jq.{measure}")
        print(
            f"| gradient of `{measure}` in a million samples | {run.seconds:.0f} s, all told | {run.megabytes:.0f} "
            "MB |",
            flush=True,
        )
