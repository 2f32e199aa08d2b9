"""Adapts the docstrings and signatures to Griffe, which builds the reference from the source without running it."""

import inspect
from typing import Any

import griffe


class Adapt(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        """Griffe shows examples as code only under the heading "Examples"."""
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")

    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        """The constructor of a model is made from its fields when it is imported, so Griffe does not see it."""
        if "__init__" not in cls.members and cls.docstring and "\nArgs:\n" in cls.docstring.value:
            parameters = inspect.signature(griffe.dynamic_import(cls.path)).parameters.values()
            shown = griffe.Parameters(griffe.Parameter("self"), *map(_parameter, parameters))
            cls.set_member("__init__", griffe.Function("__init__", parameters=shown))


def _parameter(parameter: inspect.Parameter) -> griffe.Parameter:
    return griffe.Parameter(
        parameter.name,
        annotation=inspect.formatannotation(parameter.annotation),
        kind=griffe.ParameterKind[parameter.kind.name.lower()],
        default=None if parameter.default is parameter.empty else repr(parameter.default),
    )
