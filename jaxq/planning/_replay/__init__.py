"""Replaying a log, which both commands do: the system that it stands for, its waits, and their confidence intervals."""
