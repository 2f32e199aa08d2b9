"""How a `Workflow` is solved. See docs/methods.md#workflows.

- `layout` is the shape of its tree, and `packed` holds its numbers in a few arrays.
- `lattice` adds and compares times that are on one grid, and `fold` does so for a whole tree, a level at a time.
- `queues` solves the stations, and `ladder` covers every scale of time where one grid cannot.
- `solution` puts those together for the means, and `percentiles` for the distribution of the whole path.
- `doubts` says where the approximation is weak.
"""
