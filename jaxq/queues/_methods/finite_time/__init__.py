"""M/G/1 at a finite time."""
