"""Reporting everything that is unclear about a file in one message, with options to try.

An error that an option would settle carries a guess at that option. The reader takes the guess and reads again, only to
find the next problem: a result that rests on a guess is never returned.
"""

from collections.abc import Callable
from typing import Any

from ._options import Options


class Placeholder(str):
    """Stands for a value that cannot be guessed, such as COLUMN."""

    def __repr__(self) -> str:
        return str(self)


def unclear(message: str, **guesses: Any) -> ValueError:
    """An error that these values of the reader's keywords would settle."""
    error = ValueError(message)
    error.guesses = guesses  # type: ignore[attr-defined]
    return error


def with_every_problem(read: Callable[[Options], dict[str, Any]], options: Options) -> dict[str, Any]:
    """What `read` returns, or else one error that lists every problem that guessing can uncover."""
    problems: list[str] = []
    guesses: dict[str, Any] = {}
    tried: list[dict[str, Any]] = []
    while True:
        try:
            found = read(options)
        except ValueError as error:
            own = getattr(error, "guesses", {})
            if not (own or problems):
                raise
            if not own:
                raise ValueError(_listed([*problems, f"With {_written(guesses)}: {error}"])) from None
            if str(error) not in problems:
                problems.append(str(error))
            if own in tried:
                break
            tried.append(own)
            guesses |= own
            options = options.changed({key: None if isinstance(it, Placeholder) else it for key, it in own.items()})
            continue
        if not problems:
            return found
        if found["services"] is not None or "service" in options.ignored or "given" in options.columns:
            break
        problem, own = _about_missing_services(found["_service_candidates"])
        problems.append(problem)
        guesses |= own
        break
    raise ValueError(f"{_listed(problems)}\nThe values below are guesses, so check them.\nTry: {_written(guesses)}")


def _about_missing_services(candidates: tuple[str | int, ...]) -> tuple[str, dict[str, Any]]:
    """Counts can be read without service times, but `staff` would then ask for them."""
    problem = "No column is named as the service times. Name one with `service`, or give `staff(service_time=...)`."
    if not candidates:
        return problem, {"service_time": Placeholder("SECONDS")}
    return f"{problem} Candidates: {', '.join(map(repr, candidates))}.", {"service": candidates[0]}


def _listed(problems: list[str]) -> str:
    return problems[0] if len(problems) == 1 else "\n- ".join([f"There are {len(problems)} problems.", *problems])


def _written(guesses: dict[str, Any]) -> str:
    texts = {keyword: f"{keyword}={value!r}" for keyword, value in guesses.items()}
    return " ".join(f"`staff({text})`" if key == "service_time" else f"`{text}`" for key, text in texts.items())
