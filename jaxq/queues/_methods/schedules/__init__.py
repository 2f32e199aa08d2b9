"""Queues whose load and staff change from period to period. docs/methods.md has the derivations."""
