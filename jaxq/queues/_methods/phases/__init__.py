"""Several servers whose times pass through phases, true or fitted. docs/methods.md has the derivations."""
