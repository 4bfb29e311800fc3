"""Chains and hypercubic lattices, and the operators that live on them."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from vmcfid import PauliSum


@dataclass(frozen=True, init=False)
class Lattice:
    """A chain, or a square or cubic lattice. Sites are numbered row by row, and each bond counts once.

    Args:
        shape: The number of sites along each axis. One number gives a chain.
        periodic: Whether every axis wraps around.
    """

    shape: tuple[int, ...]
    periodic: bool

    def __init__(self, shape: int | Sequence[int], periodic: bool = True) -> None:
        sizes = tuple(shape) if isinstance(shape, Sequence | np.ndarray) else (shape,)
        whole = all(isinstance(n, numbers.Integral) and not isinstance(n, bool) and int(n) > 0 for n in sizes)
        if not (whole and 1 <= len(sizes) <= 3):
            raise ValueError(f"shape must be one, two or three positive integers, got {shape!r}")
        if not isinstance(periodic, bool | np.bool_):
            raise TypeError(f"periodic must be True or False, got {periodic!r}")
        object.__setattr__(self, "shape", tuple(map(int, sizes)))
        object.__setattr__(self, "periodic", bool(periodic))

    @property
    def n_sites(self) -> int:
        return math.prod(self.shape)

    def _translations(self) -> list[list[int]]:
        """For each axis, the site one step on from each site, wrapping around."""
        grid = np.arange(self.n_sites).reshape(self.shape)
        return [np.roll(grid, -1, axis).ravel().tolist() for axis in range(grid.ndim)]

    @property
    def bonds(self) -> tuple[tuple[int, int], ...]:
        """Each pair of nearest neighbours, as a site and the next one along an axis."""
        return tuple(
            (site, following)
            for length, translation in zip(self.shape, self._translations(), strict=True)
            for site, following in enumerate(translation)
            if following > site or (self.periodic and length > 2)
        )

    def _strings(self, term: str) -> list[str]:
        letters = term.strip().upper() if isinstance(term, str) else ""
        if re.fullmatch("[XYZ]", letters):
            return [f"{letters}{site}" for site in range(self.n_sites)]
        if re.fullmatch("[XYZ]{2}", letters):
            return [f"{letters[0]}{i} {letters[1]}{j}" for i, j in self.bonds]
        if letters.isalpha() and letters != "I":
            raise ValueError(
                f"cannot read the term {term!r}: write one of X, Y and Z for every site, two for every bond, "
                'or a string with site numbers such as "Z0 Z5"'
            )
        return [term]

    def operator(self, terms: Mapping[str, complex]) -> PauliSum:
        """Σ coefficient × term, where "X" is on every site, "ZZ" on every bond, and "Z0 Z5" that string alone."""
        total: dict[str, complex] = {}
        for term, coefficient in terms.items():
            for string in self._strings(term):
                total[string] = total[string] + coefficient if string in total else coefficient
        return PauliSum(total, self.n_sites)

    def average(self, term: str) -> PauliSum:
        """The mean of a term over the sites ("X") or the bonds ("ZZ"), or one string ("Z0 Z5")."""
        count = len(self._strings(term))
        if count == 0:
            raise ValueError(f"cannot average {term!r}: a lattice of one site has no bonds")
        return self.operator({term: 1 / count})
