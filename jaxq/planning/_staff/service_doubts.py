"""Doubts about a column of service times that seems to have been read in the wrong unit, or to hold totals."""

import numpy as np

from .._output.formatting import duration
from ..logs.counts import Counts
from .demand import DAY, Demand
from .findings import Goal

# Few would plan staff for a peak below this many erlangs. From `_ORDINARY` seconds a service is credible even so.
_TINY_LOAD, _ORDINARY = 0.25, 120.0
# A person's service takes longer than this many seconds, and a target of `_HUMAN_TARGET` seconds suggests people.
_BRIEF, _HUMAN_TARGET = 15.0, 10.0
# A service of this many seconds does not go with a target of up to `_PROMPT` seconds.
_HOURS, _PROMPT = 3600.0, 120.0
# A spreadsheet keeps times as fractions of a day. Below this number, which is 72 minutes of one, that is likely.
_DAY_FRACTION = 0.05
# Totals are told from means by their rising with the counts, which needs this many rows whose logarithms have this
# standard deviation.
_FEWEST_ROWS, _LEAST_SPREAD = 5, 0.1


def service_doubts(source: Counts, demand: Demand, goal: Goal) -> list[str]:
    """A doubt about the service times of `source`, if they make the `demand` absurd for the `goal`."""
    if source.services is None or not (known := (source.services > 0) & (source.counts > 0)).any():
        return []
    services, counts, target = source.services[known], source.counts[known], goal["target_wait"] or 0.0
    mean = float(np.average(services, weights=counts))
    column = f" in {source.columns['service']!r}" if "service" in source.columns else ""
    text = f"The service times{column} have a mean of {duration(mean)}"
    is_long = mean >= _HOURS and 0 < target <= _PROMPT
    if _are_totals(services, counts, is_long):
        return [
            f"{text}, and rise with the counts. They look like each interval's total, and not its mean. If so, divide "
            f"the column by the counts, or give `service_time={services.sum() / counts.sum():.6g}`."
        ]
    if is_long:
        return [
            f"{text}, but the target wait is only {duration(target)}. If minutes and seconds were read as hours and "
            f"minutes, as a spreadsheet does with 04:10, correct the column or give `service_time={mean / 60:.6g}`. If "
            "they are in another unit, such as milliseconds, give `service_unit`."
        ]
    load = float(np.max(demand.arrivals / demand.lengths * demand.services))
    if load < _TINY_LOAD and mean < _ORDINARY:
        text += f", so even the busiest period has work for only {load:.2g} of one server."
    elif mean < _BRIEF and target >= max(_HUMAN_TARGET, mean):
        text += f", which is less than the target wait of {duration(target)}."
    else:
        return []
    if mean < _DAY_FRACTION:
        return [
            f"{text} If they are a spreadsheet's fractions of a day, with a mean of {duration(mean * DAY)}, give "
            "`service_unit='d'`."
        ]
    return [f"{text} If they are in minutes, give `service_unit='min'`."]


def _are_totals(services: np.ndarray, counts: np.ndarray, is_long: bool) -> bool:
    """Whether dividing by the counts takes most of the variation out. Less evidence will do if they are absurd."""
    if not is_long and (len(counts) < _FEWEST_ROWS or np.std(np.log(counts)) < _LEAST_SPREAD):
        return False
    return bool(np.ptp(counts) > 0 and np.std(np.log(services / counts)) < np.std(np.log(services)) / 2)
