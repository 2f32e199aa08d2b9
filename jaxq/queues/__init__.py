"""Exact models of one queue, one model a file. `base.py` is their base class; `_methods/` is what they share."""
