"""Sphinx settings."""

import re

from sphinx.application import Sphinx
from sphinx_gallery.sorting import ExplicitOrder

import sktucker

project = "sktucker"
author = "The sktucker developers"
release = sktucker.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
templates_path = ["templates"]
html_theme = "furo"
html_show_copyright = False
default_role = "literal"
myst_heading_anchors = 3
myst_enable_extensions = ["deflist"]
exclude_patterns = ["gallery/*.ipynb", "gallery/*.md", "templates"]
autodoc_typehints = "none"
numpydoc_show_class_members = False
# The excluded methods refer to labels in scikit-learn's own manual.
autodoc_default_options = {
    "members": True,
    "inherited-members": "BaseEstimator",
    "exclude-members": "get_metadata_routing, set_fit_request, set_output",
}

GALLERY = [
    "classify_patches", "explain_a_classifier",
    "search_rank_and_dr", "from_pca_to_tucker", "classify_images", "read_a_model", "choose_a_rank",
    "fill_holes", "fill_from_few_entries", "unmix_spectra_with_holes", "remove_outliers",
    "separate_a_moving_object", "monitor_a_climate",
    "compress_cube", "rotate_climate_modes", "unmix_indian_pines", "group_destinations",
    "fit_a_large_file", "write_an_embedding",
]  # fmt: skip
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "ignore_pattern": r"demo\.py$",
    "within_subsection_order": ExplicitOrder([*(f"{name}.py" for name in GALLERY), "*"]),
    "abort_on_example_error": True,
    "download_all_examples": False,
    "remove_config_comments": True,
    "capture_repr": (),
    "write_computation_times": False,
}


def link_to_gallery(app: Sphinx, page: str, source: list[str]) -> None:
    """Point links to an example at its gallery page. As written, they work without a build."""
    text = re.sub(r"\(\.\./examples/(\w+)\.py\)", r"(gallery/\1.rst)", source[0])
    source[0] = text.replace("(../examples)", "(gallery/index.rst)")


def setup(app: Sphinx) -> None:
    app.connect("source-read", link_to_gallery)
