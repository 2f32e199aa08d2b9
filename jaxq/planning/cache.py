"""Keeping compiled code on disk between processes."""

import os
from pathlib import Path

import jax

from .._core.domains import checked, positive
from .._core.internals import reopen_compilation_cache


def cache_compilations(directory: str | os.PathLike[str] | None = None, max_megabytes: float = 500) -> Path:
    """Keep compiled code in `directory`, so that a later process need not compile it again. Returns the directory.

    By default it is `jaxq/compiled` under `XDG_CACHE_HOME` or `~/.cache`. Beyond `max_megabytes`, what was least
    recently used is deleted, and all of it is safe to delete. This is JAX's own cache, so it holds for all JAX code in
    the process. What is in it gets run: give it a directory of its own, where nobody else can write.
    """
    size = int(checked("max_megabytes", max_megabytes, positive) * 2**20)
    if directory is None:
        directory = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "jaxq", "compiled")
    path = Path(os.path.expanduser(directory)).absolute()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not os.access(path, os.W_OK):
        raise PermissionError(f"The directory for compiled code cannot be written: {path}")
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_compilation_cache_max_size", size)
    # JAX would keep only what takes a second to compile, and most of jaxq's programs take less.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    reopen_compilation_cache()
    return path
