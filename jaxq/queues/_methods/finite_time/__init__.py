"""The transient behaviour of M/G/1. See docs/methods.md#mg1-at-a-finite-time."""
