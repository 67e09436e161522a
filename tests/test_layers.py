"""The structure of the package: its layers, its folders, and how much of it goes untyped."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "covnet"
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
    for path in PACKAGE.rglob("*.py")
    if path.stem not in ("__init__", "_modidx")
}
each_module = pytest.mark.parametrize("module", sorted(MODULES))

GROUPS = {
    "base": {"_aliases", "_checks", "_base"},
    "method": {"models", "loss", "eigen", "operator", "conditioning"},
    "programs": {"cli", "study"},
}
BELOW = {"base", "domain", "_space", "_gauss", "method"}
PRIVATE = BELOW | {"_steps", "_fit", "_io", "_analysis", "_draw"}
MAY_IMPORT = {
    "base": set(),
    "domain": {"base"},
    "_space": {"base", "domain"},
    "_gauss": {"base", "domain", "_space"},
    "method": BELOW,
    "_steps": {"base", "domain"},
    "_fit": BELOW | {"_steps"},
    "_io": BELOW | {"_steps"},
    "_analysis": BELOW | {"_fit", "_io", "_steps"},
    "_draw": BELOW | {"_io"},
    "public": PRIVATE,
    "_app": PRIVATE - {"_fit"} | {"public"},
    "programs": {"base", "_io", "_app", "public"},
}


def layer(module):
    name = [*module.split("."), ""][1]
    groups = (group for group, members in GROUPS.items() if name in members)
    return next(groups, name if name in MAY_IMPORT else "public")


def imports(module):
    """The module, the name taken from it (None for the module itself) and what it is called."""
    for node in ast.walk(ast.parse(MODULES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from ((a.name, None, a.asname) for a in node.names if a.name in MODULES)
        elif isinstance(node, ast.ImportFrom):
            home = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            for alias in node.names if home.split(".")[0] == "covnet" else ():
                whole = f"{home}.{alias.name}"
                taken = (whole, None) if whole in MODULES else (home, alias.name)
                yield *taken, alias.asname or alias.name


@each_module
def test_imports_point_down(module):
    homes = {home for home, *_ in imports(module)}
    assert homes <= {"covnet", *MODULES}, "inside the package, use a module's present name"
    assert not {
        home for home in homes if layer(home) not in MAY_IMPORT[layer(module)] | {layer(module)}
    }


def test_no_circle_of_imports():
    """Imports inside a function or for type checking count too. A CycleError names the circle."""
    graph = {module: {home for home, *_ in imports(module)} for module in MODULES}
    assert set(TopologicalSorter(graph).static_order()) == set(MODULES)


@each_module
def test_no_underscored_name_leaves_its_module(module):
    names = [name for _, name, _ in imports(module) if name]
    others = {called for _, name, called in imports(module) if not name}
    for node in ast.walk(ast.parse(MODULES[module].read_text("utf-8"))):
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") in others:
            names.append(node.attr)
    assert not [name for name in names if name.startswith("_") and not name.endswith("__")]


def test_no_folder_is_crowded():
    folder, count = Counter(path.parent for path in MODULES.values()).most_common(1)[0]
    assert count <= 27, f"split {folder.name}"


# What may occur only so often in the source: a pattern, and the limit.
RATIONED = {
    "Any": (r"\bAny\b", 200),
    "meta read by key": (r"\.meta(\[|\.get\()| in [\w.]+\.meta\b(?!\.)", 10),
    "kind asked": (r'domain_?\.kind\b|\.kind \S+ \W?"(points|grid|image|surface|xarray)"', 10),
}


@pytest.mark.parametrize("name", RATIONED)
def test_the_source_keeps_its_types(name):
    """Ask `domain.form` in place of `meta` and `kind`, and give a value its real type."""
    pattern, limit = RATIONED[name]
    found = Counter(
        module
        for module, path in MODULES.items()
        for _ in re.finditer(pattern, path.read_text("utf-8"))
    )
    assert found.total() <= limit, found
