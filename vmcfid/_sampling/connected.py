"""Sums over the configurations that an operator connects to each sample."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._states.basis import from_indices, indices
from .._states.local import flipped, keep
from .._states.model import Model
from .._states.native import Native
from .._states.orbits import is_worth_listing
from .._states.parallel import from_chunks, map_chunks, to_chunks
from .._states.stack import log_of_heads
from .._states.state import State, all_log_amplitudes, evaluate, log_amplitudes, prepare
from .._states.table import Table, namespace
from .._states.threads import map_rows, on_threads, pieces

_ENTRIES = 2**15  # strings × samples in one task on the host, which then stays in the cache

BLUR = 0.1
"""The share of samples that move to a connected configuration, so that O|ψ⟩ is seen on the zeros of ψ."""

Reducer = Callable[[Table, Any, Any], Any]
"""(table, a chunk x, log ψ(x·flips[k]) with shape (connections, batch)) -> arrays with a leading batch axis.

It runs in compiled code, or in NumPy on the host.
"""


def transformed(table: Table, x: Any, logs: Any) -> tuple[Any, Any]:
    """log ⟨x|O|ψ⟩ for each operator, and the log of the blurred density at x."""
    xp = namespace(logs)
    top = logs.real.max(axis=0)
    top = xp.where(top == -xp.inf, 0.0, top)
    values = xp.exp(logs - top)
    drawn = xp.exp(2 * table.power * (logs.real - top))
    density = drawn[0] if len(logs) == 1 else (1 - BLUR) * drawn[0] + BLUR * drawn[1:].mean(axis=0)
    return xp.log(table.contract(x, values)) + top[:, None], xp.log(density) + 2 * table.power * top


def summands(table: Table, x: Any, logs: Any) -> Any:
    """log of each term ⟨x|O|x′⟩ψ(x′) of the last operator, with shape (batch, connections)."""
    return (namespace(logs).log(table.elements(x, -1)) + logs).T


def local_values(table: Table, x: Any, logs: Any) -> Any:
    """Estimators of ⟨O⟩ for Hermitian O, with r = ψ(x′)/ψ(x) replaced by 2r/(1 + |r|²).

    That is the usual estimator averaged over the pair {x, x′}. It has the same mean and is bounded, so zeros
    of ψ cause neither bias nor rare outliers that an error bar would miss.
    """
    xp = namespace(logs)
    log_ratio = xp.where(logs[0].real == -xp.inf, -xp.inf, logs - logs[0])
    return table.contract(x, xp.exp(1j * log_ratio.imag) / xp.cosh(log_ratio.real)).real


def plain_local_values(table: Table, x: Any, logs: Any) -> Any:
    """The usual estimators Σ ⟨x|O|x′⟩ ψ(x′)/ψ(x), which have no noise in an eigenstate of O."""
    xp = namespace(logs)
    return table.contract(x, xp.exp(xp.where(logs[0].real == -xp.inf, -xp.inf, logs - logs[0]))).real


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
            kept = keep(state, weights, x, own)
            others = jax.lax.map(lambda sites: flipped(state, weights, kept, sites).value, table.flipped[1:])
            logs = jnp.concatenate([logs, others])
        return reducer(table, x, logs)

    return map_chunks(reduce_chunk, (prepare(state, dtype), table), chunks)


def _rows_at_once(table: Table, size: int | None) -> int:
    return size or 16 * max(1, _ENTRIES // 16 // len(table.group))


def _natively(reducer: Reducer, native: Native, table: Table, x: np.ndarray, dtype: Any, size: int | None) -> Any:
    plan, wide, weights = native.plan(table.flipped[1:]), native.weights(np.float64), native.weights(dtype)

    def reduced(rows: slice) -> Any:
        # Adding changes to 64-bit heads keeps the neighbours of a sample right even if it is next to a zero.
        heads = np.repeat(plan.heads(wide, x[rows])[:, None], len(table.flips), axis=1)
        if len(table.flips) > 1:
            heads[:, 1:] += plan.changes(weights, x[rows]).swapaxes(0, 1)
        logs = log_of_heads(np, heads)
        return logs[0].copy(), reducer(table, x[rows], logs)

    return map_rows(reduced, len(x), _rows_at_once(table, size))


def by_lookup(reducer: Reducer, state: State, table: Table, x: np.ndarray, size: int | None) -> tuple[np.ndarray, Any]:
    """`reduce` from a list of all amplitudes. Samples that repeat are reduced once."""
    logs, masks, index = all_log_amplitudes(state, size), indices(table.flips)[:, None], indices(x)
    is_drawn = np.bincount(index, minlength=len(logs)) > 0
    distinct, places = np.flatnonzero(is_drawn), np.cumsum(is_drawn)[index] - 1

    def reduced(rows: slice) -> Any:
        return reducer(table, from_indices(distinct[rows], state.n_sites), logs[distinct[rows] ^ masks])

    parts = on_threads(reduced, pieces(range(len(distinct)), _rows_at_once(table, size)))
    return logs[index], jax.tree.map(lambda *arrays: np.concatenate(arrays)[places], *parts)


def reduce(
    reducer: Reducer, state: State, table: Table, x: np.ndarray, dtype: Any, size: int | None
) -> tuple[np.ndarray, Any]:
    """log ψ(x) in 64 bits, and the result of the reducer."""
    if is_worth_listing(state, len(x) * len(table.flips)):
        return by_lookup(reducer, state, table, x, size)
    if native := Native.of(state):
        return _natively(reducer, native, table, x, dtype, size)
    own = log_amplitudes(state, x, size)
    chunks = to_chunks(x, size), to_chunks(own, size)
    return own, from_chunks(_from_model(reducer, dtype, state, table, chunks), len(x))
