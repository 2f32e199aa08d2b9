"""The time for a day with about 300 candidate shifts, over that for the same day without shifts.

Usage: python -m benchmarks.rosters

The days and the shifts are generated. Times are CPU seconds, without compiling, which would flatter the ratio.
"""

import time

import numpy as np
import pandas as pd

import jaxq as jq

GOAL = {"service_time": 240, "patience": 300, "target_wait": 20, "percentile": 80}
TARGET = 5


def day(peak, minutes, noise):
    """A forecast with `peak` calls an hour in the early afternoon, and few at night."""
    times = pd.date_range("2030-01-07", periods=1440 // minutes, freq=f"{minutes}min")
    hours = times.hour + times.minute / 60
    calls = peak * minutes / 60 * (0.07 + 0.93 * np.exp(-(((hours - 13) / 4.5) ** 2)))
    calls *= np.random.default_rng(0).lognormal(0, noise, len(times))
    return jq.read_counts(pd.DataFrame({"time": times, "calls": calls}))


def candidates(minutes, lengths, has_premiums):
    """A shift of each of these `lengths` in hours, starting every so many `minutes`. Long ones have a break."""

    def clock(minute):
        return f"{minute // 60 % 24:02}:{minute % 60:02}"

    random, rows = np.random.default_rng(0), []
    for start in range(0, 1440, minutes):
        for hours in lengths:
            rest = start + 60 * (hours // 2)
            row = {"start": clock(start), "end": clock(start + 60 * hours)}
            row["breaks"] = f"{clock(rest)}-{clock(rest + 30)}" if hours > 5 else ""
            rows.append(row | ({"cost": round(hours * random.uniform(17, 22), 2)} if has_premiums else {}))
    return pd.DataFrame(rows)


def timed(counts, **options):
    start = time.process_time()
    found = jq.staff(counts, **GOAL, **options)
    return time.process_time() - start, found


CASES = {
    "quarter-hours, paid by the hour": (day(430, 15, 0.0), candidates(15, (4, 6, 8), False), 0),
    "quarter-hours, uneven pay, 30% shrinkage": (day(900, 15, 0.1), candidates(15, (4, 6, 8), True), 30),
    "half-hours, paid by the hour": (day(430, 30, 0.1), candidates(30, (4, 5, 6, 7, 8, 9), False), 0),
    "half-hours, uneven pay, a small centre": (day(100, 30, 0.0), candidates(30, (4, 5, 6, 7, 8, 9), True), 0),
}

if __name__ == "__main__":
    print(f"| day | shifts | without, s | with, s | ratio (target {TARGET}) | optimality gap |")
    print("| --- | --- | --- | --- | --- | --- |")
    for name, (counts, shifts, shrinkage) in CASES.items():
        timed(counts)
        without, _ = timed(counts, shrinkage=shrinkage)
        seconds, found = timed(counts, shifts=shifts, shrinkage=shrinkage)
        gap = found.total.get("optimality_gap", np.nan)
        print(f"| {name} | {len(shifts)} | {without:.2f} | {seconds:.2f} | {seconds / without:.1f} | {gap:.2%} |")
