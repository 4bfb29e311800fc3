"""The properties that the coefficients of a scheme really have."""

from __future__ import annotations

import contextlib
import itertools
import math
import numbers
from dataclasses import dataclass
from typing import Any

import mpmath

from . import _catalogue
from ._derive import derive, solved_polynomial
from ._scheme import Scheme
from ._search import RECIPES
from ._stability import is_unitary, stability_limit
from ._words import Coefficients, Series, Tidy, defects, polynomial, scalar_defects

_DIGITS = 50
_DOUBLE_DIGITS = 15
_MAX_SPLIT_ORDER = 11  # the number of words doubles with each order


@dataclass(frozen=True)
class Verification:
    """The result of `verify`.

    Attributes:
        order: The true order. It is 0 if the scheme does not converge to the exponential at all.
        digits: The digits to which the order conditions hold, or None if they hold exactly.
        leading_error: The 2-norm of the coefficients of dt^(order + 1) in the error of one step, over all
            words in X and Z.
        unitary: Whether a step is unitary for every Hermitian H.
        stability_limit: The largest |E| dt up to which a step amplifies no eigenvalue E of H in real time.
            For a split scheme it refers to the off-diagonal part of H.
    """

    order: int
    digits: int | None
    leading_error: float
    unitary: bool
    stability_limit: float


def _series(scheme: Scheme, coefficients: Coefficients, degree: int, tidy: Tidy | None = None) -> Series:
    if scheme.is_split:
        return defects(coefficients, degree, trotter=scheme.kind == "trotter", tidy=tidy)
    return scalar_defects(polynomial(coefficients[0]), polynomial(coefficients[1]), degree)


def _to_mpmath(value: Any) -> Any:
    if isinstance(value, mpmath.mpf | mpmath.mpc):
        return value
    if hasattr(value, "evalf"):
        return mpmath.mpc(
            *(mpmath.mpf(part._to_mpmath(mpmath.mp.prec)) for part in value.evalf(mpmath.mp.dps).as_real_imag())
        )
    if isinstance(value, numbers.Rational):
        return mpmath.mpf(int(value.numerator)) / int(value.denominator)
    return mpmath.mpc(complex(value))


def _known_digits(value: Any) -> int | None:
    """How many digits of a coefficient can be trusted. None means all."""
    import sympy

    if isinstance(value, numbers.Rational) or value == 0:
        return None
    floats = sympy.sympify(value).atoms(sympy.Float) if isinstance(value, sympy.Expr) else None
    if floats is not None:
        return min((mpmath.libmp.prec_to_dps(f._prec) for f in floats), default=None)
    if isinstance(value, mpmath.mpf | mpmath.mpc):  # these do not record their precision, but their length shows it
        return mpmath.libmp.prec_to_dps(max(part._mpf_[3] for part in (value.real, value.imag)))
    return _DOUBLE_DIGITS


def _numerical_order(scheme: Scheme, coefficients: Coefficients, digits: int) -> tuple[int, float]:
    """The order and the leading error, where a defect counts as zero if rounding can explain it."""
    a, b, alpha = values = tuple([_to_mpmath(value) for value in part] for part in coefficients)
    # With all signs aligned, the same series bounds the sum of the terms that had to cancel.
    aligned = [abs(v) for v in a], [(-1 if scheme.is_split else 1) * abs(v) for v in b], [abs(v) for v in alpha]
    # No rational function beats the Padé approximant of its degrees, however small its next defect is.
    highest = _MAX_SPLIT_ORDER if scheme.is_split else sum(map(bool, (*a, *b)))
    for degree in range(1, highest + 2) if scheme.is_split else [highest + 1]:
        series = _series(scheme, values, degree)  # type: ignore[arg-type]
        if scheme.is_split:
            sizes = [2 + max(map(abs, terms)) for terms in _series(scheme, aligned, degree)]
        else:
            p, q = polynomial(aligned[0]), polynomial(aligned[1])
            sizes = [abs(terms[0]) for terms in scalar_defects([-v for v in p], q, degree)]
        for d, (terms, size) in enumerate(zip(series, sizes, strict=True)):
            if d > highest or max(map(abs, terms)) > d * size * mpmath.mpf(10) ** -digits:
                return d - 1, float(mpmath.norm(terms) / math.factorial(d))
    raise AssertionError("the loop returns at the highest degree")


def _holds_exactly(scheme: Scheme, coefficients: Coefficients, order: int) -> bool:
    import sympy

    a, b, alpha = ([sympy.sympify(value) for value in part] for part in coefficients)
    conditions = itertools.chain(*_series(scheme, (a, b, alpha), order, sympy.expand)[1:])
    return all(sympy.expand(c) == 0 or sympy.expand(sympy.radsimp(c)) == 0 for c in conditions)


def _source(scheme: Scheme) -> tuple[Coefficients, int | None, bool]:
    """The most precise coefficients at hand, their digits, and whether their order is already proved."""
    with contextlib.suppress(ValueError):
        family, order = _catalogue.parse_name(scheme.name)
        if scheme == _catalogue.scheme(scheme.name):
            if family == "Trotter" or (scheme.is_split and not RECIPES[scheme.name].starts):
                derivation = derive(scheme.name)
                return (derivation.a, derivation.b, derivation.alpha), None, False
            coefficients = _catalogue.numerical(family, order, _DIGITS + 10 + (0 if scheme.is_split else order))
            if scheme.is_split:
                return coefficients, _DIGITS, False
            # The factors commute, so rational arithmetic on the polynomial that they are roots of is a proof.
            proved = not any(terms[0] for terms in scalar_defects(*solved_polynomial(family, order), order))
            return coefficients, _DIGITS, proved
    a, b, alpha = scheme._given
    known = [_known_digits(value) for value in (*a, *b, *alpha)]
    rounded = [digits for digits in known if digits is not None]
    if rounded and all(isinstance(v, mpmath.mpf | mpmath.mpc | numbers.Rational) for v in (*a, *b, *alpha)):
        rounded = [max(rounded) - 2]  # short ones, such as 0.5, are exact
    return (a, b, alpha), max(_DOUBLE_DIGITS, min(_DIGITS, *rounded)) if rounded else None, False


def verify(scheme: str | Scheme) -> Verification:
    """Expand one step in powers of dt, and compare it with the exponential. Takes a scheme of your own too."""
    scheme = _catalogue.scheme(scheme)
    with mpmath.workdps(2 * _DIGITS + 2 * len(scheme.a)):
        coefficients, digits, proved = _source(scheme)
        order, error = _numerical_order(scheme, coefficients, digits or _DIGITS)
    if digits is None and not _holds_exactly(scheme, coefficients, order):
        digits = _DIGITS  # true to that many digits, but in a form that SymPy cannot reduce
    return Verification(order, None if proved else digits, error, is_unitary(scheme), stability_limit(scheme))
