"""Make a program smaller without changing its solutions."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from .certify import certify, smallest_eigenvalues
from .program import Family, Outcome, Program
from .stack import Stack, lowest_eigenvalues

LARGEST = 1e120  # squares and their sums must stay finite


@dataclass(frozen=True)
class Presolved:
    """A program with no equalities, in v = [*x[free], 1]. All of [*x, 1] is lift @ v."""

    program: Program
    stacks: list[Stack]
    free: np.ndarray
    lift: sparse.csr_array

    def accept(self, v: np.ndarray, stacks: list[Stack], tolerance: float = 0.0) -> Outcome | None:
        """The outcome at v, or at the multiple of it that ends in 1, if it passes the check.

        The check's tolerance for non-strict LMIs is not to be spent where it need not be, so the
        well-scaled `stacks` must hold too, within `tolerance`.
        """
        if not v[-1] > 0:
            return None
        outcome = certify(self.program, (self.lift @ (v / v[-1]))[:-1])
        if outcome.status == "approximate" and stacks and lowest_eigenvalues(stacks, v).min() < -tolerance:
            return None
        return outcome if outcome.point is not None else None

    def locate(self, outcome: Outcome) -> np.ndarray:
        """The v of an outcome's point."""
        return np.append(np.take(outcome.point, self.free), 1)  # type: ignore[arg-type]

    def by_family(self, stacks: list[Stack], amounts: list[np.ndarray]) -> dict[str, np.ndarray]:
        """Each vertex LMI's share of the amounts, of which there is one for each LMI of the stacks."""
        families = self.program.families
        ends = np.cumsum([family.count for family in families])
        vertex = np.concatenate([stack.vertex for stack in stacks])
        totals = np.bincount(vertex + 1, np.concatenate(amounts).clip(0), ends[-1] + 1)[1:]
        shares = np.split(totals / (totals.sum() or 1), ends[:-1])
        return {family.name: share for family, share in zip(families, shares, strict=True)}


def presolve(program: Program) -> Presolved | Outcome:
    """Split, deduplicate and stack the LMIs, and eliminate the equalities. An outcome if that settles it."""
    for family in program.families:
        if not 1 / LARGEST < (abs(family.matrix.data).max(initial=0) or 1) < LARGEST:
            return Outcome(
                "inconclusive", f"The numbers in '{family.name}' are too far from 1. Rescale the data."
            )
    equalities = [family for family in program.families if family.relation == "=="]
    solved = solve_equalities(equalities, program.scalars)
    if solved is None:
        names = ", ".join(f"'{family.name}'" for family in equalities)
        return Outcome("infeasible", f"The equalities have no solution: {names}.")
    free, lift = solved
    stacks = split_into_stacks(program.families, lift)
    presolved = Presolved(program, stacks, free, lift)
    kept = []
    for stack in stacks:
        # Equal LMIs agree to the last bit at any point, and different ones differ at a random point.
        stack.matrix.sort_indices()
        sample = stack.at(np.random.default_rng(0).uniform(1, 2, lift.shape[1])).reshape(stack.count, -1)
        order = np.argsort(~stack.strict, kind="stable")
        distinct = order[np.unique(sample[order].view(f"V{sample[0].nbytes}"), return_index=True)[1]]
        entries = np.diff(stack.matrix[:, :-1].indptr[:: stack.size**2])
        constant = np.flatnonzero(entries == 0)
        # Elimination rounds, so only without it is a constant LMI known well enough to be refuted here.
        false = constant[
            is_refuted(sample[constant].reshape(-1, stack.size, stack.size), stack.strict[constant])
        ]
        if false.size and not equalities:
            weights = presolved.by_family([stack.take(false)], [np.ones(false.size)])
            return Outcome("infeasible", "A part with no unknown in it does not hold.", weights=weights)
        needed = np.union1d(np.setdiff1d(distinct, constant), false)
        if needed.size:
            kept.append(stack.take(needed))
    return replace(presolved, stacks=kept)


