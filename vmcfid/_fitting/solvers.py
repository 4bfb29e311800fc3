"""Three ways to the same damped step: the δ that minimises |Oδ − r|² + λ|δ − anchor|²."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from .._states.threads import serial_blas
from .jacobian import Jacobian, inner

SOLVERS = ("auto", "parameter", "sample", "matrix-free")
_MAX_PARAMETER_ORDER = 20_000
_MAX_SAMPLES = 8192
_THREADED_ORDER = 1000  # from here on, a factorization gains from threads


@jax.jit
def _cholesky(matrix: jax.Array, damping: jax.Array) -> jax.Array:
    return jax.lax.linalg.cholesky(matrix + damping * jnp.eye(len(matrix)), symmetrize_input=False)


@jax.jit
def _solve(factor: jax.Array, vector: jax.Array) -> jax.Array:
    return jax.scipy.linalg.cho_solve((factor, True), vector)


def _inverse(matrix: Any, damping: float) -> Callable[[np.ndarray], Any]:
    """(matrix + damping)⁻¹ as a function. It gives NaN if that sum is not positive."""
    if jax.default_backend() != "cpu":
        return partial(_solve, _cholesky(matrix, np.float64(damping)))
    damped = np.array(matrix)
    damped.flat[:: len(damped) + 1] += damping
    factorize, solve = scipy.linalg.get_lapack_funcs(("potrf", "potrs"), (damped,))
    with serial_blas() if len(damped) < _THREADED_ORDER else nullcontext():
        # The transpose has LAPACK's order, and is the conjugate.
        factor, failed = factorize(damped.T, lower=True, overwrite_a=True, clean=False)

    def inverse(vector: np.ndarray) -> np.ndarray:
        with serial_blas():
            return np.full_like(vector, np.nan) if failed else solve(factor, vector.conj(), lower=True)[0].conj()

    return inverse


def choose(solver: str, jacobian: Jacobian, *, has_residual: bool = True) -> str:
    """The smaller matrix, or none if both are too large."""
    if solver != "auto":
        return solver
    rows, columns = jacobian.shape
    if columns <= min(max(2 * rows, 2048), _MAX_PARAMETER_ORDER):
        return "parameter"
    if has_residual and len(jacobian.x) <= _MAX_SAMPLES:
        return "sample"
    return "parameter" if columns <= _MAX_PARAMETER_ORDER else "matrix-free"


class NormalEquations:
    """One Jacobian's matrix, which serves every damping and every right-hand side."""

    def __init__(self, jacobian: Jacobian, solver: str, tolerance: float = 0.0) -> None:
        """`tolerance` is the rounding error that the matrix may have."""
        self.solver = choose(solver, jacobian)
        # The other two forms divide rounding errors by the damping.
        self.jacobian = jacobian if self.solver == "parameter" else replace(jacobian, dtype=np.dtype(float))
        self._matrix: Any = None
        if self.solver != "matrix-free":
            self._matrix = jacobian.gram(tolerance) if self.solver == "parameter" else self.jacobian.kernel()

    def damped(self, damping: float) -> Callable[..., np.ndarray]:
        """step(residual, anchor=None, pulled=None), where `pulled` is O†r if the caller has it.

        The step is NaN if the damping is lost in the rounding of the matrix.
        """
        jacobian = self.jacobian
        inverse: Any = None if self._matrix is None else _inverse(self._matrix, damping)

        def in_parameter_space(residual: Any, anchor: Any = None, pulled: Any = None) -> np.ndarray:
            right = jacobian.adjoint(residual) if pulled is None else pulled
            right = right if anchor is None else right + damping * anchor
            if inverse is not None:
                return np.asarray(inverse(right))
            from .jaxopt import conjugate_gradients

            return conjugate_gradients(jacobian, right, damping)

        def in_sample_space(residual: Any, anchor: Any = None, pulled: Any = None) -> np.ndarray:
            right = residual if anchor is None else residual - jacobian.times(anchor)
            dual = np.array(inverse(right if jacobian.holomorphic else right.view(float))).view(complex)
            step = jacobian.adjoint(dual - jacobian.u * inner(jacobian.u, dual))
            return step if anchor is None else step + anchor

        return in_sample_space if self.solver == "sample" else in_parameter_space
