"""Imports point one way, and the public names and signatures stay as they are."""

import ast
import inspect
import operator
import re
import subprocess
import sys
from pathlib import Path

import jaxq as jq

PACKAGE = Path(jq.__file__).parent
BELOW_QUEUES = {"_core", "distributions", "queues"}
MAY_IMPORT = {
    "_core": set(),
    "distributions": {"_core"},
    "queues": {"_core", "distributions"},
    "approx": BELOW_QUEUES,
    "networks": BELOW_QUEUES | {"approx"},
    "simulation": BELOW_QUEUES | {"approx"},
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


def test_heavy_libraries_load_on_first_use():
    heavy = "{'pandas', 'xarray', 'matplotlib', 'rich', 'optax', 'jaxopt'}"
    assert (
        subprocess.run([sys.executable, "-c", f"import sys, jaxq; assert not {heavy} & set(sys.modules)"]).returncode
        == 0
    )


def test_the_public_api_is_pinned():
    """A line may be added to public_api.txt, and an optional argument to a line. Nothing may be taken away."""
    assert public_api() == (Path(__file__).parent / "public_api.txt").read_text().splitlines()


def signature(name, value):
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(value).parameters.values()]
    return name + str(inspect.Signature([p for p in parameters if p.name != "self" and p.name[0] != "_"]))


def public_api():
    lines = []
    for prefix, module in (("", jq), ("approx.", jq.approx)):
        for name in module.__all__:
            value = getattr(module, name)
            is_callable = callable(value) and not (inspect.isclass(value) and issubclass(value, Warning))
            lines.append(signature(prefix + name, value) if is_callable else name)
            if is_callable and inspect.isclass(value):
                members = {
                    m: getattr(value, m) for m in dir(value) if m[0] != "_" and m not in value.__dataclass_fields__
                }
                lines += ["    " + (signature(m, each) if callable(each) else m) for m, each in members.items()]
    return lines


def test_the_table_of_models_is_true():
    lines = (PACKAGE.parent / "docs" / "models.md").read_text("utf-8").split("## ")[0].splitlines()
    header, _, *rows = ([cell.strip(" `") for cell in line.split("|")[1:-1]] for line in lines if line.startswith("|"))
    models = [line.split("(")[0] for line in public_api() if line[0] != " "]
    assert {row[0] for row in rows} == {name for name in models if hasattr(operator.attrgetter(name)(jq), "mean_wait")}
    for name, _, *cells, _ in rows:
        assert [bool(cell) for cell in cells] == [hasattr(operator.attrgetter(name)(jq), m) for m in header[2:-1]], name
