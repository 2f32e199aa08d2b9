"""Waiting-time distributions by numerical inversion of their Laplace transforms. See docs/methods.md#inversion."""
