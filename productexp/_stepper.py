"""One time step on state vectors."""

from __future__ import annotations

import cmath
from typing import Any

import numpy as np
import scipy

from ._generator import Generator
from ._guard import StabilityGuard
from ._operators import Combination, Operator
from ._scheme import Scheme
from ._solve import Solver

_DENSE_EXPONENTIAL = 256


class Stepper:
    def __init__(self, generator: Generator, scheme: Scheme, *, centred: bool, guard: StabilityGuard | None) -> None:
        self.generator, self.scheme, self._centred, self._guard = generator, scheme, centred, guard
        self.order = scheme.order if generator.is_constant else min(scheme.order, 4)
        self._split = scheme.is_split and scheme.kind == "product"
        # Room for two lengths of step, which is what error control alternates between.
        self._solver = Solver(generator.operators, 2 * len(scheme.a), constant=generator.is_constant and not centred)
        self._exponentials: dict[Any, np.ndarray] = {}
        if scheme.kind == "trotter":
            _check_trotter_terms(generator.operators, scheme)

    def step(self, psi: np.ndarray, t: float, dt: float) -> np.ndarray:
        parts = self.generator.parts(t, dt, self.scheme)
        with np.errstate(over="ignore", invalid="ignore"):  # the caller checks the result
            for weights in parts:
                apply = self._trotter if self.scheme.kind == "trotter" else self._expansion
                psi = apply(weights, psi, dt / len(parts))
        return psi

    def _expansion(self, weights: list[complex], psi: np.ndarray, dt: float) -> np.ndarray:
        X = Combination(self.generator.operators, weights, self._split)
        if self._centred:
            X.shift = _mean(X, np.exp(dt / 2 * X.Z) * psi)  # halfway through the step: only Z changes it
        if self._guard is not None:
            self._guard.check(X, dt)
        psi = self._taylor(X, psi, dt) if self.scheme.kind == "taylor" else self._product(X, psi, dt)
        return psi * cmath.exp(X.shift * dt) if X.shift else psi

    def _product(self, X: Combination, psi: np.ndarray, dt: float) -> np.ndarray:
        """ψ ← (1 + b X dt)⁻¹ (1 + a X dt) exp(α Z dt) ψ for each stage."""
        for alpha, a, b in self.scheme.stages():
            if alpha:
                psi = np.exp(alpha * dt * X.Z) * psi
            if a:
                change = X.apply(psi, a * dt)
                psi = np.add(change, psi, out=change)
            if b:
                psi = self._solver.solve(X, b * dt, psi)
        return psi

    def _taylor(self, X: Combination, psi: np.ndarray, dt: float) -> np.ndarray:
        total = psi
        for k in range(len(self.scheme.a), 0, -1):  # Horner's rule
            total = X.apply(total, dt / k)
            total += psi
        return total

    def _trotter(self, weights: list[complex], psi: np.ndarray, dt: float) -> np.ndarray:
        for index, fraction in self.scheme.trotter_sequence(len(weights)):
            psi = self._exponential(self.generator.operators[index], fraction * dt * weights[index], psi)
        return psi

    def _exponential(self, operator: Operator, factor: complex, psi: np.ndarray) -> np.ndarray:
        if operator.norm_bound(off_diagonal=True) == 0:
            return np.exp(factor * operator.diagonal) * psi
        if operator.is_sparse or operator.size > _DENSE_EXPONENTIAL:
            return scipy.sparse.linalg.expm_multiply(factor * operator.matrix, psi)
        if (operator, factor) not in self._exponentials:
            if len(self._exponentials) > 8 * len(self.generator.operators):
                self._exponentials.clear()
            self._exponentials[operator, factor] = scipy.linalg.expm(factor * operator.matrix)
        return self._exponentials[operator, factor] @ psi


def _mean(X: Combination, psi: np.ndarray) -> complex:
    return complex(np.vdot(psi, X.apply(psi)) / np.vdot(psi, psi))


def _check_trotter_terms(operators: list[Operator], scheme: Scheme) -> None:
    if len(operators) < 2:
        raise ValueError(f"{scheme.name} needs H as a list of two or more terms")
    if not all(operator.has_entries for operator in operators):
        raise ValueError(f"{scheme.name} needs the terms of H as matrices, not as LinearOperators")
