"""Finding the days, and the parts of days, that are too far from what is usual for a forecast to learn from.

Every function takes a table of counts by day and time, with NaN for what is unknown, and the rows' day numbers.
"""

from typing import NamedTuple

import numpy as np

# An odd day differs from its usual total by at least this factor, and by `_DEVIATIONS` standard deviations, both of the
# other days' differences and of Poisson noise. However much days vary, one below `_ALWAYS_LOW` of its usual is odd.
_LEAST_FACTOR, _DEVIATIONS, _ALWAYS_LOW = 1.2, 4.0, 0.4
# With fewer arrivals than this expected, even a day with none may be chance.
FEWEST_ARRIVALS = 6.0
# The usual level is the median of this many days.
_LEVEL_DAYS = 7
# Odd days that go on to the last row are a change of level after this many days. A rise is believed sooner than a fall,
# which may be a week's holiday, because understaffing costs more than overstaffing.
_RISE_DAYS, _FALL_DAYS = 2, 8
# Odd days that end within this many days, as those around Christmas do, are no change of level in hindsight.
_LONGEST_RUN = 21
# An outage has less than this share of the usual arrivals, and falls short by this many standard deviations. That is
# more than for a day, since there are far more intervals in which chance could do it.
_OUTAGE_SHARE, _OUTAGE_DEVIATIONS = 0.5, 6.0
# An interval is compared with the same one on this many days with the same weekday.
_NEIGHBOURS = 8
# A lull at the same time on this many days in a row, or lulls on more than this share of the days, are no outages.
_HABIT_DAYS, _HABIT_SHARE = 5, 1 / 3
# The standard deviation of a normal distribution, over its median absolute deviation.
_PER_MAD = 1.4826


class OddDays(NamedTuple):
    is_odd: np.ndarray  # for each row
    ratios: np.ndarray  # each row's arrivals over its usual, or NaN if that is not known
    change: int | None  # the row at which the level last changed for good


