"""`staff` with `history` on the last days of a file. Usage: python -m benchmarks.real_days FILE [DAYS]

FILE has a row for each five minutes of one opening a day. The goal is 80% in 20 s in every half-hour, with a 240 s
service and patient callers. Each day is staffed from those before it, and then simulated here on its real counts.
"""

import heapq
import sys

import numba
import numpy as np

import jaxq as jq

RUNS, WORST = 20, 5


@numba.njit
def answered(arrivals, services, servers):
    free, period, count = [0.0] * servers[0], 0, 0
    for i in range(len(arrivals)):
        while period + 1 < len(servers) and max(arrivals[i], free[0]) >= 1800 * (period + 1):
            period += 1
            busy = np.random.permutation(np.array([time for time in free if time > 1800 * period]))[: servers[period]]
            free = sorted(list(busy) + [1800.0 * period] * (servers[period] - len(busy)))
        start = max(arrivals[i], free[0])
        heapq.heapreplace(free, start + services[i])
        count += start - arrivals[i] <= 20
    return count


def share(random, counts, servers):
    """Each interval's calls come at random times within it."""
    starts = np.repeat(np.arange(len(counts)), counts.astype(int))
    arrivals = np.sort(300 * (starts + random.random((RUNS, len(starts)))))
    return np.mean([answered(times, random.exponential(240, len(times)), servers) / len(times) for times in arrivals])


if __name__ == "__main__":
    past, random, rows = jq.read_counts(sys.argv[1]), np.random.default_rng(0), []
    goal = {"service_time": 240, "period": 1800, "target_wait": 20, "percentile": 80}
    days, dates = (past.clock // 86400).astype(int), []
    for day in np.unique(days)[-int(sys.argv[2]) if sys.argv[2:] else -30 :]:
        date, counts = np.datetime64(past.date) + day, past.counts[days == day]
        found = jq.staff(past, history=True, day=date, record_days=0, **goal)
        erlang = np.array([period["erlang_c_servers"] for period in found.periods])
        hours = found.total["server_hours"], found.total["erlang_c_server_hours"]
        drawn = np.mean([share(random, random.poisson(counts), found.servers) for _ in range(4)])
        rows.append([counts.sum(), share(random, counts, found.servers), drawn, share(random, counts, erlang), *hours])
        dates.append(f"{date}, with {counts.sum() / found.total['arrivals']:.0%} of its forecast")
        print(date, np.round(rows[-1], 3), flush=True)
    calls, ours, drawn, theirs, *hours = np.transpose(rows)
    print(
        f"staff: {calls @ ours / calls.sum():.1%}, worst day {ours.min():.1%}, {hours[0].mean():,.0f} server-hours a "
        "day"
    )
    print(f"  {np.sum(ours < 0.8)} days of {len(ours)} missed the goal. The worst were:")
    for i in np.argsort(ours)[:WORST]:
        print(f"    {dates[i]}: {ours[i]:.1%}, and by Erlang C {theirs[i]:.1%}")
    print(f"  with the counts taken for Poisson rates: {calls @ drawn / calls.sum():.1%}")
    print(
        f"Erlang C: {calls @ theirs / calls.sum():.1%}, worst day {theirs.min():.1%}, {hours[1].mean():,.0f} "
        "server-hours"
    )
