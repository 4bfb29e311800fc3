"""What an optimizer works with: sets of samples, checks on other samples, and a record of its progress."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import jax
import numpy as np

from .._estimators.estimate import Estimate
from .._estimators.infidelity import estimated
from .._estimators.target import Side, Target
from .._sampling.samplers import FullSum, Sampler, WarmStart
from .._states.checks import check_choice
from .._states.coordinates import shifted
from .._states.state import State
from .gradient import GRADIENTS, descent
from .jacobian import Jacobian
from .least_squares import LeastSquares
from .solvers import SOLVERS, NormalEquations, choose

_FIRST_DAMPING = 1e-4
_NEARBY = 0.3  # an angle between states
_SUMMED = 4  # configurations for each sample, up to which a check sums over all
NO_SAMPLE_SPACE = (
    'the gradient "cv-smc" also holds derivatives on the samples of the target, so it is not O†r for any r '
    'and cannot be solved in sample space (NTK): use "cmc", or another solver'
)


@runtime_checkable
class Optimizer(Protocol):
    """Anything with this method can be the `optimizer` of `compress`."""

    def minimise(self, problem: Problem) -> State:
        """Go from `problem.start` to a better state. `compress` checks and judges the result."""


@dataclass(frozen=True)
class Iteration:
    """One update. `round` counts the sets of samples, and `infidelity` is that on the set, after the update."""

    round: int
    infidelity: float
    damping: float


class Problem:
    """One compression, as its optimizer sees it.

    Attributes:
        start: The state to begin from.
        max_infidelity: Above this the fit counts as failed.
    """

    def __init__(
        self,
        psi: State,
        target: Target,
        sampler: Sampler,
        key: jax.Array,
        max_infidelity: float,
        warm: WarmStart | None,
    ) -> None:
        self.start, self.max_infidelity = psi, max_infidelity
        self._target, self._sampler, self._key = target, sampler, key
        warm = warm or WarmStart(None, None, _FIRST_DAMPING)
        self._chains, self._check_chains, self._damping = warm.chains, warm.check_chains, warm.damping
        self._target_chains: np.ndarray | None = None
        self._wide_chains: np.ndarray | None = None
        self._rounds, self._checks, self._moved = 0, 0, 0.0
        self._initial_infidelity, self._power = math.nan, 1.0
        self._history: list[Iteration] = []
        self._last_good: State | None = None
        self._checked: list[tuple[State, Estimate, np.ndarray | None]] = []
        self._failure: str | None = None

    def _keys(self, number: int) -> jax.Array:
        return jax.random.split(jax.random.fold_in(self._key, number))

    def sample(self, state: State, *, tempered: bool = False) -> Batch:
        """A new set of samples, drawn from `state`. Tempered ones hold more rare configurations, with weights."""
        target, sampler, chains, moved = self._target, self._sampler, self._chains, self._moved
        if tempered:
            target = target.tempered(self._power)
            chains, moved = (chains, max(moved, 0.1)) if self._wide_chains is None else (self._wide_chains, moved)
        samples = target.draw(state, "fit", sampler, self._keys(self._rounds)[0], chains, moved)
        batch = Batch(self, LeastSquares(state, target, sampler, samples), self._rounds)
        self._rounds, self._last_good = self._rounds + 1, state
        if tempered:  # the plain chains stand still, and are of no use to a caller once the state is far from them
            self._wide_chains, self._chains = samples.chains, self._chains if self._moved < _NEARBY else None
        else:
            self._chains, self._power = samples.chains, _flattening(batch._fit.start.bare)
        if self._rounds == 1:
            self._initial_infidelity = batch.infidelity()
        # The state is about to move by up to this angle, and the chains must follow it.
        self._moved = math.sqrt(min(batch.infidelity(), 1.0))
        return batch

    def check(self, state: State) -> Estimate:
        """The cv-cmc infidelity on chains that are never fitted. It is infinite if the model overflows."""
        return self._check(state)[0]

    def _check_sampler(self) -> Sampler:
        """A small system is summed over, which costs no more than chains and misses nothing."""
        sampler = self._sampler
        if isinstance(sampler, FullSum) or getattr(sampler, "magnetization", None) is not None:
            return sampler.for_checks()
        is_small = 2**self.start.n_sites <= _SUMMED * sampler.n_samples
        return FullSum(chunk_size=sampler.chunk_size) if is_small else sampler.for_checks()

    def _check(self, state: State) -> tuple[Estimate, np.ndarray | None]:
        for known, result, chains in self._checked:
            if known is state:
                return result, chains
        target, sampler = self._target.tempered(self._power), self._check_sampler()
        phi_key, psi_key = jax.random.split(self._keys(self._checks)[1])
        self._checks += 1
        # The chains sample φ and then ψ, so they see a blow-up of either.
        of_phi = target.draw(state, "phi", sampler, phi_key, self._check_chains, self._moved)
        self._check_chains = of_phi.chains
        moved = max(self._moved, math.sqrt(min(self._initial_infidelity, 1.0))) if self._rounds else 1.0
        try:
            of_psi = target.draw(state, "psi", sampler, psi_key, of_phi.chains, moved)
            first = target.side(state, "psi", sampler, of_psi)
            second = first if isinstance(sampler, FullSum) else target.side(state, "phi", sampler, of_phi)
            result, chains = estimated(first, second, same_chains=True), of_psi.chains
        except FloatingPointError:
            if state is self.start:
                raise
            result, chains = Estimate(math.inf, math.inf), None
        # Two are kept: the latest, and the best before it.
        self._checked = [*sorted(self._checked, key=lambda entry: entry[1].mean)[:1], (state, result, chains)]
        return result, chains

    def record(self, infidelity: float, damping: float = 0.0) -> None:
        """Add an update to the history of the fit."""
        self._history.append(Iteration(self._rounds - 1, float(infidelity), float(damping)))

    def fail(self, message: str) -> None:
        """Mark the fit as not converged, whatever its infidelity."""
        self._failure = message

    def _target_side(self, state: State, number: int) -> Side:
        key = jax.random.fold_in(self._keys(number)[0], 1)
        samples = self._target.draw(state, "phi", self._sampler, key, self._target_chains, 0.0)
        self._target_chains = samples.chains
        return self._target.side(state, "phi", self._sampler, samples)


def _flattening(log_amplitudes: np.ndarray) -> float:
    """The power of |ψ|² for checks and tempered samples.

    A fit goes wrong most where its samples were rare, so these look there more often: as much more as leaves
    the logarithms of their weights a spread of about 1.
    """
    spread = 2 * np.std(log_amplitudes.real[np.isfinite(log_amplitudes.real)])
    return 1 - 1 / max(float(spread), 2.0)


class Batch:
    """One set of samples, at the state that it was drawn from.

    Steps and gradients are flat vectors: complex for a holomorphic model, and otherwise real.
    """

    def __init__(self, problem: Problem, fit: LeastSquares, number: int) -> None:
        self._problem, self._fit, self._number = problem, fit, number
        self._descents: dict[str, Any] = {}
        self._equations: dict[str, NormalEquations] = {}

    @property
    def state(self) -> State:
        return self._fit.start.state

    def moved(self, step: np.ndarray) -> State:
        """The state with `step` added to its parameters."""
        return shifted(self.state, np.asarray(step), self._fit.holomorphic)

    def infidelity(self, step: np.ndarray | None = None) -> float:
        """On these samples alone, after `step`. Raises FloatingPointError if the model overflows there."""
        return (self._fit.start if step is None else self._fit.evaluate(self.moved(step))).infidelity

    @cached_property
    def _sides(self) -> tuple[Side, Side]:
        return self._fit.side, self._problem._target_side(self.state, self._number)

    def _descent(self, estimator: str) -> Any:
        check_choice("gradient", estimator, GRADIENTS)
        if estimator not in self._descents:
            problem = self._problem
            self._descents[estimator] = descent(self.state, problem._target, problem._sampler, self._sides, estimator)
            if not np.all(np.isfinite(self._descents[estimator][2])):
                raise FloatingPointError("the gradient is NaN or infinite")
        return self._descents[estimator]

    def gradient(self, estimator: str = "cmc") -> np.ndarray:
        """∇I, by "smc", "cmc" or "cv-smc"."""
        return -2 * self._descent(estimator)[2]

    def natural_gradient(
        self, damping: float, *, estimator: str = "cmc", solver: str = "auto", anchor: np.ndarray | None = None
    ) -> np.ndarray:
        """(S + damping)⁻¹ (∇I + damping × anchor). The Hessian is 2S, so −½ of this is the full step."""
        check_choice("solver", solver, SOLVERS)
        jacobian, residual, half = self._descent(estimator)
        solver = choose(solver, jacobian, has_residual=residual is not None)
        if solver == "sample" and residual is None:
            raise ValueError(NO_SAMPLE_SPACE)
        if solver not in self._equations:
            self._equations[solver] = NormalEquations(jacobian, solver)
        return -2 * self._equations[solver].damped(damping)(residual, None if anchor is None else -anchor / 2, half)

    @cached_property
    def _jacobian(self) -> Jacobian:
        return next(iter(self._descents.values()))[0] if self._descents else self._fit.linearise(self._fit.start)

    @cached_property
    def _least_squares(self) -> tuple[NormalEquations, np.ndarray]:
        fit = self._fit
        return NormalEquations(self._jacobian, "auto"), fit.residual(fit.start, fit.start)

    def full_step(self, damping: float) -> np.ndarray:
        """The damped step that best fits the target on these samples, to first order. It samples no target."""
        equations, residual = self._least_squares
        return equations.damped(damping)(residual)

    def curvature(self, step: np.ndarray) -> float:
        """δ†Sδ: the infidelity between the states before and after a small step."""
        return float(np.sum(np.abs(self._jacobian.times(step)) ** 2))
