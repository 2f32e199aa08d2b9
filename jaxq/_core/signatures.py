"""Signatures as `help` and an editor should show them: with short type names, and no private arguments."""

import inspect
import re
from collections.abc import Iterable
from typing import Any

_MODULE = re.compile(r"\b(jaxq|jax|jaxlib|typing|collections)(\.[a-z_][a-z_0-9]*)*\.")


class _TypeName(str):
    def __repr__(self) -> str:
        return str(self)


def _shortened(annotation: Any) -> Any:
    if annotation is inspect.Signature.empty:
        return annotation
    text = annotation if isinstance(annotation, str) else inspect.formatannotation(annotation)
    return _TypeName(re.sub(r"\bReal\b", "ArrayLike", _MODULE.sub("", text).replace("'", "")))


def tidy_signatures(values: Iterable[Any]) -> None:
    """Do so for each function among `values`."""
    for function in filter(inspect.isfunction, values):
        signature = inspect.signature(function)
        shown = [
            parameter.replace(annotation=_shortened(parameter.annotation))
            for name, parameter in signature.parameters.items()
            if not (name.startswith("_") and parameter.kind == parameter.KEYWORD_ONLY)
        ]
        result = _shortened(signature.return_annotation)
        function.__signature__ = signature.replace(parameters=shown, return_annotation=result)  # type: ignore[attr-defined]
