"""Queues whose arrival rate and servers change from period to period. See docs/methods.md#load-that-changes.

- `base` and `periods` describe a schedule.
- `forward_equations`, `waits`, `service_level` and `sizes` solve M(t)/M/c(t)+M.
- `duty` solves the same queue one period at a time, for the staffing search.
- `basis` and `work` solve M(t)/G/1.
"""
