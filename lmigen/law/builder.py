"""The update law: what runs on the target at each step, written in the model's own symbols."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from operator import methodcaller
from typing import Any

import numpy as np
import sympy as sp

from lmigen.errors import ModelError
from lmigen.language.algebra import Named, NamedScalar, expression
from lmigen.language.data import undeclared
from lmigen.language.declarations import checked_name
from lmigen.language.leaf import Leaf
from lmigen.language.scope import Scope
from lmigen.language.signals import Saturated
from lmigen.language.time import MatrixInTime, ScalarInTime
from lmigen.language.trees import is_complex, leaves, shape_of, shown
from lmigen.language.values import pair, whole_number
from lmigen.law.lowering import LawLowering, lowered_law
from lmigen.law.record import COUNT_LIMIT, Count, LoweredLaw, Reset, Role, Shape, Variable

MAX_SIZE = 1000  # entries of a state or an input
MAX_KEYS = 10_000


@dataclass(frozen=True)
class Handle:
    """A flag or a counter. It has a value only while the law runs, so it is no part of an expression."""

    variable: Variable

    def __bool__(self) -> bool:
        raise ModelError(
            f"{self} has no value until the law runs. To branch on a flag, write `with law.when(flag):`."
        )

    def __repr__(self) -> str:
        return f"the {self.variable.role} {self.variable.name}"


class Law:
    """What `m.law()` returns. Statements run in the order written, and each sees the effect of those before.

    `about` is a few words for the C header.
    """

    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self._variables: list[Variable] = []
        self._out_of_scope: set[Variable] = set()
        self._depth = 0
        self._refusal = ""
        # Each statement is lowered at once, to find its mistakes, and again with the finished model.
        self._statements: list[Callable[[LawLowering], Any]] = []
        self._checker = LawLowering(scope)

    def state(self, name: str, size: int = 1, about: str = "") -> sp.MatrixSymbol:
        """A column that is kept from step to step. It starts at zero."""
        return self._symbol(self._declare(name, "state", self._column(name, size), about))

    def input(self, name: str, size: int = 1, about: str = "") -> sp.MatrixSymbol:
        """A column that each step takes.

        If it is not finite, the step reports that and does nothing. But if it is read only under
        `when(flag)`, the step runs on as if the flag were clear.
        """
        return self._symbol(self._declare(name, "input", self._column(name, size), about))

    def flag(self, name: str, about: str = "") -> Handle:
        """A true-or-false input, for `when` and `unless`."""
        return Handle(self._declare(name, "flag", (1, 1), about))

    def measure(self, parameter: Any, about: str = "") -> None:
        """Make a parameter or a simplex of the model an input, so that the law may depend on it.

        A value outside its range is clamped and reported.
        """
        simplex = self._scope.simplex_of(parameter)
        symbols = self._scope.symbol(simplex.name)
        shape = (1 if simplex.interval else simplex.size, 1)
        if simplex.size == 1 and not simplex.interval:
            raise ModelError(
                f"{simplex.name} has one weight, which is always 1. There is nothing to measure."
            )
        variable = self._declare(simplex.name, "input", shape, about)
        self._state("measure", variable, simplex, symbols if isinstance(symbols, tuple) else (symbols,))

    def parameter(self, name: str, interval: tuple[float, float], about: str = "") -> sp.Symbol:
        """A scalar input that is clamped to `interval` and reported, but is no parameter of the model."""
        low, high = pair(interval, f"The interval of {name!r}")
        variable = self._declare(name, "input", (1, 1), about)
        self._state("clamp", variable, low, high)
        return NamedScalar(name, variable)

    def constant(self, name: str, value: Any, about: str = "") -> sp.MatrixSymbol:
        """A matrix that is computed once from data and unknowns, such as `P**-1 * X`, and stored.

        If it is linear in data or unknowns that depend on measured parameters, its coefficients are stored.
        """
        value = self._checked(value)
        variable = self._new(
            name, "constant", shape_of(value), about or ("" if str(value) == name else _text(value))
        )
        self._state("define", variable, (value,), None)
        return self._symbol(self._keep(variable))

    def counter(self, name: str, about: str = "") -> Handle:
        """A whole number in the state, for `count`, `reset`, `expect` and `table`. It starts at zero."""
        return Handle(self._declare(name, "counter", (1, 1), about))

    def table(
        self, name: str, counter: Handle, entries: Mapping[int, Any], about: str = ""
    ) -> sp.MatrixSymbol:
        """The constant stored under the counter's value at the statement that uses it.

        A count that is not a key is reported, and gets the nearest key's entry; the lower wins a tie.
        """
        count = self._handle(counter, "counter")
        if not isinstance(entries, Mapping):
            raise ModelError(f"The entries of {name!r} must be a dict from a count to its matrix.")
        keys = _keys(entries, f"the table {name!r}")
        values = tuple(self._checked(entries[key]) for key in keys)
        for key, value in zip(keys, values, strict=True):
            if shape_of(value) != shape_of(values[0]):
                raise ModelError(
                    f"In the table {name!r}, entry {key} is {shown(value)} and entry {keys[0]} is "
                    f"{shown(values[0])}. Give all the same shape."
                )
        about = f"{about or name}, for each {count.name} in {_set_text(keys)}"
        variable = self._new(name, "constant", shape_of(values[0]), about, keys)
        self._state("define", variable, values, count)
        return Named(f"{name}[{count.name}]", *variable.shape, self._keep(variable))

    def let(self, name: str, value: Any) -> sp.MatrixSymbol:
        """Compute a value and name it, until the end of the step or of the `with` block."""
        value = self._checked(value)
        variable = self._new(name, "local", shape_of(value))
        self._assign(variable, value)
        return self._symbol(self._keep(variable))

    def saturate(self, value: Any, low: Any, high: Any) -> sp.MatrixExpr:
        """Each entry of the value, clipped. A limit is a scalar, a matrix of the same shape, or infinite."""
        value = self._checked(value)
        limits = [
            sp.S(limit) if isinstance(limit, float) and limit == sign * math.inf else self._checked(limit)
            for limit, sign in ((low, -1), (high, 1))
        ]
        if any(shape_of(limit) not in ((1, 1), shape_of(value)) for limit in limits):
            raise ModelError(f"Give each limit of {shown(value)} as a scalar, or in that shape.")
        are_numbers = not any(isinstance(limit, sp.Basic) and limit.free_symbols for limit in (low, high))
        if are_numbers and (np.array(low, float).ravel() > np.array(high, float).ravel()).any():
            raise ModelError(
                "law.saturate takes the value, the lower limit and then the upper. Swap the limits."
            )
        return Saturated(value, *limits)

    def set(self, target: sp.MatrixSymbol, value: Any) -> None:
        """Give a state, or a value from `let`, a new value. The right side sees the old one."""
        variable = getattr(target, "owner", None)
        if not isinstance(variable, Variable) or variable.role not in ("state", "local"):
            raise ModelError(
                f"law.set changes a whole state or a value from law.let, and {target!s:.50} is neither."
            )
        self._checked(target)
        value = self._checked(value)
        if value.is_Number and value.is_zero:
            value = sp.ZeroMatrix(*variable.shape)
        if shape_of(value) != variable.shape:
            raise ModelError(
                f"Cannot set {shown(target)} to {shown(value)}. Check for a transpose, or a wrong size."
            )
        self._assign(variable, value)

    def output(self, name: str, value: Any, about: str = "") -> None:
        """Hand a value to the caller, as it stands at this point of the step."""
        if self._depth:
            raise ModelError(
                f"The output {name!r} is inside a `with` block, so some steps leave it without a value. "
                "Set a state or a law.let value in the block, and output that after it."
            )
        value = self._checked(value)
        variable = self._new(name, "output", shape_of(value), about)
        self._assign(variable, value)
        self._keep(variable)

    def when(self, flag: Handle) -> AbstractContextManager[None]:
        """`with law.when(flag):` runs its statements only in the steps in which the flag is set."""
        return self._branch(self._handle(flag, "flag"), True)

    def unless(self, flag: Handle) -> AbstractContextManager[None]:
        """`with law.unless(flag):` runs its statements only in the steps in which the flag is clear."""
        return self._branch(self._handle(flag, "flag"), False)

    def count(self, counter: Handle) -> None:
        """Add one to a counter. It stops at 2**32 - 1, and never wraps."""
        variable = self._handle(counter, "counter")
        self._state("note", f"{variable.name} = {variable.name} + 1, saturating")
        self._state("change_count", Count(variable))

    def reset(self, counter: Handle) -> None:
        """Set a counter to zero."""
        variable = self._handle(counter, "counter")
        self._state("note", f"{variable.name} = 0")
        self._state("change_count", Reset(variable))

    def expect(self, counter: Handle, values: Collection[int]) -> None:
        """Report a step in which the counter is not one of `values` at this point."""
        variable = self._handle(counter, "counter")
        keys = _keys(values, f"law.expect({variable.name}, ...)")
        self._state("note", f"report {variable.name} outside {_set_text(keys)}")
        self._state("locate", variable, keys)

    def refuse(self, reason: str) -> None:
        """Write no C, and give this reason: for a design that has found a fault which its LMIs cannot see."""
        self._refusal = str(reason)

    def frozen(self) -> tuple[Callable[[Scope], LoweredLaw] | None, str]:
        """The law as it stands now, to be lowered in the unknowns that the finished model solves for."""
        interface = tuple(v for v in self._variables if v.role not in ("local", "constant"))
        if self._refusal and not interface:
            return None, self._refusal
        return partial(lowered_law, interface, tuple(self._statements)), self._refusal

    def _state(self, method: str, *arguments: Any) -> None:
        statement = methodcaller(method, *arguments)
        statement(self._checker)
        self._statements.append(statement)

    def _assign(self, variable: Variable, value: sp.Basic) -> None:
        self._checker.terms(value)  # so that a mistake leaves no note behind
        equation = f"{variable.name} = {_text(value)}"
        self._state("note", f"output {equation}" if variable.role == "output" else equation)
        self._state("assign", variable, value)

    @contextmanager
    def _branch(self, flag: Variable, wanted: bool) -> Iterator[None]:
        before = len(self._variables)
        self._state("begin")
        self._depth += 1
        try:
            yield
        finally:
            self._depth -= 1
            self._state("end", flag, wanted)
            self._out_of_scope.update(v for v in self._variables[before:] if v.role == "local")

    def _new(
        self, name: str, role: Role, shape: Shape, about: str = "", keys: tuple[int, ...] = ()
    ) -> Variable:
        # An output may take the name of the state or the value that it hands out.
        shared = {"output": ("state", "local"), "state": ("output",), "local": ("output",)}.get(role, ())
        for other in self._variables:
            if other.name == name and other.role not in shared and other not in self._out_of_scope:
                raise ModelError(f"The law has the {other.role} {name!r} already. Give each its own name.")
        return Variable(checked_name(name), role, shape, str(about), keys)

    def _keep(self, variable: Variable) -> Variable:
        self._variables.append(variable)
        return variable

    def _declare(self, name: str, role: Role, shape: Shape, about: str) -> Variable:
        return self._keep(self._new(name, role, shape, about))

    def _symbol(self, variable: Variable) -> sp.MatrixSymbol:
        return Named(variable.name, *variable.shape, variable)

    def _column(self, name: str, size: int) -> Shape:
        if whole_number(size, f"The size of {name!r}", 1) > MAX_SIZE:
            raise ModelError(
                f"{name!r} has {size} entries, past a law's limit of {MAX_SIZE}. Reduce the order."
            )
        return int(size), 1

    def _handle(self, handle: Any, role: Role) -> Variable:
        if (
            not isinstance(handle, Handle)
            or handle.variable.role != role
            or handle.variable not in self._variables
        ):
            raise ModelError(
                f"This needs a {role} of this law, and got {handle!s:.50}. Make one with law.{role}."
            )
        return handle.variable

    def _checked(self, value: Any) -> sp.Basic:
        value = expression(value)
        if value.has(MatrixInTime, ScalarInTime):
            raise ModelError(
                "A law cannot use m.next or m.diff: it knows the present only. Keep the past in a state."
            )
        if is_complex(value):
            raise ModelError(
                'A law computes with real numbers. Use the parts, as in m["X.real"] and m["X.imag"].'
            )
        for leaf in leaves(value):
            if not isinstance(leaf, Leaf):
                raise undeclared(leaf)
            if not isinstance(leaf.owner, Variable):
                self._scope.check_owner(leaf)
            elif leaf.owner not in self._variables:
                raise ModelError(f"{leaf} belongs to the law of another model. Declare it in this one.")
            elif leaf.owner in self._out_of_scope:
                raise ModelError(
                    f"{leaf} was made inside a `with` block, and has no value after it. "
                    "Make it before the block with law.let, and change it inside with law.set."
                )
        return value


def _text(value: sp.Basic) -> str:
    return " ".join(sp.sstr(value, full_prec=False, order="none").split())


def _keys(values: Collection[int], what: str) -> tuple[int, ...]:
    if not isinstance(values, Collection) or not 1 <= len(values) <= MAX_KEYS:
        raise ModelError(f"Give {what} a collection of 1 to {MAX_KEYS} counts.")
    keys = sorted({whole_number(value, f"A count in {what}", 0) for value in values})
    if keys[-1] >= COUNT_LIMIT:
        raise ModelError(f"The count {keys[-1]} in {what} is too large: a counter stops at {COUNT_LIMIT}.")
    return tuple(keys)


def _set_text(keys: Sequence[int]) -> str:
    """With runs shortened: {1, 3..30}."""
    runs = [[key for _, key in run] for _, run in groupby(enumerate(keys), lambda pair: pair[1] - pair[0])]
    parts = (f"{run[0]}..{run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs)
    return f"{{{', '.join(parts)}}}"
