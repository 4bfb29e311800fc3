"""The infidelity on one fixed set of samples, as a least-squares problem."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._estimators.target import Target
from .._sampling.connected import Transformed
from .._sampling.samplers import Sampler, Samples, amplitudes
from .._states.coordinates import is_holomorphic, shifted, with_fitted
from .._states.parallel import map_chunks, to_chunks
from .._states.pauli import PauliSum, flipped_sites
from .._states.state import State, evaluate, log_amplitudes, normalised, prepare
from .._states.table import Table
from .jacobian import Jacobian, inner

_NEAR_IDENTITY = 0.1
_AT_ZEROS = 0.2  # the share of the misfit near zeros of ψ from which V is treated in full
_LAG_ERROR = 0.05  # the share of the infidelity that a stale Vψ/ψ may account for


class Point(NamedTuple):
    """A state on the samples."""

    state: State
    bare: np.ndarray  # log ψ
    transformed: np.ndarray  # log Vψ
    u: np.ndarray  # Vψ/√density, normalised
    infidelity: float

    @property
    def loss(self) -> float:
        """−log F. It equals the infidelity near the target, and still has a slope far from it."""
        return float(-np.log1p(-self.infidelity)) if self.infidelity < 1 else np.inf


def _local_strength(V: PauliSum) -> float:
    """The off-diagonal part of V on any one site, over its identity part.

    A change of the parameters acts locally, so this and not the norm of V says how much V distorts it.
    """
    strength = np.zeros(V.n_sites)
    for string, value in V._pairs():
        strength[list(flipped_sites(string))] += abs(value)
    identity = abs(V.terms.get("I", 0))
    return float(strength.max() / identity) if identity else np.inf


class LeastSquares:
    """Bring u = Vψ/√density to v = Uφ/√density, on samples x of the blurred density of the starting ψ.

    While `lagged`, derivatives and trial steps treat Vψ/ψ as constant, which spares the sum over the
    connected configurations. The ratio is evaluated again as soon as its change could matter.
    """

    def __init__(self, psi: State, target: Target, sampler: Sampler, samples: Samples) -> None:
        self._target, self._sampler, self._x = target, sampler, samples.x
        self.holomorphic = is_holomorphic(psi)
        self._strength = np.inf if target.V is None else _local_strength(target.V)
        self.side = target.side(psi, "fit", sampler, samples)
        log_v = self.side.divided(self.side.target)
        self.v = np.zeros(len(log_v), complex) if np.all(log_v.real == -np.inf) else normalised(log_v, "U|phi>")
        self.start = self._point(psi, self.side.bare, self.side.transformed)
        self._anchor = self.start
        self.lagged = self._strength <= _NEAR_IDENTITY and not self._is_about_zeros(self.start)
        self._has_lagged = self.lagged

    def _is_about_zeros(self, point: Point) -> bool:
        """Whether much of the misfit lies where ψ nearly vanishes. There Vψ/ψ is large, and far from constant."""
        bare = normalised(self.side.divided(point.bare), "the state")
        misfit = np.abs(self.v - point.u * inner(point.u, self.v)) ** 2
        near_zero = np.abs(point.u - bare * inner(bare, point.u)) > np.abs(bare) / 2
        return bool(misfit[near_zero].sum() > _AT_ZEROS * misfit.sum())

    def was_misled(self, point: Point) -> bool:
        """Whether the lag may have led to this point by mistake. If so, V is treated in full from now on.

        Near a zero of ψ, Vψ comes from the neighbours. A lagged fit that wants less of it only crushes ψ there.
        """
        if not (self._has_lagged and self._is_about_zeros(point)):
            return False
        self.lagged = self._has_lagged = False
        return True

    def _point(self, state: State, bare: np.ndarray, transformed: np.ndarray) -> Point:
        u = normalised(self.side.divided(transformed), "V|psi>")
        return Point(state, bare, transformed, u, _distance(u, self.v))

    def evaluate(self, state: State) -> Point:
        if self._target.V is None:
            bare = log_amplitudes(state, self._x, self._sampler.chunk_size)
            return self._point(state, bare, bare)
        values = amplitudes(self._sampler, state, self._target.on_psi, self._x)
        return self._point(state, values.bare, values.transformed[:, -1])

    def trial(self, origin: Point, step: np.ndarray) -> Point:
        """The point at origin + step. Raises FloatingPointError if the model overflows there."""
        state = shifted(origin.state, step, self.holomorphic)
        if not self.lagged:
            return self.evaluate(state)
        bare = log_amplitudes(state, self._x, self._sampler.chunk_size)
        anchor = self._anchor
        with np.errstate(invalid="ignore"):  # a zero of ψ stays one
            change = np.where(anchor.bare.real == -np.inf, 0, bare - anchor.bare)
        point = self._point(state, bare, anchor.transformed + change)
        moved = _distance(point.u, anchor.u)
        # A flip changes a typical feature, of two sites, twice over: hence 4 × strength.
        if point.loss < origin.loss and (4 * self._strength) ** 2 * moved > _LAG_ERROR * point.infidelity:
            self._anchor = self.evaluate(state)
            self.lagged = _distance(self._anchor.u, point.u) < moved / 4
            return self._anchor
        return point

    def residual(self, origin: Point, point: Point) -> np.ndarray:
        """v − u at `point`, with both scaled to have overlap 1 with u at `origin`."""
        return self.v / inner(origin.u, self.v) - point.u / inner(origin.u, point.u)

    def log_residual(self, origin: Point) -> np.ndarray:
        """u log(v/u), the residual to first order. A step along it can carry an amplitude past zero."""
        u = origin.u
        ratio = np.divide(self.v, u * inner(u, self.v), out=np.ones_like(u), where=np.abs(u) > 1e-150)
        residual = u * (np.log(np.clip(np.abs(ratio), 1e-3, 1e3)) + 1j * np.angle(ratio))
        return residual - u * inner(u, residual)

    def linearise(self, point: Point) -> Jacobian:
        V = None if self._target.V is None or self.lagged else self._target.on_psi
        side = self.side._replace(bare=point.bare, transformed=point.transformed)
        return Jacobian.on(side, point.state, V, self._sampler)

    def as_arrays(self) -> tuple[Any, ...]:
        """The arguments of `sampled_infidelity` after the first."""
        size, offset = self._sampler.chunk_size, self.side.divided(np.zeros(len(self._x)))
        padding = to_chunks(np.ones(len(offset), bool), size, zero_padding=True)
        V = None if self._target.V is None else self._target.on_psi.only(-1)
        chunks = to_chunks(self._x, size), np.where(padding, to_chunks(offset, size), -np.inf)
        return self.start.state, V, *chunks, to_chunks(self.v, size, zero_padding=True)


def sampled_infidelity(values: Any, like: State, V: Table | None, x: Any, offset: Any, v: Any) -> jax.Array:
    """The infidelity of a `LeastSquares` as a function that JAX can trace, for the optimizers of other libraries."""
    state = with_fitted(like, values)
    state = state if V is None else Transformed.state(state, V)
    logs = map_chunks(jax.checkpoint(lambda weights, x: evaluate(state, weights, x)), prepare(state, jnp.float64), x)
    logs += offset
    u = jnp.exp(logs - jax.lax.stop_gradient(logs.real.max()))
    misfit = u - v * jnp.sum(v.conj() * u)
    return jnp.sum(misfit.real**2 + misfit.imag**2) / jnp.sum(u.real**2 + u.imag**2)


def _distance(u: np.ndarray, v: np.ndarray) -> float:
    """The infidelity of unit vectors as a sum of squares, which stays accurate far below 1e-16."""
    return float(np.sum(np.abs(u - v * inner(v, u)) ** 2))
