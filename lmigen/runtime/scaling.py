"""Coordinates in which a solver can be accurate. None of this changes which points are feasible."""

import numpy as np
from scipy import linalg, sparse

from .stack import Stack, all_rows

DENSE_SIZE, DENSE_BLOCKS = 60, 8  # the largest LMI that a change of coordinates may fill in
DENSE_WORK = 3e8  # the most operations to spend on a dense QR factorization


def equilibrated(stacks: list[Stack]) -> list[Stack]:
    """Scale the rows of each LMI, and its columns alike, so that the units of the data stop mattering."""
    entries = all_rows(stacks).tocoo()
    entries.eliminate_zeros()
    sizes = np.concatenate([np.full(stack.count, stack.size) for stack in stacks])
    lmi = np.repeat(np.arange(len(sizes)), sizes**2)[entries.row]
    i, j = np.divmod(entries.row - (np.cumsum(sizes**2) - sizes**2)[lmi], sizes[lmi])
    first = (np.cumsum(sizes) - sizes)[lmi]
    i, j, unknown, magnitude = first + i, first + j, entries.col, abs(entries.data)

    # Each entry is multiplied by the scales of its row, its column and its unknown. Their logarithms add.
    places = np.column_stack([i, j, sizes.sum() + unknown])[i <= j]
    incidence = sparse.csr_array(
        (np.ones(places.size), places.ravel(), np.arange(0, places.size + 1, 3)),
        shape=(len(places), sizes.sum() + entries.shape[1]),
    )
    # Constants count for little, since a tiny one, as in P > εI, says nothing of the solution's scale.
    trust = np.where(unknown[i <= j] == entries.shape[1] - 1, 0.03, 1)
    scales = np.exp(fitted_logarithms(incidence, np.log(magnitude[i <= j]), trust))
    rows, columns = np.split(scales, [sizes.sum()])
    magnitude = magnitude * rows[i] * rows[j] * columns[unknown]

    def root_mean_square(group: np.ndarray, length: int) -> np.ndarray:
        mean = np.bincount(group, magnitude**2, length) / np.bincount(group, minlength=length).clip(1)
        return np.sqrt(np.where(mean > 0, mean, 1))

    # That fits typical entries, but norms follow the largest. So normalize unknowns and rows in turn.
    for _ in range(50):
        step = root_mean_square(unknown, len(columns))
        columns, magnitude = columns / step, magnitude / step[unknown]
        step = np.sqrt(root_mean_square(i, len(rows)))
        rows, magnitude = rows / step, magnitude / (step[i] * step[j])
        if abs(np.log(step)).max() < 0.05:
            break
    # The constant term has no unknown to absorb its scale, so the rows do.
    parts = np.split(rows * np.sqrt(columns[-1]), np.cumsum([stack.blocks.size for stack in stacks])[:-1])
    return [
        stack.congruent(part.reshape(-1, stack.size, 1) * np.eye(stack.size))
        for stack, part in zip(stacks, parts, strict=True)
    ]


def fitted_logarithms(incidence: sparse.csr_array, logarithms: np.ndarray, trust: np.ndarray) -> np.ndarray:
    """The s that brings logarithms + incidence @ s nearest to zero. That sum is the same in any units.

    It is least squares, reweighted so that negligible entries cannot drag the others out of scale.
    """
    scales, weights = np.zeros(incidence.shape[1]), trust
    for _ in range(30):
        weighted = incidence.T @ sparse.diags_array(weights)
        normal = weighted @ incidence
        jacobi = sparse.diags_array(1 / normal.diagonal().clip(1e-6))
        target = -weighted @ logarithms
        step, _ = sparse.linalg.cg(normal, target, rtol=1e-5, atol=1e-6, maxiter=200, M=jacobi)
        scales, logarithms = scales + step, logarithms + incidence @ step
        previous, weights = weights, trust / (logarithms / -5).clip(1) ** 2
        if (weights > 0.7 * previous).all():
            break
    return scales


def centered(stacks: list[Stack], v: np.ndarray, floor: float, whole: bool = True) -> list[Stack]:
    """Scale each LMI so that at v it becomes I, apart from eigenvalues below the floor.

    Unless `whole`, only its diagonal blocks do. For a Lyapunov matrix P that is the change of state
    coordinates that makes it I. Large LMIs always keep their blocks, and so their sparsity.
    """
    masks = []
    for stack in stacks:
        small = stack.size <= DENSE_SIZE and stack.blocks.max() < DENSE_BLOCKS
        masks.append((stack.blocks[:, :, None] == stack.blocks[:, None, :]) | (whole and small))
    spectra = [np.linalg.eigh(stack.at(v) * mask) for stack, mask in zip(stacks, masks, strict=True)]
    typical = max(1, np.concatenate([abs(values).ravel() for values, _ in spectra]).mean())
    return [
        stack.congruent((vectors / np.sqrt(abs(values) + floor * typical)[:, None]) @ vectors.mT * mask)
        for stack, mask, (values, vectors) in zip(stacks, masks, spectra, strict=True)
    ]


def column_norms(matrix: sparse.csr_array) -> np.ndarray:
    return np.sqrt(np.bincount(matrix.indices, matrix.data**2, matrix.shape[1]))


def column_basis(matrix: sparse.csr_array, orthonormal: bool = True) -> sparse.csr_array:
    """B such that matrix @ B has the same range, with independent columns of norm 1.

    If asked, and if the matrix is small enough, the columns are orthogonal too.
    """
    norms = column_norms(matrix)
    used = np.flatnonzero(norms)
    # Unknowns that appear in few places come first, so that orthogonalizing does not spread them.
    used = used[np.argsort(np.bincount(matrix.indices, minlength=len(norms))[used], kind="stable")]
    basis = sparse.csr_array((1 / norms[used], (used, np.arange(used.size))), shape=(len(norms), used.size))
    if not used.size:
        return basis
    unit = matrix[np.flatnonzero(np.diff(matrix.indptr))] @ basis
    if not orthonormal or unit.shape[0] * used.size**2 > DENSE_WORK:
        _, order, rank, _ = linalg.lapack.dpstrf((unit.T @ unit).toarray(), tol=1e-13)
        return basis[:, np.sort(order[:rank] - 1)]
    R = linalg.qr(unit.toarray(), mode="raw")[1]
    pivoted, order = linalg.qr(R, mode="r", pivoting=True)
    independent = np.sort(order[: np.count_nonzero(abs(np.diagonal(pivoted)) > 1e-12)])
    R = linalg.qr(R[:, independent], mode="raw")[1]
    R[abs(R) < 1e-14] = 0
    return basis[:, independent] @ sparse.csr_array(linalg.solve_triangular(R, np.eye(len(R))))


def affine_basis(stacks: list[Stack], cost: np.ndarray, origin: np.ndarray) -> sparse.csr_array:
    """B for the substitution v = B @ [*y, 1], which puts y = 0 at the origin."""
    matrix = all_rows(stacks)[:, :-1]
    # The cost counts as a row. So a direction that changes nothing else is kept, and shows as unbounded.
    norms = column_norms(matrix)
    weight = (abs(cost[:-1]) / np.where(norms > 0, norms, np.inf)).max() or 1.0
    basis = column_basis(sparse.vstack([matrix, sparse.csr_array(cost[None, :-1] / weight)], format="csr"))
    basis.resize(len(origin), basis.shape[1])
    return sparse.hstack([basis, sparse.csr_array(origin[:, None])], format="csr")
