"""Operators of every accepted kind behind one interface, without copying them."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import scipy

_BLOCK_ENTRIES = 500_000  # of a sparse matrix, in one piece of work for a thread


def is_qobj(value: Any) -> bool:
    return type(value).__module__.startswith("qutip") and hasattr(value, "data_as")


def _threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return min(cores, int(limit)) if limit.isdigit() and int(limit) > 0 else cores


def _row_blocks(matrix: Any) -> Iterator[tuple[slice, Any]]:
    """Views of a CSR matrix, which slicing would copy."""
    cuts = np.searchsorted(matrix.indptr, np.arange(_BLOCK_ENTRIES, int(matrix.nnz), _BLOCK_ENTRIES))
    for top, bottom in pairwise(np.unique([0, *cuts.tolist(), matrix.shape[0]]).tolist()):
        first, last = matrix.indptr[top], matrix.indptr[bottom]
        block = scipy.sparse.csr_array((bottom - top, matrix.shape[1]), dtype=matrix.dtype)
        block.data, block.indices = matrix.data[first:last], matrix.indices[first:last]
        block.indptr = matrix.indptr[top : bottom + 1] - first
        yield slice(top, bottom), block


class Operator:
    """A dense or sparse matrix, a `LinearOperator` or a `Qobj`. It acts on arrays of shape (size, columns)."""

    def __init__(self, name: str, value: Any) -> None:
        self.name = name
        if is_qobj(value):
            value = value.full() if value.dtype.__name__ == "Dense" else value.to("csr").data_as("csr_matrix", False)
        self.is_sparse = scipy.sparse.issparse(value)
        self.has_entries = not isinstance(value, scipy.sparse.linalg.LinearOperator)
        if self.has_entries:
            try:
                value = scipy.sparse.csr_array(value) if self.is_sparse else np.asarray(value)
                value = value.astype(complex if np.iscomplexobj(value) else float, copy=False)
            except (TypeError, ValueError) as error:
                raise TypeError(f"{name} must be an array, a sparse matrix, a LinearOperator or a Qobj") from error
        if len(value.shape) != 2 or value.shape[0] != value.shape[1] or not value.shape[0]:
            raise ValueError(f"{name} must be a square matrix, got shape {value.shape}")
        self.matrix, self.size = value, int(value.shape[0])
        self._blocks = list(_row_blocks(value)) if self.is_sparse else [(slice(None), value)]
        if self.has_entries and not all(np.isfinite(self._values(block)).all() for _, block in self._blocks):
            raise ValueError(f"{name} has an entry that is NaN or infinite")

    def _values(self, block: Any) -> np.ndarray:
        return block.data if self.is_sparse else block

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        if not self.has_entries:
            return np.array(self.matrix @ vectors, complex)  # a copy: the user's function may return its input
        result = np.empty(vectors.shape, complex)
        source, target = np.ascontiguousarray(vectors, complex), result
        if self.matrix.dtype == float:  # NumPy and SciPy would convert the whole matrix for every product
            source, target = source.view(float), result.view(float)

        def fill(part: tuple[slice, Any]) -> None:
            target[part[0]] = part[1] @ source

        if len(self._blocks) == 1:
            fill(self._blocks[0])
        else:  # SciPy's sparse products release the interpreter lock
            with ThreadPoolExecutor(_threads()) as pool:
                list(pool.map(fill, self._blocks))
        return result

    @cached_property
    def diagonal(self) -> np.ndarray:
        """With shape (size, 1)."""
        if not hasattr(self.matrix, "diagonal"):
            raise ValueError(
                f"a split scheme needs the diagonal of {self.name}: give the LinearOperator a method "
                "diagonal(), or use an LPE or PPE scheme"
            )
        return np.asarray(self.matrix.diagonal()).reshape(self.size, 1)

    @cached_property
    def _row_sums(self) -> tuple[float, float]:
        """The largest sum of absolute values in a row, with and without the diagonal."""
        sums = np.empty(self.size)
        for rows, block in self._blocks:
            if self.is_sparse:  # abs(block) would first sort and merge the entries of the user's matrix in place
                block = scipy.sparse.csr_array((np.abs(block.data), block.indices, block.indptr), block.shape)
            sums[rows] = (block if self.is_sparse else np.abs(block)) @ np.ones(self.size)
        return float(sums.max()), float((sums - np.abs(self.diagonal[:, 0])).max())

    def norm_bound(self, *, off_diagonal: bool) -> float:
        return self._row_sums[off_diagonal] if self.has_entries else np.inf

    @cached_property
    def is_hermitian(self) -> bool:
        """⟨v|A|v⟩ is real for a random v only if A is Hermitian."""
        rng = np.random.default_rng(0)
        probe = rng.normal(size=(self.size, 2)).view(complex)
        image = self @ probe
        return bool(abs(np.vdot(probe, image).imag) <= 1e-13 * np.linalg.norm(probe) * np.linalg.norm(image))


class Combination:
    """X = Σ weight × operator − shift, without its diagonal Z if `split`."""

    def __init__(self, operators: Sequence[Operator], weights: Sequence[complex], split: bool) -> None:
        self.terms, self.split, self.size = list(zip(weights, operators, strict=True)), split, operators[0].size
        self.key = (*weights, split)
        self.Z: Any = sum(weight * operator.diagonal for weight, operator in self.terms) if split else 0.0
        self.shift = 0j

    def apply(self, vectors: np.ndarray, factor: complex = 1.0) -> np.ndarray:
        """factor × X vectors, as a new array."""
        total: Any = None
        for weight, operator in self.terms:
            image = operator @ vectors
            image *= factor * weight
            total = image if total is None else np.add(total, image, out=total)
        if self.split or self.shift:
            total -= factor * (self.Z + self.shift) * vectors
        return total

    def norm_bound(self) -> float:
        bounds = (abs(w) * operator.norm_bound(off_diagonal=self.split) for w, operator in self.terms if w)
        return sum(bounds) + abs(self.shift)

    def matrix(self) -> Any:
        """X as one matrix, sparse if all its terms are."""
        if all(operator.is_sparse for _, operator in self.terms):
            total = sum(weight * operator.matrix for weight, operator in self.terms)
            return total - scipy.sparse.diags_array(self._removed())
        dense = (op.matrix.toarray() if op.is_sparse else op.matrix for _, op in self.terms)
        return sum(weight * matrix for (weight, _), matrix in zip(self.terms, dense, strict=True)) - np.diag(
            self._removed()
        )

    def _removed(self) -> np.ndarray:
        return np.broadcast_to(self.Z + self.shift, (self.size, 1))[:, 0]

    def linear_operator(self, factor: complex = 1.0, identity: float = 0.0) -> scipy.sparse.linalg.LinearOperator:
        """identity + factor × X, for SciPy's solvers."""

        def product(vector: np.ndarray) -> np.ndarray:
            column = vector.reshape(-1, 1)
            image = self.apply(column, factor)
            return np.add(image, column, out=image) if identity else image

        return scipy.sparse.linalg.LinearOperator((self.size, self.size), product, dtype=complex)
