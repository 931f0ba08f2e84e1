"""Lists what the installed release promises. As a script, it saves that and sample files.

PYTHONPATH=<a release's checkout> python tests/surface.py tests/data/<its name>
"""

import argparse
import inspect
import json
import pkgutil
import re
import sys
from contextlib import redirect_stdout
from importlib import import_module
from pathlib import Path

import numpy as np
from rings import arc, henon, ring_of, thin_lens_ring
from xtrack import Multipole

import xmcmillan as xm
from xmcmillan import cli

NOT_CONSTRUCTED = ("NonlinearTwiss", "NonlinearTwiss4D", "TaylorMap", "Septum", "Spill")
OPERATORS = ("__call__", "__matmul__", "__len__", "__iter__", "__getitem__")


def parameters(function):
    """[name, kind, default] of each. A default that is not plain data is only said to exist."""

    def default(value):
        if value is inspect.Parameter.empty:
            return None
        return repr(value) if isinstance(value, int | float | str | tuple | None) else "..."

    listed = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, default(p.default)] for p in listed if p.name != "self"]


def members(cls):
    """By name: a method's parameters, or None for an attribute."""
    settings = getattr(cls, "_settings", ())  # of a thin element
    found = dict.fromkeys(settings if isinstance(settings, tuple) else ())
    found |= {"flat": None} if "flat" in getattr(cls, "_xofields", ()) else {}
    for base in (b for b in cls.__mro__[::-1] if b.__module__.startswith("xmcmillan")):
        found |= dict.fromkeys(vars(base).get("__annotations__", ()))
        for name, value in vars(base).items():
            function = getattr(value, "__func__", value)
            if inspect.isfunction(function):
                found[name] = parameters(getattr(cls, name))
            elif (
                hasattr(value, "fget")
                or hasattr(value, "func")
                or name in getattr(cls, "_fields", ())
            ):
                found[name] = None
        if (start := vars(base).get("__init__")) and not hasattr(base, "__dataclass_fields__"):
            found |= dict.fromkeys(
                re.findall(r"self\.(\w+)(?=[^=\n(]*=)", inspect.getsource(start))
            )
    return {name: value for name, value in found.items() if name[0] != "_" or name in OPERATORS}


def result_classes():
    """Those that public functions and attributes return, as "subpackage.Class"."""
    modules = (
        import_module(found.name)
        for package in ("exact", "twiss", "tracking", "extraction")
        for found in pkgutil.walk_packages(
            import_module(f"xmcmillan.{package}").__path__, f"xmcmillan.{package}."
        )
    )
    classes = {c for module in modules for c in vars(module).values() if inspect.isclass(c)}
    ours = (c for c in classes if c.__module__.startswith("xmcmillan.") and "." in c.__module__)
    return {f"{c.__module__.split('.')[1]}.{c.__name__}": c for c in ours}


def annotations(thing):
    if not inspect.isclass(thing):
        thing = getattr(thing, "fget", None) or getattr(thing, "func", thing)
        return str(getattr(thing, "__annotations__", {}).get("return", ""))
    fields = {
        k: v for base in thing.__mro__ for k, v in vars(base).get("__annotations__", {}).items()
    }
    return " ".join(str(fields.get(n) or annotations(getattr(thing, n, 0))) for n in members(thing))


def names():
    found, classes, pending = {}, result_classes(), []
    for prefix in ("", "exact.", "extraction.", "lattices."):
        module = getattr(xm, prefix[:-1]) if prefix else xm
        for name in module.__all__:
            thing = getattr(module, name)
            is_function = inspect.isfunction(thing)
            is_made = inspect.isclass(thing) and not issubclass(thing, Exception | xm.ScanTable)
            is_made = is_made and name not in NOT_CONSTRUCTED
            found[prefix + name] = (
                parameters(thing if is_function else thing.__init__)
                if is_function or is_made
                else None
            )
            pending += [(prefix + name, thing)] if is_function or inspect.isclass(thing) else []
    seen = {thing for _, thing in pending}
    for name, thing in pending:
        if inspect.isclass(thing):
            found |= {f"{name}.{member}": value for member, value in members(thing).items()}
        words = set(re.findall(r"\w+", re.sub(r"\bxt(rack)?\.[\w.]+", "", annotations(thing))))
        home = thing.__module__.split(".")[1]
        for key, cls in sorted(classes.items()):
            if cls.__name__ in words and key.startswith(home) and cls not in seen:
                seen.add(cls)
                pending.append((f"({key})", cls))
    return found


