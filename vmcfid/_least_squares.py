"""The infidelity on one fixed set of samples, as a least-squares problem."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np

from ._connected import summands
from ._coordinates import is_holomorphic, shifted
from ._derivatives import adjoint_product, gram_matrix
from ._infidelity import Target, divided
from ._parallel import default_chunk_size, to_chunks
from ._pauli import PauliSum, flipped_sites
from ._samplers import Sampler, amplitudes
from ._state import State, largest, log_amplitudes, normalised

_NEAR_IDENTITY = 0.1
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

    def __init__(self, psi: State, target: Target, sampler: Sampler, x: np.ndarray) -> None:
        self._target, self._sampler, self._x = target, sampler, x
        self.holomorphic = is_holomorphic(psi)
        self._strength = np.inf if target.V is None else _local_strength(target.V)

        own = amplitudes(sampler, psi, target.on_phi, x)
        fixed = own if psi is target.phi else amplitudes(sampler, target.phi, target.on_phi, x)
        self._density = own.density
        log_v = divided(fixed.transformed[:, 0], self._density)
        self.v = np.zeros(len(x), complex) if np.all(log_v.real == -np.inf) else normalised(log_v, "U|phi>")
        self.start = self._point(psi, own.bare, own.bare if target.V is None else own.transformed[:, -1])
        self._anchor = self.start
        self.lagged = self._strength <= _NEAR_IDENTITY and not self._is_about_zeros()

    def _is_about_zeros(self) -> bool:
        """Whether the misfit lies where ψ nearly vanishes. There Vψ/ψ is large, and far from constant."""
        start = self.start
        bare = normalised(divided(start.bare, self._density), "the state")
        misfit = np.abs(self.v - start.u * inner(start.u, self.v)) ** 2
        near_zero = np.abs(start.u - bare * inner(bare, start.u)) > np.abs(bare) / 2
        return bool(misfit[near_zero].sum() > misfit.sum() / 2)

    def _point(self, state: State, bare: np.ndarray, transformed: np.ndarray) -> Point:
        u = normalised(divided(transformed, self._density), "V|psi>")
        return Point(state, bare, transformed, u, _distance(u, self.v))

    def _evaluate(self, state: State) -> Point:
        if self._target.V is None:
            bare = log_amplitudes(state, self._x, self._sampler.chunk_size)
            return self._point(state, bare, bare)
        values = amplitudes(self._sampler, state, self._target.on_psi, self._x)
        return self._point(state, values.bare, values.transformed[:, -1])

    def trial(self, origin: Point, step: np.ndarray) -> Point:
        """The point at origin + step. Raises FloatingPointError if the model overflows there."""
        state = shifted(origin.state, step, self.holomorphic)
        if not self.lagged:
            return self._evaluate(state)
        bare = log_amplitudes(state, self._x, self._sampler.chunk_size)
        anchor = self._anchor
        with np.errstate(invalid="ignore"):  # a zero of ψ stays one
            change = np.where(anchor.bare.real == -np.inf, 0, bare - anchor.bare)
        point = self._point(state, bare, anchor.transformed + change)
        moved = _distance(point.u, anchor.u)
        # A flip changes a typical feature, of two sites, twice over: hence 4 × strength.
        if point.loss < origin.loss and (4 * self._strength) ** 2 * moved > _LAG_ERROR * point.infidelity:
            self._anchor = self._evaluate(state)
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
        flips, a = self._target.on_psi.flips[:1], point.u[:, None]
        if self._target.V is not None and not self.lagged:
            flips = self._target.on_psi.flips
            logs = self._sampler._reduce(summands, point.state, self._target.on_psi, self._x, point.bare)
            logs = divided(logs, self._density[:, None])
            a = np.exp(logs - largest(logs, "V|psi>"))
            a /= np.sqrt(np.sum(np.abs(a.sum(axis=1)) ** 2))
        dtype = self._sampler._dtype(point.state)
        return Jacobian(point.state, self._x, flips, a, self.holomorphic, dtype, self._sampler.chunk_size)


def _distance(u: np.ndarray, v: np.ndarray) -> float:
    """The infidelity of unit vectors as a sum of squares, which stays accurate far below 1e-16."""
    return float(np.sum(np.abs(u - v * inner(v, u)) ** 2))


def inner(left: np.ndarray, right: np.ndarray) -> complex:
    # Not np.vdot: its BLAS threads would go on spinning on the cores that the next kernel needs.
    return complex(np.sum(left.conj() * right))


class Jacobian(NamedTuple):
    """The centred derivatives O of u at one point."""

    state: State
    x: np.ndarray
    flips: np.ndarray
    a: np.ndarray
    holomorphic: bool
    dtype: Any
    chunk_size: int | None

    def _run(self, kernel: Any, weights: np.ndarray, size: int | None, *more: Any) -> jax.Array:
        chunks = to_chunks(self.x, size), to_chunks(weights, size, zero_padding=True)
        return kernel(self.holomorphic, self.dtype, self.state, self.flips, chunks, *more)

    def gram(self, tolerance: float) -> jax.Array:
        """O†O on one device, with a rounding error of at most about `tolerance`."""
        # Every chunk adds a whole matrix to the total, so larger chunks pay here.
        size = self.chunk_size or max(256, default_chunk_size())
        return self._run(gram_matrix, self.a, size, np.float64(tolerance)).addressable_data(0)

    def adjoint(self, residual: np.ndarray) -> np.ndarray:
        """O†r."""
        return np.asarray(self._run(adjoint_product, self.a * residual.conj()[:, None], self.chunk_size))
