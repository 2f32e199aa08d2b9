"""Other processes, and the compilation cache."""

import numpy as np


def gathered(part: np.ndarray) -> np.ndarray:
    """Every process's `part`, stacked."""
    from jax.experimental.multihost_utils import process_allgather

    return process_allgather(part)


def reopen_compilation_cache() -> None:
    """JAX reads the cache's settings when it first compiles, and not again unless told."""
    from jax.experimental.compilation_cache import compilation_cache

    compilation_cache.reset_cache()
