"""How often 95% limits hold the true wait, on generated data. Usage: python -m benchmarks.coverage [TRIALS]

`estimate` gets 100 service times from each of Jacobs and Gaver's Tables 6 to 8, in half as many trials.
"""

import itertools
import sys
import warnings

import jax
import numpy as np

import jaxq as jq
from jaxq.planning._replay.engines import Replay, Setting

CASES = {"Table 6": (1.0, 0.9, 32.4), "Table 7": (0.2, 2.5, 9.0), "Table 8": (0.2, 7.5, 54.0)}
LOGS = (
    ("Poisson, load 0.7", 10_000, 0.7, 0),
    ("Poisson, load 0.9", 10_000, 0.9, 0),
    ("bursty, load 0.5", 10_000, 0.5, 0.8),
    ("Poisson, load 0.9, 2,000 rows", 2000, 0.9, 0),
)


def sample_limits(trials):
    for seed, (name, (shape, scale, t)) in enumerate(CASES.items()):
        wait = lambda service, t=t: jq.MG1(1.0, service).mean_wait_at(t)
        samples = np.random.default_rng(seed).gamma(shape, scale, (trials, 100))
        found = [jq.estimate(wait, x, key=jax.random.key(i)) for i, x in enumerate(samples)]
        label = f"`estimate`, {name}: `Gamma({shape}, {scale})` at t = {t}"
        yield label, wait(jq.Gamma(shape, scale)), [(e.low, e.high) for e in found]


def replay_limits(trials):
    """Logs with exponential service. The bursty gaps are short and long in runs of about 50."""
    random = np.random.default_rng(2026)

    def log(rows, load, contrast):
        means = 1 + contrast * (-1) ** (random.integers(2) + np.cumsum(random.random(rows - 1) < 0.02))
        gaps = random.exponential(means)
        return Replay(gaps, gaps, random.exponential(load, rows))

    for name, rows, *kind in LOGS:
        whole = log(10**7, *kind)
        for statistic, share in (("mean", None), ("p95", 0.95)):
            limits = [log(rows, *kind).limits(Setting(), share) for _ in range(trials)]
            yield f"`plan`, {statistic} wait: {name}", whole.wait(Setting(), share), limits


if __name__ == "__main__":
    trials = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
    warnings.simplefilter("ignore", jq.EstimateWarning)
    print("| case | covered | too low | too high | width |\n| --- | --- | --- | --- | --- |")
    for label, truth, limits in itertools.chain(replay_limits(trials), sample_limits(trials // 2)):
        lows, highs = np.transpose(limits)
        shares = np.mean([(lows <= truth) & (truth <= highs), highs < truth, lows > truth], axis=1)
        width = np.median(highs - lows) / truth
        print(f"| {label} | {' | '.join(f'{share:.1%}' for share in shares)} | {width:.0%} |", flush=True)