def _median(values: np.ndarray) -> np.ndarray:
    """The median down each column, without the NaNs. It is NaN, with no warning, where there are no others."""
    ranked, known = np.sort(values, axis=0), np.sum(~np.isnan(values), axis=0)
    middle = np.take_along_axis(ranked, np.stack([np.maximum(known - 1, 0) // 2, known // 2]), axis=0)
    return middle.mean(axis=0)


def mean_of_known(values: np.ndarray) -> np.ndarray:
    """The mean down each column, without the NaNs. It is NaN, with no warning, where there are no others."""
    known = np.sum(~np.isnan(values), axis=0)
    return np.nansum(values, axis=0) / np.where(known > 0, known, np.nan)


def _deviations(actual: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """How many standard deviations Poisson counts are above their means, by Anscombe's transform."""
    return 2 * (np.sqrt(actual + 3 / 8) - np.sqrt(expected + 3 / 8))


def stretches(mask: np.ndarray) -> list[tuple[int, int]]:
    """The first index of each run of True, and the index after its last."""
    edges = np.flatnonzero(np.diff(mask.astype(int), prepend=0, append=0)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _usual_intervals(table: np.ndarray, days: np.ndarray) -> np.ndarray:
    """What each cell would be, judging by the nearest other days with its weekday, and lowered on a quiet day."""
    usual, any_day = np.full(table.shape, np.nan), _median(table)
    for row, day in enumerate(days):
        others = np.flatnonzero((days % 7 == day % 7) & (days != day))
        nearest = table[others[np.argsort(np.abs(days[others] - day), kind="stable")[:_NEIGHBOURS]]]
        if len(nearest) > 2:
            usual[row] = _median(nearest)
        elif len(nearest):  # These are too few to outvote a burst on one of them.
            usual[row] = np.minimum(np.fmin.reduce(nearest), any_day)
    usual[np.isnan(table)] = np.nan
    levels = np.sum(table, axis=1, where=~np.isnan(usual)) / np.maximum(np.nansum(usual, axis=1), 1e-300)
    return usual * np.minimum(levels, 1)[:, None]


def outages(table: np.ndarray, days: np.ndarray) -> np.ndarray:
    """A mask of the stretches that had far fewer arrivals than the rest of their day would suggest."""
    usual, found = _usual_intervals(table, days), np.zeros(table.shape, bool)
    if not (is_open := usual > 0).any():
        return found
    is_busy = usual >= np.median(usual[is_open])
    dispersion = max(1.0, _PER_MAD * float(np.median(np.abs(_deviations(table, usual)[is_busy]))))
    is_low = table < _OUTAGE_SHARE * usual
    for row in np.flatnonzero(is_low.any(axis=1)):
        for first, last in stretches(is_low[row] | ~is_open[row]):
            low = first + np.flatnonzero(is_low[row, first:last])
            if _deviations(table[row, low].sum(), usual[row, low].sum()) < -_OUTAGE_DEVIATIONS * dispersion:
                found[row, low[0] : low[-1] + 1] = True
    for time in np.flatnonzero(found.any(axis=0)):
        rows = np.flatnonzero(is_open[:, time])
        for first, last in stretches(found[rows, time]):
            if last - first >= _HABIT_DAYS:
                found[rows[first:last], time] = False
    if found.any(axis=1).sum() > max(_HABIT_DAYS, _HABIT_SHARE * len(days)):
        found[:] = False
    return found & ~np.isnan(table)


def _totals(table: np.ndarray, days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each day's known arrivals, and the share of its weekday's arrivals that usually come at those times."""
    shares = np.zeros(len(days))
    for weekday in np.unique(days % 7):
        same = days % 7 == weekday
        shape = np.nan_to_num(mean_of_known(table[same]))
        shares[same] = ~np.isnan(table[same]) @ shape / (shape.sum() or 1.0)
    return np.nansum(table, axis=1), shares


def _weekday_effects(logs: np.ndarray, days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each day, the effect of its weekday and the level of the weeks around it, by median polish."""
    effects, is_near = np.zeros(len(days)), np.abs(days[:, None] - days) <= 7
    for _ in range(2):
        levels = _median(np.where(is_near, (logs - effects)[:, None], np.nan))
        for weekday in np.unique(days % 7):
            own = (logs - levels)[days % 7 == weekday]
            # Of two middle values the one nearer to the other weekdays is taken, since their mean would fit neither.
            effects[days % 7 == weekday] = np.median(own if len(own) % 2 else np.append(own, 0.0))
    return effects, levels


def _spread(logs: np.ndarray, days: np.ndarray) -> float:
    """The standard deviation of a day's logarithm, from week-to-week steps, which a change of level hardly affects.

    It is raised where the steps are few, since it is then uncertain.
    """
    steps = np.concatenate([np.diff(logs[days % 7 == weekday]) for weekday in range(7)])
    return _PER_MAD * float(np.median(np.abs(steps))) / 2**0.5 * (1 + 3 / len(steps)) if len(steps) else np.inf


def odd_days(table: np.ndarray, days: np.ndarray) -> OddDays:
    """The days whose totals are far from the level of the days before them, unless that level has changed for good."""
    is_odd, ratios = np.zeros(len(days), bool), np.full(len(days), np.nan)
    actual, shares = _totals(table, days)
    rows = np.flatnonzero(shares > 0)
    logs = np.log((actual + 0.5) / np.where(shares > 0, shares, 1.0))
    if len(rows):
        effects, levels = _weekday_effects(logs[rows], days[rows])
        # A weekday on which hardly anybody comes says nothing about the level.
        tells = np.exp(effects + np.median(levels)) * shares[rows] >= FEWEST_ARRIVALS
        rows, effects = rows[tells], effects[tells]
    if not len(rows):
        return OddDays(is_odd, ratios, None)
    is_odd[rows], errors, change = _runs(
        logs[rows] - effects, actual[rows], days[rows], _spread(logs[rows], days[rows])
    )
    ratios[rows] = np.exp(errors) * actual[rows] / (actual[rows] + 0.5)
    return OddDays(is_odd, ratios, None if change is None else int(rows[change]))


def _runs(logs: np.ndarray, actual: np.ndarray, days: np.ndarray, spread: float) -> OddDays:
    """Follow the level through `logs`, which are free of the weekdays' effects. The ratios are logarithms too.

    A far day starts a run, which goes on while the days stay nearer to it than to the level before it.
    """
    highest = max(np.log(_LEAST_FACTOR), _DEVIATIONS * spread)
    lowest = max(-highest, np.log(_ALWAYS_LOW))
    is_odd, errors, change = np.zeros(len(logs), bool), np.zeros(len(logs)), None
    usual, run = [float(np.median(logs[: 2 * _LEVEL_DAYS]))] * _LEVEL_DAYS, list[int]()
    for row in range(len(logs)):
        errors[row] = error = logs[row] - np.median(usual[-_LEVEL_DAYS:])
        is_noise = abs(_deviations(actual[row], (actual[row] + 0.5) / np.exp(error))) < _DEVIATIONS
        is_odd[row] = not (lowest <= error <= highest or is_noise)
        if run and np.sign(errors[run[0]]) * error < min(abs(np.median(errors[run])) / 2, highest):
            run = []
        if not (run or is_odd[row]):
            usual.append(logs[row])
            continue
        run.append(row)
        length = days[row] - days[run[0]] + 1
        has_lasted = len(run) >= _RISE_DAYS and (error > 0 or length >= _FALL_DAYS)
        if (has_lasted and row == len(logs) - 1) or (len(run) > _RISE_DAYS and length > _LONGEST_RUN):
            level = np.median(errors[run])
            # A holiday within the run is still odd.
            is_odd[run] &= (errors[run] - level < lowest) & (errors[run] < 0)
            usual, change, run = [float(np.median(logs[run][-_LEVEL_DAYS:]))] * _LEVEL_DAYS, run[0], []
    return OddDays(is_odd, errors, change)


def missing_days(days: np.ndarray, totals: np.ndarray, until: int) -> list[int]:
    """The days before `until` that have no rows, although their weekday is busy in most of the weeks around them."""
    busy, found = set(days[totals >= FEWEST_ARRIVALS].tolist()), []
    for day in sorted(set(range(days[0], until)) - set(days.tolist())):
        others = [other for other in range(day - 28, day + 29, 7) if other != day and days[0] <= other < until]
        if 2 * len(busy.intersection(others)) > len(others):
            found.append(day)
    return found
