"""Argument parsing for `jaxq plan` and `jaxq staff`: thin shells over the functions of those names."""

import argparse
import contextlib
import functools
import inspect
import json
import os
import shlex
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
_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see {self.prog} --help)\n")


def _arguments(fn: Callable[..., Any], options: dict[str, Any]) -> dict[str, Any]:
    return {name: options[name] for name in inspect.signature(fn).parameters if name in options}


def _check_outputs(options: dict[str, Any]) -> None:
    """Before a long run, not after it."""
    inputs = (*options["source"], options.get("shifts"), options.get("holidays"))
    taken = {os.path.realpath(name): "an input" for name in inputs if name}
    for flag in ("csv", "plot"):
        if not options.get(flag):
            continue
        name, path = options[flag], Path(options[flag])
        if other := taken.get(os.path.realpath(name)):
            raise ValueError(f"--{flag} would overwrite {other}: {name!r}.")
        taken[os.path.realpath(name)] = f"the file of --{flag}"
        if path.is_dir() or name.endswith(("/", os.sep)):
            raise ValueError(f"--{flag} needs the name of a file, but {name!r} is a folder.")
        if not path.parent.is_dir():
            raise ValueError(f"--{flag}: there is no folder {str(path.parent)!r}.")
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise ValueError(f"--{flag}: there is no permission to write {name!r}.")
    if options["plot"] and (suffix := Path(options["plot"]).suffix):
        from matplotlib.backend_bases import FigureCanvasBase

        if suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
            raise ValueError(f"--plot: {suffix} is not a format for pictures. Use .png, .svg or .pdf.")


def _plan(options: dict[str, Any]) -> Any:
    if options["arrival_rate"] is not None and options["arrival"] is None:
        options["arrival"] = False
    return plan(read_log(**_arguments(read_log, options)), **_arguments(plan, options))


def _staff(options: dict[str, Any]) -> Any:
    if options["service_time"] is not None:
        if options["service"] is not None or options["service_end"] is not None:
            raise ValueError("Give --service-time or a column of service times, not both.")
        options["service"] = False
    return staff(read_counts(**_arguments(read_counts, options)), **_arguments(staff, options))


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
        _staff, "FILE", STAFF, "How many servers in each period meet a goal with the fewest hours worked?"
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
    arguments = sys.argv[1:] if argv is None else argv
    parsed, unknown = _parser().parse_known_args(arguments)
    if unknown:  # Left to argparse, the message would point to the help of the whole program.
        _Parser(f"jaxq {parsed.command}").error(f"unrecognized arguments: {' '.join(unknown)}")
    options, command = vars(parsed), _COMMANDS[parsed.command]
    reword = functools.partial(as_flags, groups=command.options)

    def failed(error: Exception) -> int:
        cause = f"{error.strerror}: {error.filename!r}" if isinstance(error, OSError) and error.filename else error
        message = reword(str(cause)).replace("\nTry: ", f"\nTry: {shlex.join(['jaxq', *arguments])} ")
        print(f"jaxq {parsed.command}: {message}", file=sys.stderr)
        return 2

    try:
        _check_outputs(options)
        if len(options["source"]) == 1:
            options["source"] = options["source"][0]
        result = command.run(options)._reworded(reword)
    except (ValueError, RuntimeError, OSError) as error:
        return failed(error)
    # The files come first, in case the output's reader stops early. But a file that fails must not cost the answer.
    status = 0
    for flag, write in (("csv", "to_csv"), ("plot", "plot")):
        try:
            if options.get(flag):
                getattr(result, write)(options[flag])
        except BrokenPipeError:
            raise  # `run` ends quietly.
        except (ValueError, RuntimeError, OSError) as error:
            status = failed(error)
        else:
            if flag == "csv" and (name := options.get(flag) or "").lower().endswith(_WORKBOOK_SUFFIXES):
                doubt = f"{name!r} holds CSV text, not a workbook. For a spreadsheet to open it, end its name in .csv."
                print(f"jaxq {parsed.command}: --csv: {doubt}", file=sys.stderr)
    _print(result, options["json"])
    return status


def _print(result: Any, as_json: bool) -> None:
    if as_json:
        print(json.dumps(result.to_dict(), indent=2, allow_nan=False))
    elif sys.stdout.isatty():
        from ..planning._output.text import show

        show(result._renderable())
    else:
        print(result)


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
