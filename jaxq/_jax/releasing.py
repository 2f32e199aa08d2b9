"""Dropping compiled programs before they use up the process's memory maps.

XLA maps a few regions of memory for each kernel that it compiles for a CPU, and JAX keeps thousands of programs. Linux
allows a process 65,530 maps by default, and XLA crashes when it is refused one. Other systems have no such limit.
"""

import gc
import threading
import time
from pathlib import Path
from typing import Any

import jax

_MAPS, _LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_USUAL_LIMIT = 65_530
# Where the limit has been raised, this still bounds the memory: a map comes with about 60 kB of code and records.
_MOST_NEW_MAPS = 25_000
# Counting waits until compiling has taken this many times as long as the last count did.
_COMPILING_PER_COUNT = 10


def memory_maps() -> int:
    return _MAPS.read_bytes().count(b"\n")


class Releaser:
    """Listens to JAX's compilations. It clears JAX's caches once half of the maps that were free have been taken."""

    def __init__(self, limit: int) -> None:
        self._limit, self._lock = limit, threading.Lock()
        self._fewest = memory_maps()
        self._seconds_until_count = 0.0

    def __call__(self, event: str, duration_secs: float, **_: Any) -> None:
        if "compile" not in event or "trace" in event or not self._lock.acquire(blocking=False):
            return
        try:
            self._seconds_until_count -= duration_secs
            if self._seconds_until_count <= 0:
                self._release_if_needed()
        except OSError:
            pass  # The process may be out of file handles for now, which is no reason to fail its computation.
        finally:
            self._lock.release()

    def _release_if_needed(self) -> None:
        began = time.perf_counter()
        maps = memory_maps()
        self._seconds_until_count = _COMPILING_PER_COUNT * (time.perf_counter() - began)
        self._fewest = min(self._fewest, maps)
        if maps - self._fewest > min(_MOST_NEW_MAPS, (self._limit - self._fewest) // 2):
            jax.clear_caches()
            gc.collect()
            self._fewest = memory_maps()  # What is left belongs to others, and clearing again would not free it.


def release_programs_in_time() -> None:
    """From now on, for all JAX code in the process."""
    try:
        limit = int(_LIMIT.read_text())
    except (OSError, ValueError):
        limit = _USUAL_LIMIT
    try:
        releaser = Releaser(limit)
    except OSError:
        return  # This is not Linux.
    jax.monitoring.register_event_duration_secs_listener(releaser)
