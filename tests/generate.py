"""Writes the pinned API and the tables in docs/models.md from the code. Usage: make generated"""

import ast
import inspect
import re
import sys
from pathlib import Path

import jaxq as jq
from tests.tables import WHOLE_MODELS, measures_of

ROOT = Path(__file__).parents[1]
API, MODELS_PAGE = ROOT / "tests" / "public_api.txt", ROOT / "docs" / "models.md"

# The table's columns, each with the measures that come with it.
COLUMNS = {
    "prob_wait": (),
    "wait_quantile": ("wait_cdf", "wait_sf", "service_level"),
    "sojourn_quantile": ("sojourn_cdf", "sojourn_sf"),
    "number_pmf": ("number_sf",),
    "mean_busy_period": ("mean_idle_period", "departure_scv"),
}


def signature(name, value):
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(value).parameters.values()]
    shown = [p for p in parameters if p.name != "self"]
    return name + str(inspect.Signature(shown))


def public_api():
    lines = []
    for prefix, module in (("", jq), ("approx.", jq.approx), ("extend.", jq.extend)):
        for name in module.__all__:
            value = getattr(module, name)
            is_ours = callable(value) and value.__module__.startswith("jaxq") and "Warning" not in name
            lines.append(signature(prefix + name, value) if is_ours else prefix + name)
            if is_ours and hasattr(value, "__dataclass_fields__"):
                names = [m for m in dir(value) if m[0] != "_" and m not in value.__dataclass_fields__]
                members = {m: getattr(value, m) for m in names}
                lines += ["    " + (signature(m, each) if callable(each) else m) for m, each in members.items()]
    return "\n".join(lines) + "\n"


def entries(text):
    """Each pinned name, with its positional parameters and its keyword-only ones, as (name, default) pairs."""
    found, owner = {}, ""
    for line in text.splitlines():
        name, bracket, rest = line.strip().partition("(")
        owner = owner if line.startswith(" ") else name
        given = ast.parse(f"def f({rest if bracket else ')'}: ...").body[0].args
        plain = given.posonlyargs + given.args
        defaults = [None] * (len(plain) - len(given.defaults)) + given.defaults
        found[f"{owner}.{name}" if line.startswith(" ") else name] = [
            [(p.arg, default and ast.unparse(default)) for p, default in zip(*group, strict=True)]
            for group in ((plain, defaults), (given.kwonlyargs, given.kw_defaults))
        ]
    return found


def lost(pinned, now):
    """The pinned names that are gone, or that an old call would no longer fit."""

    def still_fits(old, new):
        kept = [name for name, _ in old[0]] == [name for name, _ in new[0][: len(old[0])]]
        before, after = dict(old[0] + old[1]), dict(new[0] + new[1])
        same = all(name in after and default in (None, after[name]) for name, default in before.items())
        return kept and same and all(default is not None for name, default in after.items() if name not in before)

    current = entries(now)
    return [name for name, old in entries(pinned).items() if name not in current or not still_fits(old, current[name])]


def table_of_models():
    rows = {}
    for row in WHOLE_MODELS.values():
        cls = type(row.example)
        measures = measures_of(cls)
        shown = {name for column, others in COLUMNS.items() if column in measures for name in (column, *others)}
        also = [f"`{name}`" for name in measures if name not in shown and not hasattr(jq.extend.Queue, name)]
        prefix = "approx." if cls.__module__.startswith("jaxq.approx") else ""
        cells = [row.accuracy if column in measures else "" for column in COLUMNS]
        rows.setdefault(cls, [f"`{prefix}{cls.__name__}`", row.accuracy, *cells, ", ".join(also)])
    header = ["model", "means", *(f"`{column}`" for column in COLUMNS), "also"]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [header, ["---"] * len(header), *rows.values()])


def table_of_distributions():
    distributions = [getattr(jq, name) for name in jq.__all__]
    distributions = [
        distribution
        for distribution in distributions
        if inspect.isclass(distribution) and jq.Distribution in distribution.__mro__[1:]
    ]
    rows = [
        f"| `{signature(distribution.__name__, distribution)}` | {inspect.getdoc(distribution).splitlines()[0]} |"
        for distribution in distributions
    ]
    return "\n".join(["| distribution | what it is |", "| --- | --- |", *rows])


def models_page():
    """The page, with each table put in place of the one whose header starts in the same way."""
    text = MODELS_PAGE.read_text("utf-8")
    for table in (table_of_models(), table_of_distributions()):
        start = "| " + table.split("|")[1].strip() + " |"
        text = re.sub(rf"(?m)^{re.escape(start)}.*(\n\|.*)*", lambda _, table=table: table, text, count=1)
    return text


FILES = {API: public_api, MODELS_PAGE: models_page}

if __name__ == "__main__":
    if gone := lost(API.read_text("utf-8"), public_api()):
        sys.exit(f"These are pinned in {API.name}, and programs that use them would break: {', '.join(gone)}.")
    for path, contents in FILES.items():
        path.write_text(contents(), "utf-8")
