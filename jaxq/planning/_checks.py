"""Checks of the options that `plan` and `staff` have in common.

A `keyword` is given bare, as "target_wait". Messages put it in backquotes, so that the command can show it as a flag.
"""

from typing import NamedTuple

from .._core.domains import Domain, checked, positive, whole_number
from .._sample_paths.fcfs import MAX_SERVERS


class Assumptions(NamedTuple):
    """What the user says about the service that the log came from. Times are in seconds."""

    servers: int
    period: float | None
    patience: float | None
    overhead: float | None
    calibrate: bool


def checked_assumptions(
    servers: int, period: float | None, patience: float | None, overhead: float | None, calibrate: bool
) -> Assumptions:
    return Assumptions(
        whole_number("`servers`", servers, 1, MAX_SERVERS),
        optional_number("period", period),
        optional_number("patience", patience),
        optional_number("overhead", overhead),
        bool(calibrate),
    )


def optional_number(keyword: str, value: float | None, domain: Domain = positive) -> float | None:
    return None if value is None else float(checked(f"`{keyword}`", value, domain))


def optional_share(keyword: str, value: float | None, domain: Domain) -> float | None:
    """A share from 0 to 1. A value above 1 is taken as a percentage."""
    number = optional_number(keyword, value, domain)
    return number / 100 if number and number > 1 else number


def raise_first(faults: dict[str, object]) -> None:
    """Raise `ValueError` with the first message whose condition is true."""
    for message, applies in faults.items():
        if applies:
            raise ValueError(message)
