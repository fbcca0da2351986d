"""Sphinx settings."""

from sphinx_gallery.sorting import ExplicitOrder

import sktucker

project = "sktucker"
author = "The sktucker developers"
release = sktucker.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc", "sphinx_gallery.gen_gallery"]
html_theme = "furo"
html_show_copyright = False
default_role = "literal"
myst_heading_anchors = 3
myst_enable_extensions = ["deflist"]
exclude_patterns = ["gallery/*.ipynb", "gallery/*.md"]
autodoc_typehints = "none"
numpydoc_show_class_members = False
# The excluded methods refer to labels in scikit-learn's own manual.
autodoc_default_options = {
    "members": True,
    "inherited-members": "BaseEstimator",
    "exclude-members": "get_metadata_routing, set_fit_request, set_output",
}

GALLERY = [
    "search_rank_and_dr", "from_pca_to_tucker", "classify_images", "read_a_model", "choose_a_rank",
    "fill_holes", "fill_from_few_entries", "unmix_spectra_with_holes", "remove_outliers",
    "separate_a_moving_object",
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
