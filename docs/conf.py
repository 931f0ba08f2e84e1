"""The manual: ``sphinx-build -W docs build/html``. It needs no network, to build or to read."""

import sys
from pathlib import Path

import xmcmillan

sys.path.insert(0, str(Path(__file__).with_name("_ext")))

project = "xmcmillan"
release = xmcmillan.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "public_names",
    "mathml",
]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4  # so that links to headings are the same as on a git host
smartquotes_action = "D"  # dashes only: the quotes of "x" are Python's

default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_default_options = {
    "members": True,
    "inherited-members": "BeamElement,HybridClass,Table,Action,tuple,BaseException",
}
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_attr_annotations = False
# One entry may describe several names, as in "jx, jy". These settings keep it one entry.
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"xmcmillan {release}"
html_math_renderer = "mathml"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False
