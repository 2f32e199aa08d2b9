"""Distributions of times, with one family in each file."""
