"""Markov chains: their random moves, and three ways to follow the same ones."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._states.basis import from_indices, indices, place_values
from .._states.local import Kept, chosen, flipped, keep
from .._states.native import Native
from .._states.orbits import is_worth_listing
from .._states.parallel import from_chunks, map_chunks, to_chunks
from .._states.state import State, all_log_amplitudes, evaluate, prepare
from .._states.threads import map_rows

_RANDOMS_AT_ONCE = 2**21


class Sweeps(NamedTuple):
    """All chains try the same sites, so that they share their work, and each accepts by numbers of its own.

    A move is accepted if it raises log|ψ| by more than its threshold. A sweep of single flips ends by trying to flip
    all spins, which joins the two peaks of an ordered state.
    """

    sites: np.ndarray  # (sweeps, moves, 1), or 2 for exchanges; n_sites is none
    thresholds: np.ndarray  # (chains, sweeps, moves + 1)

    @property
    def exchange(self) -> bool:
        return self.sites.shape[-1] == 2


Walker = Callable[[np.ndarray, Sweeps], tuple[np.ndarray, np.ndarray, np.ndarray]]
"""(chains, sweeps) -> the chains after each sweep, which of them end on a zero, and which met a NaN."""


def _draw_sweeps(
    rng: np.random.Generator, chains: tuple[int, ...], count: int, size: int, exchange: bool, power: float
) -> Sweeps:
    n_chains, n_sites = chains
    # Every site has its turn before any has a second.
    turns = rng.permuted(np.tile(np.arange(n_sites, dtype=np.int32), (-(-count * size // n_sites), 1)), axis=1)
    sites = turns.ravel()[: count * size].reshape(count, size, 1)
    uniform = rng.random((n_chains, count, size + 1), np.float32)
    odds = 1 - uniform
    with np.errstate(divide="ignore"):
        if exchange:
            partners = rng.integers(n_sites, size=sites.shape, dtype=np.int32)
            sites = np.where(sites == partners, n_sites, np.concatenate([sites, partners], axis=-1))
        else:  # the heat bath: by Metropolis's rule a flat state would accept every flip, and only go round
            odds /= uniform
        return Sweeps(sites, np.log(odds) / np.float32(2 * power))


def _by_lookup(logs: np.ndarray, chains: np.ndarray, sweeps: Sweeps) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`logs` is log|ψ| of every configuration."""
    n_sites = chains.shape[1]
    masks = np.append(place_values(n_sites), 0)[sweeps.sites].sum(axis=-1).tolist()
    here = indices(chains)
    value = logs[here]
    highest, samples = value.copy(), []
    with np.errstate(invalid="ignore"):
        for moves, thresholds in zip(masks, sweeps.thresholds.transpose(1, 2, 0).astype(float, "C"), strict=True):
            for mask, threshold in zip(moves if sweeps.exchange else [*moves, len(logs) - 1], thresholds, strict=False):
                there = here ^ mask
                if sweeps.exchange:
                    there = np.where(np.bitwise_count(here & mask) == 1, there, here)
                proposed = logs[there]
                accept = (proposed - value > threshold) | (value == -np.inf)
                here, value = np.where(accept, there, here), np.where(accept, proposed, value)
                np.maximum(highest, proposed, out=highest)
            samples.append(here)
    x = from_indices(np.stack(samples, axis=1).ravel(), n_sites).reshape(len(chains), -1, n_sites)
    return x, value == -np.inf, ~(highest < np.inf)