def is_refuted(matrices: np.ndarray, strict: np.ndarray) -> np.ndarray:
    diagonal = np.diagonal(matrices, axis1=1, axis2=2)
    negative = smallest_eigenvalues(matrices) < -1e-12 * abs(diagonal).max(axis=1)
    return negative | strict & (diagonal <= 0).any(axis=1)


def split_into_stacks(families: tuple[Family, ...], lift: sparse.csr_array) -> list[Stack]:
    """Cut each LMI into its independent diagonal blocks, and stack the pieces by size."""
    counts = [family.count for family in families]
    alike, pieces = defaultdict(list), defaultdict(list)
    for family, vertex in zip(families, np.split(np.arange(sum(counts)), np.cumsum(counts)), strict=False):
        if family.relation != "==":
            alike[family.blocks, family.relation == ">"].append((family.matrix, vertex))
    for (heights, is_strict), members in alike.items():
        matrices, vertices = zip(*members, strict=True)
        matrix, vertex, d = (
            sparse.vstack(matrices, format="csr") @ lift,
            np.concatenate(vertices),
            sum(heights),
        )
        # Row i of LMI k is node k·d + i of a graph, whose edges are the entries that can be nonzero.
        node, column = np.divmod(np.flatnonzero(np.diff(matrix.indptr)), d)
        edges = (np.ones(node.size), (node, node // d * d + column))
        graph = sparse.csr_array(edges, shape=(len(vertex) * d,) * 2)
        component = csgraph.connected_components(graph, directed=False)[1]
        order = np.argsort(component, kind="stable")
        sizes = np.bincount(component)[component[order]]
        blocks = np.repeat(np.arange(len(heights)), heights)
        for size in np.unique(sizes):
            nodes = order[sizes == size].reshape(-1, size)
            rows = (nodes[:, :, None] * d + nodes[:, None, :] % d).ravel()
            labels = vertex[nodes[:, 0] // d], np.full(len(nodes), is_strict), blocks[nodes % d]
            pieces[size].append((matrix[rows], *labels))
    stacks = []
    for size, parts in pieces.items():
        matrices, *columns = zip(*parts, strict=True)
        vertex, strict, blocks = map(np.concatenate, columns)
        frame = np.broadcast_to(np.eye(size), (len(vertex), size, size))
        stacks.append(Stack(sparse.vstack(matrices, format="csr"), vertex, strict, blocks, frame))
    return stacks


def solve_equalities(equalities: list[Family], scalars: int) -> tuple[np.ndarray, sparse.csr_array] | None:
    """The unknowns that stay free, and the map from them to all. None if the equalities contradict."""
    identity = sparse.eye_array(scalars + 1, format="csr")
    if not equalities:
        return np.arange(scalars), identity
    rows = sparse.vstack([family.matrix for family in equalities], format="csr")
    used = np.setdiff1d(rows.nonzero()[1], scalars)
    A, b = rows[:, used].toarray(), rows[:, [scalars]].toarray()
    row_scale = abs(A).max(axis=1, keepdims=True, initial=0)
    row_scale[row_scale == 0] = 1
    A, b = A / row_scale, b / row_scale
    column_scale = np.linalg.norm(A, axis=0)
    Q, R, order = linalg.qr(A / column_scale, mode="economic", pivoting=True)
    rank = np.count_nonzero(abs(np.diagonal(R)) > 1e-13)
    Q, R = Q[:, :rank], R[:rank] * column_scale[order]
    if np.linalg.norm(b - Q @ (Q.T @ b)) > 1e-9 * np.linalg.norm(b):
        return None
    if not rank:
        return np.arange(scalars), identity
    bound, rest = used[order[:rank]], np.append(used[order[rank:]], scalars)
    solution = -linalg.solve_triangular(R[:, :rank], np.hstack([R[:, rank:], Q.T @ b]))
    lift = identity + identity[:, bound] @ sparse.csr_array(solution) @ identity[rest]
    kept = np.setdiff1d(np.arange(scalars + 1), bound)
    return kept[:-1], lift[:, kept]
