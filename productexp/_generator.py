"""H(t) = Σ coefficient(t) × operator, and its replacement by constant operators over one step."""

from __future__ import annotations

import cmath
from collections.abc import Callable
from numbers import Number
from typing import Any

import numpy as np

from ._operators import Operator
from ._scheme import Scheme

Coefficient = Callable[[float], complex]

_FACTORS = {"real": -1j, "imaginary": -1.0, "generator": 1.0}


def _is_operator(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and isinstance(value[0], list | tuple) and not any(map(_is_operator, value[0]))
    return len(getattr(value, "shape", ())) == 2


def _is_term(value: Any) -> bool:
    return _is_operator(value) or (isinstance(value, list | tuple) and len(value) == 2 and _is_operator(value[0]))


class Generator:
    """Λ(t), which is −iH, −H or H itself."""

    def __init__(self, H: Any, mode: str) -> None:
        if mode not in _FACTORS:
            raise ValueError(f"mode must be 'real', 'imaginary' or 'generator', got {mode!r}")
        self._factor = _FACTORS[mode]
        if type(H).__name__ == "QobjEvo":
            H = H.to_list()
        is_sum = isinstance(H, list | tuple) and len(H) > 0 and all(map(_is_term, H))
        self.operators: list[Operator] = []
        self._coefficients: list[Coefficient | complex] = []
        for index, term in enumerate(H if is_sum else [H]):
            operator, coefficient = term if is_sum and not _is_operator(term) else (term, 1.0)
            self.operators.append(Operator(f"term {index} of H" if is_sum else "H", operator))
            self._coefficients.append(coefficient)
            if hasattr(coefficient, "matvec") or not (callable(coefficient) or isinstance(coefficient, Number)):
                raise TypeError(f"the coefficient of term {index} of H must be a number or a function of t")
        self.size = self.operators[0].size
        if any(operator.size != self.size for operator in self.operators):
            raise ValueError(f"the terms of H must have one size, got {[op.size for op in self.operators]}")
        self.is_constant = not any(map(callable, self._coefficients))

    def weights(self, t: float) -> list[complex]:
        values = [complex(c(t) if callable(c) else c) for c in self._coefficients]
        for index, value in enumerate(values):
            if not cmath.isfinite(value):
                raise ValueError(f"the coefficient of term {index} of H is {value} at t = {t:g}")
        return [self._factor * value for value in values]

    def parts(self, t: float, dt: float, scheme: Scheme) -> list[list[complex]]:
        """The weights of the operators for each equal part of the step from t."""
        if self.is_constant:
            return [self.weights(t)]
        nodes, rule = scheme.averaging_rule()
        return (np.array(rule) @ np.array([self.weights(t + node * dt) for node in nodes])).tolist()