def flags():
    """By command and flag: how many words it takes, its choices and its default."""
    found, pending = {}, [("xmcmillan", cli._parser())]
    for command, parser in pending:
        for action in parser._actions:
            if isinstance(action, argparse._SubParsersAction):
                pending += action.choices.items()
                continue
            takes = f"{type(action).__name__} {action.nargs} {getattr(action.type, '__name__', '')}"
            for flag in action.option_strings or [action.dest]:
                found[f"{command} {flag}"] = [takes, [*(action.choices or ())], str(action.default)]
    return found


def keys(delivery_ring):
    """The names inside results and bundled rings."""
    line = thin_lens_ring(0.33, [0, 0, 1])
    nt = xm.nonlinear_twiss(line, order=4)
    found = {
        "detuning": xm.detuning(line),
        "chromatic_detuning": xm.chromatic_detuning(line),
        "table": nt.table(),
        "scan": xm.scan(line, {"delta0": [0]}, order=4, progress=False),
        "scan xy": xm.scan(line, {"delta0": [0]}, order=2, plane="xy", progress=False),
        "action": xm.ActionNonlinearTwiss(line, position=0.04, order=4).run(),
        "json": nt._to_document(),
        "delivery_ring": delivery_ring.vars,
        "round_ring": xm.lattices.round_ring().vars,
    }
    return {name: sorted(value.keys()) for name, value in found.items()}


def samples():
    """The kinds of result that the samples of each format's own tests leave out."""
    coupled = ring_of(arc=arc(0.339), lens=Multipole(knl=[1e-4, 0, 3], ksl=[1e-4, 0.01, 1]))
    return {
        "eigenmode": xm.nonlinear_twiss(coupled, order=4),
        "islands": xm.nonlinear_twiss(henon(0.254), order=6),
        "resonant": xm.nonlinear_twiss(thin_lens_ring(0.334, [0, 0, 1]), 4, gauge="resonant"),
        "linear": xm.nonlinear_twiss(thin_lens_ring(0.31, [0]), order=2, plane="y"),
        "map_4d": xm.one_turn_map(coupled, order=2, plane="xy"),
    }


def figures(result):
    if isinstance(result, xm.TaylorMap):
        return np.ravel(result(1e-3, 1e-4, 2e-3, 0)).tolist()
    found, point = result.separatrix, result.closed_orbit + [1e-4, 0]
    sizes = [] if found is None else [found.area, found.aperture]
    sizes += found.islands.areas.tolist() if found and found.islands else []
    return [result.tune, result.detuning, float(result.invariant(*point)), *sizes]


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    results = samples()
    for name, result in results.items():
        result.to_json(folder / f"{name}.json")
    with (folder / "command_line.json").open("w") as file, redirect_stdout(file):
        cli.main(["twiss", "mu2e_fit", "--order", "4", "--json"])
    results["command_line"] = xm.NonlinearTwiss.from_json(folder / "command_line.json")
    listing = {"names": names(), "flags": flags(), "keys": keys(xm.lattices.delivery_ring())}
    listing["samples"] = {name: figures(result) for name, result in results.items()}
    parts = (
        f'"{part}": {{\n' + ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in rows.items()) + "\n}"
        for part, rows in listing.items()
    )
    (folder / "surface.json").write_text("{" + ",\n".join(parts) + "}\n")
