"""The compiled Metropolis walk."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._states.parallel import from_chunks, map_chunks, to_chunks
from .._states.state import State, evaluate, prepare


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _walk(
    dtype: Any, exchange: bool, records: int, sweep_size: int, state: State, key: Any, settings: Any, chunks: Any
) -> Any:
    n_sites = state.n_sites

    def walk_chunk(shared: Any, chunk: Any) -> Any:
        (weights, key, (skip, power)), (x, chain_numbers) = shared, chunk

        def flip(carry: Any, randoms: jax.Array) -> tuple[Any, None]:
            x, log_p, broken = carry
            # Site n_sites is half the time a move that stays, without which a flat state would keep its parity.
            site = (randoms[0] * (n_sites + 1)).astype(jnp.int32)
            chosen = jnp.arange(n_sites) == site[:, None]
            if exchange:  # with a second site, if their spins differ
                chosen ^= jnp.arange(n_sites) == (randoms[2] * n_sites).astype(jnp.int32)[:, None]
                chosen &= jnp.sum(x * chosen, axis=1, keepdims=True) == 0
            else:  # its other half flips all spins, which joins the two peaks of an ordered state
                chosen |= (randoms[0] * (n_sites + 1) >= n_sites + 0.5)[:, None]
            proposal = jnp.where(chosen, -x, x)
            proposed = 2 * power * evaluate(state, weights, proposal).real
            accept = (jnp.log(randoms[1]) < proposed - log_p) | (log_p == -jnp.inf)
            x, log_p = jnp.where(accept[:, None], proposal, x), jnp.where(accept, proposed, log_p)
            return (x, log_p, broken | ~(proposed < jnp.inf)), None

        def sweep(number: jax.Array, carry: Any) -> Any:
            # A stream for each chain makes the samples independent of the chunks and the devices.
            def stream(chain: jax.Array) -> jax.Array:
                own_key = jax.random.fold_in(jax.random.fold_in(key, number), chain)
                return jax.random.uniform(own_key, (sweep_size, 2 + exchange), jnp.float32)

            walkers, _ = jax.lax.scan(flip, carry[0], jax.vmap(stream, out_axes=2)(chain_numbers))
            return walkers, carry[1].at[jnp.maximum(number - skip, 0)].set(walkers[0])

        log_p = 2 * power * evaluate(state, weights, x).real
        start = (x, log_p, ~(log_p < jnp.inf)), jnp.zeros((records, *x.shape), x.dtype)
        (_, log_p, broken), samples = jax.lax.fori_loop(0, skip + records, sweep, start)
        return samples.swapaxes(0, 1), log_p == -jnp.inf, broken

    return map_chunks(walk_chunk, (prepare(state, dtype), key, settings), chunks)


def walk(
    state: State,
    chains: np.ndarray,
    key: jax.Array,
    *,
    skip: int,
    power: float,
    records: int,
    sweep_size: int,
    exchange: bool,
    dtype: Any,
    chunk_size: int | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Samples of |ψ|² to a power, with shape (chains, records, n_sites), after `skip` sweeps.

    Also which chains end on a zero.
    """
    chunks = to_chunks(chains, chunk_size), to_chunks(np.arange(len(chains), dtype=np.uint32), chunk_size)
    result = _walk(dtype, exchange, records, sweep_size, state, key, (np.int32(skip), np.float64(power)), chunks)
    samples, on_zero, broken = from_chunks(result, len(chains))
    if broken.any():
        raise FloatingPointError("the sampler met an amplitude that is NaN or infinite")
    return samples, on_zero
