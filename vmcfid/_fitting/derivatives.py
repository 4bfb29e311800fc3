"""Products with the matrix of derivatives, which is only ever formed for one chunk.

Row n of that matrix is Σₖ a[n, k] ∂log ψ(x[n]·flips[k]), the derivative of the amplitude u[n] = Σₖ a[n, k].
For a bare state k takes one value. O is the matrix less its part along u.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from .._states.coordinates import fitted, pack, unpack, with_fitted
from .._states.model import per_sample
from .._states.parallel import map_chunks, sum_chunks
from .._states.state import State, evaluate, prepare
from .._states.table import signs, site_table

SINGLE_ROUNDING = 1e-8  # the norm of the error of a 32-bit Gram matrix, over its trace


def _log_derivatives(state: State, x: jax.Array, holomorphic: bool, dtype: Any) -> jax.Array:
    """∂log ψ(x)/∂θ with shape (batch, coordinates)."""
    if holomorphic:
        by_angle = [
            generator._coefficients @ signs(x, site_table(generator._strings, state.n_sites), jnp.float64)
            for generator in state.generators
        ]
        by_angles = jnp.stack(by_angle, axis=1) if by_angle else jnp.zeros((len(x), 0), complex)
        rows = state.model.jacobian(state.parameters, x, dtype), by_angles.astype(jnp.result_type(dtype, 1j))
        return pack(rows, True, (len(x),))

    def one(x: jax.Array) -> jax.Array:
        def value(values: Any) -> jax.Array:
            return evaluate(state, prepare(with_fitted(state, values), dtype), x[None])[0]

        _, pull = jax.vjp(value, fitted(state))
        real, imaginary = (pack(jax.tree.map(jnp.conj, pull(jnp.array(c))), False) for c in (1 + 0j, -1j))
        return real + 1j * imaginary

    return per_sample(one, x)


def _over_flips(term: Callable[[jax.Array, jax.Array], Any], x: jax.Array, a: jax.Array, flips: Any) -> Any:
    total = term(x, a[:, 0])
    if len(flips) == 1:
        return total

    def add(k: jax.Array, total: Any) -> Any:
        return jax.tree.map(jnp.add, total, term(x * flips[k], a[:, k]))

    return jax.lax.fori_loop(1, len(flips), add, total)


def _rows(state: State, x: jax.Array, a: jax.Array, flips: Any, holomorphic: bool, dtype: Any) -> jax.Array:
    def weighted(x: jax.Array, a: jax.Array) -> jax.Array:
        rows = _log_derivatives(state, x, holomorphic, dtype)
        return jnp.where(a[:, None] == 0, 0, a[:, None].astype(rows.dtype) * rows)

    return _over_flips(weighted, x, a, flips)


def _outer(rows: jax.Array, holomorphic: bool, tolerance: Any) -> jax.Array:
    """A real matrix whose symmetric part is Re(rows†rows), and if holomorphic its skew part Im(rows†rows).

    One real product then does the work of the four in a complex one. It is taken in 32 bits when the
    rounding error of that stays below `tolerance`.
    """

    def product(dtype: Any) -> jax.Array:
        re, im = rows.real.astype(dtype), rows.imag.astype(dtype)
        left = jnp.concatenate([re, im])
        right = jnp.concatenate([re + im, im - re]) if holomorphic else left
        # Without the barrier XLA folds the transpose into a 64-bit CPU kernel of half the speed.
        left = jax.lax.optimization_barrier(left.T) if dtype == jnp.float64 else left.T
        return jnp.matmul(left, right, precision="highest").astype(jnp.float64)

    if tolerance is None:
        return product(jnp.float64)
    rounding = SINGLE_ROUNDING * jnp.sum(rows.real**2 + rows.imag**2)
    return jax.lax.cond(rounding < tolerance, lambda: product(jnp.float32), lambda: product(jnp.float64))


@partial(jax.jit, static_argnums=(0, 1))
def gram_matrix(holomorphic: bool, dtype: Any, state: State, flips: Any, chunks: Any, tolerance: Any) -> jax.Array:
    """O†O, or its real part if not holomorphic. `chunks` holds (x, a), with u normalised.

    If `dtype` is 32 bits, the result may have a rounding error of `tolerance` in norm.
    """
    share = tolerance / len(chunks[0]) if dtype == jnp.float32 else None

    def chunk_term(shared: Any, chunk: Any) -> Any:
        (state, flips, share), (x, a) = shared, chunk

        rows = _rows(state, x, a, flips, holomorphic, dtype)
        u = a.sum(axis=1).astype(rows.dtype)
        # Centring each chunk on its own mean avoids a difference of large numbers, and a second pass.
        weight = jnp.sum(jnp.abs(u) ** 2)
        mean = jnp.matmul(u.conj(), rows, precision="highest") / jnp.where(weight > 0, weight, 1)
        term = _outer(rows - u[:, None] * mean, holomorphic, share)
        return term, (weight.astype(jnp.float64), mean.astype(jnp.complex128))

    total, (weights, means) = sum_chunks(chunk_term, (state, flips, share), chunks)
    total += _outer(jnp.sqrt(weights)[:, None] * (means - weights @ means / weights.sum()), holomorphic, None)
    symmetric = (total + total.T) / 2
    return jax.lax.complex(symmetric, total - symmetric) if holomorphic else symmetric


@partial(jax.jit, static_argnums=(0, 1))
def adjoint_product(holomorphic: bool, dtype: Any, state: State, flips: Any, chunks: Any) -> jax.Array:
    """O†r, or its real part, by one backward pass. `chunks` holds (x, a·conj(r)), with r orthogonal to u."""

    def chunk_term(shared: Any, chunk: Any) -> Any:
        (weights, flips), (x, cotangents) = shared, chunk

        def pulled(x: jax.Array, cotangent: jax.Array) -> Any:
            return jax.vjp(lambda weights: evaluate(state, weights, x), weights)[1](cotangent)[0]

        return _over_flips(pulled, x, cotangents, flips), None

    weights, pull = jax.vjp(lambda values: prepare(with_fitted(state, values), dtype), fitted(state))
    total, _ = sum_chunks(chunk_term, (weights, flips), chunks)
    return pack(jax.tree.map(jnp.conj, pull(total)[0]), holomorphic)


@partial(jax.jit, static_argnums=(0, 1))
def forward_product(holomorphic: bool, dtype: Any, state: State, flips: Any, chunks: Any, step: Any) -> jax.Array:
    """The matrix times a step, by one forward pass, before the part along u is removed. `chunks` holds (x, a)."""

    def chunk_product(shared: Any, chunk: Any) -> jax.Array:
        (weights, tangents, flips), (x, a) = shared, chunk

        def pushed(x: jax.Array, a: jax.Array) -> jax.Array:
            return jnp.where(a == 0, 0, a * jax.jvp(lambda w: evaluate(state, w, x), (weights,), (tangents,))[1])

        return _over_flips(pushed, x, a, flips)

    direction = unpack(step, fitted(state), holomorphic)
    weights = jax.jvp(lambda values: prepare(with_fitted(state, values), dtype), (fitted(state),), (direction,))
    return map_chunks(chunk_product, (*weights, flips), chunks)


@partial(jax.jit, static_argnums=(0, 1))
def tangent_kernel(holomorphic: bool, dtype: Any, state: State, flips: Any, chunks: Any) -> jax.Array:
    """Products of the real and imaginary parts of all rows, before centring: (chunks, size, 2, samples, 2).

    Rows are computed again for each pair of chunks, so that two chunks of them are all that is ever held.
    """

    def chunk_block(shared: Any, chunk: Any) -> jax.Array:
        state, flips, everything = shared

        def parts(chunk: Any) -> jax.Array:
            rows = _rows(state, chunk[0], chunk[1], flips, holomorphic, dtype)
            return jnp.stack([rows.real, rows.imag], axis=1).reshape(2 * len(rows), -1)

        own = parts(chunk)
        blocks = jax.lax.map(lambda other: own @ parts(other).T, everything)
        return blocks.swapaxes(0, 1).reshape(len(own) // 2, 2, -1, 2)

    return map_chunks(chunk_block, (state, flips, chunks), chunks)
