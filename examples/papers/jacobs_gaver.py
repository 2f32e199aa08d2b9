"""Jacobs and Gaver (1989): the mean wait of M/G/1 at a finite time. Tables 1 to 8."""

import numpy as np
import pandas as pd
from common import printed_table, show

import jaxq as jq

rows = printed_table("finite_time_wait")
for method, group in rows.groupby("method"):
    queue = jq.MG1(group.arrival_rate, jq.Gamma(group.gamma_shape, group.gamma_scale))
    rows.loc[group.index, "jaxq"] = np.asarray(queue.mean_wait_at(group.t, method=method))
for number, group in rows.query("table <= 5").groupby("table"):
    show(f"Table {number}", group[["method", "t", "printed", "jaxq", "within_last_digit"]])

# Table: gamma shape and scale, then for each time the printed mean and variance of the two estimates.
EXPERIMENTS = {
    6: (1.0, 0.9, {6.5: (1.8, 0.1, 2.0, 0.1), 32.4: (4.3, 2.0, 4.5, 2.4), 97.2: (6.8, 14.0, 7.1, 15.6),
                   162: (8.3, 33.1, 8.6, 35.9), 486: (13.0, 210.6, 13.2, 218.5), 648: (14.7, 347.6, 14.9, 357.5)}),
    7: (0.2, 2.5, {0.3: (0.12, 0.001, 0.13, 0.001), 1.8: (0.51, 0.024, 0.56, 0.03), 3: (0.70, 0.058, 0.78, 0.08),
                   4.8: (0.91, 0.13, 1.0, 0.17), 9: (1.2, 0.33, 1.3, 0.44), 24: (1.6, 1.0, 1.6, 1.2)}),
    8: (0.2, 7.5, {1.6: (1.9, 0.30, 2.0, 0.31), 8.1: (7.3, 6.7, 8.1, 7.6), 54: (34.5, 256.8, 36.8, 277.7),
                   162: (90.1, 2436, 92.9, 2488), 324: (171.3, 10210, 174.3, 10296)}),
}  # fmt: skip
for number, (shape, scale, printed) in EXPERIMENTS.items():
    times, cells = np.array(list(printed)), np.array(list(printed.values()))
    samples = np.random.default_rng(number).gamma(shape, scale, (1000, 1, 100))
    for column, method in ((0, "exponential"), (2, "heavy_traffic")):
        estimates = np.asarray(jq.MG1(1.0, jq.Empirical(samples)).mean_wait_at(times, method=method))
        table = {
            "t": times,
            "true": jq.MG1(1.0, jq.Gamma(shape, scale)).mean_wait_at(times),
            "printed mean": cells[:, column],
            "mean": estimates.mean(0),
            "printed variance": cells[:, column + 1],
            "variance": estimates.var(0, ddof=1),
        }
        overloaded = np.sum(samples.mean(-1) > 1)
        show(f"Table {number}, {method}: 1,000 generated samples of 100, {overloaded} overloaded", pd.DataFrame(table))

# The paper judges the sampling error by derivatives in the estimated moments. Here each moment of 100 generated service
# times, as a mean, an SCV and a skewness, varies over its whole 95% interval. They are taken to be independent.
sample = np.random.default_rng(6).gamma(1.0, 0.9, 100)
shapes = {
    "mean": lambda times: times.mean,
    "scv": lambda times: times.scv,
    # The third cumulant, relative to that of the gamma distribution with the same mean and SCV.
    "skew": lambda times: (times.moment(3) / times.mean**3 - 1 - 3 * times.scv) / (2 * times.scv**2),
}
estimated = {name: jq.estimate(shape, sample) for name, shape in shapes.items()}
intervals = {name: (float(each.low), float(each.high)) for name, each in estimated.items()}
TIMES = np.array([6.5, 32.4, 162.0])


def wait(mean, scv, skew):
    service = jq.from_moments(mean, mean**2 * (1 + scv), mean**3 * (1 + 3 * scv + 2 * skew * scv**2))
    return jq.MG1(1.0, service).mean_wait_at(TIMES)


study = jq.global_sensitivity(wait, intervals, draws=1024)
print("\nIntervals:", ", ".join(f"{name} {low:.2f} to {high:.2f}" for name, (low, high) in intervals.items()))
spread = dict(zip(["5%", "median", "95%"], study.quantile([0.05, 0.5, 0.95]), strict=True))
show(
    "The wait over those intervals, and each moment's total index",
    pd.DataFrame({"t": TIMES} | spread | study.total_order),
)
