"""Turn formulas into MathML while the site is built, so that a browser needs no script for them."""

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util import logging

LOG = logging.getLogger(__name__)


def _mathml(node, display):
    markup = convert(node.astext(), display=display)
    if "\\" in markup:  # the converter passes on a command that it does not know
        LOG.warning("unknown command in the formula %s", node.astext(), location=node)
    return markup


def _inline(translator, node):
    translator.body.append(_mathml(node, "inline"))
    raise nodes.SkipNode


def _block(translator, node):
    translator.body += [translator.starttag(node, "div", CLASS="math"), _mathml(node, "block")]
    translator.body.append("</div>\n")
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (_inline, None), (_block, None))
    return {"parallel_read_safe": True}
