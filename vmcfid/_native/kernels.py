"""The native kernels as methods on NumPy arrays. Each call works on the calling thread."""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np

from .library import Library


class Plan:
    """A stack of layers and some Z strings, with the cone of sites that each of some sets of flips can reach.

    `weights` are complex numbers of the precision wanted, in the order of `cone.hpp`.

    Args:
        layers: Those of a `Stack`, which has checked every index.
        strings, flips: Rows of sites, padded with `n_sites`.
    """

    def __init__(
        self,
        library: Library,
        n_sites: int,
        layers: Sequence[Any],
        strings: np.ndarray,
        flips: np.ndarray,
        for_derivatives: bool,
    ) -> None:
        parts: list[Any] = [n_sites, len(layers)]
        for layer in layers:
            (sites, neighbours), (taps, before, after) = layer.sources.shape, layer.kernel.shape
            parts += [(sites, before, after, taps, layer.residual, len(layer.activation), neighbours)]
            parts += [np.stack([layer.sources, layer.taps], axis=-1)]
        parts += [strings.shape, strings, flips.shape, flips]
        numbers = np.concatenate([np.ravel(part) for part in parts]).astype(np.int32)
        coefficients = np.array([c for layer in layers for c in layer.activation], float)
        address = np.zeros(1, np.int64)
        library.call("new_plan", numbers, coefficients, for_derivatives, address)
        self._library, self._address = library, int(address[0])
        self._flips, self._heads = len(flips), layers[-1].kernel.shape[-1]
        weakref.finalize(self, library.call, "free_plan", self._address).atexit = False  # a thread may still use it

    def _call(self, name: str, weights: np.ndarray, x: np.ndarray, *more: Any) -> int:
        x = np.ascontiguousarray(x, np.int8)
        return self._library.call(name, self._address, weights.itemsize // 2, weights, x, len(x), *more)

    def heads(self, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        """With shape (heads, batch). The first includes the Z strings."""
        out = np.empty((self._heads, len(x)), weights.dtype)
        self._call("compute_heads", weights, x, False, out)
        return out

    def changes(self, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Of the heads, with shape (flips, heads, batch)."""
        out = np.empty((self._flips, self._heads, len(x)), weights.dtype)
        self._call("compute_heads", weights, x, True, out)
        return out

    def walk(
        self, weights: np.ndarray, x: np.ndarray, moves: np.ndarray, thresholds: np.ndarray, exchange: bool, even: bool
    ) -> tuple[np.ndarray, bool]:
        """The chains after each sweep, and whether every amplitude was finite.

        `moves` has the number of a set of flips for each sweep and step. See `Sweeps` for the thresholds.
        `even` says that ψ(−x) = ψ(x).
        """
        moves, thresholds = np.ascontiguousarray(moves, np.int32), np.ascontiguousarray(thresholds, np.float32)
        samples = np.empty((len(x), len(moves), x.shape[1]), np.int8)
        status = self._call("compute_walk", weights, x, moves, thresholds, *moves.shape, exchange, even, samples)
        return samples, not status

    def rows(
        self,
        weights: np.ndarray,
        x: np.ndarray,
        a: np.ndarray,
        ties: tuple[np.ndarray, np.ndarray],
        centre: np.ndarray,
        out: np.ndarray,
    ) -> None:
        """Σₖ a[n, k] (∂log ψ(x[n] with flips k) − centre), into `out` with shape (2 × columns, batch).

        Real and imaginary parts alternate. Weight k is scales[k] × parameter places[k], and `ties` is (places, scales).
        """
        a, scales, centre = (np.ascontiguousarray(array, weights.dtype) for array in (a, ties[1], centre))
        stride = out.strides[0] // out.itemsize
        self._call("compute_rows", weights, x, a, ties[0], scales, centre, len(centre), out, stride)
