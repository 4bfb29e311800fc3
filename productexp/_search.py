"""Solve the word conditions of the split schemes, and choose among the solutions."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import mpmath
import numpy as np

from ._words import Coefficients, defects


class Recipe(NamedTuple):
    """The form in which a split scheme is sought."""

    order: int
    form: str
    unknowns: int
    near: complex | None = None  # picks the paper's solution by its first unknown, where there are several
    starts: int = 0  # random starts of the numerical search; 0 solves in closed form

    def coefficients(self, x: Sequence[Any]) -> Coefficients:
        x = list(x)
        if self.form == "tied":  # a = α
            return x, [], x
        if self.form == "free":
            return x[: len(x) // 2], [], x[len(x) // 2 :]
        if self.form == "palindrome":
            x += x[-2::-1]
        halves = [length / 2 for length in x]  # S-PPE-2 steps of complex lengths x
        alpha = [left + right for left, right in zip([0, *halves], [*halves, 0], strict=True)]
        return halves, [-half for half in halves], alpha

    def conditions(self, x: Sequence[Any]) -> list[Any]:
        return [value for terms in defects(self.coefficients(x), self.order)[1:] for value in terms]


RECIPES = {
    "S-LPE-1": Recipe(1, "tied", 1),
    "S-LPE-2": Recipe(2, "tied", 2, near=0.5 - 0.5j),
    "S-LPE-3": Recipe(3, "tied", 4, near=0.1 - 0.4j),
    "S-LPE-4": Recipe(4, "free", 15, starts=1500),
    "S-PPE-2": Recipe(2, "steps", 1),
    "S-PPE-3": Recipe(3, "steps", 2, near=0.5 + 0.3j),
    "S-PPE-4": Recipe(4, "steps", 3, near=0.2 - 0.3j),
    "S-PPE-5": Recipe(5, "steps", 5, starts=200),
    "S-PPE-6": Recipe(6, "palindrome", 4, starts=200),
}


def _linearised(recipe: Recipe, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The conditions and their Jacobian at each row of x, from one batch of central differences."""
    offsets = 1e-5 * np.concatenate([np.zeros((1, recipe.unknowns)), np.eye(recipe.unknowns), -np.eye(recipe.unknowns)])
    values = np.stack(recipe.conditions(np.moveaxis(x[:, None] + offsets, -1, 0).copy()), axis=1)
    return values[..., 0], (values[..., 1 : recipe.unknowns + 1] - values[..., recipe.unknowns + 1 :]) / 2e-5


def numerical_solutions(recipe: Recipe, seed: int = 0) -> np.ndarray:
    """Levenberg–Marquardt from random starts, all at once."""
    rng = np.random.default_rng(seed)
    shape, mean = (recipe.starts, recipe.unknowns), 1 / len(recipe.coefficients([0] * recipe.unknowns)[0])
    x = mean * (1 + 0.5 * rng.normal(size=shape) + 1j * rng.normal(size=shape))
    active = np.arange(len(x))
    for _ in range(150):
        residual, jacobian = _linearised(recipe, x[active])
        size, adjoint = np.sum(np.abs(residual) ** 2, axis=1), jacobian.conj().swapaxes(1, 2)
        matrix = adjoint @ jacobian + (size[:, None, None] + 1e-10) * np.eye(recipe.unknowns)
        x[active] -= np.linalg.solve(matrix, adjoint @ residual[..., None])[..., 0]
        if not len(active := active[size > 1e-24]):
            break
    found = np.delete(x, active, axis=0)
    if recipe.form == "free":  # reversing the factors gives a solution too; the other forms find theirs often
        count = recipe.unknowns // 2
        found = np.concatenate([found, np.hstack([found[:, count - 1 :: -1], found[:, : count - 1 : -1]])])
    return np.concatenate([found, found.conj()])


def badness(recipe: Recipe, x: Sequence[complex]) -> float:
    """The leading error per compression, penalised by Σ|Im α|, with which the diagonal factors skew |ψ|²."""
    a, _, alpha = coefficients = recipe.coefficients(x)
    leading = np.linalg.norm(defects(coefficients, recipe.order + 1)[-1]) / math.factorial(recipe.order + 1)
    return float(len(a) * leading ** (1 / recipe.order) * (1 + np.abs(np.imag(alpha)).sum()))


def best(recipe: Recipe, solutions: Iterable[Sequence[Any]]) -> Sequence[Any]:
    """The paper's solution, or else the least bad. Conjugates and mirror images tie, so x[0] decides."""
    if (near := recipe.near) is not None:
        return min(solutions, key=lambda x: abs(complex(x[0]) - near))

    def rank(x: Sequence[Any]) -> tuple[float, float, float]:
        first = complex(x[0])
        return round(badness(recipe, [complex(v) for v in x]), 6), round(first.real, 6), first.imag

    return min(solutions, key=rank)


def refined(recipe: Recipe, guess: Sequence[complex], digits: int) -> list[Any]:
    """Newton's method with residuals in mpmath. A Jacobian in doubles gains about eight digits a round."""
    inverse = np.linalg.pinv(_linearised(recipe, np.array([guess]))[1][0])
    with mpmath.workdps(digits + 20):
        x = [mpmath.mpc(value) for value in guess]
        for _ in range(digits + 10):
            residual = recipe.conditions(x)
            size = max(map(abs, residual))
            if size < mpmath.mpf(10) ** -(digits + 10):
                return x
            step = inverse @ np.array([complex(value / size) for value in residual])
            x = [value - size * mpmath.mpc(change) for value, change in zip(x, step, strict=True)]
    raise ArithmeticError(f"the order conditions could not be solved to {digits} digits")
