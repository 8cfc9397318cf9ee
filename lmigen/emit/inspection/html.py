"""An inspection as HTML. Browsers typeset MathML themselves, so the page has no script and loads nothing."""

from __future__ import annotations

from fractions import Fraction
from html import escape

from lmigen.emit.inspection.page import Page
from lmigen.emit.inspection.typeset import Typeset
from lmigen.emit.names import printable
from lmigen.emit.templating import render

_RELATIONS = {">": "≻", ">=": "⪰", "<": "≺", "<=": "⪯", "==": "=", ".>=": "≥"}
_ACCENTS = {"dot": ".", "hat": "ˆ", "bar": "¯", "tilde": "˜"}
_OPENING, _CLOSING = '<mo stretchy="false">(</mo>', '<mo stretchy="false">)</mo>'


def page_html(page: Page) -> str:
    return _rendered("report/inspect.html.jinja", page)


def notebook_html(page: Page) -> str:
    """The body of the page, with styles that reach nothing outside it."""
    return _rendered("report/notebook.html.jinja", page)


def _rendered(template: str, page: Page) -> str:
    text = render(template, page=page, notation=MathML(page.quantities))
    text = "\n".join(map(printable, text.split("\n")))
    # In ASCII, the page survives a shell that redirects it in another encoding.
    return text.encode("ascii", "xmlcharrefreplace").decode()


class MathML(Typeset):
    """Every method returns markup, in which the user's text is escaped."""

    plus, minus = '<mo form="infix">+</mo>', '<mo form="infix">−</mo>'
    negation, times = '<mo form="prefix">−</mo>', '<mspace width="0.17em"/>'
    zero, star, identity = "<mn>0</mn>", "<mi>⋆</mi>", '<mi mathvariant="normal">I</mi>'
    he, trace, closing = f"<mi>he</mi>{_OPENING}", f"<mi>trace</mi>{_OPENING}", _CLOSING
    transposed = '<mi mathvariant="normal">⊤</mi>'

    def relation(self, relation: str) -> str:
        return f'<mo form="infix">{_RELATIONS[relation]}</mo><mn>0</mn>'

    def block(self, i: int, j: int) -> str:
        return f"<msub><mi>ℳ</mi><mn>{i + 1},{j + 1}</mn></msub>"

    def fraction(self, value: Fraction) -> str:
        return f"<mfrac><mn>{value.numerator}</mn><mn>{value.denominator}</mn></mfrac>"

    def scientific(self, digits: str, exponent: str) -> str:
        power = f"<mo>×</mo><msup><mn>10</mn><mn>{exponent}</mn></msup>" if exponent else ""
        return f"<mn>{digits}</mn>{power}".replace("-", "−")

    def symbol(self, name: str) -> str:
        if name.isdigit():
            return f"<mn>{name}</mn>"
        return "<mrow>" + "".join(f"<mi>{escape(letter)}</mi>" for letter in name) + "</mrow>"

    def text(self, text: str) -> str:
        return f"<mtext>{escape(printable(text))}</mtext>"

    def accented(self, base: str, accent: str) -> str:
        return f'<mover accent="true">{base}<mo>{_ACCENTS[accent]}</mo></mover>'

    def bracketed(self, formula: str) -> str:
        return f"<mrow>{_OPENING}{formula}{_CLOSING}</mrow>"

    def scripted(self, base: str, below: list[str], above: list[str]) -> str:
        tag = "msubsup" if below and above else "msub" if below else "msup"
        scripts = (
            f"<mrow>{script}</mrow>" for script in ("<mtext>,</mtext>".join(below), "".join(above)) if script
        )
        return f"<{tag}>{base}{''.join(scripts)}</{tag}>" if below or above else base
