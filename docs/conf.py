"""Sphinx's settings. The source folder is the repository, so links work as they do in Markdown."""

import shutil
import sys
from pathlib import Path

from sphinx.util import logging

import jaxsl

sys.path.insert(0, str(Path(__file__).parent / "_site"))

# The sidebar. It stands here so that the pages remain plain Markdown.
CONTENTS = {
    "Start": ["docs/tutorial"],
    "How to": [
        "docs/how-to/describe-files",
        "docs/how-to/calibrate",
        "docs/how-to/extend",
        "docs/how-to/model",
        "docs/how-to/fortran",
        "docs/how-to/gpu",
        "docs/how-to/learn",
    ],
    "Explanation": ["docs/theory", "docs/glossary", "docs/bibliography"],
    "Topics": [
        "docs/files",
        "docs/fitting",
        "docs/closures",
        "docs/fluxes",
        "docs/sea",
        "docs/grids",
        "docs/learning",
        "docs/column",
        "docs/export",
        "docs/spectra",
        "docs/papers",
    ],
    "Notebooks": ["notebooks/*"],
    "Reference": ["docs/reference", "docs/validation", "docs/performance"],
    "Project": ["CONTRIBUTING", "jaxsl/io/formats/README", "jaxsl/io/data/README"],
}

project, release = "jaxsl", jaxsl.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
extensions += ["mathml", "reference"]
root_doc = "README"
include_patterns = ["*.md", "docs/**", "notebooks/*.ipynb", "jaxsl/**/README.md"]
exclude_patterns = [".*", "site", "jupyter_execute"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "cache"
nb_execution_cache_path = str(Path(__file__).parents[1] / ".docs_cache" / "notebooks")
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 600
nb_merge_streams = True

default_role = "py:obj"
highlight_language = "text"
smartquotes = False  # It would turn the dashes of an option into one.
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_attr_annotations = napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "jaxsl"
html_static_path = ["_site/style.css"]
html_css_files = ["style.css"]
html_copy_source = html_show_copyright = False
html_show_search_summary = False  # Summaries need a web server.
copybutton_exclude = ".linenos, .gp, .go"


def add_contents(app, name, source):
    if name == root_doc:
        for caption, pages in CONTENTS.items():
            options = [":hidden:", ":glob:", f":caption: {caption}"]
            source[0] += "\n".join(["\n```{toctree}", *options, *pages, "```\n"])


def require_a_figure(app, doctree):
    name = app.env.docname
    if name.startswith("notebooks/") and "image/png" not in doctree.pformat():
        logging.getLogger(__name__).warning("the notebook draws nothing", location=name)


def add_front_page(app, error):
    if not error:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("doctree-read", require_a_figure)
    app.connect("build-finished", add_front_page)
