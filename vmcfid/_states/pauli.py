"""Sums of Pauli strings."""

from __future__ import annotations

import cmath
import itertools
import numbers
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
import scipy

from .basis import place_values
from .checks import check_dense, check_integer

String = tuple[tuple[int, str], ...]
"""(site, letter) pairs in the order of the sites. The identity is empty."""

_FACTOR = re.compile(r"([IXYZ])([0-9]{1,9})")


def _parse(text: str, n_sites: int) -> String:
    if not isinstance(text, str):
        raise TypeError(f'a Pauli string must be text such as "Z0 Z1", got {text!r}')
    words = text.upper().split()
    if words == ["I"]:
        return ()
    letters: dict[int, str] = {}
    for word in words or [""]:
        match = _FACTOR.fullmatch(word)
        if match is None:
            raise ValueError(
                f'cannot read the Pauli string {text!r}: write "I", or X, Y or Z with a site number, '
                'separated by spaces, as in "Z0 Z1"'
            )
        site = int(match[2])
        if site >= n_sites:
            raise ValueError(f"{text!r} names site {site}, but the sites are 0 to {n_sites - 1}")
        if site in letters:
            raise ValueError(f"{text!r} names site {site} twice")
        letters[site] = match[1]
    return tuple((site, letter) for site, letter in sorted(letters.items()) if letter != "I")


def flipped_sites(string: String) -> tuple[int, ...]:
    return tuple(site for site, letter in string if letter != "Z")


def signed_sites(string: String) -> tuple[int, ...]:
    return tuple(site for site, letter in string if letter != "X")


def phase(string: String) -> complex:
    """⟨x|P|x′⟩ is this phase times the product of x over `signed_sites`."""
    return (1, -1j, -1, 1j)[sum(letter == "Y" for _, letter in string) % 4]


def _product(left: String, right: String, value: complex) -> tuple[String, complex]:
    letters = dict(left)
    for site, second in right:
        first = letters.pop(site, None)
        if first is None:
            letters[site] = second
        elif first != second:
            (letters[site],) = set("XYZ") - {first, second}
            value *= 1j if first + second in "XYZX" else -1j
    return tuple(sorted(letters.items())), value


