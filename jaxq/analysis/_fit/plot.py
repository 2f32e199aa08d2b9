"""The plot of a fit: observed against fitted, and both row by row."""

import numpy as np

from ..._core.figure import ReportFigure
from .observations import Observations

_MOST_MEASURES = 8
# Axes are logarithmic, apart from a stretch near 0, if the largest value is this many times the median.
_SKEWED = 12


def draw(data: Observations, fitted: np.ndarray, is_outlier: np.ndarray) -> ReportFigure:
    measures = data.by_measure()[:_MOST_MEASURES]
    figure = ReportFigure(figsize=(11, 0.3 + 3.3 * len(measures)), layout="constrained")
    panels = figure.subplots(len(measures), 2, squeeze=False, width_ratios=[1, 2.2])
    if len(measures) < len(data.by_measure()):
        figure.suptitle(f"The first {len(measures)} of {len(data.by_measure())} measures")
    for (measure, own), (against, by_row) in zip(measures, panels, strict=True):
        seen, expected, rows = data.values[own], np.where(np.isfinite(fitted[own]), fitted[own], np.nan), data.rows[own]
        dots = {"s": np.clip(3000 / len(own), 3, 25), "alpha": 0.6, "linewidths": 0}
        ends = [
            min(seen.min(), np.nanmin(expected, initial=np.inf)),
            max(seen.max(), np.nanmax(expected, initial=-np.inf)),
        ]
        against.plot(ends, ends, color="C1", linewidth=1.2)
        against.scatter(expected, seen, **dots)
        against.set(xlabel="fitted", ylabel="observed", title=measure.name)

        line = np.full(len(measure.labels), np.nan)
        line[rows] = expected
        by_row.scatter(rows, seen, label="observed", **dots)
        by_row.plot(line, color="C1", linewidth=1.0, label="fitted")
        ticks = np.linspace(0, len(line) - 1, 5).round().astype(int)
        by_row.set_xticks(ticks, [str(label)[:16] for label in measure.labels[ticks]])
        by_row.set(xlabel="row", title=f"{measure.name}, row by row")
        if (marked := is_outlier[own]).any():
            against.scatter(expected[marked], seen[marked], marker="x", color="C3")
            by_row.scatter(rows[marked], seen[marked], marker="x", color="C3", label="outlier")
        by_row.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        if ends[0] >= 0 and ends[1] > _SKEWED * (typical := np.median(seen)) > 0:
            for scale in (against.set_xscale, against.set_yscale, by_row.set_yscale):
                scale("log") if ends[0] > typical / 100 else scale(
                    "symlog", linthresh=10 ** np.floor(np.log10(typical))
                )
    return figure
