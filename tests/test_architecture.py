"""Imports point one way, and the public names and signatures stay as they are."""

import ast
import graphlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxq as jq
from tests import generate

PACKAGE = Path(jq.__file__).parent
# `extend` only gathers the names that laws and models are built from.
BELOW_QUEUES = {"_core", "distributions", "queues", "extend"}
MAY_IMPORT = {
    "_core": set(),
    "distributions": {"_core", "extend"},
    "queues": {"_core", "distributions", "extend"},
    "approx": BELOW_QUEUES,
    "networks": BELOW_QUEUES | {"approx"},
    "simulation": BELOW_QUEUES | {"approx", "networks"},
    "analysis": {"_core", "distributions.empirical"},
    "planning": BELOW_QUEUES | {"approx", "simulation", "analysis"},
    "cli": {"planning", "__version__"},
}


def test_imports_point_down():
    for path in PACKAGE.glob("*/**/*.py"):
        folders = path.relative_to(PACKAGE).parts[:-1]
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level > len(folders):
                module = node.module or node.names[0].name
                assert {module, module.split(".")[0]} & MAY_IMPORT[folders[0]], f"{path} imports {module}"
            elif isinstance(node, ast.Import | ast.ImportFrom):
                assert "jaxq" not in ast.unparse(node), path


def imported_files(path):
    """The files of the package that `path` imports, inside functions and for type checking too."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            place = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for alias in node.names:
                options = place / f"{alias.name}.py", place / alias.name / "__init__.py", place / "__init__.py"
                yield next((option for option in options if option.exists()), place.with_suffix(".py"))


def test_no_files_import_one_another():
    graphlib.TopologicalSorter({path: set(imported_files(path)) for path in PACKAGE.rglob("*.py")}).prepare()
    assert PACKAGE / "planning" / "plot.py" in set(imported_files(PACKAGE / "planning" / "plan.py"))


def test_each_file_in_queues_is_one_model():
    homes = [getattr(jq, name).__module__ for name in jq.__all__ if isinstance(getattr(jq, name), type)]
    files = {path.stem for path in (PACKAGE / "queues").glob("*.py")} - {"__init__", "base"}
    assert sorted(files) == sorted(home.split(".")[-1] for home in homes if home.startswith("jaxq.queues."))


SEMI_PRIVATE = re.compile(
    r"jax\.(core|extend|interpreters|experimental|custom_batching|custom_derivatives|ad_checkpoint|lib|_\w+)\b"
    r"|(equinox|eqx)\.(internal|_\w+)|jaxlib"
)


def dotted_names(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute):
            yield ast.unparse(node)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_the_semi_private_parts_of_jax_are_used_in_one_file():
    users = {p for p in PACKAGE.rglob("*.py") if any(map(SEMI_PRIVATE.match, dotted_names(p.read_text("utf-8"))))}
    assert users == {PACKAGE / "_core" / "internals.py"}


# These reach LAPACK too, under other names.
LINEAR_ALGEBRA = re.compile(r".*\.linalg\b|(jnp|jax\.numpy)\.(polyfit|roots)|jax\.random\.(multivariate|orthogonal)")


def test_linear_algebra_has_one_route():
    def goes_round(path):
        names = dotted_names(path.read_text("utf-8"))
        return any(LINEAR_ALGEBRA.match(name) and not name.startswith(("_core.", "None.")) for name in names)

    assert set(filter(goes_round, PACKAGE.rglob("*.py"))) == {PACKAGE / "_core" / "linalg.py"}


def test_heavy_libraries_load_on_first_use():
    heavy = "{'pandas', 'xarray', 'matplotlib', 'rich', 'optax', 'jaxopt'}"
    assert (
        subprocess.run([sys.executable, "-c", f"import sys, jaxq; assert not {heavy} & set(sys.modules)"]).returncode
        == 0
    )


@pytest.mark.parametrize("path", generate.FILES, ids=lambda path: path.name)
def test_the_generated_files_are_up_to_date(path):
    assert generate.FILES[path]() == path.read_text("utf-8"), "Run `make generated`."


def test_nothing_can_be_taken_out_of_the_pinned_api():
    pinned = "MG1(rate, law)\n    wait(t)\n    mean\nsolve(fn)\n"
    assert not generate.lost(pinned, "MG1(rate, law, extra=1)\n    wait(t, *, how=0)\n    mean\n    more\nsolve(fn)\n")
    broken = "MG1(law, rate)\n    wait(t, needed)\nsolve(fn)\n"
    assert generate.lost(pinned, broken) == ["MG1", "MG1.wait", "MG1.mean"]


def test_help_shows_no_private_argument_and_no_spelt_out_type():
    values = [getattr(module, name) for module in (jq, jq.approx, jq.extend) for name in module.__all__]
    members = [getattr(cls, name) for cls in filter(inspect.isclass, values) for name in dir(cls) if name[0] != "_"]
    for value in values + members:
        if inspect.isfunction(value) or hasattr(value, "__dataclass_fields__"):
            signature = inspect.signature(value)
            assert not [name for name in signature.parameters if name[0] == "_"], value
            assert "numpy.bool" not in str(signature), f"{value.__module__} needs `from __future__ import annotations`"


def test_the_manual_shows_no_doctest_marks():
    for page in [*PACKAGE.parent.glob("docs/*.md"), PACKAGE.parent / "README.md"]:
        assert "<BLANKLINE>" not in page.read_text("utf-8"), page
