"""Keeping what compiled code prints off standard output. HiGHS prints some lines even when it is told not to."""

import contextlib
import ctypes
import functools
import os
import threading
from collections.abc import Iterator
from typing import Any

_STDOUT = 1
# The descriptor belongs to the whole process, so two threads that each saved and restored it could leave it redirected.
_LOCK = threading.RLock()


@functools.cache
def _c_library() -> Any:
    return ctypes.CDLL("ucrtbase" if os.name == "nt" else None)


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Discard whatever the process writes to standard output meanwhile, from any thread.

    Where output is a pipe or a file, C keeps it in a buffer of its own until the process ends. That buffer is therefore
    flushed on entering, to keep earlier output, and again before the descriptor is restored.
    """
    with _LOCK, contextlib.ExitStack() as undo:
        _c_library().fflush(None)
        with contextlib.suppress(OSError):  # Standard output may be closed.
            saved = os.dup(_STDOUT)
            undo.callback(os.close, saved)
            undo.callback(os.dup2, saved, _STDOUT)
            undo.callback(_c_library().fflush, None)
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), _STDOUT)
        yield
