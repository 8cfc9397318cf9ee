"""What LaTeX and MathML share: names as symbols, with their subscripts and superscripts."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

from lmigen.emit.notation import Notation, slice_text
from lmigen.expansion.quantities import Quantity
from lmigen.expansion.terms import Factor, partial_along
from lmigen.expansion.vertices import source_of

_SMALL = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon"
_CAPITAL = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
# The letters for which LaTeX has a command. Unicode spells lambda without the b.
GREEK = {
    name: unicodedata.lookup(
        f"GREEK {'SMALL' if name.islower() else 'CAPITAL'} LETTER {name}".replace("mbd", "md")
    )
    for name in f"{_SMALL} phi chi psi omega {_CAPITAL}".split()
}
_SUBSCRIPTED = re.compile(r"([^\W\d_]+)(?:_?([0-9]\w*)|_(\w+))?")


def _parts(name: str) -> tuple[str, ...]:
    """The stem, then the subscripts: K11 and Z_theta as on paper. Any other name is text, and has none."""
    match = _SUBSCRIPTED.fullmatch(name)
    parts = [match[1], *(match[2] or match[3] or "").split("_")] if match else []
    return tuple(GREEK.get(part, part) for part in parts if part)


class Typeset(Notation):
    transposed: str

    def __init__(self, quantities: Iterable[Quantity] = ()) -> None:
        super().__init__(quantities)
        self._namesakes = Counter(map(_parts, self.names))

    def factor(self, factor: Factor) -> str:
        source, index = source_of(factor.quantity)
        parts = _parts(source.name)
        # B1 and B_1 would look alike, so such names stay as they were typed.
        is_symbol = parts and self._namesakes[parts] <= 1
        base = self.symbol(parts[0]) if is_symbol else self.text(source.name)
        subscripts = list(parts[1:]) if is_symbol else []
        if subscripts and subscripts[0] in ("hat", "bar", "tilde"):
            base = self.accented(base, subscripts.pop(0))
        below = list(map(self.symbol, subscripts))
        above = [] if index is None else [self.text(f"[{index}]")]
        if factor.step:
            above.append(self.text("+" if factor.step == 1 else f"+{factor.step}"))
        if factor.derivative:
            base = self.accented(base, "dot")
            below += [self.text(partial_along(factor))] if partial_along(factor) else []
        if factor.power != 1:
            if above:
                base, below, above = self.bracketed(self.scripted(base, below, above)), [], []
            above.append(self.number(factor.power))
            if factor.transposed:
                base, below, above = self.bracketed(self.scripted(base, below, above)), [], []
        text = self.scripted(base, below, [*above, self.transposed] if factor.transposed else above)
        return text if factor.is_whole else text + self.text(slice_text(factor))

    def number(self, value: float) -> str:
        digits, _, exponent = super().number(value).partition("e")
        return self.scientific(digits, str(int(exponent)) if exponent else "")

    def symbol(self, name: str) -> str:
        raise NotImplementedError

    def text(self, text: str) -> str:
        raise NotImplementedError

    def accented(self, base: str, accent: str) -> str:
        raise NotImplementedError

    def bracketed(self, formula: str) -> str:
        raise NotImplementedError

    def scripted(self, base: str, below: list[str], above: list[str]) -> str:
        raise NotImplementedError

    def scientific(self, digits: str, exponent: str) -> str:
        raise NotImplementedError
