"""Sphinx settings."""

import sktucker

project = "sktucker"
author = "The sktucker developers"
release = sktucker.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
html_theme = "furo"
html_show_copyright = False
default_role = "literal"
myst_heading_anchors = 2
autodoc_typehints = "none"
numpydoc_show_class_members = False
# The excluded methods refer to labels in scikit-learn's own manual.
autodoc_default_options = {
    "members": True,
    "inherited-members": "BaseEstimator",
    "exclude-members": "get_metadata_routing, set_fit_request, set_output",
}
