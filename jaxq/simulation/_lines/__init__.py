"""The simulation of a production line."""
