"""All uses of jaxopt. It is no longer maintained, so this module is imported on first use only."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .derivatives import adjoint_product, forward_product
from .jacobian import Jacobian

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    import jaxopt

_TOLERANCE = 1e-10
_MAX_ITERATIONS = 1000


@partial(jax.jit, static_argnums=(0, 1))
def _conjugate_gradients(
    holomorphic: bool, dtype: Any, state: Any, flips: Any, chunks: Any, right: Any, damping: Any
) -> Any:
    x, a = chunks
    u = a.sum(axis=-1)

    def gram_product(step: jax.Array) -> jax.Array:
        change = forward_product(holomorphic, dtype, state, flips, chunks, step)
        change -= u * jnp.sum(u.conj() * change)
        return adjoint_product(holomorphic, dtype, state, flips, (x, a * change.conj()[..., None]))

    return jaxopt.linear_solve.solve_cg(gram_product, right, ridge=damping, tol=_TOLERANCE, maxiter=_MAX_ITERATIONS)


def conjugate_gradients(jacobian: Jacobian, right: np.ndarray, damping: float) -> np.ndarray:
    """(O†O + λ)⁻¹ right. A solve that is cut short acts as more damping, and still goes downhill."""
    chunks = jacobian.chunks(jacobian.a, jacobian.chunk_size)
    arguments = jacobian.holomorphic, jacobian.dtype, jacobian.state, jacobian.V.flips, chunks
    return np.asarray(_conjugate_gradients(*arguments, right, np.float64(damping)))


@partial(jax.jit, static_argnums=(0, 1))
def _lbfgs_start(function: Any, history_size: int, point: Any, data: Any) -> Any:
    return jaxopt.LBFGS(function, history_size=history_size).init_state(point, data)


@partial(jax.jit, static_argnums=(0, 1))
def _lbfgs_update(function: Any, history_size: int, point: Any, memory: Any, data: Any) -> Any:
    return jaxopt.LBFGS(function, history_size=history_size).update(point, memory, data)


def lbfgs(function: Callable[..., Any], data: Any, size: int, history_size: int) -> Iterator[tuple[np.ndarray, float]]:
    """The point and the value of function(point, data) after each iteration, from the origin."""
    point = np.zeros(size)
    memory = _lbfgs_start(function, history_size, point, data)
    while True:
        point, memory = _lbfgs_update(function, history_size, *jax.device_get((point, memory)), data)
        yield np.asarray(point), float(memory.value)
