"""Products with the rows Σₖ a[n, k] ∂log ψ(x[n]·flips[k]), outside compiled code. See `derivatives` for O and u."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

from .._states.native import Native
from .._states.threads import gathered, on_threads, own_rows, pieces, summed, tasks
from .derivatives import SINGLE_ROUNDING

_HELD_BYTES = 2**28  # rows that fit in here are computed once, and larger ones again for each product
_TILE = 384  # columns, and
_SPAN = 512  # samples, in one task of a product


class Rows(Protocol):
    def gram(self, tolerance: float) -> Any:
        """O†O, with a rounding error of at most about `tolerance`."""

    def adjoint(self, residual: np.ndarray) -> np.ndarray:
        """O†r, for r orthogonal to u."""

    def times(self, step: np.ndarray) -> np.ndarray:
        """Oδ, up to a multiple of u."""


class MergedRows:
    """Row n is shares[n] × row places[n] of `distinct`. The shares of each of its `count` rows have the norm 1."""

    def __init__(self, distinct: Rows, count: int, places: np.ndarray, shares: np.ndarray) -> None:
        self._distinct, self._count, self._places, self._shares = distinct, count, places, shares

    def gram(self, tolerance: float) -> Any:
        return self._distinct.gram(tolerance)

    def adjoint(self, residual: np.ndarray) -> np.ndarray:
        totals = np.zeros(self._count, complex)
        np.add.at(totals, self._places, self._shares.conj() * residual)
        return self._distinct.adjoint(totals)

    def times(self, step: np.ndarray) -> np.ndarray:
        return self._shares * self._distinct.times(step)[self._places]


class NativeRows:
    """From the native kernels, as real matrices with the axes ((column, re/im), sample). The last column is u.

    Nearly all of the part along u is taken out as the rows are made, which avoids a difference of large numbers.
    """

    def __init__(self, native: Native, x: np.ndarray, flipped: np.ndarray, a: np.ndarray, dtype: Any) -> None:
        self._x, self._a, self._dtype, self._ties = x, a, np.dtype(dtype), native.ties
        self._plan, self._weights = native.plan(flipped, for_derivatives=True), native.weights(dtype)
        self._columns = native.columns + 1
        self._centre = np.append(self._typical_row()[:-1], -1)
        at_once = max(_SPAN, _HELD_BYTES // (2 * self._columns * self._dtype.itemsize))
        self._spans = pieces(own_rows(len(x)), at_once)
        self._held = [(span, self._block(span)) for span in self._spans] if len(self._spans) == 1 else None

    def _typical_row(self) -> np.ndarray:
        """The mean of row/u over a few samples, picked by their weight."""
        u = self._a.sum(axis=1)
        weights = np.cumsum(np.abs(u) ** 2)
        picks = np.searchsorted(weights, (np.arange(16) + 0.5) / 16 * weights[-1])
        out, a = np.empty((2 * self._columns, 16), self._dtype), self._a[picks] / u[picks, None]
        self._plan.rows(self._weights, self._x[picks], a, self._ties, np.zeros(self._columns), out)
        with np.errstate(all="ignore"):  # the caller reports a derivative that is not finite
            return out.mean(axis=1, dtype=float).view(complex)

    def _block(self, span: slice) -> np.ndarray:
        x, a = self._x[span], self._a[span]
        # Rows that are a power of two apart would compete for the same lines of the cache.
        block = np.empty((2 * self._columns, len(x) + 16), self._dtype)[:, : len(x)]

        def fill(rows: slice) -> None:
            self._plan.rows(self._weights, x[rows], a[rows], self._ties, self._centre, block[:, rows])

        list(on_threads(fill, tasks(range(len(x)))))
        return block

    def _blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        return iter(self._held) if self._held else ((span, self._block(span)) for span in self._spans)

    def gram(self, tolerance: float) -> np.ndarray:
        total = np.zeros((self._columns,) * 2, complex)
        tiles = pieces(range(self._columns), -(-self._columns // -(-self._columns // _TILE)))
        for _, block in self._blocks():
            work = list(itertools.product(_spans(block), itertools.combinations_with_replacement(tiles, 2)))

            def product(task: Any, block: np.ndarray = block) -> np.ndarray:
                part, (left, right) = block[:, task[0]], task[1]
                return _tile(part, left, right, tolerance * part.shape[1] / len(self._x) / len(tiles))

            for (_, (left, right)), tile in zip(work, on_threads(product, work), strict=True):
                total[left, right] += tile
        for left, right in itertools.combinations(tiles, 2):
            total[right, left] = total[left, right].conj().T
        total = summed(total)
        with np.errstate(all="ignore"):
            return total[:-1, :-1] - np.outer(total[:-1, -1], total[-1, :-1] / total[-1, -1])

    def adjoint(self, residual: np.ndarray) -> np.ndarray:
        total = np.zeros(self._columns, complex)
        for span, block in self._blocks():
            re, im = (part[span].astype(self._dtype) for part in (residual.real, residual.imag))

            def product(rows: slice, block: np.ndarray = block, re: Any = re, im: Any = im) -> np.ndarray:
                first, second = ((block[:, rows] @ part[rows]).astype(float).view(complex) for part in (re, im))
                return first.conj() + 1j * second.conj()

            total += sum(on_threads(product, _spans(block, 4)))
        return summed(total)[:-1]

    def times(self, step: np.ndarray) -> np.ndarray:
        padded = np.append(step, 0j)
        re, im = (part.view(float).astype(self._dtype) for part in (padded.conj(), 1j * padded.conj()))
        parts = [np.zeros(0, complex)]
        for _, block in self._blocks():
            parts += on_threads(lambda rows, b=block: re @ b[:, rows] + 1j * (im @ b[:, rows]), _spans(block, 4))  # type: ignore[misc]
        return gathered(np.concatenate(parts), len(self._x))


def _spans(block: np.ndarray, factor: int = 1) -> list[slice]:
    return pieces(range(block.shape[1]), factor * _SPAN)


def _tile(block: np.ndarray, left: slice, right: slice, tolerance: float) -> np.ndarray:
    """Σ over samples of conj(left columns) × right columns, in 32 bits if their rounding is below `tolerance`."""
    parts = [block[2 * tile.start : 2 * tile.stop] for tile in ([left] if left == right else [left, right])]
    if block.dtype == np.float32 and not all(SINGLE_ROUNDING * np.einsum("ij,ij", p, p) < tolerance for p in parts):
        parts = [part.astype(float) for part in parts]
    real = parts[0] @ parts[-1].T  # with one part, NumPy computes only a triangle
    tile = np.empty((len(real) // 2, real.shape[1] // 2), complex)
    np.add(real[::2, ::2], real[1::2, 1::2], out=tile.real, dtype=float)
    np.subtract(real[::2, 1::2], real[1::2, ::2], out=tile.imag, dtype=float)
    return tile
