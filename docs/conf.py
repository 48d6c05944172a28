"""Sphinx's settings, for `make docs`."""

project = html_title = "poolreg"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
html_copy_source = False
html_static_path = ["static"]
html_css_files = ["tables.css"]
smartquotes = False  # quoted values are there to be copied
myst_heading_anchors = 3

default_role = "literal"  # docstrings put code in single backticks
add_module_names = False
toc_object_entries_show_parents = "hide"
autodoc_typehints = "none"  # the docstrings give the types in words
autodoc_default_options = {
    "members": True,
    "undoc-members": True,
    "inherited-members": "tuple, BaseException",
}
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False
napoleon_use_param = False  # types are prose, not links
