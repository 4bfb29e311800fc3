"""The factors of one time step: diagonal ones, which are exact, and those that need a compression."""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from productexp import Scheme
from vmcfid import PauliSum

from .hamiltonian import Hamiltonian

DEFAULT_SCHEME = "S-PPE-3"
_MAX_TAYLOR_STRINGS = 300_000


class Diagonal(NamedTuple):
    """ψ ← exp(angle × generator) ψ."""

    generator: PauliSum
    angle: complex


class Compressed(NamedTuple):
    """ψ ← V⁻¹ U ψ."""

    U: PauliSum
    V: PauliSum | None = None


Factor = Diagonal | Compressed


def compressed_part(H: PauliSum, scheme: Scheme) -> PauliSum | None:
    """The X of the scheme, or None if there is nothing to compress."""
    X = H.off_diagonal_part() if scheme.is_split else H
    return X if any(value for string, value in X.terms.items() if string != "I") else None


def single_strings(X: PauliSum) -> list[PauliSum]:
    """The terms of a Trotter scheme, after the diagonal one."""
    return [PauliSum({string: value}, X.n_sites) for string, value in X.terms.items() if value]


def diagonal_factors(H: Hamiltonian, weights: Sequence[float], z: complex) -> Iterator[Diagonal]:
    """exp(zZ), for the diagonal part Z."""
    for weight, term in zip(weights, H.terms, strict=True):
        if (Z := term.diagonal_part()).terms:
            yield Diagonal(Z, weight * z)


def step_factors(
    scheme: Scheme, H: Hamiltonian, weights: Sequence[float], X: PauliSum | None, z: complex
) -> Iterator[Factor]:
    """exp(zH) up to a number, where z is −i dt in real time and −dt in imaginary time. X may be centred."""
    if X is None:
        yield from diagonal_factors(H, weights, z)
    elif scheme.kind == "taylor":
        yield Compressed(_taylor_polynomial(z * X, len(scheme.a)))
    elif scheme.kind == "trotter":
        terms = single_strings(X)
        for index, fraction in scheme.trotter_sequence(1 + len(terms)):
            if index == 0:
                yield from diagonal_factors(H, weights, fraction * z)
            else:
                ((string, value),) = terms[index - 1].terms.items()
                angle = fraction * z * value
                yield Compressed(PauliSum({"I": cmath.cosh(angle), string: cmath.sinh(angle)}, X.n_sites))
    else:  # ψ ← (1 + b z X)⁻¹ (1 + a z X) exp(α z Z) ψ for each stage
        for alpha, a, b in scheme.stages():
            yield from diagonal_factors(H, weights, alpha * z)
            if a or b:
                yield Compressed(1 + a * z * X, 1 + b * z * X if b else None)


def taylor_strings(count: int, order: int, n_sites: int) -> int:
    """At most this many are in a polynomial of `count` strings."""
    return min(sum(math.comb(count, k) for k in range(order + 1)), 4**n_sites)


def check_taylor(scheme: Scheme, H: PauliSum) -> None:
    count, order = len(H.terms), len(scheme.a)
    if scheme.kind == "taylor" and taylor_strings(count, order, H.n_sites) > _MAX_TAYLOR_STRINGS:
        raise ValueError(
            f"{scheme.name} of {count} Pauli strings may have more than the limit of {_MAX_TAYLOR_STRINGS:,}: "
            f"LPE-{order} gives the same step, one factor at a time"
        )


def _taylor_polynomial(A: PauliSum, order: int) -> PauliSum:
    total = PauliSum({"I": 1}, A.n_sites)
    for k in range(order, 0, -1):  # Horner's rule
        total = 1 + A @ total / k
    return total
