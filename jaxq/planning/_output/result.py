"""The base class of `Plan` and `Staffing`."""

from collections.abc import Callable
from typing import Any, Self

from .formatting import as_json


class Reported:
    """A result whose public fields are its JSON, and which prints as a report."""

    def to_dict(self) -> dict[str, Any]:
        """Convert the result to values that `json.dumps` can write as strict JSON.

        Returns:
            A dict of the public attributes, with None in place of every infinite or NaN number. Times are in seconds.
        """
        return {name: as_json(value) for name, value in vars(self).items() if not name.startswith("_")}

    def _reworded(self, change: Callable[[str], str]) -> Self:
        """A copy whose notes and warnings have been passed through `change`."""
        fields = vars(self)
        return type(self)(**fields | {name: list(map(change, fields[name])) for name in ("notes", "warnings")})

    def _renderable(self) -> Any:
        raise NotImplementedError

    def __repr__(self) -> str:
        from .text import as_text  # which loads Rich

        return as_text(self._renderable())
