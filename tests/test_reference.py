"""`help()` describes every public argument, result and field, with a useful type and an example."""

import dataclasses
import importlib
import inspect
import re
import typing
from pathlib import Path

import pytest

import jaxq as jq

PAGES = sorted((Path(__file__).parents[1] / "docs" / "api").glob("*.md"))
LISTED = [name for page in PAGES for name in re.findall(r"(?m)^::: (\S+)", page.read_text("utf-8"))]
EXPORTED = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (jq, jq.approx, jq.extend)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
# The classes that functions return. They are not exported, and are public through the reference.
RETURNED = {
    name: getattr(importlib.import_module(name.rpartition(".")[0]), name.rpartition(".")[2])
    for name in LISTED
    if name not in EXPORTED
}


def described(value, section):
    """The names with an entry in this section of the docstring."""
    body = re.search(rf"(?m)^{section}:\n((?:    .*\n|\n)*)", f"{inspect.getdoc(value)}\n")
    return set(re.findall(r"(?m)^    \**(\w+): \S", body[1] if body else ""))


def members(cls, kind):
    found = {name: inspect.getattr_static(cls, name) for name in dir(cls) if name[0] != "_"}
    found = {name: getattr(value, "__func__", value) for name, value in found.items()}
    return {name: value for name, value in found.items() if kind(value)}


def is_ours(value):
    return (inspect.isfunction(value) or inspect.isclass(value)) and value.__module__.startswith("jaxq")


def faults_of_a_call(name, value, needs_example=True):
    text, signature = inspect.getdoc(value) or "", inspect.signature(value)
    parameters = [p for p in signature.parameters.values() if p.name not in ("self", "cls")]
    if missing := {p.name for p in parameters} ^ described(value, "Args"):
        yield f"{name}: Args and the signature differ in {sorted(missing)}"
    if vague := [
        p.name
        for p in parameters
        if p.kind != p.VAR_KEYWORD and inspect.formatannotation(p.annotation).strip("'") == "Any"
    ]:
        yield f"{name}: the type of {vague} is Any"
    if inspect.isfunction(value) and str(signature.return_annotation) != "None" and "\nReturns:" not in text:
        yield f"{name}: no Returns"
    if needs_example and ">>>" not in text:
        yield f"{name}: no example"


def faults_of_a_result(name, cls):
    fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else cls.__annotations__
    if missing := {field for field in fields if field[0] != "_"} - described(cls, "Attributes"):
        yield f"{name}: Attributes lacks {sorted(missing)}"


@pytest.mark.parametrize("name", [name for name, value in (EXPORTED | RETURNED).items() if is_ours(value)])
def test_everything_is_described(name):
    value, faults = (EXPORTED | RETURNED)[name], []
    if name in RETURNED:
        faults += faults_of_a_result(name, value)
    elif not (inspect.isclass(value) and issubclass(value, Warning)):
        faults += faults_of_a_call(name, value, needs_example=not name.startswith("jaxq.extend"))
    needs_examples = name in EXPORTED and not name.startswith("jaxq.extend")
    if inspect.isclass(value) and not typing.is_typeddict(value):
        for member in members(value, is_ours):
            faults += faults_of_a_call(f"{name}.{member}", getattr(value, member), needs_examples)
        properties = members(value, lambda each: "property" in type(each).__name__)
        faults += [f"{name}.{member}: no docstring" for member, each in properties.items() if not each.__doc__]
    assert not faults, "\n".join(faults)


def test_the_reference_lists_every_public_name_once():
    assert sorted(name for name in LISTED if name in EXPORTED) == sorted(EXPORTED)


def test_help_shows_no_private_argument_and_no_spelt_out_type():
    values = list(filter(is_ours, EXPORTED.values()))
    methods = [getattr(cls, name) for cls in filter(inspect.isclass, values) for name in members(cls, is_ours)]
    for value in values + methods:
        if inspect.isfunction(value) or dataclasses.is_dataclass(value):
            assert not re.search(r"[( ]_|numpy\.bool|jaxq\.", str(inspect.signature(value))), value
