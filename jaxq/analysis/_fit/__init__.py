"""The parts of `fit`. See docs/methods.md#fitting-a-model."""
