"""How much a step amplifies an eigenvector."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from ._scheme import Scheme

_ROUNDING = 1e-12


def log_gain(scheme: Scheme, z: Any) -> Any:
    """log |R(z)|, where a step multiplies an eigenvector of X dt with eigenvalue z by R(z)."""
    z = np.asarray(z, complex)
    if scheme.kind == "trotter":
        return (sum(scheme.a) * z).real
    with np.errstate(divide="ignore"):
        return sum(np.log(np.abs(1 + a * z) / np.abs(1 + b * z)) for a, b in zip(scheme.a, scheme.b, strict=True))


def _keeps_norm(a: list[complex], b: list[complex]) -> bool:
    """Whether Π (1 + a z)/(1 + b z) has modulus 1 on the imaginary axis: each b mirrors one a."""
    mirrored = [-value.conjugate() for value in b]
    for value in a:
        nearest = min(mirrored, key=lambda other: abs(other - value))
        if abs(nearest - value) > _ROUNDING:
            return False
        mirrored.remove(nearest)
    return True


def is_unitary(scheme: Scheme) -> bool:
    if any(abs(alpha.imag) > _ROUNDING for alpha in scheme.alpha):
        return False
    if scheme.kind == "trotter":
        return all(abs(a.imag) <= _ROUNDING for a in scheme.a)
    groups: list[tuple[list[complex], list[complex]]] = [([], [])]
    for alpha, a, b in scheme.stages():
        if alpha:  # factors cannot make up for each other across a diagonal one
            groups.append(([], []))
        groups[-1][0].append(a)
        groups[-1][1].append(b)
    return all(_keeps_norm(*group) for group in groups)


@lru_cache(maxsize=64)
def stability_limit(scheme: Scheme) -> float:
    """The largest y with |R(iy′)| ≤ 1 for all |y′| ≤ y, where a gain below 1e-12 a step counts as none."""
    if scheme.kind == "trotter":
        return math.inf if abs(sum(scheme.a).imag) <= _ROUNDING else 0.0

    def gain(y: Any) -> Any:
        return np.maximum(log_gain(scheme, 1j * y), log_gain(scheme, -1j * y))

    grid = np.geomspace(1e-7, 1e6, 30_000)
    gains = gain(grid)
    if not np.any(gains > _ROUNDING):
        return math.inf
    first = int(np.argmax(gains > _ROUNDING))
    low, high = (grid[first - 1] if first else 0.0), grid[first]
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (low, middle) if gain(middle) > _ROUNDING else (middle, high)
    # Low orders that amplify from the very start pass 1e-12 at once: their limit is zero.
    return 0.0 if low < 0.1 and not np.any(gains[:first] < -_ROUNDING) else float(low)
