"""Apply (1 + bX)⁻¹: by a factorization that is kept, or by iteration where that is cheaper."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy

from ._errors import SolveError
from ._operators import Combination, Operator

_SMALL = 128  # up to this size even a factorization that is used once beats iteration
_MAX_BAND = 64  # entries a row that a sparse factorization may hold
_MAX_ITERATIONS = 500


class Solver:
    """Keeps the last `capacity` factorizations. `constant` says that X is the same in every step."""

    def __init__(self, operators: Sequence[Operator], capacity: int, *, constant: bool) -> None:
        self._operators, self._capacity, self._constant = operators, capacity, constant
        self._kept: dict[Any, Callable[[np.ndarray], np.ndarray]] = {}

    @cached_property
    def _can_factorize(self) -> bool:
        operators, size = self._operators, self._operators[0].size
        if not all(operator.has_entries for operator in operators):
            return False
        if size <= 4 * _SMALL or not all(operator.is_sparse for operator in operators):
            return True
        return all(_is_banded(operator.matrix) for operator in operators)

    def solve(self, X: Combination, b: complex, vectors: np.ndarray) -> np.ndarray:
        used_once = not self._constant and X.size > _SMALL
        if not self._can_factorize or (used_once and abs(b) * X.norm_bound() < 1):
            return np.stack([_iterate(X, b, column) for column in vectors.T], axis=1)
        key = (X.key, X.shift, b)
        self._kept[key] = self._kept.pop(key) if key in self._kept else _factorize(X, b)
        if len(self._kept) > self._capacity:
            del self._kept[next(iter(self._kept))]
        return self._kept[key](vectors)


def _is_banded(matrix: Any) -> bool:
    """Whether some order of the basis keeps all entries near the diagonal. A spin Hamiltonian has none."""
    position = np.argsort(scipy.sparse.csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True))
    rows = np.linspace(0, matrix.shape[0] - 1, 2000).astype(int)  # a sample, so as not to copy the matrix
    entries = matrix[rows].tocoo()
    return bool(np.abs(position[rows[entries.row]] - position[entries.col]).max(initial=0) <= _MAX_BAND)


def _singular(b: complex) -> SolveError:
    return SolveError(f"the factor 1 + b X dt with b dt = {b:.6g} is singular: change dt or the scheme")


def _factorize(X: Combination, b: complex) -> Callable[[np.ndarray], np.ndarray]:
    matrix = b * X.matrix()
    if scipy.sparse.issparse(matrix):
        try:
            factors = scipy.sparse.linalg.splu((scipy.sparse.eye_array(X.size) + matrix).tocsc())
        except RuntimeError as error:
            raise _singular(b) from error
        pivots, solve = factors.U.diagonal(), factors.solve
    else:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", scipy.linalg.LinAlgWarning)  # the pivots are checked below
            factors = scipy.linalg.lu_factor(np.eye(X.size) + matrix)
        pivots, solve = factors[0].diagonal(), partial(scipy.linalg.lu_solve, factors, check_finite=False)
    if np.abs(pivots).min() < 1e-13:
        raise _singular(b)
    return solve


def _iterate(X: Combination, b: complex, vector: np.ndarray) -> np.ndarray:
    """Solve to rounding error, so that a unitary scheme keeps the norm over thousands of steps."""
    factor, norm = X.linear_operator(b, identity=1.0), np.linalg.norm(vector)
    if not 0 < norm < np.inf:
        return vector
    unit = vector / norm  # SciPy's tests for breakdown are absolute
    gmres = partial(scipy.sparse.linalg.gmres, rtol=1e-14, restart=20, maxiter=_MAX_ITERATIONS // 10)
    with np.errstate(all="ignore"):  # a breakdown shows in the residual
        for method in (partial(scipy.sparse.linalg.bicgstab, rtol=2e-17, maxiter=_MAX_ITERATIONS), gmres):
            solution, _ = method(factor, unit, unit.copy())
            residual = np.linalg.norm(factor @ solution - unit)
            if residual < 1e-12:
                return norm * solution
    raise SolveError(
        f"the iterative solve of 1 + b X dt with b dt = {b:.6g} did not converge (residual {residual:.1e}): "
        "the factor is singular or ill-conditioned, so use a smaller dt"
    )
