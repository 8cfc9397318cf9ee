"""An objective that rises with a determinant, lifted to a geometric mean.

With T lower triangular and D its diagonal, [[Q, T], [T', D]] > 0 has a solution exactly when the product of
D's entries is below det Q. A tree of 2×2 LMIs bounds their geometric mean (Ben-Tal and Nemirovski, Lectures
on Modern Convex Optimization, sections 3.3 and 4.2).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from lmigen.errors import ModelError
from lmigen.expansion.quantities import Unknown
from lmigen.expansion.record import Volume
from lmigen.language.blocks import STAR, block, blocks_of
from lmigen.language.guarantee import monotone
from lmigen.language.scope import Scope
from lmigen.language.trees import is_complex, is_inverse, shape_of, shown


@dataclass(frozen=True)
class Lifted:
    lmis: dict[str, sp.Basic]  # each positive definite
    mean: sp.Basic  # to maximize
    volume: Volume


def determinants_in(objective: sp.Basic, scope: Scope) -> list[sp.Determinant]:
    """Those that hold an unknown."""
    found = sorted(objective.atoms(sp.Determinant), key=str)
    return [each for each in found if any(isinstance(owner, Unknown) for owner in scope.owners(each))]


def lifted(objective: sp.Basic, goal: Any, scope: Scope, unknown: Callable[..., Any]) -> Lifted:
    """`unknown(name, shape, structure, pattern)` declares an auxiliary unknown."""
    determinants = determinants_in(objective, scope)
    _check_concave(objective, goal, determinants)
    matrices = [each.arg.base if is_inverse(each.arg) else each.arg for each in determinants]
    for matrix in matrices:
        if any(part.degrees for owner in scope.owners(matrix) for part in owner.parts):
            raise ModelError(
                f"The objective depends on parameters, through {shown(matrix)}. Declare a constant symmetric "
                "Z, state m.positive(Q - Z), and maximize the determinant of Z."
            )
    Q = blocks_of({(i, i): matrix for i, matrix in enumerate(matrices)}, len(matrices), len(matrices))
    n, lmis = shape_of(Q)[0], {}
    T = D = unknown("det_diagonal", (n, n), "diagonal")
    if n > 1:
        T = T + unknown("det_factor", (n, n), "full", np.tri(n, k=-1))
        if is_complex(Q):
            T = T + sp.I * unknown("det_factor_imag", (n, n), "full", np.tri(n, k=-1))
    lmis["determinant"] = block([[Q, T], [STAR, D]])

    # The mean itself fills the tree up to a power of two.
    mean = unknown("det_mean", None)
    level = [D[i, i] for i in range(n)] + [mean] * (max(2, 2 ** (n - 1).bit_length()) - n)
    while len(level) > 1:
        pairs, level = list(zip(level[::2], level[1::2], strict=True)), []
        for first, second in pairs:
            level.append(mean if first is mean or len(pairs) == 1 else unknown(f"det_mean_{len(lmis)}", None))
            if first is not mean:
                lmis[f"geometric_mean_{len(lmis)}"] = block([[first, level[-1]], [STAR, second]])

    powers = {each: mean ** (_direction(each) * each.arg.rows) for each in determinants}
    in_mean = sp.powdenest(sp.expand_log(objective.xreplace(powers), force=True), force=True)
    # The lift makes each determinant positive. Its logarithm is then computed with no overflow.
    logs = {sp.log(each): sp.log(sp.Abs(each, evaluate=False), evaluate=False) for each in determinants}
    return Lifted(lmis, mean, Volume(goal, objective, objective.xreplace(logs), in_mean))


def _direction(determinant: sp.Determinant) -> int:
    return -1 if is_inverse(determinant.arg) else 1


def _check_concave(objective: sp.Basic, goal: str, determinants: list[sp.Determinant]) -> None:
    inner, sign = monotone(objective)
    if determinants == [inner]:
        slopes = {_direction(inner)}
    else:  # a sum of logarithms, or a product, is the determinant of a block diagonal matrix
        parts = [part for part in inner.args if not part.is_number]
        is_sum = inner.is_Add and all(isinstance(part.as_coeff_Mul()[1], sp.log) for part in parts)
        cores = [part.as_coeff_Mul()[1].args[0] for part in parts] if is_sum else parts
        if not (is_sum or (inner.is_Mul and not inner.as_coeff_Mul()[0] < 0)) or set(cores) != set(
            determinants
        ):
            raise _unsupported(objective)
        slopes = {p.as_coeff_Mul()[0] * _direction(core) for p, core in zip(parts, cores, strict=True)}
    if len(slopes) > 1 or objective.free_symbols != set().union(*(d.free_symbols for d in determinants)):
        raise _unsupported(objective)
    if (sign * slopes.pop() > 0) != (goal == "maximize"):
        raise ModelError(
            "Making a determinant small is not a convex problem. Take the inverse of that matrix as the "
            "unknown, and maximize its determinant."
        )


def _unsupported(objective: sp.Basic) -> ModelError:
    return ModelError(
        f"The objective {objective!s:.80} mixes a determinant with other terms. It can be a rising function "
        "of one determinant, or a sum of their logarithms with equal weights. Bound the other terms in "
        "constraints."
    )
