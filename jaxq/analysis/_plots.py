"""The plots of local and global sensitivities. An answer that is an array gets a row of panels for each entry."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._core.figure import ReportFigure

_MOST_ENTRIES, _MOST_BARS = 12, 20
# A histogram stops at these quantiles of the finite answers. It is logarithmic if the one is so many times the other.
_SHOWN, _WIDE = (0.001, 0.995), 50.0


def _panels(entries: list[tuple[int, ...]], bars: int, columns: int) -> tuple[ReportFigure, Any]:
    if len(entries) > _MOST_ENTRIES:
        raise ValueError(f"The answer has {len(entries)} entries, and a plot shows {_MOST_ENTRIES}. Use to_frame().")
    height = max(1.4 + 0.36 * min(bars, _MOST_BARS), 1.2 + columns)
    figure = ReportFigure(figsize=(3 + 4 * columns, height * len(entries)), layout="constrained")
    return figure, figure.subplots(len(entries), columns, squeeze=False)


def _ranked(axes: Axes, names: list[str], sizes: np.ndarray, title: str, entry: tuple[int, ...]) -> np.ndarray:
    """Label the rows with the names of the largest `sizes`, from the top, and return their places."""
    order = np.argsort(-np.nan_to_num(sizes), kind="stable")[:_MOST_BARS]
    axes.set_yticks(range(len(order)), [names[place] for place in order])
    axes.set_ylim(len(order) - 0.4, -0.6)
    title += f", for entry {list(entry)}" if entry else ""
    axes.set_title(title + (f" ({len(order)} of {len(names):,} inputs)" if len(order) < len(names) else ""))
    return order


def draw_tornado(names: list[str], elasticities: dict[tuple[int, ...], np.ndarray]) -> ReportFigure:
    figure, panels = _panels(list(elasticities), len(names), 1)
    for (entry, values), (axes,) in zip(elasticities.items(), panels, strict=True):
        shown = values[_ranked(axes, names, np.abs(values), "What the answer responds to", entry)]
        lengths = np.where(np.isfinite(shown), shown, 0.0)
        bars = axes.barh(range(len(shown)), lengths, color=np.where(lengths > 0, "C1", "C0"), height=0.7)
        axes.bar_label(bars, [f"{value:+.3g}" if np.isfinite(value) else "no derivative" for value in shown], padding=3)
        reach = 1.25 * np.abs(lengths).max() or 1.0
        axes.axvline(0, color="0.25", linewidth=0.8)
        axes.set(xlim=(-reach, reach), xlabel="per cent change in the answer, for 1% more of the input")
    return figure


def draw_indices(
    names: list[str], parts: dict[tuple[int, ...], tuple[dict[str, np.ndarray], np.ndarray]]
) -> ReportFigure:
    """`parts` has the columns of the table of indices, and the answers, for each entry."""
    figure, panels = _panels(list(parts), len(names), 2)
    for (entry, (columns, answers)), (bars, spread) in zip(parts.items(), panels, strict=True):
        order = _ranked(bars, names, columns["total_order"], "Which inputs matter", entry)
        for kind, offset, label in (("total_order", -0.2, "with interactions"), ("first_order", 0.2, "alone")):
            values, margins = columns[kind][order], (columns[f"{kind}_high"] - columns[kind])[order]
            whiskers = {"ecolor": "0.25", "elinewidth": 0.8}
            bars.barh(np.arange(len(order)) + offset, values, 0.4, xerr=margins, error_kw=whiskers, label=label)
        of = "the answer's ranks" if np.isinf(answers).any() else "the answer"
        bars.set_xlabel(f"share of the variance of {of}")
        bars.set_xlim(left=0)
        bars.legend(loc="lower right", frameon=False)
        _draw_spread(spread, answers)
    return figure


def _draw_spread(axes: Axes, answers: np.ndarray) -> None:
    finite, infinite = answers[np.isfinite(answers)], np.isinf(answers).mean()
    axes.set(xlabel="answer", ylabel="per cent of scenarios")
    axes.set_title("How the answer varies" + (f" ({100 * infinite:.3g}% are infinite)" if infinite else ""))
    if not len(finite):
        return
    low, high = np.quantile(finite, _SHOWN)
    if high - low <= 1e-9 * abs(high):
        low, high = low - (abs(low) or 1.0) / 2, high + (abs(high) or 1.0) / 2
    is_wide = 0 < low < high / _WIDE
    edges = (np.geomspace if is_wide else np.linspace)(low, high, 50)
    axes.hist(finite, edges.tolist(), weights=np.full(len(finite), 100 / len(answers)), color="0.7")
    axes.set_xscale("log" if is_wide else "linear")
    for share, style in ((0.05, ":"), (0.5, "-"), (0.95, "--")):
        if np.isfinite(value := np.quantile(answers, share, method="inverted_cdf")):
            axes.axvline(value, color="C3", linestyle=style, linewidth=1.2, label=f"{share:.0%} below {value:.3g}")
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False)
