"""A script's declarations, and the semidefinite program that they stand for."""

import math
from collections.abc import Callable, Collection, Mapping
from functools import cached_property, partial, reduce
from typing import Any, cast

import numpy as np
from scipy import sparse

from .bernstein import Axis, Degrees, coefficient_count, ordered
from .errors import LmigenError
from .homogenize import Placed, placed, vertex_map, vertex_values
from .polynomials import ROUNDING, Affine, Numeric, exactly, rounded
from .products import kept_in_terms, vertex_products
from .program import Enclosure, Family, Program, Relation, Search
from .tables import BlockFunction, Tables, parameter_names, same_shape
from .unknowns import Layout, entry_numbers


class Problem:
    """The vertex LMIs of a script, as maps of its scalar unknowns x."""

    def __init__(self, script: Tables, new_data: Mapping[str, Any]) -> None:
        self.script = script
        self.axes = {
            name: Axis(order, vertices, script["PRODUCTS"])
            for order, (name, vertices) in enumerate(script["SIMPLEXES"].items())
        }
        self.searches = [Search(name, *rest) for name, rest in script["SEARCHES"].items()]
        self.constraints = [BlockFunction(**entry) for entry in script["CONSTRAINTS"]]
        self.objective = BlockFunction(**script["OBJECTIVE"]) if script["OBJECTIVE"] else None
        self.within = script["WITHIN"]
        inequalities = (c for c in self.constraints if c.relation != "==")
        self.shapes = [
            (coefficient_count(self.degrees(c.degrees)), *[sum(c.heights)] * 2) for c in inequalities
        ]
        self.has_new_data = bool(new_data)
        self.knowns = self._knowns(new_data)
        self.unknowns: dict[str, Layout] = {}
        self.scalars = 0
        for name, unknown in script["UNKNOWNS"].items():
            numbers = entry_numbers(unknown["shape"], unknown["structure"], unknown.get("pattern"))
            self.unknowns[name] = Layout(self.degrees(unknown.get("degrees", {})), numbers, self.scalars)
            self.scalars = self.unknowns[name].scalars.stop
        delivered = {name: self.unknowns[unknown] for name, _, unknown, _ in script["DELIVERED"]}
        self.witnesses = [name for name, unknown in delivered.items() if unknown.is_mirrored]
        self.gains = [name for name in delivered if name not in self.witnesses]
        self._affine = {name: Affine.of(unknown) for name, unknown in self.unknowns.items()}
        self._maps: dict[tuple[BlockFunction, bool], Callable[..., sparse.csr_array]] = {}
        self._substitutions: dict[tuple[str, ...], tuple[Degrees, sparse.csc_array]] = {}

    def degrees(self, by_name: Mapping[str, int]) -> Degrees:
        return ordered({self.axes[name]: degree for name, degree in by_name.items()})

    def _knowns(self, new_data: Mapping[str, Any]) -> dict[str, Numeric]:
        data = dict(self.script["DATA"])
        for name, value in new_data.items():
            if name in self.script["CONSTANTS"]:
                raise LmigenError(
                    f"{name!r} is fixed, since other numbers of this problem depend on it. "
                    "Change it in the model, and generate again."
                )
            if name not in data:
                raise LmigenError(
                    f"This problem has no data named {name!r}. It takes: {', '.join(data) or 'none'}."
                )
            data[name] = same_shape(name, value, np.shape(data[name]))
        knowns = {}
        for name, value in {**data, **self.script["CONSTANTS"]}.items():
            degrees = self.degrees(self.script["DATA_DEGREES"].get(name, {}))
            middle = np.array(value, dtype=float, ndmin=3)
            # Constant data is exact by definition. Bernstein coefficients were rounded once.
            knowns[name] = Numeric(degrees, middle, abs(middle) * (ROUNDING if degrees else 0.0))
        return knowns

    def values(self, x: np.ndarray, searched: Mapping[str, float]) -> dict[str, Numeric]:
        """Every quantity of the script at the point x."""
        values = self.knowns | {name: exactly(value) for name, value in searched.items()}
        return values | {name: exactly(u.value(x), u.degrees) for name, u in self.unknowns.items()}

    def _called(self, matrix: BlockFunction, values: Mapping[str, Any]) -> Placed:
        arguments = []
        for name in parameter_names(matrix.function):
            source, *substitutions = matrix.derived.get(name, (name,))
            value: Any = matrix.numbers[name] if name in matrix.numbers else values[source]
            if substitutions:
                value = value.mapped(*self._substitution(source, value.degrees, substitutions))
            arguments.append(value)
        sign = -1.0 if matrix.relation in ("<", "<=", "maximize") else 1.0
        return placed(matrix.function(*arguments), matrix.heights, matrix.widths or matrix.heights, sign)

    def _substitution(
        self, source: str, degrees: Degrees, names: list[str]
    ) -> tuple[Degrees, sparse.csc_array]:
        if (source, *names) not in self._substitutions:
            result = dict(degrees)
            maps = {axis: sparse.eye_array(axis.monomials(degree)) for axis, degree in degrees}
            for table in (self.script["SUBSTITUTIONS"][name] for name in names):
                axis, goal = self.axes[table["simplex"]], self.degrees(table["degrees"])
                shape = coefficient_count(goal), axis.monomials(result.pop(axis))
                maps[axis] = sparse.coo_array((table["weights"], (table["rows"], table["columns"])), shape)
                result |= dict(goal)
            weights = reduce(lambda left, right: sparse.kron(left, right, "csc"), maps.values())
            self._substitutions[source, *names] = ordered(result), sparse.csc_array(weights)
        return self._substitutions[source, *names]

    def evaluated(self, matrix: BlockFunction, values: Mapping[str, Numeric]) -> Numeric:
        return vertex_values(self._called(matrix, values), self.degrees(matrix.degrees))

    def plain(self, value: Numeric, is_scalar: bool) -> Any:
        array = value.middle[:, 0, 0] if is_scalar else value.middle
        return array if value.degrees else array[0]

    def output(self, name: str, values: Mapping[str, Numeric]) -> np.ndarray:
        """NaN if it has no real value."""
        output, scalars = self.script["OUTPUTS"][name], self.script["SCALARS"]
        try:
            if callable(output):
                value = output(
                    *(self.plain(values[each], each in scalars) for each in parameter_names(output))
                )
            else:
                matrix = BlockFunction(**{key: value for key, value in output.items() if key != "scalar"})
                value = self.plain(self.evaluated(matrix, values), output.get("scalar", False))
        except (np.linalg.LinAlgError, ArithmeticError):
            value = math.nan
        value = np.asarray(math.nan if np.iscomplexobj(value) else value, dtype=float)
        return (value + value.mT) / 2 if name in self.witnesses and value.ndim else value

    def as_delivered(self, values: dict[str, Numeric], outputs: Collection[str]) -> dict[str, Numeric]:
        """With each unknown that one of these outputs comes from worked back from the rounded output."""
        rounded_outputs = {name: self.output(name, values) for name in outputs}
        for name, index, unknown, entry in self.script["DELIVERED"]:
            if name in outputs and np.isfinite(numbers := rounded_outputs[name]).all():
                matrix, degrees = BlockFunction(**entry), values[unknown].degrees
                numbers = numbers if index is None else numbers[index]
                shape = (coefficient_count(degrees), *(numbers.shape[bool(degrees) :] or (1, 1)))
                given = {parameter_names(matrix.function)[-1]: exactly(numbers.reshape(shape), degrees)}
                values = values | {unknown: self.evaluated(matrix, values | given)}
        return values

    def enclose(
        self, x: np.ndarray, searched: Mapping[str, float], outputs: Collection[str] = ()
    ) -> list[Enclosure]:
        """The vertex matrices at x and these outputs, from the data, with bounds on their rounding."""
        values, enclosures = self.as_delivered(self.values(x, searched), outputs), []
        for constraint in self.constraints:
            m = self.evaluated(constraint, values)
            if constraint.relation != "==":
                middle, radius = (m.middle + m.middle.mT) / 2, (m.radius + m.radius.mT) / 2
                m = rounded((), middle, abs(middle), radius, 1)
            enclosures.append(Enclosure(m.middle, m.radius))
        return enclosures

    @cached_property
    def _terms(self) -> dict[BlockFunction, Placed]:
        # A searched scalar is one more interval, so that one assembly serves all its values.
        intervals = {
            s.name: exactly([[[s.low]], [[s.high]]], self.degrees({s.name: 1})) for s in self.searches
        }
        values = self.knowns | intervals | self._affine
        matrices = [*self.constraints, *([self.objective] if self.objective else [])]
        return {matrix: self._called(matrix, values) for matrix in matrices}

    @cached_property
    def _large(self) -> set[Layout]:
        """Eliminating an equality mixes the entries of its unknowns, so those cannot stay in terms."""
        equalities = (
            t for c, t in self._terms.items() if c.relation == "==" or ("=" in c.relation and t.has_gap)
        )
        mixed = {term.unknown for terms in equalities for _, _, term in terms.unknown_terms()}
        lmis = [(self._terms[c], self._goal(c)[0]) for c in self.constraints if c.is_matrix_inequality]
        return kept_in_terms(set(self.unknowns.values()) - mixed, lmis)

    def _goal(self, matrix: BlockFunction) -> tuple[Degrees, dict[Search, int]]:
        """The degrees of the homogenized matrix, and among them its power of each searched scalar."""
        terms = self._terms[matrix]
        powers = {
            s: max((dict(d).get(self.axes[s.name], 0) for d in terms.groups), default=0)
            for s in self.searches
        }
        return self.degrees({**matrix.degrees, **{search.name: n for search, n in powers.items()}}), powers

    def _map(self, matrix: BlockFunction, searched: Mapping[str, float], in_terms: bool) -> sparse.csr_array:
        if (matrix, in_terms) not in self._maps:
            terms, (goal, powers) = self._terms[matrix], self._goal(matrix)
            whole = vertex_map(terms.without(self._large) if in_terms else terms, goal, self.scalars)
            if matrix.symmetric_by_value:
                whole = self._symmetrized(matrix.name, whole, terms.shape[0])
            self._maps[matrix, in_terms] = _contraction(whole, powers)
        return self._maps[matrix, in_terms](searched)

    def _symmetrized(self, name: str, whole: sparse.csr_array, size: int) -> sparse.csr_array:
        mirrored = whole[np.arange(whole.shape[0]).reshape(-1, size, size).mT.ravel()]
        if self.has_new_data:
            scale = abs(whole).max(axis=0).toarray()
            if (abs(whole - mirrored).max(axis=0).toarray() > 1e-9 * scale + 1e-14 * scale.max()).any():
                raise LmigenError(
                    f"The new data makes constraint {name!r} unsymmetric. Keep symmetric data so."
                )
        return (whole + mirrored) / 2

    def program(
        self, searched: Mapping[str, float], in_terms: bool = False, outputs: Collection[str] = ()
    ) -> Program:
        """With `in_terms`, the large unknowns are in each family's products, and not in its matrix.

        A point passes the check only if it does so with these `outputs` as they are rounded.
        """
        families, searched = [], dict(searched)
        for constraint in self.constraints:
            has_products = in_terms and constraint.is_matrix_inequality and bool(self._large)
            if self.has_new_data and constraint.symmetric_by_value:
                self._map(constraint, searched, False)  # tests the symmetry of all the terms
            matrix, products = self._map(constraint, searched, has_products), {}
            if has_products:
                levels = {name: exactly(value) for name, value in searched.items()}
                terms = self._called(constraint, self.knowns | levels | self._affine)
                products = vertex_products(terms, self.degrees(constraint.degrees), self._large)
            shape, blocks = self._terms[constraint].shape, tuple(constraint.heights)
            relation, count = (
                cast(Relation, constraint.relation.replace("<", ">")),
                matrix.shape[0] // math.prod(shape),
            )
            families.append(Family(constraint.name, relation, count, shape, blocks, matrix, products))
        enclose = partial(self.enclose, searched=searched, outputs=outputs)
        return Program(self.scalars, tuple(families), self.cost(searched), enclose, self.within)

    def cost(self, searched: Mapping[str, float]) -> Any:
        """The row to minimize on [*x, 1], or None."""
        return self.objective and self._map(self.objective, searched, False).toarray()[0]


def _contraction(whole: sparse.csr_array, powers: Mapping[Search, int]) -> Callable[..., sparse.csr_array]:
    """The map from the searched scalars' values to the sum of `whole`'s parts, weighted by their basis."""
    parts = math.prod(n + 1 for n in powers.values())
    if parts == 1:
        return lambda searched: whole
    shape = whole.shape[0] // parts, whole.shape[1]
    listed = whole.tocoo()
    part, row = np.divmod(listed.row.astype(np.int64), shape[0])
    keys, position = np.unique(row * shape[1] + listed.col, return_inverse=True)
    weights = np.zeros((parts, len(keys)))
    weights[part, position] = listed.data
    columns, starts = keys % shape[1], np.searchsorted(keys // shape[1], np.arange(shape[0] + 1))

    def at(searched: Mapping[str, float]) -> sparse.csr_array:
        basis = [1.0]
        for search, n in powers.items():
            t = (searched[search.name] - search.low) / (search.high - search.low)
            basis = [b * math.comb(n, k) * t**k * (1 - t) ** (n - k) for b in basis for k in range(n + 1)]
        return sparse.csr_array((basis @ weights, columns.copy(), starts.copy()), shape)

    return at
