"""Chains, hypercubic lattices and lists of bonds, and the operators that live on them."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from vmcfid import Connected, PauliSum

Coefficients = complex | Sequence[complex] | np.ndarray


def is_index(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= 0


@dataclass(frozen=True, init=False)
class Lattice:
    """A chain, or a square or cubic lattice. Sites are numbered row by row, and each bond counts once.

    Args:
        shape: The number of sites along each axis. One number gives a chain.
        periodic: Whether every axis wraps around.
    """

    shape: tuple[int, ...]
    periodic: bool
    _listed: tuple[tuple[int, int], ...] | None = field(default=None, repr=False)

    def __init__(self, shape: int | Sequence[int], periodic: bool = True) -> None:
        sizes = tuple(shape) if isinstance(shape, Sequence | np.ndarray) else (shape,)
        if not (all(is_index(n) and n > 0 for n in sizes) and 1 <= len(sizes) <= 3):
            raise ValueError(f"shape must be one, two or three positive integers, got {shape!r}")
        if not isinstance(periodic, bool | np.bool_):
            raise TypeError(f"periodic must be True or False, got {periodic!r}")
        object.__setattr__(self, "shape", tuple(map(int, sizes)))
        object.__setattr__(self, "periodic", bool(periodic))

    @classmethod
    def from_bonds(cls, bonds: Iterable[Sequence[int]], n_sites: int | None = None) -> Lattice:
        """Any graph. By default its last site is the highest that a bond names."""
        pairs: dict[frozenset[int], tuple[int, int]] = {}
        for bond in bonds:
            is_pair = isinstance(bond, Sequence | np.ndarray) and len(bond) == 2 and all(map(is_index, bond))
            if not is_pair or bond[0] == bond[1]:
                raise ValueError(f"each bond must be two different site numbers, got {str(bond)[:80]}")
            if frozenset(bond) in pairs:
                raise ValueError(f"the bond between the sites {bond[0]} and {bond[1]} is listed twice")
            pairs[frozenset(bond)] = int(bond[0]), int(bond[1])
        needed = 1 + max(map(max, pairs.values()), default=0)
        lattice = cls(needed if n_sites is None else n_sites, periodic=False)
        if lattice.n_sites < needed:
            raise ValueError(f"a bond names site {needed - 1}, but the sites are 0 to {lattice.n_sites - 1}")
        object.__setattr__(lattice, "_listed", tuple(pairs.values()))
        return lattice

    @property
    def n_sites(self) -> int:
        return math.prod(self.shape)

    def _translations(self, by: int = 1) -> list[list[int]]:
        """For each axis, the site `by` steps on from each site, wrapping around."""
        grid = np.arange(self.n_sites).reshape(self.shape)
        return [np.roll(grid, -by, axis).ravel().tolist() for axis in range(grid.ndim)]

    @cached_property
    def bonds(self) -> tuple[tuple[int, int], ...]:
        """Each pair of nearest neighbours, as a site and the next one along an axis. The first axis comes first."""
        if self._listed is not None:
            return self._listed
        return tuple(
            (site, following)
            for length, translation in zip(self.shape, self._translations(), strict=True)
            for site, following in enumerate(translation)
            if following > site or (self.periodic and length > 2)
        )

    @cached_property
    def _graph(self) -> Any:
        ends = np.array(self.bonds, np.int32).reshape(-1, 2).T
        return scipy.sparse.csr_array((np.ones(len(self.bonds)), tuple(ends)), (self.n_sites,) * 2)

    def _distances(self, site: int, limit: float = np.inf) -> np.ndarray:
        """The fewest bonds to each site. Infinite beyond `limit`."""
        return scipy.sparse.csgraph.dijkstra(self._graph, directed=False, indices=site, limit=limit)

    def _pairs_at(self, distance: int) -> Iterator[tuple[int, int]]:
        for i in range(self.n_sites):
            yield from ((i, j) for j in np.flatnonzero(self._distances(i, distance) == distance).tolist() if i <= j)

    def neel(self) -> list[str]:
        """The Néel state for `product_state`: "+z" on site 0, and alternating from there."""
        if self._listed is None:
            odd = np.indices(self.shape).sum(axis=0).ravel() % 2
        else:
            _, parts = scipy.sparse.csgraph.connected_components(self._graph, directed=False)
            roots = np.unique(parts, return_index=True)[1]
            odd = scipy.sparse.csgraph.dijkstra(self._graph, directed=False, indices=roots, min_only=True) % 2
            if any(odd[i] == odd[j] for i, j in self.bonds):
                raise ValueError("the bonds hold a loop of odd length, so there is no Néel state: list the spins")
        return ["-z" if down else "+z" for down in odd]

    def _strings(self, term: str) -> list[str]:
        letters = term.strip().upper() if isinstance(term, str) else ""
        if not letters.isalpha() or letters == "I":
            return [term]
        if re.fullmatch("[XYZ]", letters):
            return [f"{letters}{site}" for site in range(self.n_sites)]
        if re.fullmatch("[XYZ]{2}", letters):
            return [f"{letters[0]}{i} {letters[1]}{j}" for i, j in self.bonds]
        raise ValueError(
            f"cannot read the term {term!r}: write one of X, Y and Z for every site, two for every bond, "
            'or a string with site numbers such as "Z0 Z5"'
        )

    def operator(self, terms: Mapping[str, Coefficients]) -> PauliSum:
        """Σ coefficient × term, where "X" is on every site, "ZZ" on every bond, and "Z0 Z5" that string alone.

        A list gives each site, or each of `bonds`, its own coefficient.
        """
        total: dict[str, Any] = {}
        for term, given in terms.items():
            strings = self._strings(term)
            values: Any = given if isinstance(given, list | tuple) or np.ndim(given) else [given] * len(strings)
            if len(values) != len(strings):
                raise ValueError(f"{term!r} needs one coefficient, or a list of {len(strings)}, got {len(values)}")
            for string, value in zip(strings, values, strict=True):
                total[string] = total[string] + value if string in total else value
        return PauliSum(total, self.n_sites)

    def average(self, term: str) -> PauliSum:
        """The mean of a term over the sites ("X") or the bonds ("ZZ"), or one string ("Z0 Z5")."""
        count = len(self._strings(term))
        if count == 0:
            raise ValueError(f"cannot average {term!r}: the lattice has no bonds")
        return self.operator({term: 1 / count})

    def connected(self, term: str, distance: int) -> Connected:
        """For "ZZ", the mean of ⟨ZᵢZⱼ⟩ − ⟨Zᵢ⟩⟨Zⱼ⟩ over the sites i and j that are `distance` bonds apart."""
        letters = term.strip().upper() if isinstance(term, str) else ""
        if not re.fullmatch("[XYZ]{2}", letters):
            raise ValueError(f'a correlation needs two letters, such as "ZZ", got {term!r}')
        pairs = list(self._pairs_at(distance)) if is_index(distance) else []
        if not pairs:
            raise ValueError(f"no two sites are {distance!r} bonds apart")
        if letters[0] != letters[1]:
            pairs += [(j, i) for i, j in pairs]
        first, second = ([PauliSum({s: 1}, self.n_sites) for s in self._strings(letter)] for letter in letters)
        return Connected((first[i], second[j]) for i, j in pairs)
