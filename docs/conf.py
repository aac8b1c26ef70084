"""Sphinx's configuration for the manual. `make docs` builds the site in `docs/_build`."""

import re
from importlib.metadata import version as installed_version
from typing import Any

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

project = "HetCast"
author = "The HetCast developers"
release = installed_version("hetcast-gym")
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
exclude_patterns = ["_build", ".ipynb_checkpoints"]

html_theme = "furo"
html_title = f"HetCast {release}"
html_show_copyright = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # The notebook is stored with its outputs, and the tests run its code.

default_role = "code"  # The docstrings put code in single backticks, as Markdown does.
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_typehints = "none"
napoleon_use_ivar = True


def _toctree(pages: list[str], option: str) -> str:
    return "\n".join(["", "```{toctree}", option, ":maxdepth: 1", *pages, "```", ""])


def _add_navigation(app: Any, name: str, source: list[str]) -> None:
    """Derive the sidebar from the lists of `index.md`, so that the pages stay plain Markdown."""
    if name == "api":
        source[0] += _toctree(["api/*"], ":glob:")
    if name == "index":
        for section in source[0].split("\n## ")[1:]:
            links = re.findall(r"^- \[(.+?)\]\((.+?)\.\w+\)", section, re.MULTILINE)
            pages = [f"{title.replace('`', '')} <{page}>" for title, page in links]
            source[0] += _toctree(pages, f":caption: {section.splitlines()[0]}\n:hidden:")


def _write_mathml(writer: Any, formula: nodes.Element) -> None:
    """Write a formula as MathML. Sphinx's default, MathJax, shows raw TeX to an offline reader."""
    is_block = isinstance(formula, nodes.math_block)
    tex = re.sub(r"\\dots\b", r"\\ldots", formula.astext())  # Docutils knows only this name.
    mathml = tex2mathml(tex, as_block=is_block)
    writer.body.append(f'<div class="math-wrapper">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (_write_mathml, None), (_write_mathml, None))
    app.connect("source-read", _add_navigation)
