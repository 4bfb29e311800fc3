"""The default optimizer: fit one set of samples with full steps, and draw another only if the fit does not hold."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .._sampling.samplers import FullSum
from .._states.checks import check_choice, check_fraction, check_integer
from .._states.state import State
from .descent import descend
from .least_squares import LeastSquares, Point
from .problem import Problem
from .solvers import SOLVERS

OVERFITTED = 4.0  # how far the infidelity on other samples may exceed the fitted one
_FAR = 0.5  # above this infidelity, samples of the state say little about the target
_CLOSE = 0.05  # below this infidelity, what a fit misses is mostly rare configurations
_HASTY_GAIN = 10.0
_SETBACKS = 4  # sets of samples in a row without progress


@dataclass(frozen=True, kw_only=True)
class NaturalGradient:
    """Steps δ = (O†O + λ)⁻¹O†r, corrected for curvature, with the damping λ set automatically.

    Attributes:
        min_gain: Stop when no step can remove this share of the infidelity that is left.
        target_infidelity: Stop below this infidelity.
        relative_target: Stop below this share of the first infidelity, too.
        max_iterations: Give up after this many Jacobians.
        max_rounds: The most sets of samples to fit.
        min_damping: The lower limit of λ.
        solver: "parameter", "sample", "matrix-free", or "auto" to choose by the shapes.
    """

    min_gain: float = 0.01
    target_infidelity: float = 1e-14
    relative_target: float = 1e-30
    max_iterations: int = 1000
    max_rounds: int = 200
    min_damping: float = 1e-13
    solver: str = "auto"

    def __post_init__(self) -> None:
        for name in ("min_gain", "target_infidelity", "relative_target", "min_damping"):
            check_fraction(name, getattr(self, name))
        for name in ("max_iterations", "max_rounds"):
            check_integer(name, getattr(self, name))
        check_choice("solver", self.solver, SOLVERS)

    def _target(self, problem: Problem) -> float:
        return max(self.target_infidelity, self.relative_target * problem._initial_infidelity)

    def minimise(self, problem: Problem) -> State:
        exact = isinstance(problem._sampler, FullSum)
        best, lowest, record = problem.start, None, math.inf
        caution, setbacks, hasty, tempered = 1.0, 0, False, False
        for _ in range(self.max_rounds):
            fit = problem.sample(best, tempered=tempered)._fit
            far = fit.start.infidelity > _FAR and not exact
            # Progress is judged on each new set before it is fitted, as that is larger than a check.
            improved = fit.start.loss < record * (1 - self.min_gain)
            record, setbacks = min(record, fit.start.loss), 0 if improved else setbacks + 1
            if setbacks == (4 * _SETBACKS if far else _SETBACKS):
                break
            point, at_rest = self._fit(problem, fit, caution, hasty=hasty, far=far)
            if exact:
                return point.state
            if far and point is not fit.start and not problem._failure:  # too far for a check to tell
                best, lowest, hasty = point.state, None, True
                continue
            checked = problem.check(point.state).mean
            holds = checked <= OVERFITTED * point.infidelity + self._target(problem)
            settled = at_rest and not hasty and checked <= problem.max_infidelity
            if holds and (settled or checked <= self._target(problem)):
                return point.state
            lowest = problem.check(best).mean if lowest is None else lowest
            if holds or checked < lowest * (2 if hasty else 1):  # checks are noisy, and one may have been lucky
                best, lowest, caution = point.state, checked, max(caution / 10, 1.0)
            else:
                caution = min(10 * caution, 1e3)
            hasty, tempered = hasty or not holds, tempered or (not holds and fit.start.infidelity < _CLOSE)
            if problem._failure:
                break
        if best is problem.start and point.state is not best:
            problem.fail("every fit was worse than the start on other samples: use more samples")
        return best

    def _fit(
        self, problem: Problem, fit: LeastSquares, caution: float, *, hasty: bool, far: bool
    ) -> tuple[Point, bool]:
        """The point reached on one set of samples, and whether nothing more is to be gained there.

        Once a fit has failed to hold, or while the target is far, more steps would only learn the samples.
        """
        start = point = fit.start
        if not self.target_infidelity < start.infidelity < 1 - 1e-12:  # with no overlap there is no way to go
            return start, True
        options = {"min_damping": self.min_damping, "caution": caution, "min_gain": self.min_gain}
        for count, (point, damping, stationary) in enumerate(
            descend(fit, problem._damping, solver=self.solver, **options)
        ):
            problem.record(point.infidelity, damping)
            problem._last_good = point.state
            if count == 0:  # a first step is the longest, so its damping suits the next first step
                problem._damping = damping
            if stationary or point.infidelity <= self._target(problem):
                return point, True
            if len(problem._history) >= self.max_iterations:
                problem.fail(f"the fit was still improving after max_iterations = {self.max_iterations}")
                break
            if (far and point.loss < 0.7 * start.loss) or (hasty and point.loss < start.loss / _HASTY_GAIN):
                break
        return point, False
