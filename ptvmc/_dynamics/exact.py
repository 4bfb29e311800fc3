"""The exact and the ideal state vector beside a run. Everything here is in the frame of the network."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any, Literal

import numpy as np
import scipy

import productexp
import vmcfid
from vmcfid import State

from .._physics.factors import Diagonal, Factor, single_strings
from .._physics.hamiltonian import Hamiltonian
from .position import Position, Vectors
from .results import Comparison

MAX_EXACT_SITES = 20
Mode = Literal["real", "imaginary"]


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / np.sqrt(np.sum(np.abs(vector) ** 2))


def vector_infidelity(left: np.ndarray, right: np.ndarray) -> float:
    return float(np.sum(np.abs(left - right * np.sum(right.conj() * left)) ** 2))


@lru_cache(maxsize=1)
def _matrices(H: Hamiltonian) -> list[Any]:
    return [term.to_sparse() for term in H.terms]


def first_vectors(position: Position) -> Vectors:
    if position.state.n_sites > MAX_EXACT_SITES:
        raise ValueError(f"exact takes {MAX_EXACT_SITES} sites at most, not {position.state.n_sites}")
    if position.vectors:
        return position.vectors
    vector = _unit(position.intended()) if position.intended else position.state.to_vector()
    return Vectors(vector, vector)


def after_step(
    vectors: Vectors, H: Hamiltonian, t: float, dt: float, scheme: productexp.Scheme, mode: Mode, centred: bool
) -> Vectors:
    matrices, parts, ideal = _matrices(H), H.parts(t, dt, scheme), vectors.ideal
    for weights in parts:
        terms = list(zip(matrices, weights, strict=True))
        if scheme.kind == "trotter":
            whole = H.combined(weights)
            strings = single_strings(whole.off_diagonal_part()) or [0 * whole]
            terms = [(term.to_sparse(), 1.0) for term in (whole.diagonal_part(), *strings)]
        ideal = _unit(productexp.step(terms, ideal, dt / len(parts), scheme=scheme, mode=mode, centred=centred))
    if H.is_constant:
        exact = scipy.sparse.linalg.expm_multiply((-1j if mode == "real" else -1) * dt * matrices[0], vectors.exact)
    else:
        varying = [(matrix, coefficient or 1.0) for matrix, coefficient in zip(matrices, H.coefficients, strict=True)]
        exact = productexp.evolve(
            varying, vectors.exact, [t, t + dt], scheme="LPE-4", tolerance=1e-9, mode=mode, normalise=True
        ).final_state
    return Vectors(_unit(exact), ideal)


def after_gates(vectors: Vectors, factors: Iterable[Factor]) -> Vectors:
    both = np.stack(vectors, axis=1)
    for factor in factors:
        if isinstance(factor, Diagonal):
            both = np.exp(factor.angle * factor.generator.to_sparse().diagonal())[:, None] * both
        else:
            both = factor.U.to_sparse() @ both
    return Vectors(*both.T)


def compare(state: State, vectors: Vectors, observables: Mapping[str, Any]) -> Comparison:
    found, (exact, ideal) = state.to_vector(), vectors
    values = vmcfid.expect(State.from_vector(exact), observables, sampler=vmcfid.FullSum())
    means = {name: value.mean for name, value in values.items()}
    return Comparison(
        vector_infidelity(found, exact), vector_infidelity(ideal, exact), vector_infidelity(found, ideal), means
    )
