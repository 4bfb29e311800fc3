"""Whether the operators of a run keep the symmetries that a network is built with."""

import cmath
from collections.abc import Iterable

from vmcfid import PauliSum, State

from ._cnn import CNN, CNNModel
from ._frame import factors
from ._lattice import Lattice


def keeps_spin_flip(operators: Iterable[PauliSum]) -> bool:
    """Whether all commute with the flip of every spin."""
    return all(
        value == 0 or sum(letter != "X" for letter, _ in factors(string)) % 2 == 0
        for operator in operators
        for string, value in operator.terms.items()
    )


def keeps_translations(operators: Iterable[PauliSum], lattice: Lattice) -> bool:
    for operator in operators:
        terms = {frozenset(factors(string)): value for string, value in operator.terms.items()}
        for image in lattice._translations():
            for string, value in terms.items():
                moved = frozenset((letter, image[site]) for letter, site in string)
                if not cmath.isclose(terms.get(moved, 0), value, rel_tol=1e-12):
                    return False
    return True


def check_symmetries(state: State, H: PauliSum) -> None:
    if isinstance(state.model, CNNModel):
        check_network(state.model.network, H, state.generators)


def check_network(network: CNN, H: PauliSum, applied: Iterable[PauliSum] = ()) -> None:
    """Refuse a network that cannot follow H, as its curve would be smooth and wrong. All in one frame."""
    if not any(H.off_diagonal_part().terms.values()):  # then the diagonal factor does all the work
        return
    operators = (H, *applied)
    broken = {}
    if network.flip_symmetric and not keeps_spin_flip(operators):
        broken["flip_symmetric"] = "the flip of all spins"
    shares_sites = network.translation_invariant and network.lattice.periodic
    if shares_sites and not keeps_translations(operators, network.lattice):
        broken["translation_invariant"] = "translations"
    if broken:
        raise ValueError(
            f"the network is symmetric under {' and '.join(broken.values())}, but the Hamiltonian or the start "
            f"breaks that symmetry: set {' and '.join(broken)} to false in the CNN"
        )
