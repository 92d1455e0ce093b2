"""Sphinx's settings, for `make docs`."""

import xpexp

project, release = "xpexp", xpexp.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", f"xpexp {release}", False
default_role = "code"
myst_heading_anchors = 3
autodoc_member_order, autodoc_typehints = "bysource", "none"
autodoc_default_options = {"members": True}
napoleon_use_ivar, napoleon_use_rtype = True, False
