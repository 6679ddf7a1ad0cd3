"""Sphinx settings. Neither building the site nor reading it needs Firedrake or the network."""

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

import fe_ddtv

project = html_title = "fe_ddtv"
release = fe_ddtv.__version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.viewcode"]
exclude_patterns = ["_build"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # they would turn the two dashes of a flag into one

default_role = "py:obj"
autodoc_mock_imports = ["FIAT", "firedrake", "pyadjoint", "tsfc", "ufl"]
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_show_copyright = False
html_math_renderer = "mathml"
html_static_path, html_css_files = ["_static"], ["site.css"]


def _write_mathml(translator, node):
    block = isinstance(node, nodes.math_block)
    markup = tex2mathml(node.astext(), as_block=block)
    translator.body.append(f'<div class="math">{markup}</div>' if block else markup)
    raise nodes.SkipNode


def setup(app):
    """Write formulas as MathML, which browsers draw without fetching MathJax."""
    app.add_html_math_renderer("mathml", (_write_mathml, None), (_write_mathml, None))
