"""H(t) = Σ coefficient(t) × Pauli sum."""

from __future__ import annotations

import bisect
import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import productexp
from vmcfid import Connected, PauliSum

from .frame import Frame, factors


@dataclass(frozen=True, init=False)
class Schedule:
    """A coefficient that is linear between `times`, and constant outside them.

    A time that is given twice makes a jump. No time step crosses any of the times.
    """

    times: tuple[float, ...]
    values: tuple[float, ...]

    def __init__(self, times: Sequence[float] | np.ndarray, values: Sequence[float] | np.ndarray) -> None:
        object.__setattr__(self, "times", real_numbers("times", times))
        object.__setattr__(self, "values", real_numbers("values", values))
        if not 0 < len(self.times) == len(self.values):
            raise ValueError(f"times and values must be equally long, got {len(self.times)} and {len(self.values)}")
        gaps = np.diff(self.times)
        if np.any(gaps < 0) or np.any(gaps[1:] + gaps[:-1] == 0):
            raise ValueError(f"times must increase, with a time at most twice for a jump, got {str(times)[:80]}")

    def __call__(self, t: float) -> float:
        after = bisect.bisect_right(self.times, t)
        if after in (0, len(self.times)):
            return self.values[-1 if after else 0]
        (start, end), (first, last) = self.times[after - 1 : after + 1], self.values[after - 1 : after + 1]
        return first + (last - first) * (t - start) / (end - start)


def is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and abs(value) < 1e100  # type: ignore[operator]


def real_numbers(name: str, values: Any) -> tuple[float, ...]:
    listed = values.tolist() if hasattr(values, "tolist") else values
    if not isinstance(listed, Sequence) or isinstance(listed, str) or not all(map(is_real, listed)):
        raise ValueError(f"{name} must be a list of finite real numbers, got {str(values)[:80]}")
    return tuple(map(float, listed))


def hermitian(name: str, operator: Any, n_sites: int) -> PauliSum:
    """A checked Pauli sum, from one of those or from a NetKet operator."""
    operator = PauliSum.from_netket(operator) if hasattr(operator, "hilbert") else operator
    if not isinstance(operator, PauliSum):
        raise TypeError(f"{name} must be a vmcfid.PauliSum or a NetKet operator, got {type(operator).__name__}")
    if operator.n_sites != n_sites:
        raise ValueError(f"{name} acts on {operator.n_sites} sites, but the state has {n_sites}")
    if not operator.is_hermitian:
        raise ValueError(f"{name} must be Hermitian, but it has a complex coefficient")
    return operator


def observable(name: str, operator: Any, n_sites: int) -> PauliSum | Connected:
    is_connected = isinstance(operator, Connected)
    first = hermitian(f"the observable {name!r}", operator.pairs[0][0] if is_connected else operator, n_sites)
    return operator if is_connected else first


def width(H: PauliSum) -> float:
    """The standard deviation of the spectrum."""
    return math.sqrt(sum(abs(value) ** 2 for string, value in H.terms.items() if string != "I"))


def local_scale(H: PauliSum) -> float:
    """The largest sum of |coefficient| on one site: flipping a spin costs at most twice that."""
    totals = np.zeros(H.n_sites)
    for string, value in H.terms.items():
        totals[[site for _, site in factors(string)]] += abs(value)
    return float(totals.max())


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    terms: tuple[PauliSum, ...]
    coefficients: tuple[Callable[[float], float] | None, ...]  # None is 1
    breakpoints: tuple[float, ...] = ()

    @classmethod
    def of(cls, H: Any, n_sites: int, breakpoints: Any = ()) -> Hamiltonian:
        """From an operator, or a list of operators and pairs (operator, coefficient)."""
        constant, groups = PauliSum({}, n_sites), dict[Any, tuple[Any, PauliSum]]()
        times, is_list = set(real_numbers("breakpoints", breakpoints)), isinstance(H, list | tuple)
        if is_list and len(H) == 2 and isinstance(H[0], PauliSum) and (callable(H[1]) or is_real(H[1])):
            H = H if hasattr(H[1], "hilbert") else [H]
        for index, term in enumerate(H if is_list else [H]):
            operator, coefficient = term if isinstance(term, list | tuple) and len(term) == 2 else (term, 1.0)
            operator = hermitian(f"term {index} of H" if is_list else "H", operator, n_sites)
            if is_real(coefficient):
                constant += coefficient * operator
            elif callable(coefficient):  # terms that change together may have a symmetry together
                label = coefficient if isinstance(coefficient, Schedule) else id(coefficient)
                groups[label] = coefficient, operator + groups.get(label, (None, PauliSum({}, n_sites)))[1]
                times.update(coefficient.times if isinstance(coefficient, Schedule) else ())
            else:
                raise TypeError(f"the coefficient of term {index} of H must be a real number or a function of t")
        coefficients, terms = zip((None, constant), *groups.values(), strict=True)
        return cls(terms, coefficients, tuple(sorted(times)))

    @property
    def is_constant(self) -> bool:
        return len(self.terms) == 1

    def rotated(self, frame: Frame) -> Hamiltonian:
        return replace(self, terms=tuple(map(frame.rotate, self.terms)))

    def weights(self, t: float) -> list[float]:
        values = [
            1.0 if coefficient is None else np.asarray(coefficient(t)).tolist() for coefficient in self.coefficients
        ]
        for value in values:
            if not is_real(value):
                raise ValueError(f"each coefficient of H must be a finite real number, got {value!r} at t = {t:g}")
        return values

    def parts(self, t: float, dt: float, scheme: productexp.Scheme) -> list[list[float]]:
        """The weights of the terms for each equal part of the step from t."""
        if self.is_constant:
            return [[1.0]]
        nodes, rule = scheme.averaging_rule()
        return (np.array(rule) @ np.array([self.weights(t + node * dt) for node in nodes])).tolist()

    def combined(self, weights: Sequence[float]) -> PauliSum:
        """The first term is the constant one, whose weight is always 1."""
        return sum((weight * term for weight, term in zip(weights[1:], self.terms[1:], strict=True)), self.terms[0])

    def at(self, t: float) -> PauliSum:
        return self.combined(self.weights(t))
