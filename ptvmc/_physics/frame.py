"""The frame of the network: a rotation of each site that maps Pauli strings to Pauli strings.

A network starts as |+x…+x⟩. A basis state is that one in a rotated frame, where no amplitude is zero, and a
Clifford gate on one site only turns the frame. The solver works in that frame, and users see their own.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

import vmcfid
from vmcfid import Connected, PauliSum, State

_MAX_DENSE_SITES = 22
PAULI = dict(zip("XYZ", np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]), strict=True))
HADAMARD = (PAULI["X"] + PAULI["Z"]) / np.sqrt(2)
AXES = ("+x", "-x", "+y", "-y", "+z", "-z")
_ONTO_AXES = (np.eye(2), PAULI["Z"], np.diag([1, 1j]), np.diag([1, -1j]), HADAMARD, PAULI["X"] @ HADAMARD)
_ABOUT_X = [HADAMARD @ np.diag([1, 1j**quarters]) @ HADAMARD for quarters in (1, 2, 3)]
ROTATIONS = np.array([*_ONTO_AXES, *(onto @ about for about in _ABOUT_X for onto in _ONTO_AXES)])
"""The 24 Clifford rotations. Number k takes |+x⟩ to AXES[k % 6]. Checkpoints hold these numbers."""

_Observable = TypeVar("_Observable", bound=PauliSum | Connected)


def rotation_number(matrix: np.ndarray) -> int | None:
    """That of a unitary 2×2 matrix, up to a phase. None if it is no Clifford rotation."""
    overlaps = np.einsum("kij,ij->k", ROTATIONS.conj(), matrix) / 2
    best = int(np.abs(overlaps).argmax())
    return best if np.allclose(matrix, overlaps[best] * ROTATIONS[best], rtol=0, atol=1e-12) else None


@cache
def _image(number: int, letter: str) -> tuple[str, int]:
    """R†σR as a letter and a sign."""
    rotated = ROTATIONS[number].conj().T @ PAULI[letter] @ ROTATIONS[number]
    signs = {other: round(np.trace(matrix @ rotated).real / 2) for other, matrix in PAULI.items()}
    return next((other, sign) for other, sign in signs.items() if sign)


def factors(string: str) -> list[tuple[str, int]]:
    """The letters and sites of a key of `PauliSum.terms`."""
    return [] if string == "I" else [(word[0], int(word[1:])) for word in string.split()]


def turned(vector: Any, matrices: Iterable[np.ndarray]) -> Any:
    """A NumPy or JAX state vector, with one 2×2 matrix applied to each site."""
    for site, matrix in enumerate(matrices):
        vector = matrix @ vector.reshape(2**site, 2, -1)
    return vector.ravel()


@dataclass(frozen=True, repr=False)
class Frame(vmcfid.Model):
    """The rotation of each site. As a model, its parameters are a `State` in the rotated frame."""

    numbers: tuple[int, ...]

    def rotate(self, operator: _Observable) -> _Observable:
        """R†OR: the user's operator as the rotated state sees it."""
        if not any(self.numbers):
            return operator
        if isinstance(operator, Connected):
            return type(operator)((self.rotate(left), self.rotate(right)) for left, right in operator.pairs)
        terms = {}
        for string, value in operator.terms.items():
            words = []
            for letter, site in factors(string):
                image, sign = _image(self.numbers[site], letter)
                words.append(f"{image}{site}")
                value *= sign
            terms[" ".join(words) or "I"] = value
        return cast(_Observable, PauliSum(terms, operator.n_sites))

    def rotate_vector(self, vector: np.ndarray) -> np.ndarray:
        """R†|ψ⟩."""
        return turned(vector, (ROTATIONS[number].conj().T for number in self.numbers))

    def wrap(self, rotated: State) -> State:
        """The state in the user's frame."""
        return State(self, rotated, rotated.n_sites) if any(self.numbers) else rotated

    @classmethod
    def unwrap(cls, state: State) -> tuple[Frame, State]:
        """Undo `wrap`, taking along the diagonal factors applied since."""
        if not isinstance(state.model, Frame):
            return cls((0,) * state.n_sites), state
        frame, rotated = state.model, state.parameters
        for generator, angle in zip(state.generators, state.angles, strict=True):
            if (image := frame.rotate(generator)).off_diagonal_part().terms:
                raise ValueError(
                    "the state started along z and then had apply_exponential applied, which is not diagonal in "
                    "its frame: apply that factor with evolve or apply_gates instead"
                )
            rotated = rotated.apply_exponential(image, angle)
        return frame, rotated

    @property
    def _keeps_basis(self) -> bool:
        return all(_image(number, "Z")[0] == "Z" for number in self.numbers)

    def prepare(self, parameters: State, dtype: Any) -> Any:
        if self._keeps_basis:
            return parameters
        n_sites = len(self.numbers)
        if n_sites > _MAX_DENSE_SITES:
            raise ValueError(
                f"a state whose frame is turned off the z axis has no cheap amplitudes in the z basis: the limit is "
                f"{_MAX_DENSE_SITES} sites, and this one has {n_sites}. Measure through the observables of evolve"
            )
        bits = jnp.arange(2**n_sites)[:, None] >> jnp.arange(n_sites)[::-1] & 1
        chunks = (1 - 2 * bits).astype(jnp.int8).reshape(-1, min(2**n_sites, 256), n_sites)
        logs = jax.lax.map(parameters.log_amplitude, chunks).ravel()
        return turned(jnp.exp(logs - logs.real.max()), ROTATIONS[list(self.numbers)]).reshape((2,) * n_sites)

    def log_amplitude(self, weights: Any, configurations: jax.Array) -> jax.Array:
        down = configurations < 0
        if not self._keeps_basis:
            return jnp.log(weights[tuple(down.T.astype(jnp.int32))])
        signs = np.array([_image(number, "Z")[1] for number in self.numbers], np.int8)
        phases = np.angle(ROTATIONS[list(self.numbers)].sum(axis=2))  # each row has one entry
        return weights.log_amplitude(configurations * signs) + 1j * jnp.where(down, phases[:, 1], phases[:, 0]).sum(1)

    def __repr__(self) -> str:
        axes = [AXES[number % 6] for number in self.numbers]
        return f"Frame({axes[0] if len(set(axes)) == 1 else ' '.join(axes)})"
