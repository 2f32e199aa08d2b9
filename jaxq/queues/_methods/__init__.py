"""Private solution methods that the models share. docs/methods.md derives them."""
