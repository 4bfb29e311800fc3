"""The time step of p-tVMC, and the loop over steps. Everything here is in the frame of the network."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax

import productexp
import vmcfid
from vmcfid import PauliSum, State

from ._results import AccuracyError, Compression, Measurement

Sampler = vmcfid.Metropolis | vmcfid.ExactSampling | vmcfid.FullSum

_ENERGY = " energy"  # no job can give an observable this name
_STEP, _CENTRE, _MEASURE = range(3)


class Position(NamedTuple):
    """All that the next step needs."""

    state: State
    t: float
    steps: int = 0
    angle: float = 0.0  # Σ arcsin √I over the compressions so far
    warm_start: vmcfid.WarmStart | None = None

    @property
    def infidelity_estimate(self) -> float:
        return math.sin(min(self.angle, math.pi / 2)) ** 2


class Event(NamedTuple):
    """A finished step, with its measurement if it ends on an output time."""

    position: Position
    compressions: list[Compression]
    measurement: Measurement | None


@dataclass(frozen=True, eq=False)
class Solver:
    H: PauliSum
    scheme: productexp.Scheme
    dt: float
    centred: bool
    sampler: Sampler
    optimizer: vmcfid.Optimizer
    max_step_infidelity: float
    observables: dict[str, PauliSum]
    observable_sampler: Sampler
    key: jax.Array

    def _key(self, position: Position, purpose: int) -> jax.Array:
        # Keys follow from the number of the step, so a restart repeats an unbroken run.
        return jax.random.fold_in(jax.random.fold_in(self.key, position.steps), purpose)

    def with_diagonal(self, state: State, duration: complex = 0) -> State:
        """exp(−i Z duration)|ψ⟩. A duration of zero gives the state the structure that it keeps from then on."""
        Z = self.H.diagonal_part()
        return state.apply_exponential(Z, -1j * duration) if Z.terms else state

    def start(self, state: State, t: float) -> Event:
        position = Position(self.with_diagonal(state), t)
        return Event(position, [], self.measure(position))

    def step(self, position: Position, t: float) -> tuple[Position, list[Compression]]:
        """ψ ← (1 − i b X dt)⁻¹ (1 − i a X dt) exp(−i α Z dt) ψ for each stage, from `position` to time t."""
        state, angle, warm_start = position.state, position.angle, position.warm_start
        dt, key = t - position.t, self._key(position, _STEP)
        X = self.H.off_diagonal_part() if self.scheme.is_split else self.H
        if X.terms and self.centred:
            X -= self._centre(X, position, dt)

        compressions = []
        for substep, (alpha, a, b) in enumerate(self.scheme.stages()):
            state = self.with_diagonal(state, alpha * dt)
            if not (X.terms and (a or b)):
                continue
            began = time.perf_counter()
            fit = vmcfid.compress(
                state,
                state,
                U=1 - 1j * a * dt * X,
                V=1 - 1j * b * dt * X if b else None,
                sampler=self.sampler,
                key=jax.random.fold_in(key, substep),
                optimizer=self.optimizer,
                max_infidelity=self.max_step_infidelity,
                warm_start=warm_start,
            )
            if not fit.converged:
                raise AccuracyError(f"substep {substep} of the step to t = {t:g} failed: {fit.message}")
            state, warm_start = fit.state, fit.warm_start
            angle += math.asin(math.sqrt(fit.infidelity.mean))
            compressions.append(_record(fit, t, substep, time.perf_counter() - began))
        return Position(state, t, position.steps + 1, angle, warm_start), compressions

    def _centre(self, X: PauliSum, position: Position, dt: float) -> float:
        """⟨X⟩ halfway through the step. Only Z changes it, and by an amount that grows with the system."""
        state = self.with_diagonal(position.state, dt / 2) if self.scheme.is_split else position.state
        # Any constant may be taken from the generator, so a few samples are enough.
        key, sampler, warm_start = self._key(position, _CENTRE), self.sampler.for_checks(), position.warm_start
        if isinstance(sampler, vmcfid.Metropolis) and warm_start is not None:
            sampler = replace(sampler, burn_in=0)
        return vmcfid.expect(state, {"X": X}, sampler=sampler, key=key, warm_start=warm_start)["X"].mean

    def measure(self, position: Position) -> Measurement:
        values = vmcfid.expect(
            position.state,
            {**self.observables, _ENERGY: self.H},
            sampler=self.observable_sampler,
            key=self._key(position, _MEASURE),
            warm_start=position.warm_start,
        )
        energy = values.pop(_ENERGY)
        return Measurement(position.t, values, energy, position.infidelity_estimate)

    def advance(self, position: Position, outputs: Iterable[float]) -> Iterator[Event]:
        """Step through the output times that lie ahead, hitting each exactly."""
        for output in outputs:
            while position.t < output:
                (count,) = productexp.step_counts([position.t, output], self.dt)
                t = output if count == 1 else position.t + (output - position.t) / count
                try:
                    position, compressions = self.step(position, t)
                    measurement = self.measure(position) if count == 1 else None
                except FloatingPointError as error:
                    raise AccuracyError(f"the step to t = {t:g} failed: {error}. Try a smaller dt") from error
                yield Event(position, compressions, measurement)


def _record(fit: vmcfid.Fit, t: float, substep: int, seconds: float) -> Compression:
    damping = fit.history[-1].damping if fit.history else fit.warm_start.damping
    return Compression(t, substep, fit.initial_infidelity, fit.infidelity.mean, len(fit.history), damping, seconds)
