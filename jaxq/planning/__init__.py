"""Capacity planning and staffing from data.

Data flows one way. `logs/` reads a file into a log of customers or into counts. `_replay/` turns a log into a system
that gives waits and their confidence intervals. `_plan/` and `_staff/` search for the capacity that meets a goal, and
present it as a report and a plot, with the shared parts in `_output/`. `plan` and `staff` are the entry points.
"""
