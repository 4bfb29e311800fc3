"""The true ground state of a small system. The variance of a state does not show an error across a small gap."""

import warnings
from typing import Any

import numpy as np
import scipy

from vmcfid import PauliSum

from .exact import vector_infidelity

_MAX_ENTRIES = 2**23  # of the sparse matrix: 18 sites with a field on each
_DENSE = 256
_DEGENERATE = 1e-9  # of the largest entry of the matrix


def affords_diagonalising(H: PauliSum) -> bool:
    return 2**H.n_sites * (1 + len(H.off_diagonal_part().terms)) <= _MAX_ENTRIES


def lowest_eigenvector(matrix: Any, guess: np.ndarray) -> np.ndarray:
    """If several states are lowest, the combination that is closest to `guess`."""
    tolerance = _DEGENERATE * abs(matrix).max()
    if tolerance == 0:
        return guess
    if len(guess) <= _DENSE:
        energies, vectors = np.linalg.eigh(matrix.toarray())
        space = vectors[:, energies - energies[0] <= tolerance]
        weights = space.conj().T @ guess
        return space @ weights / np.linalg.norm(weights) if np.abs(weights).max() > 1e-6 else space[:, 0]
    # A search from the guess alone would miss a lower state of another symmetry.
    lowest, other = scipy.sparse.linalg.eigsh(
        matrix, 1, which="SA", v0=np.random.default_rng(0).normal(size=len(guess)) + 0j
    )
    with warnings.catch_warnings():  # whether it converged shows in its energy
        warnings.simplefilter("ignore", UserWarning)
        # Unlike eigsh, this never restarts from a random vector, which would mix degenerate states.
        near, vector = scipy.sparse.linalg.lobpcg(
            matrix, guess[:, None].copy(), largest=False, tol=tolerance, maxiter=500
        )
    return (vector if near[0] - lowest[0] < tolerance else other)[:, 0]


def distance_from_ground_state(H: PauliSum, vector: np.ndarray, magnetization: int | None) -> float:
    """The infidelity, within the sector if there is one."""
    matrix = H.to_sparse()
    if magnetization is not None:
        sector = np.flatnonzero(np.bitwise_count(np.arange(len(vector))) == (H.n_sites - magnetization) // 2)
        matrix, vector = matrix[sector][:, sector], vector[sector] / np.linalg.norm(vector[sector])
    return vector_infidelity(vector, lowest_eigenvector(matrix, vector))
