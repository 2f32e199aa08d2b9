from typing import Any

Doubts = dict


def doubts_about(solution: Any) -> dict:
    return {}


def warn_of(doubts: Any, names: Any) -> None:
    pass
