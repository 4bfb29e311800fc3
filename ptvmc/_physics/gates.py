"""Gates, and the factors that apply them in the frame of the network."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np
import scipy

from vmcfid import PauliSum

from .factors import Compressed, Diagonal, Factor
from .frame import HADAMARD, PAULI, ROTATIONS, Frame, rotation_number
from .hamiltonian import is_real
from .lattice import is_index

_MAX_SITES = 4
_LONGEST_TURN = 0.25  # the angle by which one compression may move a state
_LETTERS = {"I": np.eye(2)} | PAULI
_FIXED = PAULI | {
    "H": HADAMARD,
    "S": np.diag([1, 1j]),
    "T": np.diag([1, 1j**0.5]),
    "CZ": np.diag([1, 1, 1, -1]),
    "CX": np.eye(4)[[0, 1, 3, 2]],
    "CNOT": np.eye(4)[[0, 1, 3, 2]],
    "SWAP": np.eye(4)[[0, 2, 1, 3]],
}


@cache
def _string_matrix(letters: tuple[str, ...]) -> np.ndarray:
    return reduce(np.kron, [_LETTERS[letter] for letter in letters])


def named_matrix(name: Any, angle: Any) -> np.ndarray:
    word = name.strip().upper() if isinstance(name, str) else ""
    if word in _FIXED:
        if angle is not None:
            raise ValueError(f"the gate {word} takes no angle")
        return _FIXED[word]
    if not (word.startswith("R") and 1 < len(word) <= 1 + _MAX_SITES and set(word[1:]) <= set(PAULI)):
        raise ValueError(
            f"unknown gate {name!r}: the known ones are {', '.join(_FIXED)}, and rotations such as RX and RZZ"
        )
    if not is_real(angle):
        raise ValueError(f"the gate {word} needs a real angle, got {angle!r}")
    string = _string_matrix(tuple(word[1:]))
    return math.cos(angle / 2) * np.eye(len(string)) - 1j * math.sin(angle / 2) * string


def _square(entries: bytes) -> np.ndarray:
    flat = np.frombuffer(entries, complex)
    return flat.reshape(math.isqrt(len(flat)), -1)


@lru_cache(maxsize=4096)
def _is_unitary(entries: bytes) -> bool:
    matrix = _square(entries)
    return np.allclose(matrix.conj().T @ matrix, np.eye(len(matrix)), rtol=0, atol=1e-10)


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Gate:
    """A unitary on up to four sites, as in `Gate("H", 0)`, `Gate("CZ", (0, 1))` or `Gate("RX", 2, angle=0.3)`.

    Args:
        gate: X, Y, Z, H, S, T, CZ, CX (or CNOT) or SWAP. Or R with Pauli letters, such as RX or RZZ, for
            exp(−i angle P/2). Or a matrix, in the order of `kron`.
        sites: One site, or several. A control comes first.
        angle: Of a rotation.
    """

    matrix: np.ndarray
    sites: tuple[int, ...]

    def __init__(self, gate: Any, sites: int | Sequence[int], *, angle: float | None = None) -> None:
        given = tuple(sites) if isinstance(sites, Sequence | np.ndarray) else (sites,)
        if not (all(map(is_index, given)) and 0 < len(set(given)) == len(given) <= _MAX_SITES):
            raise ValueError(f"sites must be 1 to {_MAX_SITES} different site numbers, got {str(sites)[:80]}")
        by_name = isinstance(gate, str) or angle is not None
        matrix, size = np.array(named_matrix(gate, angle) if by_name else gate, complex), 2 ** len(given)
        if matrix.shape != (size, size):
            raise ValueError(f"a gate on the sites {list(given)} must be {size}×{size}, but this is {matrix.shape}")
        if not _is_unitary(matrix.tobytes()):
            raise ValueError("a gate must be unitary to ten digits. vmcfid.compress applies other operators")
        object.__setattr__(self, "matrix", matrix)
        object.__setattr__(self, "sites", tuple(map(int, given)))

    def __repr__(self) -> str:
        return f"Gate(on the sites {list(self.sites)})"


def checked_gates(gates: Any, n_sites: int) -> tuple[Gate, ...]:
    given = tuple(gates) if isinstance(gates, Iterable) else (gates,)
    for gate in given:
        if not isinstance(gate, Gate):
            raise TypeError(f"each gate must be a ptvmc.Gate, got {type(gate).__name__}")
        if max(gate.sites) >= n_sites:
            raise ValueError(f"a gate acts on site {max(gate.sites)}, but the sites are 0 to {n_sites - 1}")
    return given


_Terms = dict[tuple[str, ...], complex]  # by the letters on the sites of a gate


def _terms(matrix: np.ndarray) -> _Terms:
    strings = itertools.product(_LETTERS, repeat=len(matrix).bit_length() - 1)
    values = {letters: complex(np.vdot(_string_matrix(letters), matrix) / len(matrix)) for letters in strings}
    return {letters: value for letters, value in values.items() if abs(value) > 1e-13}


def _placed(terms: _Terms, sites: Sequence[int]) -> dict[str, complex]:
    return {
        " ".join(f"{letter}{site}" for letter, site in zip(letters, sites, strict=True) if letter != "I") or "I": value
        for letters, value in terms.items()
    }


def _root(matrix: np.ndarray) -> tuple[np.ndarray, int]:
    """A root of a unitary that is close enough to the identity for one compression, and its degree."""
    triangle, vectors = scipy.linalg.schur(matrix, output="complex")
    phases = np.angle(np.diag(triangle))
    # Of the ways to unroll the phases, take the one with the smallest spread.
    phases = min((np.mod(phases - first + 1e-9, 2 * np.pi) for first in phases), key=np.ptp)
    degree = max(1, math.ceil(np.ptp(phases) / 2 / _LONGEST_TURN))
    return (vectors * np.exp(1j * (phases - phases.mean()) / degree)) @ vectors.conj().T, degree


class _Action(NamedTuple):
    """A gate only turns the frame, or is exp(i terms) for diagonal terms, or is terms to the power of `degree`."""

    turn: int | None
    terms: _Terms
    degree: int = 0


@lru_cache(maxsize=4096)  # a layer puts the same gate on many sites
def _action(entries: bytes, numbers: tuple[int, ...]) -> _Action:
    gate, rotation = _square(entries), reduce(np.kron, [ROTATIONS[number] for number in numbers])
    if len(numbers) == 1 and (turn := rotation_number(gate @ rotation)) is not None:
        return _Action(turn, {})
    matrix = rotation.conj().T @ gate @ rotation
    if np.allclose(matrix, np.diag(np.diag(matrix)), rtol=0, atol=1e-13):
        phases = np.mod(np.angle(np.diag(matrix) / matrix[0, 0]) + 1e-9, 2 * np.pi) - 1e-9
        return _Action(None, _terms(np.diag(phases)))
    root, degree = _root(matrix)
    return _Action(None, _terms(root), degree)


def gate_factors(gates: Iterable[Gate], frame: Frame) -> tuple[list[Factor], Frame]:
    """The factors that apply these gates in order, and the frame after them."""
    numbers, n_sites = list(frame.numbers), len(frame.numbers)
    factors: list[Factor] = []
    exponent: dict[str, complex] = {}

    def flush() -> None:
        exponent.pop("I", None)
        if exponent:  # diagonal gates in a row share one generator
            factors.append(Diagonal(PauliSum(exponent, n_sites), 1j))
        exponent.clear()

    for gate in gates:
        turn, terms, degree = _action(gate.matrix.tobytes(), tuple(numbers[site] for site in gate.sites))
        if turn is not None:
            numbers[gate.sites[0]] = turn
        elif degree == 0:
            for string, value in _placed(terms, gate.sites).items():
                exponent[string] = exponent.get(string, 0) + value.real
        else:
            flush()
            factors += [Compressed(PauliSum(_placed(terms, gate.sites), n_sites))] * degree
    flush()
    return factors, Frame(tuple(numbers))
