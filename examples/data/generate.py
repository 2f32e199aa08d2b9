"""Writes generated data: a help desk's log with a rush in the middle, and a call centre's forecast and its calls.

Usage: python -m examples.data.generate
"""

from pathlib import Path

import numpy as np
import pandas as pd

from tests.planning import call_centre

if __name__ == "__main__":
    random = np.random.default_rng(7)
    hours = 6
    candidates = np.sort(random.uniform(0, hours * 3600, hours * 300))
    share = 0.5 + 0.5 * np.exp(-(((candidates / 3600 - 3) / 0.8) ** 2))
    seconds = candidates[random.uniform(size=len(candidates)) < share]
    pd.DataFrame(
        {
            "arrived": (pd.Timestamp("2025-03-03 08:00") + pd.to_timedelta(seconds, "s")).round("ms"),
            "handling_seconds": random.lognormal(2.3, 0.7, len(seconds)).round(1),
        }
    ).to_csv(Path(__file__).with_name("support_desk.csv"), index=False)

    times = pd.date_range("2025-03-04 08:00", "2025-03-04 17:45", freq="15min")
    clock = times.hour + times.minute / 60 + 0.125
    calls = 15 + 110 * np.exp(-((clock - 10.5) ** 2) / 2) + 80 * np.exp(-((clock - 15) ** 2) / 3)
    pd.DataFrame({"time": times, "calls": np.round(calls, 1)}).to_csv(
        Path(__file__).with_name("forecast.csv"), index=False
    )

    Path(__file__).with_name("calls.tsv").write_text(call_centre.log(11, days=3, agents=4))
