"""Sphinx settings. `make docs` builds the site from the stored outputs of the notebooks."""

import sys
from importlib import metadata
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))

project = "covnet"
release = metadata.version(project)
author = "The covnet developers"

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",
    "nbdev_pages",
    "links",
]
exclude_patterns = ["**.ipynb_checkpoints"]

nb_execution_mode = "off"
nb_merge_streams = True
nb_ipywidgets_js: dict = {}  # widgets need a kernel, so the site shows still pictures
nb_mime_priority_overrides = [("html", "application/vnd.jupyter.widget-view+json", None)]
myst_enable_extensions = ["amsmath", "dollarmath"]
myst_heading_anchors = 3

default_role = "literal"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give shapes, which say more
autodoc_inherit_docstrings = False
autodoc_preserve_defaults = True
autosummary_generate = False
maximum_signature_line_length = 88
napoleon_custom_sections = [("Attributes", "params_style")]  # allows "a_, b_ : int" on one line
napoleon_use_rtype = False
strip_signature_backslash = True  # or `mean_` loses its underscore
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = project
html_static_path = ["static"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_copyright = False
