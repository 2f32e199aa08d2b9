"""A name for each number in a pytree, for tables and messages."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

if TYPE_CHECKING:
    import pandas as pd

_MOST_LISTED = 6


def named_entries(tree: Any, name: str = "", leading: int = 0) -> Iterator[tuple[str, np.ndarray]]:
    """Each entry, as `rates[2]` or `service.scale`, in the order of any dicts. The first `leading` axes stay whole."""
    if isinstance(tree, Mapping):
        for key, part in tree.items():
            yield from named_entries(part, f"{name}.{key}" if name else str(key), leading)
        return
    for path, leaf in jax.tree.flatten_with_path(tree)[0]:
        array = np.asarray(leaf)
        for index in np.ndindex(array.shape[leading:]):
            yield f"{name or 'x'}{jax.tree_util.keystr(path)}{list(index) or ''}", array[(..., *index)]


def table_by_input(names: list[str], columns: dict[tuple[int, ...], dict[str, np.ndarray]]) -> "pd.DataFrame":
    """A row for each input. If the answer is an array, its entries are a first level, each with its `columns`."""
    import pandas as pd

    frames = {index: pd.DataFrame(own, names) for index, own in columns.items()}
    if list(frames) == [()]:
        return frames[()].rename_axis("input")
    return pd.concat({str(list(index)): frame for index, frame in frames.items()}, names=["entry", "input"])


def in_order_of(example: Any, tree: Any) -> Any:
    """`tree`, with its dicts' keys back in the order of those of `example`. JAX sorts them."""
    if isinstance(example, dict) and isinstance(tree, dict):
        return {key: in_order_of(part, tree[key]) for key, part in example.items() if key in tree}
    return tree


def listed(items: Sequence[Any]) -> str:
    """`a, b and c`, with a count in place of the rest of a long list."""
    words = [str(item) for item in items[:_MOST_LISTED]]
    if len(items) > _MOST_LISTED:
        words.append(f"{len(items) - _MOST_LISTED:,} more")
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
