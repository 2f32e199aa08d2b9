"""Base classes: what follows for a whole family of models from a few of their measures."""
