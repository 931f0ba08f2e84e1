"""The rules of docs/architecture.md."""

import ast
import re
from importlib.util import resolve_name
from pathlib import Path

import pytest

import xmcmillan as xm

ROOT = Path(__file__).parents[1]
SOURCES = sorted((ROOT / "xmcmillan").rglob("*.py"))
# A layer may import those before it. Methods such as plot() reach forward only when called.
LAYERS = ["exact", "_xsuite", "algebra", "elements", "ring", "reading", "expansion", "tracking"]
LAYERS += ["twiss", "scans", "extraction", "matching", "plot", "cli"]


def layer(path):
    return path.relative_to(ROOT / "xmcmillan").with_suffix("").parts[0]


def imports(path):
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.parse(path.read_text()).body:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("name", LAYERS)
def test_imports_run_one_way(name):
    banned = [f"xmcmillan.{later}." for later in LAYERS[LAYERS.index(name) + 1 :]]
    banned += ["matplotlib"] * (name != "plot") + ["xtrack", "xobjects", "madng"] * (
        name == "exact"
    )
    files = [path for path in SOURCES if layer(path) == name]
    assert files
    assert not [(p.name, i) for p in files for i in imports(p) if i.startswith(tuple(banned))]


def test_only_one_folder_touches_private_names_of_xsuite():
    """A private name that is not defined outside that folder is somebody else's."""
    trees = {p: ast.parse(p.read_text()) for p in SOURCES if layer(p) != "_xsuite"}
    nodes = [(path.name, node) for path, tree in trees.items() for node in ast.walk(tree)]
    ours = {getattr(n, "name", None) or getattr(n, "id", None) for _, n in nodes}
    attributes = [(file, n) for file, n in nodes if isinstance(n, ast.Attribute)]
    ours |= {n.attr for _, n in attributes if getattr(n.value, "id", None) == "self"}
    python = {"_asdict", "_replace", "_exit", "_negative_number_matcher"}
    used = {(file, n.attr) for file, n in attributes}
    private = {(file, name) for file, name in used if name[0] == "_" and name[:2] != "__"}
    assert not {(file, name) for file, name in private if name not in ours | python}


def test_only_the_copier_copies_a_line_and_only_the_pusher_calls_kernels():
    def holders(pattern):
        return {path.name for path in SOURCES if re.search(pattern, path.read_text())}

    assert holders(r"\b(line|source)\.copy\((_context.*)?\)|deepcopy\(") == {"copying.py"}
    assert holders(r"\.run\((self._)?slots\)") == {"push.py", "whole_beam.py"}


def test_only_the_command_line_prints():
    def prints(path):
        calls = (n.func for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.Call))
        return any(getattr(function, "id", None) == "print" for function in calls)

    assert [path.name for path in SOURCES if prints(path)] == ["cli.py"]


@pytest.mark.parametrize("package", ["", "exact", "extraction", "lattices"])
def test_every_public_name_loads_and_is_in_the_reference(package):
    module, reference = getattr(xm, package, xm), (ROOT / "docs/api.md").read_text()
    for name in module.__all__:
        assert getattr(module, name).__doc__ and f"`{name}" in reference, name
