"""Build the site with `python -m sphinx -W docs site`."""

from elgm import __version__

project = "elgm and naomi"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = project

myst_heading_anchors = 4
default_role = "code"
# scikit-learn adds the `set_*_request` methods to every estimator, with links into its own site.
autodoc_default_options = {
    "members": True,
    "imported-members": True,
    "show-inheritance": True,
    "exclude-members": "set_predict_request, set_predict_proba_request, set_score_request",
}
# Named types read better than the unions that they stand for, and the docstrings give each argument's.
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = False
