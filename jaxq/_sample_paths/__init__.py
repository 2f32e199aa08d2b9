"""The recursions and event loops that models are simulated with."""
