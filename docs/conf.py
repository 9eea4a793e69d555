"""Sphinx's settings, for scripts/build_docs.py."""

from sparseglmm import __version__

project = html_title = "sparseglmm"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
html_theme = "furo"
html_show_copyright = html_copy_source = False
myst_heading_anchors = 3
default_role = "code"
add_module_names = False
autodoc_typehints = "none"
napoleon_use_rtype = False
napoleon_use_ivar = True
