"""Simulation of networks, event by event."""
