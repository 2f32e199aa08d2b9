"""The decomposition of a production line. docs/methods.md derives it."""
