"""Settings for the manual's site: `sphinx-build --fail-on-warning docs build/site`."""

from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

import cpmbc_jax

project, release = "cpmbc_jax", cpmbc_jax.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath", "html_image"], 3
default_role, smartquotes = "code", False
autodoc_typehints, autodoc_member_order, add_module_names = "none", "bysource", False
napoleon_use_ivar, napoleon_attr_annotations, toc_object_entries_show_parents = True, False, "hide"
html_theme, html_title, html_show_copyright = "furo", f"cpmbc_jax {release}", False
# Browsers draw MathML themselves, so that the site needs no script from elsewhere.
html_math_renderer = "mathml"


def write_mathml(writer: Any, node: nodes.Element) -> None:
    display = "inline" if isinstance(node, nodes.math) else "block"
    writer.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
