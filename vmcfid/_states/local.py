"""log ψ after a few flips, inside compiled code. Only the structure of a `state` is read here."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .state import State, diagonal_value, string_sites


class Kept(NamedTuple):
    """A chunk of configurations, with all that an update needs. Every leaf has a leading batch axis."""

    x: jax.Array
    value: jax.Array  # log ψ
    diagonal: jax.Array  # the part of it from the diagonal factors
    layers: Any  # None if the model has no local updates


def keep(state: State, weights: Any, x: jax.Array, value: jax.Array | None = None) -> Kept:
    diagonal = diagonal_value(state, weights[1], x)
    if value is None:
        value = state.model.log_amplitude(weights[0], x) + diagonal
    return Kept(x, value, diagonal, state.model.local_layers(weights[0], x))


def flipped(state: State, weights: Any, kept: Kept, sites: jax.Array) -> Kept:
    """With the same distinct sites flipped in every configuration. The site `n_sites` is padding."""
    x = kept.x * jnp.ones(state.n_sites, kept.x.dtype).at[sites].set(-1, mode="drop")
    change = _diagonal_change(state, weights[1], kept.x, sites)
    diagonal = kept.diagonal + change
    if kept.layers is None:
        return Kept(x, state.model.log_amplitude(weights[0], x) + diagonal, diagonal, None)
    own_change, layers = state.model.local_update(weights[0], kept.layers, kept.x, sites)
    return Kept(x, kept.value + own_change + change, diagonal, layers)


def chosen(mask: jax.Array, yes: Any, no: Any) -> Any:
    """For each configuration, its entries of one pytree or of the other."""
    return jax.tree.map(lambda a, b: jnp.where(mask.reshape(-1, *[1] * (a.ndim - 1)), a, b), yes, no)


def _strings_at(table: np.ndarray, n_sites: int) -> np.ndarray:
    """For each site and for the padding, the rows of the table that hold it, padded with the number of rows."""
    lists: list[list[int]] = [[] for _ in range(n_sites + 1)]
    for string, column in zip(*np.nonzero(table < n_sites), strict=True):
        lists[table[string, column]].append(string)
    longest = max(1, *map(len, lists))
    return np.array([strings + [len(table)] * (longest - len(strings)) for strings in lists], np.int32)


def _diagonal_change(state: State, exponent: jax.Array, x: jax.Array, sites: jax.Array) -> Any:
    n_sites, table = state.n_sites, string_sites(state)
    if len(table) == 0:
        return 0.0
    strings = jnp.asarray(_strings_at(table, n_sites))[sites].ravel()
    members = jnp.take(table, strings, axis=0, mode="fill", fill_value=n_sites)
    # A string is listed once for each flip in it, and changes its sign if their number is odd.
    flips = ((members[..., None] == sites) & (sites < n_sites)).sum(axis=(1, 2))
    shares = jnp.take(exponent, strings, axis=1, mode="fill", fill_value=0) * (-2 * (flips % 2) / jnp.maximum(flips, 1))
    products = jnp.take(x, members, axis=1, mode="fill", fill_value=1).prod(axis=2, dtype=x.dtype)
    return jax.lax.complex(*jnp.sum(shares[:, None] * products, axis=2))
