"""A Sphinx extension that lets the pages stay plain Markdown, as GitHub shows it."""

import re
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from pygments.lexers.special import TextLexer
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

TITLED_FENCE = re.compile(r'^```(\w+) title="([^"]+)"$', re.MULTILINE)
SECTION = re.compile(r"^## (.+)\n((?:(?!## ).*\n)*)", re.MULTILINE)
LISTED_PAGE = re.compile(r"^\| \[(.+?)\]\((.+?)\)", re.MULTILINE)
# The converter does not know the first of these, and lets the others stretch.
SPELLINGS = {"{aligned}": "{align*}", r"\lVert": r"\|", r"\rVert": r"\|"}


def caption_files(app: Sphinx, page: str, source: list[str]) -> None:
    """Show a code block's title="cart.py" above it."""
    source[0] = TITLED_FENCE.sub(r"```{code-block} \1\n:caption: `\2`\n", source[0])


def link_readme_to_home(app: Sphinx, page: str, source: list[str]) -> None:
    """The repository's README is outside the site, and the home page stands for it."""
    up = "../" * page.count("/")
    source[0] = re.sub(rf"\]\({re.escape(up)}\.\./README\.md[^)]*\)", f"]({up}index.md)", source[0])


def add_navigation(app: Sphinx, page: str, source: list[str]) -> None:
    """Make a part of the sidebar from each table of pages on the home page."""
    if page != app.config.root_doc:
        return
    for heading, text in SECTION.findall(source[0]):
        if entries := "".join(f"{title} <{file}>\n" for title, file in LISTED_PAGE.findall(text)):
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {heading}\n\n{entries}```\n"


def mathml(latex: str, is_block: bool) -> str:
    """With the converter's output brought in line with how TeX sets the same formula."""
    for name, spelling in SPELLINGS.items():
        latex = latex.replace(name, spelling)
    # In a group of their own, a matrix's brackets do not grow to the tallest thing on the line.
    latex = re.sub(r"\\end\{\w*matrix\}", r"\g<0>}", re.sub(r"\\begin\{\w*matrix\}", r"{\g<0>", latex))
    markup = convert(latex, display="block" if is_block else "inline")
    markup = re.sub(r"<mi>(&#x02AAF;|&#x02AB0;)</mi>", r"<mo>\1</mo>", markup)  # ⪯ and ⪰ are relations
    # Bars and slashes take no space around them.
    return re.sub(r"<mo([^>]*>(?:&#x0007C;|&#x02016;|&#x0002F;)<)", r'<mo lspace="0" rspace="0"\1', markup)


def typeset(writer: HTML5Translator, node: nodes.Element) -> None:
    """Write a formula as MathML, which browsers typeset with no script and no network."""
    is_block = isinstance(node, nodes.math_block)
    markup = mathml(node.astext(), is_block)
    # The converter passes on as text what it does not know.
    if unknown := re.search(r"\\[a-zA-Z]+|&(?=<)", markup):
        logging.getLogger(__name__).warning("cannot typeset %s in a formula", unknown[0], location=node)
    writer.body.append(f'<div class="formula">{markup}</div>' if is_block else markup)
    raise nodes.SkipNode


def link_short_name(
    app: Sphinx, env: BuildEnvironment, node: pending_xref, text: nodes.Element
) -> nodes.Element | None:
    """Link `Model.law` in a docstring of any module, if just one public name ends that way."""
    if node["refdomain"] != "py":
        return None
    python, name = env.domains.python_domain, node["reftarget"]
    found = [
        full
        for full, entry in python.objects.items()
        if full.endswith(f".{name}")
        and not entry.aliased
        # A bare word in lower case is more often a parameter than some class's member.
        and ("." in name or entry.objtype not in ("method", "property", "attribute"))
    ]
    if len(found) != 1:
        return None
    return python.resolve_xref(env, node["refdoc"], app.builder, "obj", found[0], node, text)


def setup(app: Sphinx) -> dict[str, Any]:
    app.connect("source-read", caption_files)
    app.connect("source-read", link_readme_to_home)
    app.connect("source-read", add_navigation)
    app.connect("missing-reference", link_short_name)
    app.add_html_math_renderer("mathml", (typeset, None), (typeset, None))
    # Pygments has no lexer for CSV.
    app.add_lexer("csv", TextLexer)
    return {"parallel_read_safe": True}
