"""Rendering reports as text, with Rich. Text from a log is never interpreted as markup."""

import io
from typing import Any

from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

# Wide enough for a table with confidence intervals, and narrow enough for a line of prose.
WIDTH = 110


def as_text(report: RenderableType) -> str:
    text = io.StringIO()
    # In a notebook, Rich would otherwise display the report itself and write nothing.
    Console(file=text, width=WIDTH, color_system=None, force_jupyter=False).print(report)
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def show(report: RenderableType) -> None:
    """Print on a terminal, in colour."""
    Console(width=min(Console().width, WIDTH)).print(report)


def bullets(lines: list[str]) -> Table:
    table = Table.grid(padding=(0, 1))
    for line in lines:
        table.add_row("-", Text(line))
    return table


def doubts(lines: list[str]) -> list[Any]:
    """The section of warnings that must be read before the answer."""
    return [Text("Check first", "bold yellow"), bullets(lines), Text()] if lines else []


def closing(warnings: list[str]) -> list[Any]:
    return [Text(), Text("Warnings", "bold yellow"), bullets(warnings)] if warnings else []
