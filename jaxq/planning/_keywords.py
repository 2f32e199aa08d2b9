"""Telling the caller of `plan` or `staff` which keywords in a message belong to the function that read the file."""

import contextlib
import inspect
import re
from collections.abc import Callable, Iterator
from typing import Any

_KEYWORD = re.compile(r"`(?P<name>[a-z_]+)(?:=(?P<value>[^`]+))?`")


@contextlib.contextmanager
def naming_the_reader(reader: Callable[..., Any]) -> Iterator[Callable[[str], str]]:
    """Give a function that rewrites `wait` in a message as `read_log(wait=...)`, and apply it to any `ValueError`."""
    keywords = inspect.signature(reader).parameters

    def as_call(found: re.Match[str]) -> str:
        name, value = found["name"], found["value"] or "..."
        return f"`{reader.__name__}({name}={value})`" if name in keywords else found[0]

    def reword(message: str) -> str:
        return _KEYWORD.sub(as_call, message)

    try:
        yield reword
    except ValueError as error:
        if type(error) is ValueError:  # A subclass may have other arguments than a message.
            error.args = (reword(str(error)),)
        raise
