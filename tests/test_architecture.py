"""The rules of docs/architecture.md."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import xmcmillan as xm

ROOT = Path(__file__).parents[1]
SOURCES = sorted((ROOT / "xmcmillan").rglob("*.py"))
# A layer may import those before it. Methods such as plot() reach forward only when called.
LAYERS = ["exact", "_xsuite", "algebra", "expansion", "twiss", "tracking", "scans", "extraction"]
LAYERS += ["reading", "plot", "cli"]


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
