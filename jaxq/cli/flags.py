"""Turning the keywords in a message into the flags of a command.

The library's messages put each keyword in backquotes, with or without a value: `target_wait`, `days="several"` or
`wait=False`. One that belongs to another function may be written as a call, such as `read_log(arrival=...)`. Advice
to use `staff` becomes advice to use its command.
"""

import ast
import re
import shlex

from .options import Group

_KEYWORD = re.compile(r"`(?P<call>\w+\()?(?P<name>[a-z_]+)(?:=(?P<value>[^`]+?))?(?(call)\))`")
_STAFF = re.compile(r"`staff(\(read_counts\(\.\.\.\)\))?`")


def as_flags(message: str, groups: dict[str, Group]) -> str:
    """`message`, with each keyword that has a flag in `groups` replaced by that flag."""
    flags: dict[tuple[str, str | None], str] = {}
    for options in groups.values():
        for spellings, (_, settings) in options.items():
            for flag in spellings.split():
                keyword = settings.get("dest", flag.removeprefix("--").replace("-", "_"))
                constant = True if settings.get("action") == "store_true" else settings.get("const")
                flags[keyword, None if constant is None else str(constant)] = flag
                if constant is True:
                    flags[keyword, None] = flag

    def replace(found: re.Match[str]) -> str:
        name, value = found["name"], found["value"]
        if (name, value) in flags:
            return flags[name, value]
        if (name, None) not in flags:
            return found[0]
        return flags[name, None] if value == "..." else f"{flags[name, None]} {_for_a_shell(value)}"

    return _KEYWORD.sub(replace, _STAFF.sub("jaxq staff", message))


def _for_a_shell(literal: str) -> str:
    try:
        return shlex.quote(str(ast.literal_eval(literal)))
    except (ValueError, SyntaxError):
        return literal  # a placeholder, such as NAME
