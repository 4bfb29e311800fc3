"""A start that is fitted to a vector, or to a state of another network."""

from __future__ import annotations

import dataclasses
import time
from typing import Any

import jax
import numpy as np

import vmcfid
from vmcfid import State

from .._networks.cnn import CNN, CNNModel
from .._networks.full_vector import FullVector
from .._networks.network import Network
from .._networks.product import uniform_state
from .._networks.symmetry import check_network
from .._physics.frame import AXES, PAULI, Frame
from .position import START, Position
from .results import AccuracyError, Event, Run, Snapshot, as_position
from .stepper import DEFAULT_MAX_STEP_INFIDELITY, Sampler, after_fit, checked_key, record


def vector_in_frame(vector: Any) -> tuple[Frame, np.ndarray]:
    """A frame in which the vector has a large overlap with |+x…+x⟩, and the vector there."""
    vector = vector.full() if type(vector).__name__ == "Qobj" else vector
    n_sites = State.from_vector(vector).n_sites
    vector = np.asarray(vector, complex).ravel()
    vector = vector / np.abs(vector).max()
    nearest = []
    for site in range(n_sites):
        tensor = vector.reshape(2**site, 2, -1)
        density = np.einsum("aib,ajb->ij", tensor, tensor.conj())
        spin = [sign * np.trace(density @ PAULI[letter]).real for letter in "XYZ" for sign in (1, -1)]
        nearest.append(int(np.argmax(spin)) if max(spin) > np.trace(density).real / 2 else 0)
    likeliest = [AXES.index("-z" if bit == "1" else "+z") for bit in f"{np.abs(vector).argmax():0{n_sites}b}"]
    frames = Frame(tuple(nearest)), Frame(tuple(likeliest))
    frame = max(frames, key=lambda frame: round(abs(frame.rotate_vector(vector).sum()), 9))
    return frame, frame.rotate_vector(vector)


def vector_position(frame: Frame, rotated: np.ndarray) -> Position:
    return Position(State.from_vector(rotated), frame, intended=lambda: rotated)


def _includes(new: CNN, old: CNN) -> bool:
    return (
        (new.lattice, new.channels, new.kernel) == (old.lattice, old.channels, old.kernel)
        and bool(new.translation_invariant) <= bool(old.translation_invariant)
        and new.flip_symmetric <= old.flip_symmetric
        and new.nodes >= old.nodes
    )


def _copied(network: Any, blank: State, old: State) -> State | None:
    """The old state exactly, if the network holds it without a fit."""
    if isinstance(network, FullVector):
        return blank.with_parameters({"amplitudes": old.to_vector()})
    parameters = old.parameters
    if isinstance(network, CNN) and isinstance(old.model, CNNModel):
        if not _includes(network, old.model.network):
            return None
        parameters = {name: np.zeros_like(new) + parameters.get(name, 0) for name, new in blank.parameters.items()}
    elif blank.model != old.model:
        return None
    return dataclasses.replace(old, model=blank.model, parameters=parameters)


def fit_position(network: Any, target: Position, sampler: Sampler, key: jax.Array, max_infidelity: float) -> Event:
    old, (weights_key, fit_key) = target.state, jax.random.split(target.key(key, START))
    blank = uniform_state(network, old.n_sites, weights_key)
    if (copy := _copied(network, blank, old)) is not None:
        return Event(target._replace(state=copy), [])
    if isinstance(network, Network):
        check_network(network, old.generators, target.intended() if target.intended else None)
    began, start = time.perf_counter(), dataclasses.replace(blank, generators=old.generators, angles=old.angles)
    optimizer = vmcfid.NaturalGradient(min_gain=0.05, target_infidelity=1e-12)
    fit = vmcfid.compress(start, old, sampler=sampler, key=fit_key, optimizer=optimizer, max_infidelity=max_infidelity)
    if not fit.converged:
        raise AccuracyError(f"the fit of the start failed: {fit.message}")
    return Event(after_fit(target, fit), [record(fit, target.t, 0, time.perf_counter() - began)])


def fitted_state(
    network: Any,
    target: Any,
    *,
    key: jax.Array,
    sampler: Sampler | None = None,
    max_infidelity: float = DEFAULT_MAX_STEP_INFIDELITY,
) -> Snapshot:
    """The network, fitted to a state. The infidelity of the fit goes into `infidelity_estimate`.

    A `FullVector`, and a `CNN` that only has fewer symmetries than that of the target, take the state exactly.

    Args:
        network: A built-in network, or any Flax module.
        target: A vector of 2^n amplitudes, a `State`, a `Snapshot` or a `Run`.
        key: Draws the first weights and the samples.
        sampler: By default `vmcfid.Metropolis(4096)`, or full sums if those are no larger.
        max_infidelity: Above this the fit has failed, and raises `AccuracyError`.
    """
    is_state = isinstance(target, State | Snapshot | Run) or hasattr(target, "hilbert")
    position = as_position("target", target) if is_state else vector_position(*vector_in_frame(target))
    sampler = sampler or cheapest(vmcfid.Metropolis(), position.state.n_sites)
    key = checked_key(key, vmcfid.Metropolis())
    return Snapshot._of(fit_position(network, position, sampler, key, max_infidelity))


def cheapest(sampler: Sampler, n_sites: int) -> Sampler:
    return sampler if 2**n_sites > getattr(sampler, "n_samples", 0) > 0 else vmcfid.FullSum()
