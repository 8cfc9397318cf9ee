"""What to write in place of a function that cannot take a model's symbols."""

import sympy as sp

from lmigen.language.trees import shown

_BLOCKS = "Write block(rows), as in block([[A, B], [C, D]])."
_BOUNDS = "To bound each entry, state m.nonnegative(high - X) and m.nonnegative(X - low)."
_NORM = "To bound the largest singular value by g, state m.positive(block([[g, X], [STAR, g]]))."
_IN_PLACE_OF = {
    **dict.fromkeys(("block", "bmat", "hstack", "vstack", "concatenate", "stack", "column_stack"), _BLOCKS),
    **dict.fromkeys(("clip", "max", "min", "amax", "amin", "where"), _BOUNDS),
    **dict.fromkeys(("dot", "matmul", "multi_dot", "outer", "inner"), "Write X @ Y."),
    **dict.fromkeys(
        ("eig", "eigh", "eigvals", "eigvalsh"), "To bound eigenvalues by g, state m.negative(X - g * I)."
    ),
    **dict.fromkeys(("norm", "svd"), _NORM),
    **dict.fromkeys(("det", "slogdet"), "Write sp.det(X), or sp.log(sp.det(X))."),
    "inv": "Write X**-1.",
    "solve": "Write X**-1 * Y.",
    "matrix_power": "Write X**k.",
    "transpose": "Write X.T.",
    "trace": "Write sp.trace(X).",
    "sum": "Write sum(X) for the sum of its entries.",
    "kron": "Write sp.kronecker_product(sp.Matrix(array), X).",
    "diag": "Write X[i, i] for an entry, or declare a diagonal unknown with m.diagonal.",
    "real": "Write sp.re(X).",
    "imag": "Write sp.im(X).",
}


def numpy_refusal(function: str, value: sp.Basic) -> str:
    fix = _IN_PLACE_OF.get(
        function, "Apply it to your arrays before m.data, or to the result after m.solve()."
    )
    return f"numpy's {function} cannot take {shown(value)}, which has no numbers yet. {fix}"
