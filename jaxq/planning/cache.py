"""Keeping compiled code on disk between processes."""

import contextlib
import importlib
import os
from pathlib import Path

import jax

from .._core.domains import checked, positive
from .._jax.internals.runtime import reopen_compilation_cache

# JAX keeps two files for each entry: the compressed code, and the time of its last use. It writes them under a lock.
_CODE, _USED, _LOCK = "-cache", "-atime", ".lockfile"
# This file's modification time is that of the last check for damaged entries.
_CHECKED = ".checked"
_LOCK_SECONDS = 5
_ZSTANDARD_START = b"\x28\xb5\x2f\xfd"


def cache_compilations(directory: str | os.PathLike[str] | None = None, max_megabytes: float = 500) -> Path:
    """Keep compiled code on disk, so that a later process need not compile it again.

    Call it at the start of each program. It turns on JAX's own persistent compilation cache, so it applies to all JAX
    code in the process. The cache is always safe to delete. An entry that was truncated, for example by a full disk,
    is deleted by this call, and is compiled again when it is next needed.

    Args:
        directory: Where to keep the code. It is created if necessary. The default is `jaxq/compiled` under
            `XDG_CACHE_HOME`, or under `~/.cache` if that is not set. What is in it gets run, so give it a directory of
            its own, where nobody else can write.
        max_megabytes: The largest size of the cache, in units of 2**20 bytes, positive. Beyond it, the least recently
            used entries are deleted.

    Returns:
        The absolute path of the directory.

    Raises:
        ValueError: `max_megabytes` is not positive and finite.
        OSError: The directory cannot be created or written.

    Example:
        >>> import jaxq as jq
        >>> jq.cache_compilations("~/.cache/my_study", max_megabytes=100).name  # doctest: +SKIP
        'my_study'
    """
    size = int(checked("max_megabytes", max_megabytes, positive) * 2**20)
    if directory is None:
        directory = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "jaxq", "compiled")
    path = Path(os.path.expanduser(directory)).absolute()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not os.access(path, os.W_OK):
        raise PermissionError(f"The directory for compiled code cannot be written: {path}")
    _remove_damaged_entries(path)
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_compilation_cache_max_size", size)
    # JAX would keep only what takes a second to compile, and most of jaxq's programs take less.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    reopen_compilation_cache()
    return path


def _remove_damaged_entries(directory: Path) -> None:
    """JAX would warn of a damaged entry on every run, and never replace it.

    Only the entries that have changed since the last check are read.
    """
    from filelock import FileLock

    marker = directory / _CHECKED
    with contextlib.suppress(OSError), FileLock(directory / _LOCK, timeout=_LOCK_SECONDS):
        checked_at = marker.stat().st_mtime_ns if marker.exists() else 0
        for entry in directory.glob(f"*{_CODE}"):
            used, changed = entry.with_name(entry.name.removesuffix(_CODE) + _USED), entry.stat()
            is_new = max(changed.st_mtime_ns, changed.st_ctime_ns) >= checked_at
            if is_new and not _is_whole(entry.read_bytes()):
                entry.unlink()
                used.unlink(missing_ok=True)
            elif not used.exists():  # Without this file, JAX fails to write any other entry.
                used.write_bytes(changed.st_mtime_ns.to_bytes(8, "little"))
        marker.touch()


def _is_whole(code: bytes) -> bool:
    """Whether an entry can be decompressed. JAX uses Zstandard where that is installed, and otherwise zlib."""
    for name in ("compression.zstd", "zstandard") if code.startswith(_ZSTANDARD_START) else ("zlib",):
        try:
            importlib.import_module(name).decompress(code)
        except ImportError:
            continue
        except Exception:  # Each library has errors of its own.
            return False
        return True
    return False
