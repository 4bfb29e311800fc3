"""The recipe of Gravina, Savona and Vicentini: a short natural-gradient step on each new set of samples."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from .._states.checks import check_choice, check_integer, check_positive
from .._states.state import State
from .damping import LevenbergMarquardt, PIControl
from .gradient import GRADIENTS
from .jacobian import inner
from .problem import NO_SAMPLE_SPACE, Batch, Problem
from .solvers import SOLVERS

_RETRIES = 12
_DAMPING_RANGE = 1e-13, 1e3
_ROUNDING = 1e-28  # an infidelity from which no gain can be measured


@dataclass(frozen=True, kw_only=True)
class StochasticNaturalGradient:
    """θ ← θ − learning_rate × (S + λ)⁻¹∇I, with new samples for each step.

    Attributes:
        learning_rate: ½ is the full step, as the Hessian of the infidelity is 2S.
        damping: A fixed λ, `LevenbergMarquardt()` or `PIControl()`.
        iterations: The number of steps.
        gradient: "cmc", "smc" or "cv-smc".
        solver: "parameter", "sample", "matrix-free", or "auto" to choose by the shapes.
        momentum: SPRING's μ. The damping then pulls towards μ times the last direction, and not to zero.
    """

    learning_rate: float = 0.05
    damping: float | LevenbergMarquardt | PIControl = field(default_factory=PIControl)
    iterations: int = 100
    gradient: str = "cmc"
    solver: str = "auto"
    momentum: float = 0.0

    def __post_init__(self) -> None:
        check_positive("learning_rate", self.learning_rate)
        check_integer("iterations", self.iterations)
        check_choice("gradient", self.gradient, GRADIENTS)
        check_choice("solver", self.solver, SOLVERS)
        if not isinstance(self.damping, LevenbergMarquardt | PIControl):
            check_positive("damping", self.damping)
        if not 0 <= self.momentum < 1:
            raise ValueError(f"momentum must be at least 0 and below 1, got {self.momentum!r}")
        if (self.gradient, self.solver) == ("cv-smc", "sample"):
            raise ValueError(NO_SAMPLE_SPACE)

    def minimise(self, problem: Problem) -> State:
        rule = self.damping if isinstance(self.damping, LevenbergMarquardt | PIControl) else None
        damping = self.damping.initial if isinstance(self.damping, LevenbergMarquardt | PIControl) else self.damping
        state, anchor, previous = problem.start, None, 1.0
        for _ in range(self.iterations):
            batch = problem.sample(state)
            if batch.infidelity() < _ROUNDING:
                break
            for _ in range(_RETRIES):
                direction = batch.natural_gradient(damping, estimator=self.gradient, solver=self.solver, anchor=anchor)
                step, used = -self.learning_rate * direction, damping
                if rule is None:
                    after = batch.infidelity(step)
                    break
                after, ratio = self._outcome(batch, step)
                damping = float(np.clip(damping * rule.multiplier(ratio, previous), *_DAMPING_RANGE))
                if rule.accepts(ratio):
                    previous = ratio
                    break
            else:  # no step suits these samples
                problem.record(batch.infidelity(), damping)
                anchor = None
                continue
            state, anchor = batch.moved(step), self.momentum * direction if self.momentum else None
            problem.record(after, used)
        return state

    def _outcome(self, batch: Batch, step: np.ndarray) -> tuple[float, float]:
        """The infidelity after the step, and ρ."""
        try:
            after = batch.infidelity(step)
        except FloatingPointError:  # too long a step, which the rule rejects
            return np.inf, -np.inf
        promised = inner(batch.gradient(self.gradient), step).real + batch.curvature(step)
        return after, (after - batch.infidelity()) / promised if promised < 0 else -np.inf
