"""Fit one state to another, and check the fit on samples that it has not seen."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from ._checks import check_fraction
from ._estimate import Estimate
from ._infidelity import Target, cv_cmc, side
from ._least_squares import LeastSquares
from ._natural_gradient import MAX_COORDINATES, NaturalGradient, descend
from ._pauli import PauliSum
from ._samplers import FullSum, Sampler, WarmStart, check_warm_start, checked_key
from ._state import State

_FIRST_DAMPING = 1e-4
_OVERFITTED = 4.0  # how far the infidelity on other samples may exceed the fitted one


@dataclass(frozen=True)
class Iteration:
    """One Jacobian of a compression, with the infidelity after it on the samples being fitted."""

    round: int
    infidelity: float
    damping: float


@dataclass(frozen=True, eq=False)
class Fit:
    """The result of `compress`.

    Attributes:
        state: The best state found.
        infidelity: Its infidelity, on samples that were not fitted.
        converged: The optimizer came to rest, and `infidelity` is at most `max_infidelity`.
        message: Why the fit failed, with the likely remedy, or "converged".
        initial_infidelity: The infidelity of the start, on the first set of samples.
        history: One entry for each Jacobian.
        warm_start: Pass it to the next compression of a nearby state, to skip the burn-in.
    """

    state: State
    infidelity: Estimate
    converged: bool
    message: str
    initial_infidelity: float
    history: tuple[Iteration, ...]
    warm_start: WarmStart

    def __repr__(self) -> str:
        return f"Fit(infidelity {self.infidelity} after {len(self.history)} iterations: {self.message})"


class _Round(NamedTuple):
    state: State
    checked: Estimate
    fitted: float
    stationary: bool
    check_chains: np.ndarray | None  # samples of `state`


class _Compression:
    """What passes from one set of samples to the next: the chains, the damping and the history."""

    def __init__(
        self, target: Target, sampler: Sampler, optimizer: NaturalGradient, warm_start: WarmStart | None
    ) -> None:
        self.target, self.sampler, self.optimizer = target, sampler, optimizer
        warm_start = warm_start or WarmStart(None, None, _FIRST_DAMPING)
        self.chains, self.check_chains = warm_start.chains, warm_start.check_chains
        self.damping = warm_start.damping
        self.history: list[Iteration] = []
        self.initial_infidelity = math.nan
        self.moved = 0.0

    def fit(self, psi: State, key: jax.Array, number: int, caution: float) -> _Round:
        """Draw samples of psi, fit them, and check the result."""
        fit_key, check_key = jax.random.split(jax.random.fold_in(key, number))
        x, self.chains = self.sampler._draw(psi, fit_key, self.chains, self.moved, self.target.on_phi)
        problem = LeastSquares(psi, self.target, self.sampler, x)
        point = problem.start
        if number == 0:
            self.initial_infidelity = point.infidelity
        stationary = True
        if point.infidelity < 1 - 1e-12:  # with no overlap there is no direction to go in
            steps = descend(problem, self.optimizer, self.damping, caution)
            left = self.optimizer.max_iterations - len(self.history)
            for count, progress in enumerate(itertools.islice(steps, left)):
                point, stationary = progress.point, progress.stationary
                self.history.append(Iteration(number, point.infidelity, progress.damping))
                if count == 0:  # a first step is the longest, so its damping suits the next first step
                    self.damping = progress.damping
        self.moved = max(self.moved, math.sqrt(min(problem.start.infidelity, 1.0)))
        try:
            checked, check_chains = self.check(point.state, check_key)
        except FloatingPointError:  # the fit overflows off its samples, so this round loses to any other
            checked, check_chains = Estimate(math.inf, math.inf), None
        return _Round(point.state, checked, point.infidelity, stationary, check_chains)

    def unfitted(self, psi: State, key: jax.Array) -> _Round:
        checked, check_chains = self.check(psi, key)
        return _Round(psi, checked, self.initial_infidelity, True, check_chains)

    def check(self, psi: State, key: jax.Array) -> tuple[Estimate, np.ndarray | None]:
        """cv-cmc on chains that are never fitted. They sample φ, then ψ, and so see a blow-up of either."""
        target, sampler = self.target, self.sampler.for_checks()
        phi_key, psi_key = jax.random.split(key)
        of_phi = sampler._draw(target.phi, phi_key, self.check_chains, self.moved, target.on_phi)
        of_psi = sampler._draw(psi, psi_key, of_phi.chains, self.moved, target.on_psi)
        sides = side(psi, target, sampler, of_psi, of_psi=True), side(psi, target, sampler, of_phi, of_psi=False)
        self.check_chains = of_phi.chains
        return cv_cmc(*sides, same_chains=True), of_psi.chains


def compress(
    psi: State,
    phi: State,
    *,
    U: PauliSum | None = None,
    V: PauliSum | None = None,
    sampler: Sampler,
    key: jax.Array | None = None,
    optimizer: NaturalGradient | None = None,
    max_infidelity: float = 1e-2,
    warm_start: WarmStart | None = None,
) -> Fit:
    """Fit the parameters of ψ so that V|ψ⟩ ≈ U|φ⟩, up to norm and phase.

    Check `converged` on the result: a fit that fails is returned, with its reason in `message`.
    A start or a target that is NaN raises FloatingPointError.
    """
    target = Target.checked(psi, phi, U, V)
    key = checked_key(sampler, key)
    optimizer = optimizer or NaturalGradient()
    _check_settings(psi, optimizer, max_infidelity, warm_start)

    work = _Compression(target, sampler, optimizer, warm_start)
    best: _Round | None = None
    caution, setbacks = 1.0, 0
    for number in range(optimizer.max_rounds):
        result = work.fit(best.state if best else psi, key, number, caution)
        holds = result.checked.mean <= _OVERFITTED * result.fitted + optimizer.target_infidelity
        if isinstance(sampler, FullSum) or (holds and result.checked.mean <= max_infidelity):
            best = result
            break
        best = best or work.unfitted(psi, jax.random.fold_in(key, optimizer.max_rounds))
        if not result.checked.mean < best.checked.mean / 2:
            caution, setbacks = 10 * caution, setbacks + 1
        if holds or result.checked.mean < best.checked.mean:
            best = result
        if setbacks == 3 or len(work.history) == optimizer.max_iterations:
            break

    assert best is not None
    failure = _failure(best, max_infidelity, optimizer)
    if best.state is psi and result.state is not psi:
        failure = "every fit was worse than the start on other samples: use more samples"
    warm_start = WarmStart(work.chains, best.check_chains, work.damping)
    message, history = failure or "converged", tuple(work.history)
    return Fit(best.state, best.checked, not failure, message, work.initial_infidelity, history, warm_start)


def _check_settings(
    psi: State, optimizer: NaturalGradient, max_infidelity: float, warm_start: WarmStart | None
) -> None:
    check_fraction("max_infidelity", max_infidelity)
    check_warm_start(warm_start, psi.n_sites)
    if not isinstance(optimizer, NaturalGradient):
        raise TypeError(f"optimizer must be a vmcfid.NaturalGradient, got {optimizer!r}")
    if not 0 < psi.n_parameters <= MAX_COORDINATES:
        raise ValueError(
            f"psi has {psi.n_parameters} parameters; the natural gradient forms a matrix of that order, "
            f"and takes from 1 to {MAX_COORDINATES}"
        )


def _failure(result: _Round, max_infidelity: float, optimizer: NaturalGradient) -> str | None:
    if not result.stationary:
        return f"the fit was still improving after max_iterations = {optimizer.max_iterations}"
    if max(result.checked.mean, result.fitted) <= max_infidelity:
        return None
    reached = f"the infidelity {max(result.checked.mean, result.fitted):.2g} is above {max_infidelity:g}"
    if result.checked.mean > _OVERFITTED * result.fitted:
        return f"{reached}, though only {result.fitted:.2g} on the fitted samples: use more samples"
    return f"{reached}: the model is too small for the target, or starts too far from it"
