"""Natural gradient with full steps and automatic damping, on one set of samples."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ._checks import check_fraction, check_integer
from ._least_squares import Jacobian, LeastSquares, Point, inner

_TRUSTED = 0.7  # a step is good if it gains this share of what the linear model promised
_CORRECTIONS = 3
_DAMPING_FACTOR = 4.0
_DAMPING_PER_INFIDELITY = 0.01
MAX_COORDINATES = 20_000


@dataclass(frozen=True, kw_only=True)
class NaturalGradient:
    """Steps δ = (O†O + λ)⁻¹O†r, corrected for curvature, with the damping λ set automatically.

    Attributes:
        min_gain: Stop when no step can remove this share of the infidelity that is left.
        target_infidelity: Stop below this infidelity.
        max_iterations: Give up after this many Jacobians.
        max_rounds: The most sets of samples to fit. A new one is drawn when a fit does not hold on others.
        min_damping: The lower limit of λ.
    """

    min_gain: float = 0.01
    target_infidelity: float = 1e-14
    max_iterations: int = 1000
    max_rounds: int = 20
    min_damping: float = 1e-13

    def __post_init__(self) -> None:
        for name in ("min_gain", "target_infidelity", "min_damping"):
            check_fraction(name, getattr(self, name))
        for name in ("max_iterations", "max_rounds"):
            check_integer(name, getattr(self, name))


class Progress(NamedTuple):
    point: Point
    damping: float
    stationary: bool


@jax.jit
def _cholesky(gram: jax.Array, damping: jax.Array) -> jax.Array:
    return jax.lax.linalg.cholesky(gram + damping * jnp.eye(len(gram)), symmetrize_input=False)


@jax.jit
def _solve(factor: jax.Array, vector: jax.Array) -> jax.Array:
    return jax.scipy.linalg.cho_solve((factor, True), vector)


class _Proposal(NamedTuple):
    damping: float
    factor: jax.Array
    step: np.ndarray
    promise: float  # the fall of the loss in the linear model; NaN if the damping is lost in rounding


class _LinearModel:
    """One Jacobian and its Gram matrix, which serve every damping and every correction."""

    def __init__(self, problem: LeastSquares, origin: Point, tolerance: float) -> None:
        self._problem, self._origin = problem, origin
        self._jacobian: Jacobian = problem.linearise(origin)
        self._gram = self._jacobian.gram(tolerance)
        self._gradient = self._jacobian.adjoint(problem.residual(origin, origin))
        if not np.all(np.isfinite(self._gradient)):
            raise FloatingPointError("the model has a derivative that is NaN or infinite")

    def propose(self, damping: float) -> _Proposal:
        factor = _cholesky(self._gram, np.float64(damping))
        step = np.asarray(_solve(factor, self._gradient))
        overlap = inner(step, self._gradient).real
        length = max(overlap - damping * inner(step, step).real, 0.0)  # |Oδ|²
        return _Proposal(damping, factor, step, 2 * np.log1p(abs(overlap)) - np.log1p(length))

    def in_logarithms(self, proposal: _Proposal) -> _Proposal:
        gradient = self._jacobian.adjoint(self._problem.log_residual(self._origin))
        return proposal._replace(step=np.asarray(_solve(proposal.factor, gradient)))

    def follow(self, proposal: _Proposal) -> Point:
        """The best point among the step and its corrections for curvature, or else the origin."""
        problem, origin = self._problem, self._origin
        best, step = origin, proposal.step
        try:
            point = problem.trial(origin, step)
            for _ in range(_CORRECTIONS):
                best = min(best, point, key=_loss)
                left = origin.loss - proposal.promise
                if point.loss > 1 + origin.loss or point.loss - left < 0.02 * left:
                    break
                pull = self._jacobian.adjoint(problem.residual(origin, point)) - proposal.damping * step
                step = step + np.asarray(_solve(proposal.factor, pull))
                point, previous = problem.trial(origin, step), point
                if point.loss > previous.loss:
                    break
            best = min(best, point, key=_loss)
        except FloatingPointError:
            pass  # the step was too long for the model: the caller sees no gain, and damps more
        return best


def _loss(point: Point) -> float:
    return point.loss


def _iterate(problem: LeastSquares, origin: Point, damping: float, floor: float, min_gain: float) -> Progress:
    """One Jacobian: find a damping at which a step both promises and delivers a worthwhile gain."""
    model = _LinearModel(problem, origin, max(damping / 4, floor))
    worthwhile = min_gain * origin.loss
    proposal = model.propose(max(damping, floor))
    # A small promise may only mean too much damping.
    while proposal.promise < worthwhile and proposal.damping > floor:
        proposal = model.propose(max(proposal.damping / _DAMPING_FACTOR**2, floor))

    best, first = origin, True
    while proposal.damping < 1e40:
        if np.isfinite(proposal.promise):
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


def descend(problem: LeastSquares, settings: NaturalGradient, damping: float, caution: float) -> Iterator[Progress]:
    """Yield after each Jacobian, until the point is stationary. `caution` scales the lowest damping."""
    point, stationary = problem.start, problem.start.infidelity <= settings.target_infidelity
    expected = point.infidelity / 100  # a first step removes most of it
    while not stationary:
        # Directions much flatter than the final error are set by noise, and would let the parameters wander.
        floor = max(settings.min_damping, caution * _DAMPING_PER_INFIDELITY * expected)
        point, damping, stationary = _iterate(problem, point, damping / _DAMPING_FACTOR, floor, settings.min_gain)
        stationary, expected = stationary or point.infidelity <= settings.target_infidelity, point.infidelity
        yield Progress(point, damping, stationary)
