"""The known schemes, by name."""

import json
import re
from functools import cache
from importlib import resources
from typing import Any

import mpmath

from ._roots import factorised, pade_numerator, taylor_polynomial
from ._scheme import Scheme
from ._words import Coefficients

MAX_ORDER = 200
STORE = "_coefficients.json"
_FAMILIES = {"LPE": "LPE", "PPE": "PPE", "SLPE": "S-LPE", "SPPE": "S-PPE", "TAYLOR": "Taylor", "TROTTER": "Trotter"}
_ORDERS = {
    "LPE": range(1, MAX_ORDER + 1),
    "PPE": range(2, MAX_ORDER + 1, 2),
    "S-LPE": range(1, 5),
    "S-PPE": range(2, 7),
    "Taylor": range(1, MAX_ORDER + 1),
    "Trotter": (1, 2, 4),
}


def scheme_names() -> list[str]:
    """The names of the known schemes. LPE, PPE and Taylor go on beyond those listed, to order 200."""
    return [f"{family}-{order}" for family, orders in _ORDERS.items() for order in orders if order <= 6]


def parse_name(name: Any) -> tuple[str, int]:
    """The family and the order."""
    match = re.fullmatch(r"([A-Z]+)([0-9]{1,9})", re.sub(r"[-_ ]", "", name.upper())) if isinstance(name, str) else None
    if match is None or match[1] not in _FAMILIES or int(match[2]) not in _ORDERS[_FAMILIES[match[1]]]:
        raise ValueError(
            f"unknown scheme {name!r}. The known ones are {', '.join(scheme_names())}, "
            f"and LPE, PPE (even) and Taylor up to order {MAX_ORDER}"
        )
    return _FAMILIES[match[1]], int(match[2])


def assemble(family: str, order: int, coefficients: Coefficients) -> Scheme:
    kind: Any = family.lower() if family in ("Taylor", "Trotter") else "product"
    a, b, alpha = map(tuple, coefficients)
    return Scheme(f"{family}-{order}", order, a, b, alpha, kind=kind)


def unsplit_coefficients(family: str, a: list[Any]) -> Coefficients:
    # b = −conj(a) makes each factor of PPE unitary by itself.
    return a, [-value.conjugate() for value in a] if family == "PPE" else [], []


def trotter_coefficients(order: int, cube_root_of_4: Any) -> Coefficients:
    one = cube_root_of_4**0
    if order == 1:
        return [one], [], [one]
    # Suzuki's five Strang steps, with p = 1/(4 − ∛4) in a form that SymPy can reduce.
    p = (16 + 4 * cube_root_of_4 + cube_root_of_4**2) / 60
    lengths = [one] if order == 2 else [p, p, 1 - 4 * p, p, p]
    return lengths, [], [(left + right) / 2 for left, right in zip([0, *lengths], [*lengths, 0], strict=True)]


@cache
def stored() -> dict[str, dict[str, list[list[str]]]]:
    return json.loads(resources.files(__package__).joinpath(STORE).read_text(encoding="utf-8"))


def numerical(family: str, order: int, digits: int) -> Coefficients:
    """The coefficients as mpmath numbers. Those of the split schemes have the 70 digits that are stored."""
    with mpmath.workdps(digits + 10):
        if family == "Trotter":
            return trotter_coefficients(order, mpmath.cbrt(4))
        if family.startswith("S-"):
            entry = stored()[f"{family}-{order}"]
            a, b, alpha = ([mpmath.mpc(*pair) for pair in entry[name]] for name in ("a", "b", "alpha"))
            return a, b, alpha
        polynomial = pade_numerator(order // 2) if family == "PPE" else taylor_polynomial(order)
        return unsplit_coefficients(family, factorised(polynomial, digits))


@cache
def _build(family: str, order: int) -> Scheme:
    a, b, alpha = ([complex(value) for value in values] for values in numerical(family, order, 17))
    return assemble(family, order, (a, b, alpha))


def scheme(name: str | Scheme) -> Scheme:
    """The scheme with this name, such as "S-PPE-3" or "sppe3". A `Scheme` is returned as it is."""
    return name if isinstance(name, Scheme) else _build(*parse_name(name))