def _natively(native: Native, dtype: Any, chunk_size: int | None, chains: np.ndarray, sweeps: Sweeps) -> Any:
    weights, (count, size, _), n_sites = native.weights(dtype), sweeps.sites.shape, chains.shape[1]
    if sweeps.exchange:
        pairs, moves = np.unique(np.sort(sweeps.sites.reshape(-1, 2)), axis=0, return_inverse=True)
        plan = native.plan(pairs, once=True)
    else:
        plan, moves = native.plan(np.arange(n_sites)[:, None]), sweeps.sites

    def walked(rows: slice) -> tuple[np.ndarray, np.ndarray]:
        thresholds = sweeps.thresholds[rows]
        x, is_finite = plan.walk(
            weights, chains[rows], moves.reshape(count, size), thresholds, sweeps.exchange, native.is_even
        )
        return x, np.full(len(x), not is_finite)

    samples, broken = map_rows(walked, len(chains), chunk_size)
    return samples, np.zeros(len(chains), bool), broken  # a stack has no exact zeros


@partial(jax.jit, static_argnums=0)
def _sweep(dtype: Any, state: State, sites: Any, chunks: Any) -> Any:
    exchange = sites.shape[-1] == 2

    def sweep_chunk(shared: Any, chunk: Any) -> Any:
        (weights, sites), (x, thresholds) = shared, chunk

        def passes(proposed: jax.Array, value: jax.Array, threshold: jax.Array) -> jax.Array:
            return (proposed.real - value.real > threshold) | (value.real == -jnp.inf)

        def move(carry: tuple[Kept, jax.Array], step: Any) -> tuple[Any, None]:
            (kept, broken), (sites, threshold) = carry, step
            proposal = flipped(state, weights, kept, sites)
            allowed = jnp.take(kept.x, sites, axis=1, mode="clip").sum(axis=1) == 0 if exchange else True
            accept = allowed & passes(proposal.value, kept.value, threshold)
            return (chosen(accept, proposal, kept), broken | (allowed & ~(proposal.value.real < jnp.inf))), None

        start = keep(state, weights, x)  # anew for each sweep, so that rounding cannot build up
        carry = start, ~(start.value.real < jnp.inf)
        ((x, value, *_), broken), _ = jax.lax.scan(move, carry, (sites, thresholds.T[:-1]))
        if not exchange:
            opposite = evaluate(state, weights, -x)
            x, value = chosen(passes(opposite, value, thresholds[:, -1]), (-x, opposite), (x, value))
            broken |= ~(opposite.real < jnp.inf)
        return x, value.real == -jnp.inf, broken

    return map_chunks(sweep_chunk, (prepare(state, dtype), sites), chunks)


def _compiled(state: State, dtype: Any, chunk_size: int | None, chains: np.ndarray, sweeps: Sweeps) -> Any:
    samples, broken = [], False
    for number, sites in enumerate(sweeps.sites):
        chunks = to_chunks(chains, chunk_size), to_chunks(sweeps.thresholds[:, number], chunk_size)
        chains, on_zero, met_nan = from_chunks(_sweep(dtype, state, sites, chunks), len(chains))
        samples.append(chains)
        broken |= met_nan
    return np.stack(samples, axis=1), on_zero, broken


def _walker(state: State, moves: int, dtype: Any, chunk_size: int | None) -> Walker:
    if is_worth_listing(state, moves):
        return partial(_by_lookup, all_log_amplitudes(state, chunk_size).real.copy())
    if native := Native.of(state):
        return partial(_natively, native, dtype, chunk_size)
    return partial(_compiled, state, dtype, chunk_size)


def walk(
    state: State,
    chains: np.ndarray,
    rng: np.random.Generator,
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
    total, a_sweep = skip + records, len(chains) * sweep_size
    walker, at_once = _walker(state, total * a_sweep, dtype, chunk_size), max(1, _RANDOMS_AT_ONCE // a_sweep)
    parts = []
    for done in range(0, total, at_once):
        sweeps = _draw_sweeps(rng, chains.shape, min(at_once, total - done), sweep_size, exchange, power)
        samples, on_zero, broken = walker(chains, sweeps)
        if broken.any():
            raise FloatingPointError("the sampler met an amplitude that is NaN or infinite")
        chains = samples[:, -1]
        parts.append(samples[:, max(skip - done, 0) :].copy())
    return np.concatenate(parts, axis=1), on_zero
