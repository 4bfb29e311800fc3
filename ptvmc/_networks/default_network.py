"""The network that suits a problem."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import productexp
from vmcfid import PauliSum

from .._physics.factors import DEFAULT_SCHEME
from .._physics.gates import Gate
from .._physics.hamiltonian import Hamiltonian
from .._physics.lattice import Lattice
from .._physics.plan import Plan, checked_layers
from .cnn import CNN
from .network import Symmetry
from .product import Product
from .rbm import RBM
from .symmetry import broken_by

PAPER_CNN: dict[str, Any] = {"channels": (5, 4, 3), "kernel": 3, "nodes": False}
_SMALL = 14  # sites: so few soon have amplitudes that pass through zero, and can afford wide kernels


@dataclass(frozen=True, eq=False)
class Needs:
    """What a network must be able to follow, in its frame."""

    lattice: Lattice
    operators: Sequence[PauliSum]
    vector: np.ndarray | None = None
    site_by_site: bool = False

    def symmetries(self, patch: int = 1) -> dict[str, bool]:
        flip = Symmetry.flip(self.lattice.n_sites)
        shifts = Symmetry.translations(self.lattice, patch) if self.lattice.periodic else []
        broken = broken_by([flip, *shifts], self.operators, self.vector)
        return {
            "translation_invariant": self.lattice.periodic and not any(shift in broken for shift in shifts),
            "flip_symmetric": flip not in broken,
        }

    @property
    def default_kind(self) -> str:
        # Shared kernels are poor at a change on one site alone.
        return "rbm" if self.site_by_site or self.lattice._listed is not None else "cnn"

    def settings(self, kind: str) -> dict[str, Any]:
        n_sites = self.lattice.n_sites
        if kind == "cnn" and n_sites <= _SMALL:
            return {"channels": (6, 4), "kernel": 7 if len(self.lattice.shape) == 1 else 3, "nodes": True}
        if kind == "cnn":
            return PAPER_CNN
        if kind == "rbm":
            return {"density": 4 if n_sites <= _SMALL else 2 if n_sites <= 32 else 1}
        return {"patch": 1, "heads": 4, "head_size": 3, "expansion": 2, "layers": 2} if kind == "vit" else {}


def default_network(
    lattice: Lattice,
    H: Any,
    state: Any = "+x",
    *,
    gates: Mapping[float, Iterable[Gate]] | None = None,
    scheme: str | productexp.Scheme = DEFAULT_SCHEME,
) -> CNN | RBM:
    """The network that a job file would take: it has only the symmetries that the whole run keeps.

    Args:
        lattice: The sites and their bonds.
        H: As for `evolve`. If several Hamiltonians will act, as in a quench from a ground state, list them all.
        state: The start, as for `product_state`.
        gates, scheme: As for `evolve`.
    """
    n_sites, product = lattice.n_sites, Product.of(state, lattice.n_sites, lattice)
    layers = checked_layers(gates, n_sites)
    # Each by itself, as their sum may have a symmetry that they lack.
    each = H if isinstance(H, list) and H else [H]
    plans = [Plan.of(Hamiltonian.of([h], n_sites), productexp.scheme(scheme), layers, product.frame) for h in each]
    operators = [o for plan in plans for o in (*plan.diagonal, *plan.compressed)]
    needs = Needs(lattice, operators + product.generators, None, any(plan.site_by_site for plan in plans))
    if needs.default_kind == "rbm":
        return RBM(lattice, **needs.settings("rbm"))
    settings: dict[str, Any] = needs.settings("cnn") | needs.symmetries()
    return CNN(lattice, **settings)
