"""What a schedule is asked for, and what is found."""

import dataclasses
from typing import Any


@dataclasses.dataclass(frozen=True)
class Goal:
    """What every period must meet. Shares are between 0 and 1."""

    target_wait: float | None = None
    percentile: float | None = None
    max_abandon: float | None = None
    max_occupancy: float | None = None

    @property
    def is_set(self) -> bool:
        return any(limit is not None for limit in (self.target_wait, self.max_abandon, self.max_occupancy))

    @property
    def needs_mean_wait(self) -> bool:
        return self.percentile is None or self.max_abandon is not None


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Findings:
    method: str  # "forecast", "history" or "given"
    goal: dict[str, Any]
    system: dict[str, Any]
    periods: list[dict[str, Any]]
    total: dict[str, Any]
    shifts: list[dict[str, Any]] | None
    history: dict[str, Any] | None
    notes: list[str]
    warnings: list[str]
    _demand: Any
    _people: Any  # by period and shift, as a sparse matrix
    _doubts: int = 0  # how many of the warnings, from the first, are to be read before the answer
