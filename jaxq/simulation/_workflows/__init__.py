"""Simulation of a workflow: its tree becomes a small program, which an event loop runs for each request."""
