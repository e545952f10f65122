"""The site, which builds offline: sphinx-build -W docs build/site."""

import sys

from hdclust_gpu import __version__, plots

sys.modules["hdclust_gpu.plots"] = plots  # Show the figures under their public name.

project = "hdclust_gpu"
release = __version__
extensions = ["myst_nb", "numpydoc", "sphinx.ext.autosummary"]
html_theme = "furo"
html_show_copyright = False
html_copy_source = False
html_static_path = ["static"]
html_css_files = ["notebooks.css"]
smartquotes = False  # Quoted values are copied into code.
templates_path = ["templates"]

myst_heading_anchors = 3
nb_execution_mode = "off"  # The notebooks hold their outputs, and the tests run them.
default_role = "literal"
autodoc_typehints = "none"
numpydoc_show_class_members = False
nitpicky = True  # A name under See Also must exist, unless it is another package's.
nitpick_ignore_regex = [("py:obj", r"(scipy|sklearn)\..*")]
nitpick_ignore = [("py:obj", "cluster_table")]  # numpydoc links a property that has no page.
