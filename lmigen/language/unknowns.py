"""The part of a model that declares its unknowns."""

from __future__ import annotations

import math
from typing import Any

import sympy as sp

from lmigen.errors import ModelError
from lmigen.expansion.quantities import Searched, Structure, Unknown
from lmigen.language.declarations import Declarations, Degree
from lmigen.language.values import finite_array, pair, whole_number


class Unknowns(Declarations):
    def symmetric(self, name: str, n: int, degree: Degree = 0, *, pattern: Any = None) -> sp.MatrixSymbol:
        """Declare an unknown symmetric matrix, such as a Lyapunov matrix.

        Parameters
        ----------
        name : str
            Its name, under which `Result.unknowns` holds its value.
        n : int
            Its number of rows and of columns.
        degree : int or dict, default 0
            Its degree as a polynomial in the parameters. An int holds in each parameter and simplex declared
            so far. A dict such as ``{k: 2, alpha: 1}`` picks them, and a key may be a `rate_polytope`.
        pattern : array, optional
            A symmetric n×n array. Where it is zero, so is the unknown.

        Returns
        -------
        sympy.MatrixSymbol
            The unknown.

        Examples
        --------
        >>> from lmigen import Model
        >>> m = Model("lyapunov")
        >>> k = m.parameter("k", (1, 4))
        >>> P = m.symmetric("P", 2, degree=1)
        >>> m.positive(P)
        >>> m.solve().unknowns["P"].shape  # one matrix for each end of the interval
        (2, 2, 2)
        """
        return self._unknown(name, (n, n), degree, "symmetric", pattern)

    def matrix(
        self,
        name: str,
        rows: int,
        cols: int,
        degree: Degree = 0,
        *,
        pattern: Any = None,
        complex: bool = False,
    ) -> sp.MatrixSymbol:
        """Declare an unknown matrix of any shape, such as a gain or a slack variable.

        Parameters
        ----------
        name : str
            Its name.
        rows, cols : int
            Its shape.
        degree : int or dict, default 0
            Its degree in the parameters, as for `symmetric`.
        pattern : array, optional
            An array of the same shape. Where it is zero, so is the unknown.
        complex : bool, default False
            Whether its entries are complex.

        Returns
        -------
        sympy.MatrixExpr
            The unknown.

        Examples
        --------
        A decentralized gain, in which each control reads its own two states:

        >>> from lmigen import Model
        >>> m = Model("decentralized")
        >>> Y = m.matrix("Y", 2, 4, pattern=[[1, 1, 0, 0], [0, 0, 1, 1]])
        """
        if complex:
            return self._complex(
                name, lambda part, _: self._unknown(part, (rows, cols), degree, "full", pattern)
            )
        return self._unknown(name, (rows, cols), degree, "full", pattern)

    def hermitian(self, name: str, n: int, degree: Degree = 0, pattern: Any = None) -> sp.MatrixExpr:
        """Declare an unknown complex matrix with X.H = X.

        Parameters
        ----------
        name : str
            Its name.
        n : int
            Its number of rows and of columns.
        degree : int or dict, default 0
            Its degree in the parameters, as for `symmetric`.
        pattern : array, optional
            A symmetric n×n array. Where it is zero, so is the unknown.

        Returns
        -------
        sympy.MatrixExpr
            The unknown. Its value in a result is a complex array.

        Examples
        --------
        >>> from lmigen import Model, he
        >>> m = Model("rotating")
        >>> A, P = m.data("A", [[-1 + 2j, 1], [0, -1]]), m.hermitian("P", 2)
        >>> m.positive(P)
        >>> m.negative(he(P * A))
        >>> m.solve().status
        'certified'
        """
        structures: tuple[Structure, ...] = ("symmetric", "skew")
        return self._complex(
            name, lambda part, k: self._unknown(part, (n, n), degree, structures[k], pattern)
        )

    def toeplitz(self, name: str, n: int, degree: Degree = 0) -> sp.MatrixSymbol:
        """Declare an unknown symmetric matrix that is constant along each diagonal.

        Parameters
        ----------
        name : str
            Its name.
        n : int
            Its number of rows and of columns.
        degree : int or dict, default 0
            Its degree in the parameters, as for `symmetric`.

        Returns
        -------
        sympy.MatrixSymbol
            The unknown.

        Examples
        --------
        >>> from lmigen import Model
        >>> m = Model("structured")
        >>> T = m.toeplitz("T", 4)
        >>> m.positive(T)
        >>> m.expand().scalars
        4
        """
        return self._unknown(name, (n, n), degree, "toeplitz")

    def hankel(self, name: str, n: int, degree: Degree = 0) -> sp.MatrixSymbol:
        """Declare an unknown matrix that is constant along each antidiagonal, and so is symmetric.

        Parameters
        ----------
        name : str
            Its name.
        n : int
            Its number of rows and of columns.
        degree : int or dict, default 0
            Its degree in the parameters, as for `symmetric`.

        Returns
        -------
        sympy.MatrixSymbol
            The unknown.

        Examples
        --------
        >>> from lmigen import Model
        >>> m = Model("structured")
        >>> H = m.hankel("H", 4)
        >>> m.positive(H)
        >>> m.expand().scalars
        7
        """
        return self._unknown(name, (n, n), degree, "hankel")

    def diagonal(self, name: str, n: int, degree: Degree = 0) -> sp.MatrixSymbol:
        """Declare an unknown diagonal matrix, such as a multiplier for several saturations.

        Parameters
        ----------
        name : str
            Its name.
        n : int
            Its number of rows and of columns.
        degree : int or dict, default 0
            Its degree in the parameters, as for `symmetric`.

        Returns
        -------
        sympy.MatrixSymbol
            The unknown.

        Examples
        --------
        >>> from lmigen import Model
        >>> m = Model("structured")
        >>> S = m.diagonal("S", 4)
        >>> m.positive(S)
        >>> m.expand().scalars
        4
        """
        return self._unknown(name, (n, n), degree, "diagonal")

    def skew(self, name: str, n: int, degree: Degree = 0) -> sp.MatrixSymbol:
        """Declare an unknown matrix with X.T = -X.

        Parameters
        ----------
        name : str
            Its name.
        n : int
            Its number of rows and of columns.
        degree : int or dict, default 0
            Its degree in the parameters, as for `symmetric`.

        Returns
        -------
        sympy.MatrixSymbol
            The unknown.

        Examples
        --------
        >>> from lmigen import Model, block
        >>> m = Model("structured")
        >>> S, G = m.symmetric("S", 2), m.skew("G", 2)
        >>> m.positive(block([[S, G], [G.T, S]]))
        >>> m.expand().scalars  # three in S, and one in G
        4
        """
        return self._unknown(name, (n, n), degree, "skew")

    def scalar(self, name: str, degree: Degree = 0) -> sp.Symbol:
        """Declare an unknown scalar, such as the bound on a norm.

        It cannot multiply another unknown. For a scalar that does, use `bisection` or `line_search`.

        Parameters
        ----------
        name : str
            Its name.
        degree : int or dict, default 0
            Its degree in the parameters, as for `symmetric`.

        Returns
        -------
        sympy.Symbol
            The unknown.

        Examples
        --------
        The largest eigenvalue of a symmetric matrix is the least t with t I - S > 0.

        >>> import sympy as sp
        >>> from lmigen import Model
        >>> m = Model("eigenvalue")
        >>> S, t = m.data("S", [[2, 1], [1, 2]]), m.scalar("t")
        >>> m.positive(t * sp.Identity(2) - S)
        >>> m.minimize(t)
        >>> round(m.solve().objective, 2)
        3.0
        """
        return self._declared(
            Unknown(name=self._new_name(name), degrees=self._degrees(degree, name), is_scalar=True)
        )

    def bisection(
        self, name: str, interval: tuple[float, float], tolerance: float | None = None
    ) -> sp.Symbol:
        """Declare a scalar that may multiply unknowns, and whose best value is found by bisection.

        It must be the whole objective, and a model can have only one. The LMIs should have a solution on one
        side of its best value, and none on the other.

        Parameters
        ----------
        name : str
            Its name.
        interval : (low, high)
            Where to look.
        tolerance : float, optional
            How close to the best value to come. By default, 1e-4 of the interval's width.

        Returns
        -------
        sympy.Symbol
            The scalar, to pass to `minimize` or `maximize`.

        Examples
        --------
        The decay rate of a plant with its poles at -1 and -2:

        >>> from lmigen import Model, he
        >>> m = Model("decay")
        >>> A, P = m.data("A", [[0, 1], [-2, -3]]), m.symmetric("P", 2)
        >>> rate = m.bisection("rate", (0, 5))
        >>> m.positive(P)
        >>> m.negative(he(P * A) + 2 * rate * P)
        >>> m.maximize(rate)
        >>> round(m.solve().objective, 2)
        1.0
        """
        if any(isinstance(q, Searched) and q.method == "bisection" for q in self._scope.quantities.values()):
            raise ModelError(f"A model can bisect on one scalar only. Declare {name!r} with m.line_search.")
        return self._searched(name, "bisection", interval, tolerance, 1e-4)

    def line_search(
        self, name: str, interval: tuple[float, float], tolerance: float | None = None
    ) -> sp.Symbol:
        """Declare a scalar that may multiply unknowns, and that is searched for the best objective.

        The LMIs are solved on a grid of its values, which is refined around the best. That need not find the
        global optimum, but the answer is certified at the value that is found.

        Parameters
        ----------
        name : str
            Its name, under which `Result.unknowns` holds that value.
        interval : (low, high)
            Where to look.
        tolerance : float, optional
            The finest spacing of the grid. By default, 1e-2 of the interval's width.

        Returns
        -------
        sympy.Symbol
            The scalar.

        Examples
        --------
        The least t with t e (2 - e) > 1 is at e = 1.

        >>> from lmigen import Model
        >>> m = Model("search")
        >>> e, t = m.line_search("e", (0.1, 1.9)), m.scalar("t")
        >>> m.positive(t * e * (2 - e) - 1)
        >>> m.minimize(t)
        >>> round(m.solve().unknowns["e"], 1)
        1.0
        """
        return self._searched(name, "line_search", interval, tolerance, 1e-2)

    def _unknown(
        self, name: str, size: tuple[int, int], degree: Degree, structure: Structure, pattern: Any = None
    ) -> Any:
        rows, columns = (whole_number(n, f"The size of {name!r}", 1) for n in size)
        if pattern is not None:
            pattern = finite_array(pattern, f"The pattern of {name!r}") != 0
            if pattern.shape != (rows, columns):
                raise ModelError(
                    f"The pattern of {name!r} has shape {pattern.shape}, and must have {(rows, columns)}."
                )
            if structure == "symmetric" and (pattern != pattern.T).any():
                raise ModelError(f"{name!r} is symmetric, so its pattern must be too.")
        degrees = self._degrees(degree, name)
        return self._declared(
            Unknown(
                name=self._new_name(name),
                shape=(rows, columns),
                degrees=degrees,
                structure=structure,
                pattern=pattern,
            )
        )

    def _searched(
        self, name: str, method: Any, interval: Any, tolerance: float | None, default: float
    ) -> sp.Symbol:
        low, high = pair(interval, f"The interval of {name!r}")
        tolerance = default * (high - low) if tolerance is None else tolerance
        if low == high or not 0 < tolerance < math.inf:
            raise ModelError(
                f"{name!r} needs low < high and a positive tolerance. For a fixed value, use a number."
            )
        return self._declared(
            Searched(name=self._new_name(name), method=method, low=low, high=high, tolerance=float(tolerance))
        )
