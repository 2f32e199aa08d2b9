"""Imports point one way, and the public names and signatures stay as they are."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxq as jq
from jaxq.planning.logs._rows.outcomes import NOT_SERVED
from tests import generate

PACKAGE = Path(jq.__file__).parent
# Each folder's parts, from the bottom up. A part may import those on earlier rows, and none on its own row.
LAYERS = {
    "": [
        "_jax _moved.py _interrupts.py",
        "_numerics",
        "_core",
        "distributions",
        "_sample_paths",
        "queues extend.py",
        "approx",
        "networks",
        "simulation analysis",
        "planning",
        "__init__.py",
        "cli",
        "__main__.py",
    ],
    "planning": ["_output", "logs", "_replay", "_plan _staff"],
    "planning/logs": ["_formats", "_cells", "_columns", "_rows"],
}
# `extend` gathers the names that the models are built from, among them their base class.
EXCEPTIONS = {("extend.py", "queues/base.py"), ("queues", "extend.py")}


@pytest.mark.parametrize("folder", LAYERS)
def test_imports_point_down(folder):
    root = PACKAGE / folder
    heights = {part: height for height, row in enumerate(LAYERS[folder]) for part in row.split()}
    assert {path.parent.name for path in root.glob("*/__init__.py")} <= heights.keys()
    for path in root.rglob("*.py"):
        for target in (each.relative_to(root) for each in imported_files(path) if each.is_relative_to(root)):
            part, other = path.relative_to(root).parts[0], target.parts[0]
            if part != other and {part, other} <= heights.keys() and (part, target.as_posix()) not in EXCEPTIONS:
                assert heights[other] < heights[part], f"{path} imports {target}"


def test_the_analysis_knows_nothing_of_queues():
    used = {
        target.relative_to(PACKAGE).parts[0]
        for path in PACKAGE.glob("analysis/**/*.py")
        for target in imported_files(path)
    }
    assert used == {"_jax", "_numerics", "_core", "distributions", "analysis"}


def test_the_package_imports_itself_only_by_relative_names():
    for path in PACKAGE.rglob("*.py"):
        imports = [
            node
            for node in ast.walk(ast.parse(path.read_text("utf-8")))
            if isinstance(node, ast.Import | ast.ImportFrom)
        ]
        assert not any("jaxq" in ast.unparse(node) for node in imports), path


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
    assert PACKAGE / "planning" / "_plan" / "plot.py" in set(imported_files(PACKAGE / "planning" / "plan.py"))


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


def test_the_semi_private_parts_of_jax_are_used_in_one_folder():
    users = {p for p in PACKAGE.rglob("*.py") if any(map(SEMI_PRIVATE.match, dotted_names(p.read_text("utf-8"))))}
    assert {path.parent for path in users} == {PACKAGE / "_jax" / "internals"}


# These reach LAPACK too, under other names.
LINEAR_ALGEBRA = re.compile(r".*\.linalg\b|(jnp|jax\.numpy)\.(polyfit|roots)|jax\.random\.(multivariate|orthogonal)")


def test_linear_algebra_has_one_route():
    def goes_round(path):
        names = dotted_names(path.read_text("utf-8"))
        return any(LINEAR_ALGEBRA.match(name) and not name.startswith(("_numerics.", "None.")) for name in names)

    assert set(filter(goes_round, PACKAGE.rglob("*.py"))) == {PACKAGE / "_numerics" / "linalg.py"}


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


def test_only_the_commands_name_their_flags():
    for path in set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("cli/*.py")):
        assert not re.findall(r"(?<![\w-])--[a-z][a-z-]+", path.read_text("utf-8").replace(NOT_SERVED, "")), path


def test_the_manual_shows_no_doctest_marks():
    for page in [*PACKAGE.parent.glob("docs/**/*.md"), PACKAGE.parent / "README.md"]:
        assert "<BLANKLINE>" not in page.read_text("utf-8"), page
