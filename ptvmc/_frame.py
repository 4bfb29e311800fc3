"""Product states, through a rotation of each site's frame.

A network starts as |+x…+x⟩. Any other product state is that one in a rotated frame, where Pauli sums are
still Pauli sums and no amplitude is zero. The solver works in that frame, and users see their own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen

import vmcfid
from vmcfid import PauliSum, State

from ._cnn import CNN

_MAX_DENSE_SITES = 22
_PAULI = {letter: PauliSum({f"{letter}0": 1}, 1).to_dense() for letter in "XYZ"}
_HADAMARD = (_PAULI["X"] + _PAULI["Z"]) / np.sqrt(2)
_ROTATIONS = {
    "+x": np.eye(2),
    "-x": _PAULI["Z"],
    "+y": np.diag([1, 1j]),
    "-y": np.diag([1, -1j]),
    "+z": _HADAMARD,
    "-z": _PAULI["X"] @ _HADAMARD,
}
"""R with R|+x⟩ along the axis."""


@cache
def _image(axis: str, letter: str) -> tuple[str, int]:
    """R†σR as a letter and a sign."""
    rotated = _ROTATIONS[axis].conj().T @ _PAULI[letter] @ _ROTATIONS[axis]
    signs = {other: round(np.trace(matrix @ rotated).real / 2) for other, matrix in _PAULI.items()}
    return next((other, sign) for other, sign in signs.items() if sign)


def factors(string: str) -> list[tuple[str, int]]:
    """The letters and sites of a key of `PauliSum.terms`."""
    return [] if string == "I" else [(word[0], int(word[1:])) for word in string.split()]


@dataclass(frozen=True, repr=False)
class Frame(vmcfid.Model):
    """The rotation of each site. As a model, its parameters are a `State` in the rotated frame."""

    axes: tuple[str, ...]

    @classmethod
    def along(cls, state: str | Sequence[str], n_sites: int) -> Frame:
        entries = [state] * n_sites if isinstance(state, str) or not isinstance(state, Sequence) else state
        if len(entries) != n_sites:
            raise ValueError(f"state must have one entry for each of the {n_sites} sites, got {len(entries)}")
        axes = tuple(str(entry).strip().lower().replace("−", "-") for entry in entries)
        for axis, entry in zip(axes, entries, strict=True):
            if axis not in _ROTATIONS:
                raise ValueError(f"state must be one of {', '.join(_ROTATIONS)}, got {entry!r}")
        return cls(axes)

    def rotate(self, operator: PauliSum) -> PauliSum:
        """R†OR: the user's operator as the rotated state sees it."""
        terms = {}
        for string, value in operator.terms.items():
            words = []
            for letter, site in factors(string):
                image, sign = _image(self.axes[site], letter)
                words.append(f"{image}{site}")
                value *= sign
            terms[" ".join(words) or "I"] = value
        return PauliSum(terms, operator.n_sites)

    def wrap(self, rotated: State) -> State:
        """The state in the user's frame."""
        return rotated if set(self.axes) == {"+x"} else State(self, rotated, rotated.n_sites)

    @classmethod
    def unwrap(cls, state: State) -> tuple[Frame, State]:
        """Undo `wrap`, taking along the diagonal factors applied since."""
        if not isinstance(state.model, Frame):
            return cls.along("+x", state.n_sites), state
        frame, rotated = state.model, state.parameters
        for generator, angle in zip(state.generators, state.angles, strict=True):
            if (image := frame.rotate(generator)).off_diagonal_part().terms:
                raise ValueError(
                    "psi0 started along z and then had apply_exponential applied, which is not diagonal in "
                    "its frame: apply that factor with evolve instead"
                )
            rotated = rotated.apply_exponential(image, angle)
        return frame, rotated

    @property
    def _is_diagonal(self) -> bool:
        return not {"+z", "-z"} & set(self.axes)

    def prepare(self, parameters: State, dtype: Any) -> Any:
        if self._is_diagonal:
            return parameters
        n_sites = len(self.axes)
        if n_sites > _MAX_DENSE_SITES:
            raise ValueError(
                f"a state that started along z has no cheap amplitudes in the z basis: the limit is "
                f"{_MAX_DENSE_SITES} sites, and this one has {n_sites}. Measure through the observables of evolve"
            )
        bits = jnp.arange(2**n_sites)[:, None] >> jnp.arange(n_sites)[::-1] & 1
        chunks = (1 - 2 * bits).astype(jnp.int8).reshape(-1, min(2**n_sites, 256), n_sites)
        logs = jax.lax.map(parameters.log_amplitude, chunks).ravel()
        vector = jnp.exp(logs - logs.real.max())
        for site, axis in enumerate(self.axes):
            vector = jnp.matmul(_ROTATIONS[axis], vector.reshape(2**site, 2, -1))
        return vector.reshape((2,) * n_sites)

    def log_amplitude(self, weights: Any, configurations: jax.Array) -> jax.Array:
        down = configurations < 0
        if not self._is_diagonal:
            return jnp.log(weights[tuple(down.T.astype(jnp.int32))])
        phases = np.angle([_ROTATIONS[axis][1, 1] for axis in self.axes])
        return weights.log_amplitude(configurations) + 1j * (down * phases).sum(axis=1)

    def __repr__(self) -> str:
        return f"Frame({self.axes[0] if len(set(self.axes)) == 1 else ' '.join(self.axes)})"


def product_state(
    network: linen.Module, state: str | Sequence[str], *, key: jax.Array, n_sites: int | None = None
) -> State:
    """The network as an exact product state.

    Args:
        network: A `CNN`, or any Flax module whose output starts constant, as with a last layer of zeros.
        state: "+x", "-x", "+y", "-y", "+z" or "-z" for all sites, or a list with one entry a site.
        key: Draws the weights that do not affect the state yet.
        n_sites: Needed only if the network is not a `CNN`.
    """
    if n_sites is None:
        if not isinstance(network, CNN):
            raise TypeError(f"pass n_sites: a {type(network).__name__} does not say how many sites it has")
        n_sites = network.lattice.n_sites
    frame = Frame.along(state, n_sites)
    rotated = State.from_module(network, n_sites, key=key)
    if not isinstance(network, CNN):
        values = np.asarray(rotated.log_amplitude(np.random.default_rng(0).choice([1, -1], (64, n_sites))))
        if not np.all(np.abs(values - values[0]) < 1e-12):
            raise ValueError(
                "the network's first output is not constant, so it is no product state: "
                "initialise its last layer with zeros"
            )
    return frame.wrap(rotated)
