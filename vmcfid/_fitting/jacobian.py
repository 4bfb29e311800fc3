"""The derivatives of a state on a set of samples, as an operator on the host."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np

from .._estimators.target import Side
from .._sampling.connected import summands
from .._sampling.samplers import Sampler
from .._states.coordinates import coordinate_count, is_holomorphic
from .._states.parallel import default_chunk_size, from_chunks, on_one_device, to_chunks
from .._states.state import State, largest, normalised
from .._states.table import Table
from .derivatives import adjoint_product, forward_product, gram_matrix, tangent_kernel

_CHUNK_ENTRIES = 2**26  # of the Jacobian shared among up to four devices, which the automatic chunk size keeps to


def inner(left: np.ndarray, right: np.ndarray) -> complex:
    # Not np.vdot: its BLAS threads would go on spinning on the cores that the next kernel needs.
    return complex(np.sum(left.conj() * right))


class Jacobian(NamedTuple):
    """O: the derivatives of u = Vψ/√density, normalised, less their part along u."""

    state: State
    x: np.ndarray
    flips: np.ndarray
    a: np.ndarray  # the terms of u, one for each row of `flips`
    holomorphic: bool
    dtype: Any
    chunk_size: int | None

    @classmethod
    def on(cls, side: Side, state: State, V: Table | None, sampler: Sampler) -> Jacobian:
        """Without the table of V, the ratio Vψ/ψ counts as constant."""
        if V is None:
            flips, a = (
                np.ones((1, state.n_sites), np.int8),
                normalised(side.divided(side.transformed), "V|psi>")[:, None],
            )
        else:
            flips, logs = V.flips, side.divided(sampler._reduce(summands, state, V, side.samples.x, side.bare))
            a = np.exp(logs - largest(logs, "V|psi>"))
            a /= np.sqrt(np.sum(np.abs(a.sum(axis=1)) ** 2))
        return cls(state, side.samples.x, flips, a, is_holomorphic(state), sampler._dtype(state), sampler.chunk_size)

    @property
    def u(self) -> np.ndarray:
        return self.a.sum(axis=1)

    @property
    def shape(self) -> tuple[int, int]:
        """As a complex matrix if holomorphic, and otherwise as a real one."""
        return len(self.x) * (1 if self.holomorphic else 2), coordinate_count(self.state, self.holomorphic)

    def chunks(self, weights: np.ndarray, size: int | None) -> tuple[np.ndarray, np.ndarray]:
        return to_chunks(self.x, size), to_chunks(weights, size, zero_padding=True)

    def _run(self, kernel: Any, weights: np.ndarray, size: int | None, *more: Any) -> jax.Array:
        return kernel(self.holomorphic, self.dtype, self.state, self.flips, self.chunks(weights, size), *more)

    @property
    def _rows_at_once(self) -> int:
        # Each chunk of rows goes into one large product, so larger chunks pay here while they fit.
        entries = _CHUNK_ENTRIES // min(jax.local_device_count(), 4)
        return self.chunk_size or max(1, min(max(256, default_chunk_size()), entries // self.shape[1]))

    def gram(self, tolerance: float) -> jax.Array:
        """O†O on one device, with a rounding error of at most about `tolerance`."""
        return on_one_device(self._run(gram_matrix, self.a, self._rows_at_once, np.float64(tolerance)))

    def kernel(self) -> np.ndarray:
        """OO†. In the real form, rows 2n and 2n + 1 are the real and imaginary part of sample n."""
        count, u = len(self.x), self.u
        blocks = from_chunks(self._run(tangent_kernel, self.a, self._rows_at_once), count)[:, :, :count]
        if self.holomorphic:
            kernel = blocks[:, 0, :, 0] + blocks[:, 1, :, 1] + 1j * (blocks[:, 1, :, 0] - blocks[:, 0, :, 1])
            along = u[:, None]
        else:
            kernel, along = blocks.reshape(2 * count, -1), np.stack([u.view(float), (1j * u).view(float)], axis=1)
        kernel = kernel - along @ (along.conj().T @ kernel)
        return kernel - (kernel @ along) @ along.conj().T

    def adjoint(self, residual: np.ndarray) -> np.ndarray:
        """O†r, for r orthogonal to u."""
        return np.asarray(self._run(adjoint_product, self.a * residual.conj()[:, None], self.chunk_size))

    def times(self, step: np.ndarray) -> np.ndarray:
        """Oδ."""
        change = from_chunks(self._run(forward_product, self.a, self.chunk_size, step), len(self.x))
        return change - self.u * inner(self.u, change)
