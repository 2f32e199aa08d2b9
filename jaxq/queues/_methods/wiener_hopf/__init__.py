"""GI/G/1 by the Wiener-Hopf factorisation of its random walk. docs/methods.md has the derivations."""
