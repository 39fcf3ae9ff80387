"""The manual as a site: `make docs`.

The source folder is the repository's root, so that the links between docs/ and tutorials/ are the
same here as on GitHub. The pages use no syntax that GitHub lacks; the hooks below supply it.
"""

import re
import sys
from pathlib import Path

from pygments.lexers.special import TextLexer

import ppci_nb
from ppci_nb.options import OPTIONS
from ppci_nb.ui.grammar.help import meaning_of

sys.path.insert(0, str(Path(__file__).parents[1]))
from docs import assistants, reference

project = "ppci_nb"
author = "The ppci_nb contributors"
release = ppci_nb.__version__

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx-mathjax-offline",
]
root_doc = "docs/index"
include_patterns = [
    "CONTRIBUTING.md",
    "docs/*.md",
    "tutorials/*.ipynb",
    "tutorials/README.md",
]
exclude_patterns = [".*", "build"]

myst_enable_extensions = ["dollarmath", "html_image"]
myst_dmath_allow_digits = myst_dmath_allow_space = False
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3
nb_execution_mode = "off"
smartquotes = False

default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "ppci_nb"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_copy_source = html_show_copyright = False
html_theme_options = {
    "light_css_variables": {"color-brand-primary": "#107591", "color-brand-content": "#107591"},
    "dark_css_variables": {"color-brand-primary": "#6cc4dc", "color-brand-content": "#6cc4dc"},
}
for colours in html_theme_options.values():
    colours["color-brand-visited"] = colours["color-brand-content"]
copybutton_selector = "div:not(.highlight-output, .output) > div.highlight > pre"

PICTURE = re.compile(
    r'<picture>\s*<source[^>]*srcset="([^"]+)">\s*<img src="([^"]+)"([^>]*)>\s*</picture>'
)
MODULES_OF_SETTINGS = ("ppci_nb.dictionaries", "ppci_nb.losses")
LINKED_PAGE = re.compile(r"\]\(([\w./-]+\.(?:md|ipynb))\)")


def toctree(text, caption=""):
    pages = "\n".join(dict.fromkeys(LINKED_PAGE.findall(text)))
    caption = caption and f":caption: {caption}\n"
    return f"\n```{{toctree}}\n:hidden:\n{caption}\n{pages}\n```\n"


def add_navigation(app, name, source):
    """The sidebar follows the links under each heading of the index, and the list of tutorials."""
    if name == root_doc:
        for section in source[0].split("\n## ")[1:]:
            source[0] += toctree(section, section.partition("\n")[0])
    elif name == "tutorials/README":
        source[0] += toctree("".join(re.findall(r"\]\([^)]+\.ipynb\)", source[0])))


def theme_pictures(app, name, source):
    """A <picture> follows the system's theme, whereas the site has a switch of its own."""
    if app.env.doc2path(name).suffix == ".md":
        pair = r'<img src="\2" class="only-light"\3>\n<img src="\1" class="only-dark"\3>'
        source[0] = PICTURE.sub(pair, source[0])


def describe_keywords(app, what, name, member, options, lines):
    """The keywords of `estimate` are declared once, in `ppci_nb.options`."""
    if member is ppci_nb.estimate:
        style = '`"{}"`'
        lines += ["", *(f":param {k}: {meaning_of(o, style)}" for k, o in OPTIONS.items()), ""]


def add_docstrings(app, name, source):
    """On the site, the list of public names is followed by their whole docstrings."""
    if name == "docs/api":
        source[0] += f"\n## Docstrings\n\n```{{eval-rst}}\n{reference.docstrings()}\n```\n"


def skip_internals(app, what, name, member, skip, options):
    """A dictionary or a loss is public for its settings alone."""
    home = app.env.current_document.autodoc_module
    return True if what == "class" and home in MODULES_OF_SETTINGS else None


def write_entrances(app, error):
    if error is None:
        redirect = f'<!doctype html><meta http-equiv="refresh" content="0; url={root_doc}.html">'
        Path(app.outdir, "index.html").write_text(redirect, "utf-8")
        assistants.write(Path(app.outdir))


def setup(app):
    app.add_lexer("output", TextLexer)
    app.connect("source-read", add_navigation)
    app.connect("source-read", theme_pictures)
    app.connect("source-read", add_docstrings)
    app.connect("autodoc-process-docstring", describe_keywords)
    app.connect("autodoc-skip-member", skip_internals)
    app.connect("build-finished", write_entrances)
