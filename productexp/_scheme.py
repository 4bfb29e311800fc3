"""The record that describes a scheme."""

from __future__ import annotations

import cmath
import math
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any, Literal


@dataclass(frozen=True)
class Scheme:
    """exp(Λ dt) ≈ Πₖ (1 + bₖ X dt)⁻¹ (1 + aₖ X dt) exp(αₖ Z dt), with k = 0 acting first.

    A split scheme has Λ = X + Z with Z diagonal. An unsplit one has X = Λ and no α.

    Attributes:
        name: Such as "S-PPE-3".
        order: The declared order: the error after a fixed time falls as dt^order.
        a: One coefficient for each substep.
        b: As many as `a`. All zero, which is the default, makes the scheme explicit.
        alpha: Empty, one for each substep, or one more for a diagonal factor that acts last.
        kind: "product" for the form above. "taylor" multiplies the factors out, into one substep.
            "trotter" has exp(aₖ X dt) in place of the rational factors.

    The coefficients are held as Python complex numbers. Give them as fractions, or as SymPy or mpmath
    numbers, and `verify` works with the originals.
    """

    name: str
    order: int
    a: tuple[complex, ...]
    b: tuple[complex, ...] = ()
    alpha: tuple[complex, ...] = ()
    kind: Literal["product", "taylor", "trotter"] = field(default="product", kw_only=True)
    _given: tuple[tuple[Any, ...], ...] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_given", (tuple(self.a), tuple(self.b), tuple(self.alpha)))
        if self.kind not in ("product", "taylor", "trotter"):
            raise ValueError(f"kind must be 'product', 'taylor' or 'trotter', got {self.kind!r}")
        if isinstance(self.order, bool) or not isinstance(self.order, int) or self.order < 1:
            raise ValueError(f"order must be a positive integer, got {self.order!r}")
        for name in ("a", "b", "alpha"):
            values = tuple(complex(value) for value in getattr(self, name))
            if not all(map(cmath.isfinite, values)):
                raise ValueError(f"{name} must be finite, got {values}")
            object.__setattr__(self, name, values)
        count = len(self.a)
        object.__setattr__(self, "b", self.b or (0j,) * count)
        if count == 0 or len(self.b) != count:
            raise ValueError(f"a and b must be equally long and not empty, got {count} and {len(self.b)} values")
        if len(self.alpha) not in (0, count, count + 1):
            raise ValueError(f"alpha must have 0, {count} or {count + 1} values, got {len(self.alpha)}")
        if self.kind != "product" and (any(self.b) or self.is_split != (self.kind == "trotter")):
            raise ValueError(f"a {self.kind} scheme has no b, and has alpha only if it is a trotter scheme")

    @property
    def substeps(self) -> int:
        """The number of factors that are not diagonal. In p-tVMC each is one compression."""
        return 1 if self.kind == "taylor" else len(self.a)

    @property
    def is_split(self) -> bool:
        return bool(self.alpha)

    @property
    def is_explicit(self) -> bool:
        return not any(self.b)

    def stages(self) -> list[tuple[complex, complex, complex]]:
        """(α, a, b) in the order of application. A last diagonal factor is a stage with a = b = 0."""
        return list(zip_longest(self.alpha, self.a, self.b, fillvalue=0j))

    def trotter_sequence(self, n_terms: int) -> list[tuple[int, complex]]:
        """The exponentials of a Trotter scheme for a sum of terms, as (term, fraction of dt) in their order.

        The first term takes the place of Z. The others share that of X: in one sweep for a first-order scheme, and
        otherwise forth and back, which keeps the step symmetric.
        """
        if self.kind != "trotter":
            raise ValueError(f"{self.name} is not a Trotter scheme")
        inner = [(index, 1.0) for index in range(1, n_terms)]
        if self.order > 1 and inner:
            halves = [(index, 0.5) for index in range(1, n_terms - 1)]
            inner = [*halves, inner[-1], *reversed(halves)]
        sequence = []
        for alpha, a, _ in self.stages():
            sequence += [(0, alpha), *((index, share * a) for index, share in inner)]
        return [(index, fraction) for index, fraction in sequence if fraction]

    def averaging_rule(self) -> tuple[tuple[float, ...], tuple[tuple[float, ...], ...]]:
        """How a step treats H(t): nodes in the step, and for each equal part of it the weights of H at those nodes.

        Up to order 2 this is the midpoint rule. Above, it is the commutator-free Magnus rule of order 4, with two
        parts and two Gauss nodes. No node lies on the end of a step, where a coefficient may jump.
        """
        if self.order <= 2:
            return (0.5,), ((1.0,),)
        offset = math.sqrt(3) / 6
        near, far = 0.5 + 2 * offset, 0.5 - 2 * offset
        return (0.5 - offset, 0.5 + offset), ((near, far), (far, near))