@jax.tree_util.register_pytree_node_class
class PauliSum:
    """Σ coefficient × Pauli string, as in `PauliSum({"I": 1, "Z0 Z1": -0.1j}, n_sites=4)`.

    Sums add, subtract, scale, and multiply with @; a number stands for that multiple of the identity.
    A term with coefficient zero is kept, so that a sweep over a coupling compiles once.
    """

    __array_ufunc__ = None  # lets `numpy_scalar * operator` reach __rmul__

    _strings: tuple[String, ...]
    _coefficients: Any
    _n_sites: int

    def __init__(self, terms: Mapping[str, complex], n_sites: int) -> None:
        check_integer("n_sites", n_sites)
        if not isinstance(terms, Mapping):
            raise TypeError(f'terms must be a mapping such as {{"Z0 Z1": -1.0}}, got {terms!r}')
        pairs = [(_parse(text, n_sites), _number(value, text)) for text, value in terms.items()]
        self._collect(pairs, int(n_sites))

    def _collect(self, pairs: Iterable[tuple[String, complex]], n_sites: int) -> None:
        total: dict[String, complex] = {}
        for string, value in pairs:
            total[string] = total.get(string, 0) + value
        self._strings = tuple(sorted(total))
        self._coefficients = np.array([total[string] for string in self._strings], complex)
        self._n_sites = n_sites

    def _with(self, pairs: Iterable[tuple[String, complex]]) -> PauliSum:
        result = object.__new__(PauliSum)
        result._collect(pairs, self._n_sites)
        return result

    def _pairs(self) -> list[tuple[String, complex]]:
        return list(zip(self._strings, np.asarray(self._coefficients).tolist(), strict=True))

    def _select(self, keep: Callable[[String], bool]) -> PauliSum:
        return self._with(pair for pair in self._pairs() if keep(pair[0]))

    @classmethod
    def from_netket(cls, operator: Any) -> PauliSum:
        """A NetKet operator on spins ½."""
        from .netket import operator_from_netket

        return operator_from_netket(operator)

    @property
    def n_sites(self) -> int:
        return self._n_sites

    @property
    def terms(self) -> dict[str, complex]:
        """The coefficient of each string, in the form that the constructor takes."""
        return {" ".join(f"{letter}{site}" for site, letter in string) or "I": value for string, value in self._pairs()}

    @property
    def is_hermitian(self) -> bool:
        """Whether all coefficients are real, to rounding."""
        values = np.asarray(self._coefficients)
        return bool(np.all(np.abs(values.imag) <= 1e-14 * np.abs(values).max(initial=0)))

    def diagonal_part(self) -> PauliSum:
        """The strings made of Z alone, and the identity."""
        return self._select(lambda string: not flipped_sites(string))

    def off_diagonal_part(self) -> PauliSum:
        """The strings that hold an X or a Y."""
        return self._select(lambda string: bool(flipped_sites(string)))

    def to_sparse(self) -> scipy.sparse.csr_array:
        """The matrix, in the order of `kron` with site 0 first and up before down."""
        check_dense(self._n_sites, "the matrix of an operator")
        rows, bits = np.arange(2**self._n_sites), place_values(self._n_sites)
        bands: dict[int, Any] = {0: np.zeros(len(rows), complex)}
        for string, value in self._pairs():
            odd = np.bitwise_count(rows & bits[list(signed_sites(string))].sum()) % 2
            flip = int(bits[list(flipped_sites(string))].sum())
            bands[flip] = bands.get(flip, 0) + np.where(odd, -1, 1) * complex(value * phase(string))
        index = np.int32 if len(rows) * len(bands) < 2**31 else np.int64
        columns = rows.astype(index)[:, None] ^ np.array(list(bands), index)
        starts = np.arange(len(rows) + 1, dtype=index) * len(bands)
        values = np.stack(list(bands.values()), axis=1)
        matrix = scipy.sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(rows),) * 2)
        matrix.eliminate_zeros()
        matrix.sort_indices()
        return matrix

    def to_dense(self) -> np.ndarray:
        """`to_sparse` as a NumPy array."""
        return self.to_sparse().toarray()

    def __add__(self, other: PauliSum | complex) -> PauliSum:
        if not isinstance(other, PauliSum):
            return self._with([*self._pairs(), ((), _number(other, "I"))])
        if other.n_sites != self.n_sites:
            raise ValueError(f"cannot add operators on {self.n_sites} and on {other.n_sites} sites")
        return self._with(self._pairs() + other._pairs())

    def __mul__(self, factor: complex) -> PauliSum:
        factor = _number(factor, "a scaled operator")
        return self._with((string, factor * value) for string, value in self._pairs())

    def __matmul__(self, other: PauliSum) -> PauliSum:
        check_operator("the right factor", other, self.n_sites)
        pairs = itertools.product(self._pairs(), other._pairs())
        return self._with(_product(left, right, a * b) for (left, a), (right, b) in pairs)

    __radd__ = __add__
    __rmul__ = __mul__

    def __truediv__(self, divisor: complex) -> PauliSum:
        return self * (1 / divisor)

    def __neg__(self) -> PauliSum:
        return self * -1

    def __sub__(self, other: PauliSum | complex) -> PauliSum:
        return self + -other

    def __rsub__(self, other: complex) -> PauliSum:
        return -self + other

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, PauliSum):
            return NotImplemented
        return self._n_sites == other._n_sites and self._pairs() == other._pairs()

    def __repr__(self) -> str:
        terms = [f"{text!r}: {value if value.imag else value.real:g}" for text, value in self.terms.items()]
        if len(terms) > 8:
            terms = [*terms[:6], f"... {len(terms) - 6} more"]
        return f"PauliSum({{{', '.join(terms)}}}, n_sites={self._n_sites})"

    def tree_flatten(self) -> tuple[tuple[Any], tuple[tuple[String, ...], int]]:
        return (self._coefficients,), (self._strings, self._n_sites)

    @classmethod
    def tree_unflatten(cls, structure: tuple[tuple[String, ...], int], leaves: tuple[Any]) -> PauliSum:
        result = object.__new__(cls)
        result._strings, result._n_sites = structure
        (result._coefficients,) = leaves
        return result


def _number(value: Any, owner: str) -> complex:
    if isinstance(value, np.ndarray | jax.Array) and value.shape == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Complex):
        raise TypeError(f"the coefficient of {owner} must be a number, got {value!r}")
    if not cmath.isfinite(value):
        raise ValueError(f"the coefficient of {owner} must be finite, got {value!r}")
    return complex(value)


def check_operator(name: str, operator: Any, n_sites: int) -> None:
    if not isinstance(operator, PauliSum):
        raise TypeError(f"{name} must be a vmcfid.PauliSum, got {type(operator).__name__}")
    if operator.n_sites != n_sites:
        raise ValueError(f"{name} acts on {operator.n_sites} sites, but the state has {n_sites}")
