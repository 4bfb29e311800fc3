"""The unsplit schemes: factors of the Taylor polynomial and of the Padé approximant of eᶻ."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import mpmath
import numpy as np


def taylor_polynomial(order: int) -> list[Fraction]:
    return [Fraction(1, math.factorial(k)) for k in range(order + 1)]


def pade_numerator(degree: int) -> list[Fraction]:
    """P, which solves the order conditions P(z) − eᶻP(−z) = O(z^(2 degree + 1))."""
    return [Fraction(math.comb(degree, k), math.perm(2 * degree, k)) for k in range(degree + 1)]


def factorised(polynomial: Sequence[Fraction], digits: int) -> list[Any]:
    """The a with Π (1 + a z) equal to the polynomial, in the order in which to apply them."""
    degree = len(polynomial) - 1
    # The roots are ill-conditioned, so the working precision grows with the degree.
    with mpmath.workdps(digits + 10 + degree):
        # Read from the highest power, these coefficients have the roots −a. The scale brings those near 1.
        scaled = [mpmath.mpf(c.numerator * degree**k) / c.denominator for k, c in enumerate(polynomial)]
        guesses = [mpmath.mpc(z) + 1e-9j for z in np.roots([float(c) for c in scaled])]
        roots = mpmath.polyroots(scaled, maxsteps=200 + 10 * degree, extraprec=4 * degree + 20, roots_init=guesses)
        return in_leja_order([-root / degree for root in roots])


def in_leja_order(values: Sequence[Any]) -> list[Any]:
    """Conjugate pairs together, each as far as possible from the zeros of the factors before it.

    Every partial product then stays of moderate size. In sorted order it would grow by many orders of
    magnitude and shrink again, and take the rounding errors with it.
    """
    zeros = np.array([-1 / complex(value) for value in values])
    left = [k for k, zero in enumerate(zeros) if zero.imag < 1e-9 * abs(zero)]
    order: list[int] = []
    while left:
        spread = [np.log(np.abs(zeros[k] - zeros[order])).sum() if order else -abs(zeros[k]) for k in left]
        chosen = left.pop(int(np.argmax(spread)))
        order += dict.fromkeys([chosen, int(np.argmin(np.abs(zeros - zeros[chosen].conjugate())))])
    return [values[k] for k in order]
