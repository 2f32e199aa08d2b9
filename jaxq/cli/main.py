"""Argument parsing for `jaxq plan`: a thin shell over `read_log` and `plan`."""

import argparse
import contextlib
import inspect
import json
import os
import sys
from typing import Any, NoReturn

from .. import __version__
from ..planning.cache import cache_compilations
from ..planning.logs.log import read_log
from ..planning.plan import plan

_COLUMN, _SECONDS = {"metavar": "COLUMN"}, {"metavar": "SECONDS", "type": float}
_OPTIONS: dict[str, dict[str, tuple[str, dict[str, Any]]]] = {
    "columns, by name or by number from 1 (picked for you where obvious)": {
        "--arrival": ("arrival times", _COLUMN),
        "--arrival-date": ("their dates, if in a column of their own", _COLUMN),
        "--interarrival": ("in place of times: the gap since the row before", _COLUMN),
        "--service": ("service times", _COLUMN),
        "--service-start": ("when service started", _COLUMN),
        "--service-end": ("when it ended", _COLUMN),
        "--wait": ("recorded waits, to show beside the computed ones", _COLUMN),
    },
    "rows": {
        "--where": (
            "keep rows where COLUMN=VALUE or COLUMN!=VALUE; may be repeated",
            {"action": "append", "default": [], "metavar": "TEST"},
        ),
        "--from": (
            "keep arrivals from this time of day, ISO date and time, or second",
            {"dest": "since", "metavar": "TIME"},
        ),
        "--until": ("keep arrivals before this one", {"metavar": "TIME"}),
    },
    "the system": {
        "--servers": ("how many there are now (default 1)", {"type": int, "default": 1, "metavar": "N"}),
        "--arrival-rate": (
            "use a Poisson model at this rate in place of a replay",
            {"type": float, "metavar": "PER_SECOND"},
        ),
        "--horizon": ("with --arrival-rate: the wait this long after opening", _SECONDS),
    },
    "the goal": {
        "--target-wait": ("the longest acceptable mean wait", _SECONDS),
        "--percentile": ("use this percentile of the wait, such as 95 or 0.95", {"type": float, "metavar": "P"}),
        "--holding-cost": ("the cost of each customer in the system", {"type": float, "metavar": "A"}),
        "--capacity-cost": ("the cost of each unit of speed, or of each server", {"type": float, "metavar": "B"}),
        "--adjust": ("what to change (default speed)", {"choices": ("speed", "servers"), "default": "speed"}),
    },
    "units and formats, where the log does not settle them": {
        "--service-scale": (
            "seconds for each unit of the service column",
            {"type": float, "metavar": "SECONDS_PER_UNIT"},
        ),
        "--service-unit": ("the same by name: ns, us, ms, s, min, h or d", {"metavar": "UNIT"}),
        "--arrival-unit": ("the unit of arrival times or gaps that are numbers", {"metavar": "UNIT"}),
        "--date-order": ("the order of day, month and year", {"choices": ("dmy", "mdy", "ymd")}),
        "--days": ("whether times of day that start over are a new day", {"choices": ("one", "several")}),
        "--decimal": ("the decimal mark: . or ,", {"metavar": "MARK"}),
        "--encoding": ("such as cp1251", {"metavar": "NAME"}),
        "--sheet": ("the sheet of a workbook", {"metavar": "NAME"}),
    },
    "output": {
        "--json": ("print JSON in place of the report", {"action": "store_true"}),
        "--plot": ("also draw the plan, as PNG, SVG or PDF", {"metavar": "FILE"}),
    },
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see {self.prog} --help)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxq", description="Capacity planning from a log of customers.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"jaxq {__version__}")
    about = "How long do people wait now, how much capacity meets a goal, and what is that most sensitive to?"
    commands = parser.add_subparsers(dest="command", required=True)
    command = commands.add_parser(
        "plan", help=about, description=about, usage="jaxq plan LOG [options]", prog="jaxq plan", allow_abbrev=False
    )
    command.add_argument(
        "source", metavar="LOG", help="CSV, TSV, columns, JSON Lines, xlsx or gzip; - for standard input"
    )
    for title, options in _OPTIONS.items():
        group = command.add_argument_group(title)
        for flag, (text, settings) in options.items():
            group.add_argument(flag, help=text, **settings)
    return parser


def main(argv: list[str] | None = None) -> int:
    options = vars(_parser().parse_args(argv))

    def given(fn: Any) -> dict[str, Any]:
        return {name: options[name] for name in inspect.signature(fn).parameters if name in options}

    if options["arrival_rate"] is not None and options["arrival"] is None:
        options["arrival"] = False
    try:
        result = plan(read_log(**given(read_log)), **given(plan))
        if options["plot"]:
            result.plot(options["plot"])
    except (ValueError, RuntimeError, OSError) as error:
        cause = f"{error.strerror}: {error.filename!r}" if isinstance(error, OSError) and error.filename else error
        print(f"jaxq plan: {cause}", file=sys.stderr)
        return 2
    if options["json"]:
        print(json.dumps(result.to_dict(), indent=2, allow_nan=False))
    elif sys.stdout.isatty():
        from ..planning.report import as_renderable
        from ..planning.text import show

        show(as_renderable(result))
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
    sys.exit(main())
