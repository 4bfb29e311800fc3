"""The order conditions: a scheme and exp(X + Z) as series in words of the non-commuting X and Z.

A series is a list by degree d of 2^d coefficients. Bit d − 1 of an index is the word's leftmost letter, with
0 for X and 1 for Z. Coefficients may be of any type that adds and multiplies, arrays included.
"""

import math
from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import Any

Series = list[list[Any]]
Coefficients = tuple[Sequence[Any], Sequence[Any], Sequence[Any]]
"""(a, b, alpha)"""
Tidy = Callable[[Any], Any]
"""Simplifies a coefficient after each stage, so that symbolic ones do not swell."""


def _left_multiply(series: Series, letter: int, powers: list[Any]) -> Series:
    """(1 + Σₖ powers[k − 1] letterᵏ) × series."""
    result = [list(terms) for terms in series]
    for degree, terms in enumerate(result):
        for k in range(1, degree + 1):
            start = letter * (2**degree - 2 ** (degree - k))
            for index, value in enumerate(series[degree - k], start):
                terms[index] = terms[index] + powers[k - 1] * value
    return result


def _exponential(value: Any, degree: int) -> list[Any]:
    return [value**k / math.factorial(k) for k in range(1, degree + 1)]


def _expand(coefficients: Coefficients, degree: int, trotter: bool, tidy: Tidy | None) -> Series:
    """One step of a split scheme with dt = 1, up to words of this length."""
    series: Series = [[int(d == 0)] * 2**d for d in range(degree + 1)]
    for a, b, alpha in zip_longest(*coefficients):
        series = _left_multiply(series, 1, _exponential(alpha, degree))
        if a is not None:
            b = 0 if b is None else b
            rational = [(a - b) * (-b) ** k for k in range(degree)]
            series = _left_multiply(series, 0, _exponential(a, degree) if trotter else rational)
        if tidy is not None:
            series = [list(map(tidy, terms)) for terms in series]
    return series


def defects(coefficients: Coefficients, degree: int, *, trotter: bool = False, tidy: Tidy | None = None) -> Series:
    """d! × (the scheme − the exponential) for each degree d. The order is p if these vanish up to d = p."""
    series = _expand(coefficients, degree, trotter, tidy)
    return [[math.factorial(d) * value - 1 for value in terms] for d, terms in enumerate(series)]


def polynomial(values: Sequence[Any]) -> list[Any]:
    """The coefficients of Π (1 + value z), lowest power first."""
    result: list[Any] = [1]
    for value in values:
        result = [low + value * high for low, high in zip([*result, 0], [0, *result], strict=True)]
    return result


def scalar_defects(numerator: Sequence[Any], denominator: Sequence[Any], degree: int) -> Series:
    """The same for an unsplit scheme P(z)/Q(z), where letters commute: d! × the coefficients of P − eᶻQ."""
    return [
        [
            (math.factorial(d) * numerator[d] if d < len(numerator) else 0)
            - sum(math.perm(d, k) * q for k, q in enumerate(denominator[: d + 1]))
        ]
        for d in range(degree + 1)
    ]
