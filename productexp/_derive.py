"""Derive the coefficients of a scheme from its order conditions."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from typing import Any

import mpmath

from ._catalogue import assemble, parse_name, trotter_coefficients, unsplit_coefficients
from ._roots import factorised, in_leja_order
from ._scheme import Scheme
from ._search import RECIPES, Recipe, best, numerical_solutions, refined
from ._words import Coefficients, scalar_defects

_RADICALS = 4  # polynomials up to this degree have roots in closed form


@dataclass(frozen=True)
class Derivation:
    """The coefficients of a scheme as SymPy numbers: closed forms if `exact`, and otherwise floats."""

    scheme: Scheme
    a: tuple[Any, ...]
    b: tuple[Any, ...]
    alpha: tuple[Any, ...]
    exact: bool


@cache
def solved_polynomial(family: str, order: int) -> tuple[list[Fraction], list[Fraction]]:
    """P and Q with P − eᶻQ = O(z^(order + 1)). The conditions are linear in their coefficients."""
    import sympy

    degree = order // 2 if family == "PPE" else order
    p, q = sympy.symbols(f"p1:{degree + 1}"), sympy.symbols(f"q1:{order - degree + 1}")
    (solution,) = sympy.linsolve([terms[0] for terms in scalar_defects([1, *p], [1, *q], order)[1:]], [*p, *q])
    values = [Fraction(int(value.p), int(value.q)) for value in solution]
    return [Fraction(1), *values[:degree]], [Fraction(1), *values[degree:]]


def _unsplit(family: str, order: int, digits: int) -> Coefficients:
    import sympy

    numerator, _ = solved_polynomial(family, order)
    if len(numerator) - 1 > _RADICALS:
        return unsplit_coefficients(family, factorised(numerator, digits))
    roots = sympy.roots(sympy.Poly(numerator, sympy.Symbol("x")), multiple=True)
    return unsplit_coefficients(family, in_leja_order([-root for root in roots]))


@cache
def _solution(recipe: Recipe) -> Any:
    if recipe.starts:
        return best(recipe, numerical_solutions(recipe))
    import sympy

    x = sympy.symbols(f"x:{recipe.unknowns}")
    equations = {sympy.expand(condition) for condition in recipe.conditions(x)} - {0}
    basis = sympy.groebner(sorted(equations, key=str), *x, order="grevlex").fglm("lex")
    solution = best(recipe, sympy.solve_poly_system(basis.exprs, *x))
    return [sympy.expand(sympy.sqrtdenest(sympy.expand_complex(value))) for value in solution]


def derive(name: str, *, digits: int = 50) -> Derivation:
    """Solve the order conditions of the named scheme, without the stored coefficients.

    Closed forms are given where they exist, and otherwise `digits` digits. S-LPE-4 takes some seconds.
    """
    import sympy

    if isinstance(digits, bool) or not isinstance(digits, numbers.Integral) or digits < 1:
        raise ValueError(f"digits must be a positive integer, got {digits!r}")
    family, order = parse_name(name)
    working = max(digits, 20)
    with mpmath.workdps(working + 10):
        if family == "Trotter":
            found = trotter_coefficients(order, sympy.cbrt(4))
        elif family.startswith("S-"):
            recipe = RECIPES[f"{family}-{order}"]
            x = _solution(recipe)
            found = recipe.coefficients(refined(recipe, x, working) if recipe.starts else x)
        else:
            found = _unsplit(family, order, working)
        exact = isinstance(found[0][0], sympy.Expr)

        def convert(value: Any) -> Any:
            if exact:
                return value
            value = mpmath.chop(value, mpmath.mpf(10) ** -(working + 3))
            return sympy.Float(value.real, digits) + sympy.I * sympy.Float(value.imag, digits)

        a, b, alpha = (tuple(map(convert, values)) for values in found)
        return Derivation(assemble(family, order, found), a, b or (sympy.S.Zero,) * len(a), alpha, exact)
