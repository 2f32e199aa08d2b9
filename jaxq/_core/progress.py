"""A progress bar on standard error."""

import contextlib
import functools
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

_QUIET_SECONDS = 1.0


@contextlib.contextmanager
def progress_bar(title: str, total: float | None, wanted: bool | None) -> Iterator[Callable[[float], None]]:
    """Gives a function that reports how much is done. Unasked, a bar needs a terminal and a long job.

    With no `total` it shows the count so far.
    """
    due = time.monotonic() + (0 if wanted else _QUIET_SECONDS)
    with contextlib.ExitStack() as stack:

        @functools.cache
        def bar() -> Any:
            from rich.console import Console
            from rich.progress import Progress, TextColumn, TimeElapsedColumn

            counting = TextColumn("{task.description}: {task.completed:,}"), TimeElapsedColumn()
            columns = counting if total is None else ()
            display = stack.enter_context(Progress(*columns, console=Console(stderr=True), transient=not wanted))
            display.console.show_cursor()  # Ctrl-C ends the command with no chance to restore it.
            return functools.partial(display.update, display.add_task(title, total=total))

        def show(done: float) -> None:
            if (sys.stderr.isatty() if wanted is None else wanted) and time.monotonic() >= due:
                bar()(completed=done)

        yield show
        if wanted and total is not None:
            show(total)
