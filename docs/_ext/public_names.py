"""Let autodoc read our docstrings, and take names as users write them, such as ``xm.load``."""

import re
import sys

from sphinx import addnodes
from sphinx.util.nodes import make_refnode

import xmcmillan

MODULES = {"xm": xmcmillan} | {
    f"xm.{name}": getattr(xmcmillan, name) for name in ("exact", "extraction", "lattices")
}
RESULTS = {"NonlinearTwiss", "NonlinearTwiss4D", "TaylorMap", "ScanTable", "Septum", "Spill"}
RESULTS |= {"DynamicAperture", "OffMomentumAperture", "MomentumAcceptance", "FrequencyMap"}
# Quoted names, formulas, examples, and the indented block after "::".
_CODE = re.compile(r"(``[^`]*``|`[^`]*`|^ *>>>.*|::\n(?: +.*\n?|\n)*)", re.MULTILINE)


def _as_written(app, what, name, obj, options, lines):
    """Our docstrings are plain text outside their code: |a| is a magnitude, and *k no emphasis."""
    parts = _CODE.split("\n".join(lines))
    for index in range(0, len(parts), 2):
        text = re.sub(r"(?<!\\)([|*])", r"\\\1", parts[index])
        plural = index and parts[index - 1].endswith("`") and text[:1].isalpha()  # `Foil`s
        parts[index] = "\\ " + text if plural else text
    lines[:] = "".join(parts).split("\n")
    if what in ("property", "attribute", "data") and ":" in lines[0]:
        lines[:0] = ["..", ""]  # or napoleon takes the words before the colon for a type


def _link_across_modules(app, env, node, text):
    """Link `TaylorMap` from any module's docstrings."""
    if node.get("refdomain") != "py":
        return None
    known = env.get_domain("py").objects
    for module in MODULES:
        if entry := known.get(f"{module}.{node['reftarget']}"):
            return make_refnode(app.builder, node["refdoc"], entry.docname, entry.node_id, text)
    return None


def _as_a_result(app, what, name, obj, options, signature, annotation):
    """Users do not construct these, so their fields are no arguments to show."""
    short = name.rpartition(".")[2]
    return ("", None) if what == "class" and (short in RESULTS or name[:3] != "xm.") else None


def _without_private_paths(app, tree):
    for prefix in list(tree.findall(addnodes.desc_addname)):
        if prefix.astext().startswith("xmcmillan."):
            prefix.parent.remove(prefix)


def setup(app):
    sys.modules.update(MODULES)
    app.connect("autodoc-process-docstring", _as_written, priority=400)  # before napoleon
    app.connect("autodoc-process-signature", _as_a_result)
    app.connect("doctree-read", _without_private_paths)
    app.connect("missing-reference", _link_across_modules)
    return {"parallel_read_safe": True}
