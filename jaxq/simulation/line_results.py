"""What `simulate` returns for a `ProductionLine`."""

import numpy as np

from .intervals import FEW_EVENTS, Interval
from .results import Estimates

_FILLING = (
    "The buffers were still filling after the warm-up, so the stock and the flow time are too low, and have no upper "
    "bound. Simulate more customers."
)
_RARE = (
    "Machines {} (counting from 0) fail so seldom that the runs saw few of their repairs, so the confidence intervals "
    f"are widened. Simulate enough customers, over all the replications, for each to fail {FEW_EVENTS} times or more."
)


class LineSimulation(Estimates):
    """The result of `simulate` for a `ProductionLine`: each of the line's measures, with its confidence interval.

    The measures are attributes, not methods, and each is an `Interval`: read `result.throughput.value`. There are no
    derivatives.

    Attributes:
        throughput: The parts that the line finishes per unit of time.
        utilization: The share of time for which each machine works on a part.
        prob_down: The share of time for which each machine is under repair.
        prob_starved: The share of time for which each machine has no part.
        prob_blocked: The share of time for which each machine holds a finished part that it cannot pass on.
        mean_in_buffer: The time-average number of parts in each buffer.
        mean_in_system: The time-average number of parts in the whole line: its work in progress.
        end_to_end_sojourn: The mean flow time, from a part's start on the first machine to its leaving the last.
        end_to_end_quantile: The quantiles of the flow time. It exists only if `simulate` was given `quantiles`.
        warnings: Reasons to doubt the confidence intervals. They are not raised, so read them.
    """

    _shown = ("throughput", "mean_in_system", "end_to_end_sojourn")

    @property
    def throughput(self) -> Interval:
        """The parts that the line finishes per unit of time."""
        return self._get("throughput", self._jumps)

    @property
    def utilization(self) -> Interval:
        """The share of time for which each machine works on a part."""
        return self._get("utilization", self._jumps)

    @property
    def prob_down(self) -> Interval:
        """The share of time for which each machine is under repair."""
        return self._get("prob_down", self._jumps)

    @property
    def prob_starved(self) -> Interval:
        """The share of time for which each machine has no part."""
        return self._get("prob_starved", self._jumps)

    @property
    def prob_blocked(self) -> Interval:
        """The share of time for which each machine holds a finished part that it cannot pass on."""
        return self._get("prob_blocked", self._jumps)

    @property
    def mean_in_buffer(self) -> Interval:
        """The time-average number of parts in each buffer."""
        return self._get("mean_in_buffer", self._jumps)

    @property
    def mean_in_system(self) -> Interval:
        """The time-average number of parts in the whole line."""
        return self._get("mean_in_system", self._jumps)

    @property
    def end_to_end_sojourn(self) -> Interval:
        """The mean time from a part's start on the first machine to its leaving the last."""
        return self._get("end_to_end_sojourn", self._jumps)

    @property
    def end_to_end_quantile(self) -> Interval:
        """The `quantiles` of the time from a part's start on the first machine to its leaving the last."""
        return self._quantiles("end_to_end_quantile")

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt the confidence intervals, in any scenario. Read them outside `jit`."""
        is_rare = np.asarray(self._doubts["rare"]) > 0
        rare = np.unique(np.nonzero(is_rare)[-1]).tolist()
        return [_FILLING] * bool(np.any(self._doubts["filling"] > 0)) + [_RARE.format(rare)] * bool(rare)
