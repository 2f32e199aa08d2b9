"""GI/G/1 by the Wiener-Hopf factorisation of its random walk. See docs/methods.md#gig1.

- `walk` defines the random walk, the line of integration, and the logarithm `L` that is integrated.
- `lattice` handles distributions with atoms: their ties, and the lattice on which they may lie.
- `rules`, `integrand` and `integrals` evaluate Pollaczek's integrals, for the mean wait and the probability of waiting.
- `transform` and `table` give the distribution of the wait, by Laplace inversion and by FFT.

The constants that place nodes and choose between rules are empirical, and no script in the repository derives them.
Each result carries its own error estimate, and is NaN if that is too large. docs/accuracy.md has the measured errors.
"""
