"""The derivatives of a state on a set of samples, as an operator on the host."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from .._estimators.target import Side
from .._sampling.connected import summands
from .._sampling.samplers import Sampler
from .._states.basis import indices
from .._states.coordinates import coordinate_count, is_holomorphic
from .._states.native import Native
from .._states.orbits import orbits
from .._states.parallel import default_chunk_size, from_chunks, on_one_device, to_chunks
from .._states.pauli import PauliSum
from .._states.state import State, largest, normalised
from .._states.table import Table
from .derivatives import adjoint_product, forward_product, gram_matrix, tangent_kernel
from .rows import MergedRows, NativeRows, Rows

_CHUNK_ENTRIES = 2**26  # of the Jacobian shared among up to four devices, which the automatic chunk size keeps to
_FEW_ROWS = 512  # samples that merge into so few rows cost little in 64 bits, and their rounding would not average out


def inner(left: np.ndarray, right: np.ndarray) -> complex:
    # Not np.vdot: its BLAS threads would go on spinning on the cores that the next kernel needs.
    return complex(np.sum(left.conj() * right))


@dataclass(frozen=True, eq=False)
class Jacobian:
    """O: the derivatives of u = Vψ/√density, normalised, less their part along u."""

    state: State
    x: np.ndarray
    V: Table  # only its flips are read
    a: np.ndarray  # the terms of u, one for each flip
    holomorphic: bool
    dtype: Any
    chunk_size: int | None

    @classmethod
    def on(cls, side: Side, state: State, V: Table | None, sampler: Sampler) -> Jacobian:
        """Without the table of V, the ratio Vψ/ψ counts as constant."""
        if V is None:
            V = Table.of(PauliSum({"I": 1}, state.n_sites))
            a = normalised(side.divided(side.transformed), "V|psi>")[:, None]
        else:
            logs = side.divided(sampler._reduce(summands, state, V, side.samples.x)[1])
            a = np.exp(logs - largest(logs, "V|psi>"))
            a /= np.sqrt(np.sum(np.abs(a.sum(axis=1)) ** 2))
        return cls(state, side.samples.x, V, a, is_holomorphic(state), sampler._dtype(state), sampler.chunk_size)

    @cached_property
    def u(self) -> np.ndarray:
        return self.a.sum(axis=1)

    @property
    def shape(self) -> tuple[int, int]:
        """As a complex matrix if holomorphic, and otherwise as a real one."""
        return len(self.x) * (1 if self.holomorphic else 2), coordinate_count(self.state, self.holomorphic)

    def chunks(self, weights: np.ndarray, size: int | None) -> tuple[np.ndarray, np.ndarray]:
        return to_chunks(self.x, size), to_chunks(weights, size, zero_padding=True)

    @cached_property
    def _rows(self) -> Rows:
        native = Native.of(self.state) if self.holomorphic else None

        def rows(x: np.ndarray, a: np.ndarray) -> Rows:
            if native is None:
                return _CompiledRows(replace(self, x=x, a=a))
            is_few = len(x) <= min(_FEW_ROWS, len(self.x) // 2)
            return NativeRows(native, x, self.V.flipped, a, np.float64 if is_few else self.dtype)

        found = orbits(self.state, len(self.x))
        if found is None or not (native or len(found.members) < len(self.x)):
            return rows(self.x, self.a)
        # Without V, symmetric samples have the same derivatives. With it, only equal ones have the same terms.
        is_bare, index = self.a.shape[1] == 1, indices(self.x)
        _, first, places = np.unique(found.classes[index] if is_bare else index, True, True)
        sizes = self.u if is_bare else np.ones(len(index))
        roots = np.sqrt(np.bincount(places, np.abs(sizes) ** 2))
        a = roots[:, None] * (1 + 0j if is_bare else self.a[first])
        # Compiled code needs a fixed shape.
        padding = 0 if native else min(len(found.members if is_bare else found.classes), len(index)) - len(first)
        x, a = np.pad(self.x[first], [(0, padding), (0, 0)], "edge"), np.pad(a, [(0, padding), (0, 0)])
        return MergedRows(rows(x, a), len(x), places, sizes / np.where(roots > 0, roots, 1)[places])

    def gram(self, tolerance: float) -> Any:
        """O†O, with a rounding error of at most about `tolerance`."""
        return self._rows.gram(tolerance)

    def kernel(self) -> np.ndarray:
        """OO†. In the real form, rows 2n and 2n + 1 are the real and imaginary part of sample n."""
        count, u, blocks = len(self.x), self.u, _CompiledRows(self).products()
        if self.holomorphic:
            kernel = blocks[:, 0, :, 0] + blocks[:, 1, :, 1] + 1j * (blocks[:, 1, :, 0] - blocks[:, 0, :, 1])
            along = u[:, None]
        else:
            kernel, along = blocks.reshape(2 * count, -1), np.stack([u.view(float), (1j * u).view(float)], axis=1)
        kernel = kernel - along @ (along.conj().T @ kernel)
        return kernel - (kernel @ along) @ along.conj().T

    def adjoint(self, residual: np.ndarray) -> np.ndarray:
        """O†r, for r orthogonal to u."""
        return self._rows.adjoint(residual)

    def times(self, step: np.ndarray) -> np.ndarray:
        """Oδ."""
        change = self._rows.times(step)
        return change - self.u * inner(self.u, change)


class _CompiledRows:
    """The `Rows` of any model, from the kernels of `derivatives`."""

    def __init__(self, jacobian: Jacobian) -> None:
        self._of, self._count = jacobian, len(jacobian.x)
        # Each chunk of rows goes into one large product, so larger chunks pay here while they fit.
        entries = _CHUNK_ENTRIES // min(jax.local_device_count(), 4)
        self._at_once = jacobian.chunk_size or max(1, min(max(256, default_chunk_size()), entries // jacobian.shape[1]))

    def _run(self, kernel: Any, weights: np.ndarray, size: int | None, *more: Any) -> jax.Array:
        of = self._of
        return kernel(of.holomorphic, of.dtype, of.state, of.V.flips, of.chunks(weights, size), *more)

    def gram(self, tolerance: float) -> jax.Array:
        return on_one_device(self._run(gram_matrix, self._of.a, self._at_once, np.float64(tolerance)))

    def products(self) -> np.ndarray:
        return from_chunks(self._run(tangent_kernel, self._of.a, self._at_once), self._count)[:, :, : self._count]

    def adjoint(self, residual: np.ndarray) -> np.ndarray:
        return np.asarray(self._run(adjoint_product, self._of.a * residual.conj()[:, None], self._of.chunk_size))

    def times(self, step: np.ndarray) -> np.ndarray:
        return from_chunks(self._run(forward_product, self._of.a, self._of.chunk_size, step), self._count)
