"""Imports point one way, and no module reaches into another's private members."""

import ast
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
# From the top down. A room may import those below it, but not one beside it.
FLOORS = [
    {"__main__"},
    {"cli"},
    {"report"},
    {"learn"},
    {""},  # diffopf/__init__.py, with the public names of the rooms below
    {"study"},
    {"layer"},
    {"constraints"},
    {"backends"},
    {"grid", "wind"},
    {"io", "checks"},
    {"errors"},
]


def parsed(*folders):
    paths = [path for folder in folders for path in sorted((ROOT / folder).rglob("*.py"))]
    return {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
            path.read_text(encoding="utf-8")
        )
        for path in paths
    }


def imports(modules):
    """What each module imports of the others: at the top, in a function or for type checking alike."""
    found = {name: set() for name in modules}
    for name, tree in modules.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                found[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{name} has a relative import"
                members = (f"{node.module}.{alias.name}" for alias in node.names)
                found[name] |= {member if member in modules else node.module for member in members}
    return {name: targets & modules.keys() - {name} for name, targets in found.items()}


def wrong_way(graph):
    def room(module):
        return module.partition(".")[2].partition(".")[0]

    depth = {name: level for level, rooms in enumerate(FLOORS) for name in rooms}
    assert not {room(module) for module in graph} - depth.keys(), "A new room needs its place in FLOORS."
    return [
        f"{module} imports {target}"
        for module, targets in graph.items()
        for target in sorted(targets)
        if room(module) != room(target) and depth[room(target)] <= depth[room(module)]
    ]


def circle(graph):
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1][::-1]
    return []


def is_own(node):
    return ast.unparse(node.value) in ("self", "cls", "super()")


def private_names(tree):
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and is_own(node):
            names.add(node.attr)
    return {name for name in names if name.startswith("_") and not name.endswith("__")}


def intrusions(modules):
    """Uses of a private name that only other modules define."""
    defined = {name: private_names(tree) for name, tree in modules.items()}
    anywhere, found = set().union(*defined.values()), []
    for name, tree in modules.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and not is_own(node):
                used = {node.attr} - defined[name]
            elif isinstance(node, ast.ImportFrom):
                used = {alias.name for alias in node.names}
            else:
                continue
            found += [f"{name}:{node.lineno} uses {member}" for member in sorted(used & anywhere)]
    return found


@pytest.fixture(scope="module")
def graph():
    return imports(parsed("diffopf"))


def test_imports_point_downwards(graph):
    assert not (found := wrong_way(graph)), "\n".join(found)


def test_imports_form_no_circle(graph):
    assert not (found := circle(graph)), " imports ".join(found)


def test_no_module_uses_anothers_private_members():
    assert not (found := intrusions(parsed("diffopf", "scripts", "training"))), "\n".join(found)


def test_the_checks_find_what_they_look_for():
    sources = {
        "diffopf.layer.high": "from diffopf.grid import low\n_secret = 1\nclass A:\n def _hidden(self): ...",
        "diffopf.grid.low": "def f(a):\n from diffopf.layer.high import _secret\n a._hidden()",
    }
    modules = {name: ast.parse(source) for name, source in sources.items()}
    assert wrong_way(imports(modules)) == ["diffopf.grid.low imports diffopf.layer.high"]
    assert set(circle(imports(modules))) == set(sources)
    assert intrusions(modules) == ["diffopf.grid.low:2 uses _secret", "diffopf.grid.low:3 uses _hidden"]
