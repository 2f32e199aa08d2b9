"""Replaying a log, for both `plan` and `staff`: the system behind it, its waits, and their confidence intervals."""
