"""Argument parsing for `jaxq plan` and `jaxq staff`: thin shells over the functions of those names."""

import argparse
import contextlib
import functools
import inspect
import json
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from .. import __version__
from ..planning.cache import cache_compilations
from ..planning.logs.counts import read_counts
from ..planning.logs.log import read_log
from ..planning.plan import plan
from ..planning.staff import staff
from .flags import as_flags
from .options import PLAN, STAFF, Group

# The status that a shell reports for a command whose output pipe was closed: 128 + SIGPIPE.
_CLOSED_PIPE = 141


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see {self.prog} --help)\n")


def _arguments(fn: Callable[..., Any], options: dict[str, Any]) -> dict[str, Any]:
    return {name: options[name] for name in inspect.signature(fn).parameters if name in options}


def _check_outputs(options: dict[str, Any]) -> None:
    """Before a long run, not after it."""
    inputs = [Path(name).resolve() for name in (*options["source"], options.get("shifts")) if name]
    for name in ("csv", "plot"):
        if options.get(name) and Path(options[name]).resolve() in inputs:
            raise ValueError(f"--{name} would overwrite an input: {options[name]!r}.")
        if options.get(name) and not Path(options[name]).parent.is_dir():
            raise ValueError(f"--{name}: there is no folder {str(Path(options[name]).parent)!r}.")


def _plan(options: dict[str, Any]) -> Any:
    if options["arrival_rate"] is not None and options["arrival"] is None:
        options["arrival"] = False
    return plan(read_log(**_arguments(read_log, options)), **_arguments(plan, options))


def _staff(options: dict[str, Any]) -> Any:
    if options["service_time"] is not None:
        if options["service"] is not None or options["service_end"] is not None:
            raise ValueError("Give --service-time or a column of service times, not both.")
        options["service"] = False
    result = staff(read_counts(**_arguments(read_counts, options)), **_arguments(staff, options))
    if options["csv"]:
        result.to_csv(options["csv"])
    return result


class _Command(NamedTuple):
    run: Callable[[dict[str, Any]], Any]
    source: str
    options: dict[str, Group]
    about: str


_COMMANDS = {
    "plan": _Command(
        _plan,
        "LOG",
        PLAN,
        "How long do people wait now, how much capacity meets a goal, and what is that most sensitive to?",
    ),
    "staff": _Command(
        _staff, "FILE", STAFF, "How many servers in each period meet a goal with the fewest server-hours?"
    ),
}


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxq", description="Capacity planning from a log or a forecast.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"jaxq {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (_, source, groups, about) in _COMMANDS.items():
        usage = f"jaxq {name} {source}... [options]"
        command = commands.add_parser(
            name, help=about, description=about, usage=usage, prog=f"jaxq {name}", allow_abbrev=False
        )
        command.add_argument(
            "source",
            metavar=source,
            nargs="+",
            help="one or more of CSV, TSV, columns, JSON Lines, xlsx, Parquet, gzip or zip; - for standard input",
        )
        for title, options in groups.items():
            group = command.add_argument_group(title)
            for flags, (text, settings) in options.items():
                group.add_argument(*flags.split(), help=text, **settings)
    return parser


def main(argv: list[str] | None = None) -> int:
    parsed, unknown = _parser().parse_known_args(argv)
    if unknown:  # Left to argparse, the message would point to the help of the whole program.
        _Parser(f"jaxq {parsed.command}").error(f"unrecognized arguments: {' '.join(unknown)}")
    options, command = vars(parsed), _COMMANDS[parsed.command]
    reword = functools.partial(as_flags, groups=command.options)
    try:
        _check_outputs(options)
        if len(options["source"]) == 1:
            options["source"] = options["source"][0]
        result = command.run(options)._reworded(reword)
        if options["plot"]:
            result.plot(options["plot"])
    except BrokenPipeError:
        raise  # `run` ends quietly.
    except (ValueError, RuntimeError, OSError) as error:
        cause = f"{error.strerror}: {error.filename!r}" if isinstance(error, OSError) and error.filename else error
        print(f"jaxq {parsed.command}: {reword(str(cause))}", file=sys.stderr)
        return 2
    if options["json"]:
        print(json.dumps(result.to_dict(), indent=2, allow_nan=False))
    elif sys.stdout.isatty():
        from ..planning._output.text import show

        show(result._renderable())
    else:
        print(result)
    return 0


def run() -> None:
    """The console script: `main`, with compiled code kept between runs."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with contextlib.suppress(OSError):  # The cache only saves time.
            cache_compilations()
    try:
        try:
            sys.exit(main())
        finally:
            sys.stdout.flush()
    except BrokenPipeError:  # The reader has stopped, as `head` does. Python would fail to flush again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(_CLOSED_PIPE)
