"""A semidefinite program as the solving stages see it, and what they return."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class Family:
    """The vertex LMIs of one constraint: `count` matrices, each affine in the scalar unknowns x."""

    name: str
    relation: str  # ">", ">=" or "=="; a negative constraint arrives with its sign changed
    count: int
    shape: tuple[int, int]
    blocks: tuple[int, ...]  # the sizes of the block rows in which the model wrote it
    matrix: sparse.csr_array  # (matrix @ [*x, 1]).reshape(count, *shape) gives the matrices


@dataclass(frozen=True)
class Enclosure:
    """Matrices whose exact entries lie within `radius` of `middle`. Both are (count, rows, columns)."""

    middle: np.ndarray
    radius: np.ndarray


@dataclass(frozen=True)
class Program:
    """Minimize cost @ [*x, 1] subject to the families. With no cost, find any x."""

    scalars: int
    families: tuple[Family, ...]
    cost: np.ndarray | None
    # Rebuilds each family at x from the original data, not from `matrix`. Only this may certify a point.
    enclose: Callable[[np.ndarray], list[Enclosure]]


@dataclass(frozen=True)
class Search:
    """A scalar that multiplies unknowns, and so is found outside the solver."""

    name: str
    goal: str  # "minimize" or "maximize" it by bisection, or "scan" it for the best objective
    low: float
    high: float
    tolerance: float


@dataclass(frozen=True)
class Outcome:
    """The answer to a program. Only `certified` and `approximate` come with a point."""

    status: str  # certified, approximate, infeasible, unbounded or inconclusive
    message: str = ""  # for a user: the tolerance of `approximate`; or the evidence, and what to try
    point: np.ndarray | None = None
    searched: dict[str, float] = field(default_factory=dict)
    # By family, with a point: each vertex LMI's smallest eigenvalue, or minus an equality's largest residual.
    margins: dict[str, np.ndarray] = field(default_factory=dict)
    # By family: each vertex LMI's share in the dual solution, or in the proof of infeasibility.
    weights: dict[str, np.ndarray] = field(default_factory=dict)
    solver: str = ""
    solves: int = 0
    solver_seconds: float = 0.0
