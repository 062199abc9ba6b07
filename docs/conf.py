"""Sphinx's settings. Build with ``make docs``."""

from bids_dhlmm import __version__

project, release = "bids-dhlmm", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
html_theme, html_show_copyright = "furo", False
myst_heading_anchors = 3
# Quotes and ellipses are made typographic, but not dashes, as a flag must keep its two hyphens.
smartquotes_action = "qe"
autodoc_typehints = "none"
autodoc_default_options = {
    "exclude-members": "input_spec, output_spec, get_metadata_routing, set_output, "
    "set_fit_request, set_score_request, set_transform_request"
}
numpydoc_show_class_members = False
