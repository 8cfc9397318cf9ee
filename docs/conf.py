"""Sphinx's settings for the manual. `make docs` builds it into build/docs."""

import sys
from pathlib import Path

import lmigen

sys.path.insert(0, str(Path(__file__).parent / "site"))

project = "lmigen"
release = lmigen.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton", "lmigen_site"]
exclude_patterns = ["site", "**/.ipynb_checkpoints", ".ipynb_checkpoints"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
smartquotes_action = "D"  # dashes only, since a quote is often a transpose
highlight_language = "text"  # for the equations in docstrings

# The notebook is stored without its outputs, so the site always shows those of today's code.
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 300

default_role = "py:obj"
add_module_names = False
autodoc_typehints = "none"  # the docstrings give the types in words
autodoc_member_order = "bysource"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"lmigen {release}"
html_static_path = ["site/style.css"]
html_css_files = ["style.css"]
html_math_renderer = "mathml"
html_show_copyright = False
html_copy_source = False

copybutton_exclude = ".linenos, .gp, .go"
