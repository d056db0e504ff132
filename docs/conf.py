import re

from docutils import nodes
from sphinx.addnodes import pending_xref

import pmkalman

project, release = "pmkalman", pmkalman.__version__
copyright = "2026, the pmkalman contributors"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
exclude_patterns = ["_build", "_templates", "**/.ipynb_checkpoints"]
templates_path = ["_templates"]
html_theme = "furo"
html_static_path, html_css_files = ["_static"], ["manual.css"]
default_role = "py:obj"  # a public name in backticks becomes a link
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autosummary_ignore_module_all = False
numpydoc_show_class_members = False
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"


def link_to_the_sites_notebooks(app, page, source):
    """The pages link to the real folder, as a repository's viewer follows no symbolic link."""
    source[0] = source[0].replace("](../notebooks/", "](notebooks/")


def link_names_to_the_reference(app, document):
    """Code in the text that begins with `pk.forecast` leads to the page of `forecast`."""
    for code in list(document.findall(nodes.literal)):
        name = re.match(r"pk(\.[\w.]+)", code.astext())
        if name and not isinstance(code.parent, nodes.reference | nodes.inline | pending_xref):
            target = {"refdomain": "py", "reftype": "obj", "reftarget": f"pmkalman{name[1]}"}
            code.replace_self(pending_xref("", code.deepcopy(), **target))


def setup(app):
    app.connect("source-read", link_to_the_sites_notebooks)
    app.connect("doctree-read", link_names_to_the_reference)
