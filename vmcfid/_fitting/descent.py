"""Natural gradient with full steps and automatic damping, on one set of samples."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .jacobian import inner
from .least_squares import LeastSquares, Point
from .solvers import NormalEquations

_TRUSTED = 0.7  # a step is good if it gains this share of what the linear model promised
_LONGEST = 0.5  # of |Oδ|², and of the infidelity between two iterates: a longer step can collapse the state
_CORRECTIONS = 3
_DAMPING_FACTOR = 4.0
_DAMPING_PER_INFIDELITY = 0.01


class Progress(NamedTuple):
    point: Point
    damping: float
    stationary: bool


class _Proposal(NamedTuple):
    damping: float
    solve: Callable[..., np.ndarray]
    step: np.ndarray
    length: float  # |Oδ|²
    promise: float  # the fall of the loss in the linear model; NaN if the damping is lost in rounding


class _LinearModel:
    """One Jacobian and its matrix, which serve every damping and every correction."""

    def __init__(self, problem: LeastSquares, origin: Point, solver: str, tolerance: float) -> None:
        self._problem, self._origin = problem, origin
        self._equations = NormalEquations(problem.linearise(origin), solver, tolerance)
        self._residual = problem.residual(origin, origin)
        self._gradient = self._equations.jacobian.adjoint(self._residual)
        if not np.all(np.isfinite(self._gradient)):
            raise FloatingPointError("the model has a derivative that is NaN or infinite")

    def propose(self, damping: float) -> _Proposal:
        solve = self._equations.damped(damping)
        step = solve(self._residual, pulled=self._gradient)
        overlap = inner(step, self._gradient).real
        length = max(overlap - damping * inner(step, step).real, 0.0)  # |Oδ|²
        return _Proposal(damping, solve, step, length, 2 * np.log1p(abs(overlap)) - np.log1p(length))

    def in_logarithms(self, proposal: _Proposal) -> _Proposal:
        return proposal._replace(step=proposal.solve(self._problem.log_residual(self._origin)))

    def _trial(self, step: np.ndarray) -> Point:
        point = self._problem.trial(self._origin, step)
        return point if abs(inner(self._origin.u, point.u)) ** 2 > 1 - _LONGEST else point._replace(infidelity=1.0)

    def follow(self, proposal: _Proposal) -> Point:
        """The best point among the step and its corrections for curvature, or else the origin."""
        problem, origin = self._problem, self._origin
        best, step = origin, proposal.step
        try:
            point = self._trial(step)
            for _ in range(_CORRECTIONS):
                best = min(best, point, key=_loss)
                left = origin.loss - proposal.promise
                if point.loss > 1 + origin.loss or point.loss - left < 0.02 * left:
                    break
                step = step + proposal.solve(problem.residual(origin, point), anchor=-step)
                point, previous = self._trial(step), point
                if point.loss > previous.loss:
                    break
            best = min(best, point, key=_loss)
        except FloatingPointError:
            pass  # the step was too long for the model: the caller sees no gain, and damps more
        return best


def _loss(point: Point) -> float:
    return point.loss


def _iterate(
    problem: LeastSquares, origin: Point, damping: float, floor: float, min_gain: float, solver: str
) -> Progress:
    """One Jacobian: find a damping at which a step both promises and delivers a worthwhile gain."""
    model = _LinearModel(problem, origin, solver, max(damping / 4, floor))
    worthwhile = min_gain * origin.loss
    proposal = model.propose(max(damping, floor))
    # A small promise may only mean too much damping.
    while proposal.promise < worthwhile and proposal.damping > floor:
        proposal = model.propose(max(proposal.damping / _DAMPING_FACTOR**2, floor))

    best, first = origin, True
    while proposal.damping < 1e40:
        if np.isfinite(proposal.promise) and proposal.length <= _LONGEST:
            point = model.follow(proposal)
            if first and proposal.promise >= worthwhile and origin.loss - point.loss < _TRUSTED * proposal.promise:
                point, first = min(point, model.follow(model.in_logarithms(proposal)), key=_loss), False
            best = min(best, point, key=_loss)
            if proposal.promise < worthwhile:
                return Progress(best, proposal.damping, True)
            if origin.loss - point.loss >= _TRUSTED * proposal.promise:
                return Progress(best, proposal.damping, False)
        proposal = model.propose(proposal.damping * _DAMPING_FACTOR)
    raise FloatingPointError("no damping gives a finite step")


def descend(
    problem: LeastSquares, damping: float, *, min_damping: float, caution: float, min_gain: float, solver: str
) -> Iterator[Progress]:
    """Yield after each Jacobian, until the point is stationary. `caution` scales the lowest damping."""
    point, stationary, first_damping = problem.start, False, damping
    expected = point.infidelity / 100  # a first step removes most of it
    while not stationary:
        # Directions much flatter than the final error are set by noise, and would let the parameters wander.
        floor = max(min_damping, caution * _DAMPING_PER_INFIDELITY * expected)
        point, damping, stationary = _iterate(problem, point, damping / _DAMPING_FACTOR, floor, min_gain, solver)
        expected = point.infidelity
        if problem.was_misled(point):
            point, damping, stationary = problem.start, min(damping, first_damping), False
        yield Progress(point, damping, stationary)
