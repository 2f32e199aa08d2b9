"""What a plan is asked for, and what it finds."""

import dataclasses
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # It loads SciPy.
    from .engines import Engine


@dataclasses.dataclass(frozen=True)
class Goal:
    adjust: str
    target_wait: float | None
    percentile: float | None  # as a share
    holding_cost: float | None
    capacity_cost: float | None
    horizon: float | None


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
