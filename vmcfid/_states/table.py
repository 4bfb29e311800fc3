"""Operators as plain arrays, so that compiled code depends on their shapes alone."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .pauli import PauliSum, String, flipped_sites, phase, signed_sites

_ONE = np.float64(1)


class Table(NamedTuple):
    """Several operators on one set of connected configurations x·flips[k].

    ⟨x|O|x·flips[k]⟩ sums coefficients[O, t] × Π x[sites[t]] over the strings t with group[t] = k.
    """

    flips: Any  # (connections, n_sites) of ±1; row 0 flips nothing
    flipped: Any  # (connections, longest): the same as site numbers, padded with n_sites
    group: Any  # (strings,)
    sites: Any  # (strings, longest), padded with n_sites
    coefficients: Any  # (operators, strings)
    power: Any = _ONE  # samples that these operators blur come from |ψ|² to this power

    @classmethod
    def of(cls, *operators: PauliSum) -> Table:
        strings = tuple(sorted({(), *(string for operator in operators for string in operator._strings)}))
        column = {string: t for t, string in enumerate(strings)}
        coefficients = np.zeros((len(operators), len(strings)), complex)
        for row, operator in zip(coefficients, operators, strict=True):
            for string, value in operator._pairs():
                row[column[string]] = value * phase(string)
        return cls(*_structure(strings, operators[0].n_sites), coefficients)

    def contract(self, x: Any, values: Any) -> Any:
        """Σₖ ⟨x|O|x·flips[k]⟩ values[k], with shape (batch, operators)."""
        return (self.coefficients @ (signs(x, self.sites, np.float64) * values[self.group])).T

    def elements(self, x: Any, operator: int) -> Any:
        """⟨x|O|x·flips[k]⟩, with shape (connections, batch)."""
        terms = self.coefficients[operator, :, None] * signs(x, self.sites, np.float64)
        if namespace(terms) is jnp:
            return jax.ops.segment_sum(terms, self.group, len(self.flips))
        order = np.argsort(self.group, kind="stable")
        return np.add.reduceat(terms[order], np.searchsorted(self.group[order], np.arange(len(self.flips))))

    def only(self, operator: int) -> Table:
        return self._replace(coefficients=self.coefficients[[operator]])

    def check_conserves_magnetization(self, x: np.ndarray) -> None:
        """On the host, for some configurations x."""
        products = np.pad(x, [(0, 0), (0, 1)], constant_values=1)[:, self.sites].prod(axis=2)
        for k, flip in enumerate(self.flips):
            strings = self.group == k
            elements = products[x[:, flip < 0].sum(axis=1) != 0][:, strings] @ self.coefficients[:, strings].T
            if np.any(np.abs(elements) > 1e-12 * np.abs(self.coefficients).max()):
                raise ValueError(
                    f"an operator changes the magnetization by flipping the sites {np.flatnonzero(flip < 0).tolist()}, "
                    "which the sampler keeps fixed: leave magnetization unset"
                )


@lru_cache(maxsize=64)
def _structure(strings: tuple[String, ...], n_sites: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    row = {sites: k for k, sites in enumerate(sorted({flipped_sites(string) for string in strings}))}
    flips = np.ones((len(row), n_sites), np.int8)
    for sites, k in row.items():
        flips[k, list(sites)] = -1
    group = np.array([row[flipped_sites(string)] for string in strings], np.int32)
    return flips, _padded(list(row), n_sites), group, site_table(strings, n_sites)


def site_table(strings: Sequence[String], n_sites: int) -> np.ndarray:
    return _padded([signed_sites(string) for string in strings], n_sites)


def _padded(lists: Sequence[Sequence[int]], n_sites: int) -> np.ndarray:
    table = np.full((len(lists), max([1, *map(len, lists)])), n_sites, np.int32)
    for row, sites in zip(table, lists, strict=True):
        row[: len(sites)] = sites
    return table


def namespace(array: Any) -> Any:
    """NumPy on the host, and its JAX twin in compiled code."""
    return np if isinstance(array, np.ndarray) else jnp


def signs(x: Any, sites: Any, dtype: Any) -> Any:
    """Π x[sites[t]] with shape (strings, batch). The padding index reads as +1."""
    xp = namespace(x)
    spins = xp.concatenate([x.T.astype(dtype), xp.ones((1, len(x)), dtype)])
    product = spins[sites[:, 0]]
    for column in range(1, sites.shape[1]):
        product *= spins[sites[:, column]]
    return product
