"""The form in which LMIs pass from presolve to the solver: stacked by size, as sparse matrices."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class Stack:
    """k LMIs of size d, each linear in a vector v = [*unknowns, 1]."""

    matrix: sparse.csr_array  # k·d·d rows
    vertex: np.ndarray  # (k,) each one's place among all vertex LMIs, or -1 for one that a stage added
    strict: np.ndarray  # (k,)
    blocks: np.ndarray  # (k, d) the block in which the model wrote each row
    frame: np.ndarray  # (k, d, d) the congruence T so far: the LMI here is T F Tᵀ for the model's F

    @property
    def count(self) -> int:
        return self.blocks.shape[0]

    @property
    def size(self) -> int:
        return self.blocks.shape[1]

    def at(self, v: np.ndarray) -> np.ndarray:
        return (self.matrix @ v).reshape(self.frame.shape)

    def identities(self, factor: np.ndarray | float = 1.0) -> np.ndarray:
        """The column that stands for factor·I in each LMI."""
        return np.outer(np.broadcast_to(factor, self.count), np.eye(self.size)).ravel()

    def take(self, chosen: np.ndarray) -> "Stack":
        if len(chosen) == self.count:
            return self
        rows = (chosen[:, None] * self.size**2 + np.arange(self.size**2)).ravel()
        parts = (self.vertex, self.strict, self.blocks, self.frame)
        return Stack(self.matrix[rows], *(part[chosen] for part in parts))

    def substituted(self, basis: sparse.csr_array) -> "Stack":
        """The same LMIs in w, where v = basis @ w."""
        return replace(self, matrix=self.matrix @ basis)

    def margined(self, relaxed: bool) -> np.ndarray:
        """1 for each LMI that is to have a margin: all of them, or if `relaxed` only the strict ones."""
        return np.where(self.strict, 1.0, not relaxed)

    def extended(self, *factors: np.ndarray | float) -> "Stack":
        """With one more entry of v for each factor, which multiplies factor·I."""
        columns = sparse.csr_array(np.column_stack([self.identities(factor) for factor in factors]))
        return replace(self, matrix=sparse.hstack([self.matrix, columns], format="csr"))

    def congruent(self, T: np.ndarray) -> "Stack":
        """T F Tᵀ, with one T for each LMI."""
        k, d = self.blocks.shape
        lmi, row, column = np.nonzero(T)
        rows, columns = (((lmi * d + index) * d)[:, None] + np.arange(d) for index in (row, column))
        entries = (np.repeat(T[lmi, row, column], d), (rows.ravel(), columns.ravel()))
        left = sparse.csr_array(entries, shape=(k * d * d, k * d * d))
        transposed = np.arange(k * d * d).reshape(k, d, d).mT.ravel()
        return replace(self, matrix=left @ (left @ self.matrix)[transposed], frame=T @ self.frame)


def inequality(row: np.ndarray) -> Stack:
    """row @ v > 0."""
    one = np.ones((1, 1, 1))
    return Stack(sparse.csr_array(row[None]), np.array([-1]), np.array([True]), np.zeros((1, 1), int), one)


def all_rows(stacks: list[Stack]) -> sparse.csr_array:
    return sparse.vstack([stack.matrix for stack in stacks], format="csr")


def lowest_eigenvalues(stacks: list[Stack], v: np.ndarray) -> np.ndarray:
    return np.concatenate([np.linalg.eigvalsh(stack.at(v))[:, 0] for stack in stacks])


def adjoint(stacks: list[Stack], duals: list[np.ndarray]) -> np.ndarray:
    """The row r with r @ v = Σ trace(Z F(v)) over all LMIs F and their duals Z."""
    return np.sum([dual.ravel() @ stack.matrix for stack, dual in zip(stacks, duals, strict=True)], axis=0)
