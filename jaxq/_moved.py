"""The old homes of classes that stored pickles and released programs still name."""

import importlib
import sys
import types
from typing import Any

# Each old module, with the present place of each of its classes.
_MOVED = {
    "planning.desk": {"Desk": "planning._replay.staffed.StaffedReplay"},
    "planning.duty": {"Duty": "planning._replay.staff_on_duty.Duty"},
    "planning.engines": {name: f"planning._replay.engines.{name}" for name in ("Model", "Replay", "Setting")},
    "planning.staffing.demand": {"Demand": "planning._staff.demand.Demand"},
    "queues._methods.paths.runs": {"Path": "_sample_paths.runs.Path", "Sizes": "_sample_paths.runs.Sizes"},
    "simulation.limits": {"Interval": "simulation.intervals.Interval"},
}


class _OldModule(types.ModuleType):
    """It imports a class only when that is asked for, since some of them load SciPy."""

    def __getattr__(self, name: str) -> Any:
        place = _MOVED.get(self.__name__.partition(".")[2], {}).get(name)
        if place is None:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        module, _, new_name = place.rpartition(".")
        return getattr(importlib.import_module(f".{module}", __package__), new_name)


def keep_old_modules() -> None:
    for old in _MOVED:
        parent = sys.modules[str(__package__)]
        for part in old.split("."):
            name = f"{parent.__name__}.{part}"
            setattr(parent, part, sys.modules.setdefault(name, _OldModule(name)))
            parent = sys.modules[name]
