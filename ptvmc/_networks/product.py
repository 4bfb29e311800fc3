"""Product states, exactly."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

import vmcfid
from vmcfid import PauliSum, State

from .._physics.frame import AXES, ROTATIONS, Frame
from .._physics.hamiltonian import is_real
from .._physics.lattice import Lattice
from .network import Network

_NEAR_POLE = 0.75  # of the z component: beyond it, the two amplitudes of a spin are too unequal in the z basis

Direction = str | list[float]


def _is_list(value: Any) -> bool:
    return isinstance(value, Sequence | np.ndarray) and not isinstance(value, str)


def _direction(entry: Any) -> Direction:
    if _is_list(entry) and len(entry) == 3 and all(map(is_real, entry)) and max(map(abs, entry)) > 1e-100:
        return [float(component) for component in entry]
    if (axis := str(entry).strip().lower().replace("−", "-")) not in AXES:
        raise ValueError(
            f'state must be one of {", ".join(AXES)}, a direction [x, y, z] or "neel", got {str(entry)[:80]!r}'
        )
    return axis


class Product(NamedTuple):
    """The direction of each spin. In `frame` the state is exp(tilt)|+x…+x⟩."""

    directions: list[Direction]
    frame: Frame
    tilt: PauliSum

    @classmethod
    def of(cls, state: Any, n_sites: int, lattice: Lattice | None = None) -> Product:
        if isinstance(state, str) and state.strip().lower() in ("neel", "néel"):
            if lattice is None:
                raise ValueError("the Néel state needs a lattice: pass lattice.neel() as the state")
            state = lattice.neel()
        is_one = not _is_list(state) or (len(state) == 3 and all(map(is_real, state)))
        entries = [state] * n_sites if is_one else state
        if len(entries) != n_sites:
            raise ValueError(f"state must have one entry for each of the {n_sites} sites, got {len(entries)}")
        directions = [_direction(entry) for entry in entries]
        numbers, tilts = zip(*map(_in_frame, directions), strict=True)
        tilt = PauliSum({f"Z{site}": value for site, value in enumerate(tilts) if abs(value) > 1e-15}, n_sites)
        return cls(directions, Frame(numbers), tilt)

    @property
    def generators(self) -> list[PauliSum]:
        return [self.tilt] if self.tilt.terms else []

    def of_network(self, network: Any, key: jax.Array) -> State:
        """In the frame of the network."""
        state = uniform_state(network, self.tilt.n_sites, key)
        return state.apply_exponential(self.tilt) if self.generators else state


def _in_frame(direction: Direction) -> tuple[int, complex]:
    if isinstance(direction, str):
        return AXES.index(direction), 0
    x, y, z = np.divide(direction, np.linalg.norm(direction))
    number = AXES.index("+x" if abs(z) <= _NEAR_POLE else "+z" if z > 0 else "-z")
    up, down = ROTATIONS[number].conj().T @ ([1 + z, x + 1j * y] if z > 0 else [x - 1j * y, 1 - z])
    return number, complex(np.log(up / down) / 2)


@dataclass(frozen=True, repr=False)
class _Quotient(vmcfid.Model):
    """One model over a second copy of itself, which is constant while their parameters are equal."""

    inner: vmcfid.Model

    def prepare(self, parameters: Any, dtype: Any) -> Any:
        return [self.inner.prepare(parameters[part], dtype) for part in ("numerator", "denominator")]

    def log_amplitude(self, weights: Any, configurations: jax.Array) -> jax.Array:
        above, below = (self.inner.log_amplitude(part, configurations) for part in weights)
        return above - below

    def __repr__(self) -> str:
        return repr(self.inner)


def uniform_state(network: Any, n_sites: int, key: jax.Array) -> State:
    """|+x…+x⟩."""
    if isinstance(network, Network) and isinstance(key, jax.Array) and n_sites == network.lattice.n_sites:
        weights = network.init(key, method=Network._weights)["params"]  # those of from_module, with nothing to compile
        return State(network.as_model(), dict(sorted(weights.items())), n_sites)
    state = State.from_module(network, n_sites, key=key)
    if isinstance(network, Network):
        return state
    values = np.asarray(state.log_amplitude(np.random.default_rng(0).choice([1, -1], (64, n_sites))))
    if not np.all(np.isfinite(values)):
        raise ValueError(f"the first output of {state.model!r} is NaN or infinite")
    if np.all(np.abs(values - values[0]) < 1e-12):
        return state
    return State(_Quotient(state.model), dict.fromkeys(("numerator", "denominator"), state.parameters), n_sites)


def product_state(network: Any, state: Any, *, key: jax.Array, n_sites: int | None = None) -> State:
    """The network as an exact product state.

    Args:
        network: A built-in network, or any Flax module. One whose output does not start constant, as it does with
            a last layer of zeros, is divided by a second copy of itself, which doubles its cost.
        state: "+x", "-x", "+y", "-y", "+z", "-z" or a direction [x, y, z] for all sites, a list with one of those
            for each site, or "neel".
        key: Draws the weights that do not affect the state yet.
        n_sites: Needed only for your own module.
    """
    lattice = network.lattice if isinstance(network, Network) else None
    if n_sites is None:
        if lattice is None:
            raise TypeError(f"pass n_sites: a {type(network).__name__} does not say how many sites it has")
        n_sites = lattice.n_sites
    product = Product.of(state, n_sites, lattice)
    return product.frame.wrap(product.of_network(network, key))
