"""Whether a model can follow the operators of a run. One with too much symmetry gives a smooth and wrong curve."""

from __future__ import annotations

import cmath
import warnings
from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from vmcfid import PauliSum, State

from .._errors import AccuracyWarning
from .._physics.frame import factors
from .network import Network, NetworkModel, Symmetry


def broken_by(
    symmetries: Sequence[Symmetry], operators: Iterable[PauliSum], vector: np.ndarray | None = None
) -> list[Symmetry]:
    """Those that some operator does not commute with, or that change the vector."""
    kept = [symmetry for symmetry in symmetries if vector is None or _leaves_vector(symmetry, vector)]
    for operator in operators:
        if not kept:
            break
        terms = {frozenset(factors(string)): value for string, value in operator.terms.items()}
        kept = [symmetry for symmetry in kept if _commutes(symmetry, terms)]
    return [symmetry for symmetry in symmetries if symmetry not in kept]


def _commutes(symmetry: Symmetry, terms: dict[frozenset[tuple[str, int]], complex]) -> bool:
    for string, value in terms.items():
        moved = frozenset((letter, symmetry.image[site]) for letter, site in string)
        sign = symmetry.sign ** sum(letter != "X" for letter, _ in string)
        if not cmath.isclose(terms.get(moved, 0), sign * value, rel_tol=1e-12):
            return False
    return True


def _leaves_vector(symmetry: Symmetry, vector: np.ndarray) -> bool:
    moved_vector = vector.reshape((2,) * len(symmetry.image)).transpose(symmetry.image).ravel()[:: symmetry.sign]
    return bool(np.linalg.norm(moved_vector - vector) < 1e-6 * np.linalg.norm(vector))


def check_network(network: Network, operators: Sequence[PauliSum], vector: np.ndarray | None = None) -> None:
    broken = {s.option: s.name for s in broken_by(network._symmetries(), operators, vector)}
    if broken:
        raise ValueError(
            f"the network is symmetric under {' and '.join(broken.values())}, but the Hamiltonian, the start, a gate "
            f"or a Trotter factor breaks that symmetry: set {' and '.join(broken)} to false in the "
            f"{type(network).__name__}, or take the default network"
        )


def check_model(state: State, operators: Sequence[PauliSum], *, needs_phases: bool) -> None:
    """Refuse a built-in network that cannot follow the operators, and warn of another model that seems not to."""
    if isinstance(state.model, NetworkModel):
        return check_network(state.model.network, operators)
    if not operators:
        return None
    model, x = state.model, jax.ShapeDtypeStruct((2, state.n_sites), jnp.int8)
    output = jax.eval_shape(lambda p, x: model.log_amplitude(model.prepare(p, jnp.float64), x), state.parameters, x)
    if needs_phases and not jnp.issubdtype(output.dtype, jnp.complexfloating):
        raise ValueError(f"{model!r} returns real log-amplitudes, which have no phase: dynamics needs complex ones")
    if names := _probed(state, broken_by(_usual_symmetries(state.n_sites), operators)):
        warnings.warn(
            f"{model!r} is symmetric under {' and '.join(names)}, but the Hamiltonian, the start or a gate breaks "
            "that symmetry. The curves will be wrong: use a network without it",
            AccuracyWarning,
            stacklevel=5,
        )
    return None


def _usual_symmetries(n_sites: int) -> list[Symmetry]:
    """Whatever the lattice, a translation is a cyclic shift within equal blocks of sites."""
    sites, divisors = np.arange(n_sites), [d for d in range(1, n_sites + 1) if n_sites % d == 0]
    shifts = [(block, by) for block in divisors for by in divisors if by < block and block % by == 0]
    return [
        Symmetry.flip(n_sites),
        Symmetry("reflection", tuple(sites[::-1].tolist())),
        *(Symmetry("translations", tuple(np.roll(sites.reshape(-1, b), by, 1).ravel().tolist())) for b, by in shifts),
    ]


def _probed(state: State, candidates: Sequence[Symmetry]) -> list[str]:
    """The names of those that the model has at other parameters too: a start may have any by chance."""
    if not candidates:
        return []
    rng = np.random.default_rng(0)
    moved = jax.tree.map(lambda leaf: leaf + 0.05 * rng.normal(size=np.shape(leaf)), state.parameters)
    bare, x = State(state.model, moved, state.n_sites), rng.choice([1, -1], (16, state.n_sites))
    own = np.asarray(bare.log_amplitude(x))
    names = []
    with np.errstate(all="ignore"):  # an overflow shows no symmetry
        for symmetry in candidates:
            change = np.abs(np.expm1(np.asarray(bare.log_amplitude(symmetry.sign * x[:, symmetry.image])) - own))
            names += [symmetry.name] if change.max() < 1e-4 * min(np.std(own), 1.0) else []
    return list(dict.fromkeys(names))
