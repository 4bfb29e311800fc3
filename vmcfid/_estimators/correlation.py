"""Connected correlations, as observables."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._states.pauli import PauliSum, check_operator


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Connected:
    """The mean over pairs (A, B) of Re⟨AB⟩ − ⟨A⟩⟨B⟩, for Hermitian A and B.

    `expect` takes it as an observable. Its error bar counts that all three means come from the same samples.
    """

    pairs: tuple[tuple[PauliSum, PauliSum], ...]

    def __init__(self, pairs: Iterable[tuple[PauliSum, PauliSum]]) -> None:
        given = tuple(pairs)
        if not given or not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in given):
            raise ValueError(f"pairs must be a list of one or more pairs of operators, got {str(given)[:80]}")
        for operator in (operator for pair in given for operator in pair):
            check_operator("each operator of a pair", operator, getattr(given[0][0], "n_sites", 0))
            if not operator.is_hermitian:
                raise ValueError(f"each operator of a pair must be Hermitian, got {operator}")
        object.__setattr__(self, "pairs", tuple((left, right) for left, right in given))

    @property
    def n_sites(self) -> int:
        return self.pairs[0][0].n_sites

    @cached_property
    def _parts(self) -> tuple[PauliSum, list[PauliSum], np.ndarray]:
        """The mean of (AB + BA)/2, the distinct operators, and the two places among them for each pair."""
        products = (term for left, right in self.pairs for term in (left @ right)._pairs())
        mean = self.pairs[0][0]._with((string, value.real / len(self.pairs)) for string, value in products)
        distinct = {tuple(operator._pairs()): operator for pair in self.pairs for operator in pair}
        place = {terms: k for k, terms in enumerate(distinct)}
        places = [[place[tuple(operator._pairs())] for operator in pair] for pair in self.pairs]
        return mean, list(distinct.values()), np.array(places)

    def __repr__(self) -> str:
        return f"Connected({len(self.pairs)} pairs, n_sites={self.n_sites})"
