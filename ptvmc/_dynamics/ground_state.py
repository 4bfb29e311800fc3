"""Ground states by variational Monte Carlo with the natural gradient."""

from __future__ import annotations

import contextlib
import math
import warnings
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

import vmcfid
from vmcfid import PauliSum, State

from .._errors import AccuracyWarning
from .._networks.network import is_count
from .._networks.symmetry import check_model
from .._physics.hamiltonian import hermitian, local_scale
from .diagonalise import affords_diagonalising, distance_from_ground_state, lowest_eigenvector
from .position import START, Position, angle_of
from .results import AccuracyError, Event, Measurement, Snapshot, as_position
from .stepper import Sampler, checked_key, default_sampler
from .stray import affords_search, stray_weight
from .watch import LARGE_INFIDELITY

DEFAULT_MAX_ITERATIONS = 1000
_SETTLED = 30  # how far the rate falls below its peak once only noise drives the steps
_LONGEST = 0.05  # the infidelity between two iterates
_WORSE_ELSEWHERE = 10  # beyond this factor on other samples, a step has blown up where it had none
_MIN_DAMPING = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class GroundState(Snapshot):
    """The result of `ground_state`.

    Up to about 18 sites its `infidelity_estimate` is the true infidelity. Above, it is a guess from the variance.

    Attributes:
        variance: ⟨H²⟩ − ⟨H⟩², which is zero in an eigenstate.
        iterations: The number of updates.
    """

    variance: float
    iterations: int


class _Descent:
    """One update δ = −rate (S + λ)⁻¹ ∇E/2 on each set of samples, as the first step of a fit to 1 − rate (H − E).

    The rate grows while successive updates agree in direction, and falls when they oppose each other, as they do
    after an overshoot and once only noise is left.
    """

    def __init__(self, rate: float) -> None:
        self.rate = self.peak = rate
        self.damping, self.variance, self.force = 1e-3, math.inf, math.inf
        self._previous: np.ndarray | None = None

    def minimise(self, problem: vmcfid.Problem) -> State:
        # A step that is far worse on other samples has gone wrong on rare ones, which tempered samples hold.
        for tempered in (False, True):
            batch = problem.sample(problem.start, tempered=tempered)
            before = batch.infidelity()
            self.variance = before / max(1 - before, 1e-12) / self.rate**2
            if before < 1e-20:
                self.force = 0.0
                return problem.start
            step = self._trusted_step(batch, before)
            if problem.check(state := batch.moved(step)).mean <= _WORSE_ELSEWHERE * before + 1e-6:
                self._adapt(batch, step, before)
                return state
        self.damping, self.rate = 10 * self.damping, 0.7 * self.rate
        return problem.start

    def _trusted_step(self, batch: vmcfid.Batch, before: float) -> np.ndarray:
        while self.damping < 1e12:
            step = batch.full_step(self.damping)
            with contextlib.suppress(FloatingPointError):  # too long a step for the model
                length = batch.curvature(step)
                if length <= _LONGEST and before - batch.infidelity(step) >= 0.5 * length * (1 - before) - 1e-20:
                    return step
            self.damping *= 4
        raise FloatingPointError("no damping gives a step that lowers the energy")

    def _adapt(self, batch: vmcfid.Batch, step: np.ndarray, before: float) -> None:
        floor = max(_MIN_DAMPING, 1e-3 * before)
        # A short step shows a small force only if it was not damped much.
        self.force = batch.curvature(step) / self.rate**2 if self.damping < 100 * floor else math.inf
        self.damping = max(self.damping / 2, floor)
        if (previous := self._previous) is not None:
            self.rate *= 1.1 if batch.curvature(step + previous) > batch.curvature(step - previous) else 0.7
        self.peak, self._previous = max(self.peak, self.rate), step

    def has_settled(self, scale: float) -> bool:
        return self.rate < self.peak / _SETTLED or self.force < 1e-4 * self.variance + 1e-14 * scale**2


