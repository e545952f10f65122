"""The site, which builds offline: sphinx-build -W docs site."""

from hdclust_gpu import __version__

project = "hdclust_gpu"
release = __version__
extensions = ["myst_nb", "numpydoc", "sphinx.ext.autosummary"]
html_theme = "furo"
html_show_copyright = False
html_copy_source = False
templates_path = ["templates"]

myst_heading_anchors = 3
nb_execution_mode = "off"  # The notebooks hold their outputs, and the tests run them.
default_role = "literal"
autodoc_typehints = "none"
numpydoc_show_class_members = False
