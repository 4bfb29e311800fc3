"""Sums over the configurations that an operator connects to each sample."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._states.basis import indices
from .._states.model import Model
from .._states.parallel import from_chunks, map_chunks, to_chunks
from .._states.state import State, evaluate, prepare
from .._states.table import Table

BLUR = 0.1
"""The share of samples that move to a connected configuration, so that O|ψ⟩ is seen on the zeros of ψ."""

Reducer = Callable[[Table, jax.Array, jax.Array], Any]
"""(table, a chunk x, log ψ(x·flips[k]) with shape (connections, batch)) -> arrays with a leading batch axis."""


def transformed(table: Table, x: jax.Array, logs: jax.Array) -> tuple[jax.Array, jax.Array]:
    """log ⟨x|O|ψ⟩ for each operator, and the log of the blurred density at x."""
    top = logs.real.max(axis=0)
    top = jnp.where(top == -jnp.inf, 0.0, top)
    values = jnp.exp(logs - top)
    drawn = jnp.exp(2 * table.power * (logs.real - top))
    density = drawn[0] if len(logs) == 1 else (1 - BLUR) * drawn[0] + BLUR * drawn[1:].mean(axis=0)
    return jnp.log(table.contract(x, values)) + top[:, None], jnp.log(density) + 2 * table.power * top


def summands(table: Table, x: jax.Array, logs: jax.Array) -> jax.Array:
    """log of each term ⟨x|O|x′⟩ψ(x′) of the last operator, with shape (batch, connections)."""
    return (jnp.log(table.elements(x, -1)) + logs).T


def local_values(table: Table, x: jax.Array, logs: jax.Array) -> jax.Array:
    """Estimators of ⟨O⟩ for Hermitian O, with r = ψ(x′)/ψ(x) replaced by 2r/(1 + |r|²).

    That is the usual estimator averaged over the pair {x, x′}. It has the same mean and is bounded, so zeros
    of ψ cause neither bias nor rare outliers that an error bar would miss.
    """
    log_ratio = jnp.where(logs[0].real == -jnp.inf, -jnp.inf, logs - logs[0])
    return table.contract(x, jnp.exp(1j * log_ratio.imag) / jnp.cosh(log_ratio.real)).real


def plain_local_values(table: Table, x: jax.Array, logs: jax.Array) -> jax.Array:
    """The usual estimators Σ ⟨x|O|x′⟩ ψ(x′)/ψ(x), which have no noise in an eigenstate of O."""
    return table.contract(x, jnp.exp(jnp.where(logs[0].real == -jnp.inf, -jnp.inf, logs - logs[0]))).real


@dataclass(frozen=True)
class Transformed(Model):
    """O|ψ⟩ as a model of its own. Its parameters are ψ and the table of O."""

    def prepare(self, parameters: tuple[State, Table], dtype: Any) -> Any:
        return *parameters, prepare(parameters[0], dtype)

    def log_amplitude(self, weights: Any, configurations: jax.Array) -> jax.Array:
        state, table, prepared = weights
        on_flip = jax.checkpoint(lambda flip: evaluate(state, prepared, configurations * flip))
        return transformed(table, configurations, jax.lax.map(on_flip, table.flips))[0][:, 0]

    @classmethod
    def state(cls, state: State, table: Table) -> State:
        return State(cls(), (state, table), state.n_sites)


@partial(jax.jit, static_argnums=(0, 1))
def _from_model(reducer: Reducer, dtype: Any, state: State, table: Table, chunks: Any) -> Any:
    def reduce_chunk(shared: Any, chunk: Any) -> Any:
        (weights, table), (x, own) = shared, chunk
        logs = own[None]
        if len(table.flips) > 1:
            others = jax.lax.map(lambda flip: evaluate(state, weights, x * flip), table.flips[1:])
            logs = jnp.concatenate([logs, others])
        return reducer(table, x, logs)

    return map_chunks(reduce_chunk, (prepare(state, dtype), table), chunks)


@partial(jax.jit, static_argnums=0)
def _from_vector(reducer: Reducer, log_vector: jax.Array, table: Table, chunks: jax.Array) -> Any:
    def reduce_chunk(shared: Any, x: jax.Array) -> Any:
        log_vector, table = shared
        return reducer(table, x, log_vector[indices(x) ^ indices(table.flips)[:, None]])

    return map_chunks(reduce_chunk, (log_vector, table), chunks)


def reduce_by_model(
    reducer: Reducer, state: State, table: Table, x: np.ndarray, own: np.ndarray, dtype: Any, size: int | None
) -> Any:
    """Evaluate the model on the connected configurations. `own` is log ψ(x)."""
    chunks = to_chunks(x, size), to_chunks(own, size)
    return from_chunks(_from_model(reducer, dtype, state, table, chunks), len(x))


def reduce_by_lookup(reducer: Reducer, table: Table, x: np.ndarray, own: np.ndarray, size: int | None) -> Any:
    """The same when x is the whole basis, so that `own` already holds every amplitude."""
    return from_chunks(_from_vector(reducer, own, table, to_chunks(x, size)), len(x))
