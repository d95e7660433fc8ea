"""Sphinx settings. The build runs no example, and the site loads nothing from the network."""

import re

from docutils import nodes

import msdacvx

project = "msdacvx"
author = "the msdacvx developers"
copyright = f"2026, {author}"
release = msdacvx.__version__

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",
    "sphinx_copybutton",
]
templates_path = ["_templates"]
exclude_patterns = ["_templates"]
default_role = "py:obj"
smartquotes = False  # A prime marks a transpose.

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

autodoc_typehints = "none"  # The docstrings give types and shapes.
# These differ from the functions only in case, which some file systems ignore.
autosummary_filename_map = {
    f"msdacvx.{name}": f"msdacvx.{name}-classifier" for name in ("DSDA", "LPD", "ROAD")
}
numpydoc_show_class_members = False
numpydoc_attributes_as_param_list = True

html_theme = "furo"
html_title = f"msdacvx {release}"
html_static_path = ["_static"]
html_css_files = ["tables.css"]
copybutton_exclude = ".gp, .go"


def _skip_inherited_plumbing(app, what, name, member, skip, options):
    """scikit-learn documents these itself, with links that lead nowhere here."""
    return skip or (getattr(member, "__module__", None) or "").startswith("sklearn")


_SUBSCRIPT = re.compile(r"(?<![A-Za-z_]{2})(?<=[A-Za-zΑ-ω‖)̂])_([A-Za-z0-9]+)")


def _lower_subscripts(app, doctree):
    """The guides write θ_j, which reads well in a plain file too."""
    if app.env.docname.startswith("api"):
        return
    for text in list(doctree.findall(nodes.Text)):
        parts = _SUBSCRIPT.split(text)
        if len(parts) > 1 and isinstance(text.parent, nodes.paragraph | nodes.title):
            pieces = [
                nodes.subscript(p, p) if i % 2 else nodes.Text(p) for i, p in enumerate(parts)
            ]
            text.parent.replace(text, pieces)


def _name_outside_pages(app, docname, source):
    """The pages in verification/ are not part of the site, so a link to one names its file."""
    link = r"\[([^\]]+)\]\((?:\.\./)+(verification/[^)#]+)[^)]*\)"
    source[0] = re.sub(link, r"\1 (`\2`)", source[0])


def setup(app):
    app.connect("source-read", _name_outside_pages)
    app.connect("doctree-read", _lower_subscripts)
    app.connect("autodoc-skip-member", _skip_inherited_plumbing)
