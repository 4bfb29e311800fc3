"""The time step of p-tVMC, and the gates between steps."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import jax

import productexp
import vmcfid
from vmcfid import PauliSum, State

from .._physics.factors import Diagonal, Factor, check_taylor, compressed_part, diagonal_factors, step_factors
from .._physics.frame import Frame
from .._physics.gates import Gate, gate_factors
from .._physics.hamiltonian import Hamiltonian
from . import exact as _exact
from .position import CENTRE, GATES, STEP, Position, angle_of
from .results import AccuracyError, Compression

Sampler = vmcfid.Metropolis | vmcfid.ExactSampling | vmcfid.FullSum
Moved = tuple[Position, list[Compression]]

DEFAULT_MAX_STEP_INFIDELITY = 1e-2


def default_samples(parameters: int) -> int:
    """Four for each parameter. A very large network is meant to have fewer samples than parameters."""
    return 4096 if parameters > 8192 else max(4096, 1024 * math.ceil(parameters / 256))


def default_sampler(state: State) -> vmcfid.Metropolis:
    return vmcfid.Metropolis(default_samples(state.n_parameters))


def checked_key(key: Any, *samplers: Sampler) -> jax.Array:
    if key is None and all(isinstance(sampler, vmcfid.FullSum) for sampler in samplers):
        return jax.random.key(0)  # nothing is drawn from it
    if not isinstance(key, jax.Array):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), got {key!r}")
    return key


@dataclass(frozen=True, eq=False)
class Fitter:
    """Applies factors to the network."""

    sampler: Sampler
    key: jax.Array
    optimizer: vmcfid.Optimizer | None = None
    max_step_infidelity: float = DEFAULT_MAX_STEP_INFIDELITY

    def _optimizer(self, state: State) -> vmcfid.Optimizer:
        if self.optimizer is not None:
            return self.optimizer
        # Each compression starts next to its target, where slow progress is not worth its Jacobians.
        optimizer = vmcfid.NaturalGradient(min_gain=0.2, target_infidelity=1e-15, max_rounds=3)
        if isinstance(self.sampler, vmcfid.FullSum):
            return optimizer
        if state.n_parameters > self.sampler.n_samples:  # such a network learns slowly, and from several sets
            optimizer = replace(optimizer, min_gain=0.05, max_rounds=5)
        return replace(optimizer, target_infidelity=1e-10, relative_target=1e-6)  # no error bar could show less

    def apply(self, moved: Moved, factors: Iterable[Factor], key: jax.Array, where: str) -> Moved:
        """Go on from `moved`, whose position already has the time that the factors lead to."""
        position, compressions = moved[0], list(moved[1])
        for factor in factors:
            state, substep = position.state, len(compressions)
            if isinstance(factor, Diagonal):
                position = position._replace(state=state.apply_exponential(*factor))
                continue
            began = time.perf_counter()
            fit = vmcfid.compress(
                state,
                state,
                U=factor.U,
                V=factor.V,
                sampler=self.sampler,
                key=jax.random.fold_in(key, substep),
                optimizer=self._optimizer(state),
                max_infidelity=self.max_step_infidelity,
                warm_start=position.warm_start,
            )
            if not fit.converged:
                raise AccuracyError(f"substep {substep} of {where} failed: {fit.message}")
            position = after_fit(position, fit)
            compressions.append(record(fit, position.t, substep, time.perf_counter() - began))
        return position, compressions

    def apply_gates(self, moved: Moved, gates: Iterable[Gate]) -> Moved:
        position, compressions = moved
        factors, frame = gate_factors(gates, position.frame)
        vectors = position.vectors and _exact.after_gates(position.vectors, factors)
        after = position._replace(frame=frame, steps=position.steps + 1, vectors=vectors, intended=None)
        key = position.key(self.key, GATES)
        return self.apply((after, compressions), factors, key, f"the gates at t = {position.t:g}")


def after_fit(position: Position, fit: vmcfid.Fit) -> Position:
    fitted = fit.history[-1].infidelity if fit.history else fit.initial_infidelity
    return position._replace(
        state=fit.state,
        angle=position.angle + angle_of(fit.infidelity.mean),
        fitted_angle=position.fitted_angle + angle_of(fitted),
        warm_start=fit.warm_start,
    )


def record(fit: vmcfid.Fit, t: float, substep: int, seconds: float) -> Compression:
    damping = fit.history[-1].damping if fit.history else fit.warm_start.damping
    return Compression(t, substep, fit.initial_infidelity, fit.infidelity.mean, len(fit.history), damping, seconds)


@dataclass(frozen=True, eq=False)
class Stepper:
    H: Hamiltonian  # in the user's frame
    scheme: productexp.Scheme
    mode: _exact.Mode
    centred: bool
    fitter: Fitter
    _rotated: dict[Frame, Hamiltonian] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.mode not in ("real", "imaginary"):
            raise ValueError(f"mode must be 'real' or 'imaginary', got {self.mode!r}")
        check_taylor(self.scheme, sum(self.H.terms[1:], self.H.terms[0]))

    @property
    def order(self) -> int:
        return self.scheme.order if self.H.is_constant else min(self.scheme.order, 4)

    def hamiltonian(self, frame: Frame) -> Hamiltonian:
        if frame not in self._rotated:
            self._rotated.clear()
            self._rotated[frame] = self.H.rotated(frame)
        return self._rotated[frame]

    def step(self, position: Position, t: float) -> Moved:
        """From `position` to time t. With H(t) the step has parts, in each of which H is constant."""
        H, dt = self.hamiltonian(position.frame), t - position.t
        parts, where = H.parts(position.t, dt, self.scheme), f"the step to t = {t:g}"
        z = (-1j if self.mode == "real" else -1) * dt / len(parts)
        moved: Moved = position._replace(t=t, steps=position.steps + 1, intended=None), []
        try:
            for weights in parts:
                X = compressed_part(H.combined(weights), self.scheme)
                if X is not None and self.centred and self.scheme.kind != "trotter":
                    halfway = diagonal_factors(H, weights, z / 2) if self.scheme.is_split else ()
                    X -= self._centre(X, moved[0], halfway, position.key(self.fitter.key, CENTRE))
                factors = step_factors(self.scheme, H, weights, X, z)
                moved = self.fitter.apply(moved, factors, position.key(self.fitter.key, STEP), where)
        except FloatingPointError as error:
            raise AccuracyError(f"{where} failed: {error}. Try a smaller dt") from error
        if self.mode == "imaginary" and not moved[1]:  # |ψ|² has changed, and no chain has followed it
            moved = moved[0]._replace(warm_start=None), []
        if position.vectors is None:
            return moved
        vectors = _exact.after_step(position.vectors, H, position.t, dt, self.scheme, self.mode, self.centred)
        return moved[0]._replace(vectors=vectors), moved[1]

    def _centre(self, X: PauliSum, position: Position, halfway: Iterable[Diagonal], key: jax.Array) -> float:
        """⟨X⟩ halfway through the step. Only Z changes it, and by an amount that grows with the system."""
        # Any constant may be taken from the generator, so a few samples are enough.
        sampler, warm_start = self.fitter.sampler.for_checks(), position.warm_start
        if isinstance(sampler, vmcfid.Metropolis) and warm_start is not None:
            sampler = replace(sampler, burn_in=0)
        state = with_diagonals(position.state, halfway)
        return vmcfid.expect(state, {"X": X}, sampler=sampler, key=key, warm_start=warm_start)["X"].mean


def with_diagonals(state: State, factors: Iterable[Diagonal]) -> State:
    for factor in factors:
        state = state.apply_exponential(*factor)
    return state
