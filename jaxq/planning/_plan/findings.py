"""What a plan is asked for, and what it finds."""

import dataclasses
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # It loads SciPy.
    from .._replay.engines import Engine
    from ..logs.log import Log


@dataclasses.dataclass(frozen=True)
class Goal:
    adjust: str
    target_wait: float | None
    percentile: float | None  # as a share
    holding_cost: float | None
    capacity_cost: float | None
    horizon: float | None

    @property
    def is_set(self) -> bool:
        return bool(self.target_wait or self.holding_cost)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Findings:
    method: str
    goal: dict[str, Any]
    log: dict[str, Any]
    current: dict[str, Any]
    plan: dict[str, Any]
    notes: list[str]
    warnings: list[str]
    _engine: "Engine"
    _log: "Log | None" = None
    _doubts: int = 0  # how many of the warnings, from the first, are to be read before the answer