def find_ground_state(H: PauliSum, start: Position, sampler: Sampler, key: jax.Array, limit: int) -> GroundState:
    H, state, warm_start = start.frame.rotate(H), start.state, start.warm_start
    check_model(state, [H, *state.generators], needs_phases=False)
    # Its angle is fitted too, as a Jastrow factor.
    state = state.apply_exponential(Z, 0) if (Z := H.diagonal_part()).terms else state
    scale, key = local_scale(H) or 1.0, start.key(key, START)
    descent = _Descent(0.25 / scale / math.sqrt(max(1, H.n_sites / 16)))

    def energy(sampler: Sampler, key: jax.Array) -> vmcfid.Estimate:
        return vmcfid.expect(state, {"H": H}, sampler=sampler, key=key, warm_start=warm_start, bounded=False)["H"]

    for count in range(1, limit + 1):
        energy_key, fit_key = jax.random.split(jax.random.fold_in(key, count))
        U = 1 - descent.rate * (H - energy(sampler.for_checks(), energy_key).mean)
        options: dict[str, Any] = {"optimizer": descent, "max_infidelity": 1.0, "warm_start": warm_start}
        fit = vmcfid.compress(state, state, U=U, sampler=sampler, key=fit_key, **options)
        if not fit.converged:
            raise AccuracyError(f"iteration {count} of the search for the ground state failed: {fit.message}")
        state, warm_start = fit.state, fit.warm_start
        if descent.has_settled(scale):
            break

    found = energy(sampler, key)
    position = Position(state, start.frame, 0.0, start.steps + 1, warm_start=warm_start)
    # The last check, unlike the fit, counts configurations that the samples miss.
    variance = descent.variance * max(1.0, fit.infidelity.mean / max(fit.initial_infidelity, 1e-14))
    error = _error(H, position, sampler, variance / scale**2)
    position = position._replace(
        angle=angle_of(error),
        fitted_angle=angle_of(error * descent.variance / variance if variance else error),
        intended=lambda: lowest_eigenvector(H.to_sparse(), state.to_vector()),
    )
    event = Event(position, [], Measurement(0.0, {}, found, position.infidelity_estimate))
    result = GroundState._of(event, variance=variance, iterations=count)
    if concern := _concern(H, result, descent.has_settled(scale)):
        warnings.warn(concern, AccuracyWarning, stacklevel=3)
    return result


def _error(H: PauliSum, position: Position, sampler: Sampler, guess: float) -> float:
    if affords_diagonalising(H):
        return distance_from_ground_state(H, position.state.to_vector(), getattr(sampler, "magnetization", None))
    return max(guess, stray_weight(position) if affords_search(sampler, H.n_sites) else 0.0)


def _concern(H: PauliSum, result: GroundState, has_settled: bool) -> str | None:
    assert result.energy is not None
    bound = sum(value.real if string == "I" else -abs(value) for string, value in H.terms.items())
    if not has_settled:
        return f"the energy was still falling after {result.iterations} iterations: raise max_iterations"
    if result.iterations == 1 and result.energy.mean > bound + 1e-9 * abs(bound):
        return (
            "the search for the ground state could not leave its start, which may be an excited eigenstate: "
            "start from another state"
        )
    if result.infidelity_estimate > LARGE_INFIDELITY:
        return (
            f"the ground state has an infidelity of about {result.infidelity_estimate:.2g}, at an energy variance of "
            f"{result.variance:.2g}: use a larger network or more samples, or a start with the symmetries of the "
            "ground state"
        )
    return None


def ground_state(
    H: Any,
    psi: Any,
    *,
    sampler: Sampler | None = None,
    key: jax.Array | None = None,
    max_iterations: int = DEFAULT_MAX_ITERATIONS,
) -> GroundState:
    """Minimise ⟨H⟩, going downhill from `psi`. The result is a start for `evolve`.

    The search keeps any symmetry that `psi` shares with H, so `psi` must overlap with the ground state.

    Args:
        H: A Hermitian Pauli sum or NetKet operator.
        psi: Where to begin, such as the product state of lowest energy.
        sampler: As for `evolve`.
        key: The source of all randomness. Only `FullSum` needs none.
        max_iterations: If the energy still falls after these, the result comes with an `AccuracyWarning`.
    """
    if not is_count(max_iterations):
        raise ValueError(f"max_iterations must be a positive integer, got {max_iterations!r}")
    start = as_position("psi", psi)
    sampler = sampler or default_sampler(start.state)
    checked = hermitian("H", H, start.state.n_sites)
    return find_ground_state(checked, start, sampler, checked_key(key, sampler), max_iterations)
