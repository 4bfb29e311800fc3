"""Refuse a time step that would amplify the far end of the spectrum."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy

from ._errors import StabilityError
from ._operators import Combination
from ._scheme import Scheme
from ._stability import log_gain, stability_limit

_DENSE = 64
_DIRECTIONS = np.exp(1j * np.linspace(0, 2 * np.pi, 64, endpoint=False))


class StabilityGuard:
    """Some schemes, such as LPE-2, amplify a little at any dt. So the test is on the gain over the whole run."""

    def __init__(self, scheme: Scheme, duration: float) -> None:
        self._scheme, self._duration = scheme, duration
        self._safe_radius = 0.0  # |z| up to which an earlier step was shown to be safe
        self._spectra: dict[Any, np.ndarray] = {}

    def _excess(self, z: np.ndarray, dt: float) -> np.ndarray:
        """The log of the spurious gain of eigenvalues z/dt, over what is allowed."""
        gain = log_gain(self._scheme, z) - np.maximum(z.real, 0)
        steps = max(self._duration / dt, 1.0)
        # Without a stable interval, allow a gain that leaves rounding errors small, if each step's is modest.
        allowed = math.log(2) if stability_limit(self._scheme) else min(math.log(1e8), steps * math.log(2))
        return steps * gain - allowed

    def check(self, X: Combination, dt: float) -> None:
        if stability_limit(self._scheme) == math.inf:
            return
        bound = X.norm_bound() * dt
        if bound <= self._safe_radius:
            return
        if math.isfinite(bound) and self._is_safe_within(bound, X, dt):
            self._safe_radius = bound
            return
        z = (self._extreme_eigenvalues(X) - X.shift) * dt
        if np.max(self._excess(z, dt)) > 0:
            reach, limit = float(np.abs(z).max()), stability_limit(self._scheme)
            advice = f"below {limit / reach * dt:.3g}" if 0 < limit < reach else "that is smaller"
            raise StabilityError(
                f"dt = {dt:.6g} is past the stability limit of {self._scheme.name}: the spectrum reaches "
                f"|E| dt = {reach:.3g}, and the limit is {limit:.3g}. Use a dt {advice}, or a PPE scheme"
            )

    def _is_safe_within(self, radius: float, X: Combination, dt: float) -> bool:
        """Whether the bound on the norm settles it, which spares a search for eigenvalues."""
        real_time = all(weight.real == 0 and operator.is_hermitian for weight, operator in X.terms)
        directions = np.array([1j, -1j]) if real_time else _DIRECTIONS
        return bool(np.max(self._excess(np.outer(np.linspace(0, radius, 200), directions), dt)) <= 0)

    def _extreme_eigenvalues(self, X: Combination) -> np.ndarray:
        """Those of X before its shift. Weights within a few per cent of earlier ones reuse their result."""
        weights = np.array([weight for weight, _ in X.terms])
        for known, spectrum in self._spectra.items():
            if np.all(np.abs(weights - known) <= 0.03 * np.abs(known)):
                return spectrum
        if X.size <= _DENSE:
            spectrum = np.linalg.eigvals(X.apply(np.eye(X.size, dtype=complex))) + X.shift
        else:
            spectrum = np.array([_dominant(X)])
        if len(self._spectra) > 100:
            self._spectra.clear()
        self._spectra[tuple(weights)] = spectrum
        return spectrum


def _dominant(X: Combination) -> complex:
    """The eigenvalue farthest from the shift, to a few per cent."""
    start = np.random.default_rng(0).normal(size=(X.size, 2)).view(complex)
    if not np.any(X.apply(start)):
        return X.shift
    (value,) = scipy.sparse.linalg.eigs(
        X.linear_operator(), 1, v0=start[:, 0], ncv=8, tol=0.03, return_eigenvectors=False
    )
    return complex(value) + X.shift
