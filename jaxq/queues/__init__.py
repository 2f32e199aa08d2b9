"""Exact models of one queue, each in its own file. `base.py` has their base classes, and `_methods/` their solvers."""
