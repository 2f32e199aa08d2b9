"""A discrete-event simulation of a staffed service, which pays each server from coming on duty until going home."""

import collections
import heapq
import math

import numpy as np

CHANGE, END, ARRIVAL, ABANDONMENT = range(4)
DAY = 86400
FIELDS = "arrivals", "served", "served_in_time", "left_in_time", "wait", "answer_wait"


def one_run(random, arrivals, changes, service, patience, paid_until):
    """Each customer's wait and whether it was served; and the server-seconds that were paid.

    `changes` are pairs of a time and the number of servers from then on. None means that nobody else will come, and
    that each server goes home once the queue is empty. After `paid_until`, only the time spent serving is paid.
    """
    events = [(time, CHANGE, i) for i, (time, _) in enumerate(changes)]
    events += [(time, ARRIVAL, i) for i, time in enumerate(arrivals)]
    heapq.heapify(events)
    waits, served = np.full(len(arrivals), np.nan), np.zeros(len(arrivals), bool)
    queue, busy, leaving, idle = collections.deque(), [], set(), 0
    before, paid, is_closing, gone = 0.0, 0.0, False, 0
    while events and (gone < len(arrivals) or before < paid_until):
        now, kind, i = heapq.heappop(events)
        paid += (len(busy) + len(leaving)) * (now - before) + idle * max(min(now, paid_until) - before, 0)
        before = now
        if kind == CHANGE:
            is_closing = changes[i][1] is None
            if not is_closing:
                idle += changes[i][1] - idle - len(busy)
                while idle < 0:
                    leaving.add(busy.pop(random.integers(len(busy))))
                    idle += 1
        elif kind == ARRIVAL:
            queue.append(i)
            if patience:
                heapq.heappush(events, (now + random.exponential(patience), ABANDONMENT, i))
        elif kind == END:
            gone += 1
            if i in leaving:
                leaving.remove(i)
            else:
                busy.remove(i)
                idle += 1
        elif math.isnan(waits[i]):
            queue.remove(i)
            waits[i], gone = now - arrivals[i], gone + 1
        while idle and queue:
            first, idle = queue.popleft(), idle - 1
            waits[first], served[first] = now - arrivals[first], True
            busy.append(first)
            heapq.heappush(events, (now + random.exponential(service), END, first))
        if is_closing:
            idle = 0
    return waits, served, paid


def simulated(starts, length, counts, servers, service, target, runs, patience=None, cycle=None):
    """For each run, the sums of `FIELDS` by period, and the hours paid.

    With a `cycle`, the queue waits through the gaps between periods, and the staff repeat after that many seconds.
    If that is less than a week and there are gaps, the periods start on a Monday, and the repeats pass over weekends.
    Otherwise there must be no gaps, and the last staff stay until the queue is empty.
    """
    random, starts, end = np.random.default_rng(0), np.asarray(starts, float), starts[-1] + length
    staff = dict.fromkeys(starts + length, 0 if cycle else None) | dict(zip(starts, map(int, servers), strict=True))
    if cycle:
        staff = {time + lap * cycle: staff[time] for lap in range(8) for time in sorted(staff)}
        if cycle < 7 * DAY and np.any(np.diff(starts) > length):
            staff = {time + time // (5 * DAY) * 2 * DAY: number for time, number in staff.items()}
    sums, hours = [], []
    for _ in range(runs):
        periods = np.repeat(np.arange(len(starts)), random.poisson(counts))
        arrivals = starts[periods] + length * random.random(len(periods))
        waits, served, paid = one_run(random, arrivals, sorted(staff.items()), service, patience, end)
        values = None, served, served & (waits <= target), ~served & (waits <= target), waits, waits * served
        sums.append([np.bincount(periods, each, len(starts)) for each in values])
        hours.append(paid / 3600)
    return dict(zip(FIELDS, np.moveaxis(sums, 1, 0), strict=True)), np.array(hours)


def assert_agrees(value, above, below=1.0):
    """`value` is within four standard errors of the ratio of the means over the runs, which are the first axis."""
    below = np.broadcast_to(below, np.shape(above))
    ratio = np.mean(above, axis=0) / below.mean(axis=0)
    error = np.std(above - ratio * below, axis=0) / below.mean(axis=0) / len(above) ** 0.5
    # A run or two may decide an event that is too rare to give a standard error.
    assert np.all(np.abs(value - ratio) <= 4 * error + 3 * np.maximum(ratio, 1) / len(above)), (value, ratio, error)
