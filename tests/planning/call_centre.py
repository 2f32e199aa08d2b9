"""A generated call centre, simulated event by event, whose agents take breaks that the log does not show."""

import collections
import heapq
import itertools

import numpy as np
import pandas as pd

OPENS, HALF_HOURS = 8 * 3600, 20
SHAPE = 1 + 0.5 * np.sin(np.linspace(0, 2 * np.pi, HALF_HOURS)) ** 2


def day(random, agents, load, wrap_up, breaks, patience):
    """Rows of arrival, wait, service and agent, with NaN and None for a caller who abandoned."""
    staff = np.maximum(1, np.round(agents * SHAPE + random.integers(-1, 2, HALF_HOURS))).astype(int)
    counts = random.poisson(load * agents * SHAPE * 1800 / 180)
    arrivals = np.concatenate([1800 * (k + random.random(count)) for k, count in enumerate(counts)])
    order = itertools.count()
    events = [(1800.0 * k, next(order), "staff", count) for k, count in enumerate(staff)]
    events += [(time, next(order), "call", None) for time in arrivals]
    heapq.heapify(events)
    queue, busy, rows, on_duty = collections.deque(), set(), [], 0
    while events:
        now, _, kind, value = heapq.heappop(events)
        if kind == "staff":
            on_duty = value
        elif kind == "call":
            queue.append((now, random.exponential(patience)))
        else:
            busy.remove(value)
        while queue and (free := [agent for agent in range(on_duty) if agent not in busy]):
            came, limit = queue.popleft()
            if now - came > limit:
                rows.append((came, limit, np.nan, None))
                continue
            agent, service = random.choice(free), random.lognormal(np.log(180) - 0.32, 0.8)
            away = random.exponential(wrap_up) + (random.exponential(300) if random.random() < breaks else 0)
            rows.append((came, now - came, service, f"AGENT{agent}"))
            busy.add(agent)
            heapq.heappush(events, (now + service + away, next(order), "free", agent))
    return sorted(rows)


def clock(seconds):
    return [f"{int(t) // 3600}:{int(t) // 60 % 60:02}:{int(t) % 60:02}" for t in np.nan_to_num(seconds)]


def log(seed, days=14, agents=6, load=0.65, wrap_up=30.0, breaks=0.12, patience=350.0):
    """The log as a telephone switch writes it: whole seconds, YYMMDD dates, and 0:00:00 for what never happened."""
    random, tables = np.random.default_rng(seed), []
    for date in pd.bdate_range("1999-02-01", periods=days):
        came, wait, service, agent = map(
            np.array, zip(*day(random, agents, load, wrap_up, breaks, patience), strict=True)
        )
        came, left, end = (np.round(OPENS + time) for time in (came, came + wait, came + wait + service))
        served = ~np.isnan(service)
        columns = {
            "date": f"{date:%y%m%d}",
            "arrived": clock(came),
            "q_time": (left - came).astype(int),
            "outcome": np.where(served, "AGENT", "HANG"),
            "ser_start": clock(np.where(served, left, 0)),
            "ser_time": np.nan_to_num(end - left).astype(int),
            "server": np.where(served, agent, "NO_SERVER"),
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables).to_csv(sep="\t", index=False)
