"""Complex convolutions on a lattice as real matrix products.

Feature maps have shape (2, sites, channels, batch): real and imaginary parts first, and the batch last. A
layer is a Fourier transform along the first lattice axis, one dense block for each frequency, and the
transform back. Every product is then a large real one, and no array is ever transposed.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_DENSE_SITES = 12  # up to here one dense matrix for the whole lattice is faster than transforms


def product(left: Any, right: jax.Array) -> jax.Array:
    # "highest" keeps a GPU from rounding 32-bit inputs to TF32.
    return jnp.matmul(jnp.asarray(left, right.dtype), right, precision="highest")


def _real_form(matrix: np.ndarray) -> np.ndarray:
    """The real matrix that acts on (re, im) as `matrix` does, with shape (2, rows, 2, columns)."""
    return np.array([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]).transpose(0, 2, 1, 3)


def _waves(period: int, positions: np.ndarray) -> np.ndarray:
    return np.exp(2j * np.pi * np.outer(np.arange(period), positions) / period)


@dataclass(frozen=True)
class Convolution:
    """z[site] = Σ kernel[offset] h[site + offset], with zeros beyond an open edge."""

    shape: tuple[int, ...]
    periodic: bool
    width: int

    @property
    def n_sites(self) -> int:
        return math.prod(self.shape)

    @property
    def kernel_shape(self) -> tuple[int, ...]:
        """Offsets that would wrap onto others, or reach nothing, are left out."""
        return tuple(min(self.width, n if self.periodic else 2 * n - 1) for n in self.shape)

    @cached_property
    def _offsets(self) -> list[np.ndarray]:
        return [np.arange(k) - (k - 1) // 2 for k in self.kernel_shape]

    @cached_property
    def _periods(self) -> list[int]:
        """An open axis is a periodic one with enough empty sites between its ends."""
        return [n if self.periodic else n + k // 2 for n, k in zip(self.shape, self.kernel_shape, strict=True)]

    def neighbours(self) -> np.ndarray:
        """site + offset, for each site and each offset of the kernel. Beyond an open edge it is −1."""
        offsets = np.stack(np.meshgrid(*self._offsets, indexing="ij")).reshape(len(self.shape), 1, -1)
        places = np.indices(self.shape).reshape(len(self.shape), -1, 1) + offsets
        is_inside = np.all((places >= 0) & (places < np.reshape(self.shape, (-1, 1, 1))), axis=0)
        return np.where(is_inside | self.periodic, np.ravel_multi_index(tuple(places), self.shape, "wrap"), -1)

    @cached_property
    def _transformed(self) -> bool:
        return self.n_sites > _DENSE_SITES

    @cached_property
    def _to_frequencies(self) -> np.ndarray:
        """Maps (re/im, row) to (frequency, re/im)."""
        matrix = _real_form(_waves(self._periods[0], -np.arange(self.shape[0])))
        return matrix.transpose(1, 0, 2, 3).reshape(-1, 2 * self.shape[0])

    def products(self, before: int, after: int) -> int:
        """Real multiplications for one configuration, between these numbers of channels."""
        if not self._transformed:
            return 4 * self.n_sites**2 * before * after
        row = self.n_sites // self.shape[0]
        return 4 * self._periods[0] * (self.n_sites * (before + after) + row**2 * before * after)

    def blocks(self, kernel: jax.Array, dtype: Any) -> jax.Array:
        """The kernel as one real matrix for each frequency, acting on (re/im, site of a row, channel)."""
        phases, first = np.ones((1, 1)), 0
        if self._transformed:
            phases, first = _waves(self._periods[0], self._offsets[0]) / self._periods[0], 1
        selector = np.ones((1, 1, 1))  # [site, source, offset]
        for axis in range(first, len(self.shape)):
            sites = np.arange(self.shape[axis])
            sources = (sites[:, None, None] + self._offsets[axis]) % self._periods[axis]
            selector = np.kron(selector, sources == sites[:, None])
        kernel = kernel.reshape(phases.shape[1], -1, *kernel.shape[-2:])
        by_frequency = jnp.tensordot(phases, kernel, 1)
        re, im = by_frequency.real, by_frequency.imag
        real_form = jnp.stack([jnp.stack([re, -im]), jnp.stack([im, re])])
        blocks = jnp.einsum("pqfkio,stk->fpsoqti", real_form, selector)
        return blocks.reshape(len(phases), math.prod(blocks.shape[1:4]), -1).astype(dtype)

    def apply(self, blocks: jax.Array, h: jax.Array) -> jax.Array:
        """Convolve a feature map. A real one may leave out its imaginary part."""
        batch = h.shape[-1]
        if self._transformed:
            rows = len(h) * self.shape[0]
            spectrum = product(self._to_frequencies[:, :rows], h.reshape(rows, -1))
            spectrum = product(blocks, spectrum.reshape(len(blocks), -1, batch))
            z = product(self._to_frequencies.T, spectrum.reshape(2 * len(blocks), -1))
        else:
            z = product(blocks[0, :, : h.size // batch], h.reshape(-1, batch))
        return z.reshape(2, self.n_sites, -1, batch)

    @cached_property
    def _correlation_matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """The transform over all axes, and the transform back to the offsets of the kernel."""
        forward = reduce(np.kron, [_waves(p, -np.arange(n)) for p, n in zip(self._periods, self.shape, strict=True)])
        back = reduce(np.kron, [_waves(p, k).T / p for p, k in zip(self._periods, self._offsets, strict=True)])
        return _real_form(forward).reshape(2 * len(forward), -1), _real_form(back).reshape(2 * len(back), -1)

    def correlate(self, signal: jax.Array, h: jax.Array) -> jax.Array:
        """Σ over sites of conj(signal[site]) h[site + offset], for each sample: a kernel's derivative.

        The shape is (2, *kernel_shape, channels of h, channels of signal, batch).
        """
        forward, back = self._correlation_matrices

        def spectrum(features: jax.Array) -> jax.Array:
            flat = features.reshape(len(features) * self.n_sites, -1)
            return product(forward[:, : len(flat)], flat).reshape(2, -1, *features.shape[2:])

        g, f = spectrum(signal)[:, :, None], spectrum(h)[:, :, :, None]
        products = jnp.stack([g[0] * f[0] + g[1] * f[1], g[0] * f[1] - g[1] * f[0]])
        result = product(back, products.reshape(back.shape[1], -1))
        return result.reshape(2, *self.kernel_shape, *products.shape[2:])
