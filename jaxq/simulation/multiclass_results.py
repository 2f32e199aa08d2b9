"""What `simulate` returns for a `MulticlassQueue`, with warnings that name the classes."""

import numpy as np

from .intervals import Interval
from .results import Simulation

# The names of the measures over a whole schedule start with this.
ALL_PERIODS = "all periods: "

# Each follows the numbers of the classes that it applies to.
_WARNINGS = {
    "overloaded": "overloaded. More work arrives than the servers have time left for, so the queue grows without end, "
    "and the waits are infinite.",
    "growing": "overloaded, to judge by the runs. The queue grew through all of them, so the waits are given as "
    "infinite. With these priorities and skills, too little of the servers' time is left.",
    "unsettled": "not settled by the end of a run, and perhaps overloaded. The waits are likely to be too low, so "
    "their confidence intervals have no upper bound. Simulate more customers, with a warm-up, or add servers.",
    "heavy": "delayed by services that are so long and so rare that a run misses those that matter. The mean times are "
    "likely to be too low, so their confidence intervals have no upper bound.",
    "stranded": "without a server in the last period. Anyone still waiting then waits for ever, so the mean times are "
    "infinite or have no upper bound. Add a period to clear the queue, give a patience, or use cyclic=True.",
}
_NO_ROOM = (
    "The schedule's rates are traced, and its days hold more arrivals than a run has room for, so the results are NaN. "
    "Simulate at least three days' arrivals as customers."
)


class MulticlassSimulation(Simulation):
    """The result of `simulate` for a `MulticlassQueue`: all that a `Simulation` has, with one value for each class.

    With `period`, an axis of periods follows that of the classes, and each value is over the customers who arrive in
    that period. For a class or a period with no arrivals, it is what a single arrival would experience. There are no
    derivatives.

    Attributes:
        utilization: The fraction of its time on duty for which a server is busy, with one value for each group in place
            of each class. It is 0 where a group has no servers.
        all_periods: The same measures over the whole schedule, without the axis of periods. Read
            `result.all_periods.service_level` for each class's service level over the day.
        warnings: Reasons to doubt the results, such as overload, each with the classes that it applies to. They are not
            raised, so read them.
    """

    _shown = ("mean_wait", "prob_abandon", "utilization")

    @property
    def utilization(self) -> Interval:
        """For each group, the fraction of its time on duty for which a server is busy."""
        return self._get("utilization", self._jumps)

    @property
    def all_periods(self) -> "MulticlassSimulation":
        """Each class's measures over all of its arrivals, in whichever period. Without periods it is this result."""
        own = {name: each for name, each in self._measures.items() if name.startswith(ALL_PERIODS)}
        if not own:
            return self
        measures = {name.removeprefix(ALL_PERIODS): each for name, each in own.items()}
        return MulticlassSimulation(measures, self._doubts, self._moved, self._jumps)

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt the results, in any scenario, with the classes concerned. Read them outside `jit`."""
        found = [_NO_ROOM] if np.any(self._doubts["no room"] > 0) else []
        for name, message in _WARNINGS.items():
            applies = np.asarray(self._doubts[name]) > 0
            numbers = np.flatnonzero(applies.reshape(-1, applies.shape[-1]).any(axis=0))
            listed = ", ".join(map(str, numbers))
            where = "in some scenario " if applies.ndim > 1 else ""
            if len(numbers) == 1:
                found.append(f"Class {listed} (counting from 0) is {where}{message}")
            elif len(numbers):
                found.append(f"Classes {listed} (counting from 0) are {where}{message}")
        return found
