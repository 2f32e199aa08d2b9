"""Reading columns of fixed width under a rule of dashes, as Slurm's `sacct` and database clients print them."""

import itertools
import re
from collections.abc import Iterator

from .table import SAMPLE_ROWS, Table, from_records

_RULE = re.compile(r"(?m)^.*\S.*\n( *-{2,}(?: +-+)+) *$")
# The columns are taken from the rule if this share of the first rows keep to them. The rest may be a footer.
_MOST = 0.8


def read_fixed_width(text: str, wanted: list[str]) -> Table | None:
    """The table, in which a blank cell keeps its place. None if there is no rule, or if the rows do not follow it."""
    found = _RULE.search(text[:5000]) if "-- -" in re.sub(" +", " ", text[:5000]) else None
    if not found:
        return None
    spans = [dashes.span() for dashes in re.finditer("-+", found[1])]
    between = [slice(left[1], right[0]) for left, right in itertools.pairwise(spans)]
    cells = [slice(*ends) for ends in itertools.pairwise([0, *(start for start, _ in spans[1:]), None])]
    first = text.count("\n", 0, found.start())
    lines = text.split("\n")[first:]

    def fits(line: str) -> bool:
        return not any(line[gap].strip() for gap in between)

    head = [line for line in lines[2:SAMPLE_ROWS] if line.strip()]
    if not fits(lines[0]) or sum(map(fits, head)) < min(_MOST * len(head), len(head) - 1):
        return None

    def records() -> Iterator[tuple[int, list[str]]]:
        for number, line in enumerate(lines, first + 1):
            if line != lines[1]:
                yield number, [line[cell].strip() for cell in cells] if fits(line) else line.split()

    return from_records(records, wanted, delimiter=" ")
