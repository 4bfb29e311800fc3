"""Cross an interval of time: in equal steps, or in steps that follow a tolerance."""

from __future__ import annotations

import math

import numpy as np

from ._errors import ToleranceError
from ._stepper import Stepper
from ._times import step_counts

_ROUNDING = 2e-15  # of one step, relative to the norm
_MAX_STEPS = 1_000_000


class FixedSteps:
    def __init__(self, stepper: Stepper, dt: float, *, normalise: bool) -> None:
        self._stepper, self._dt, self._normalise = stepper, dt, normalise
        self._last_size = 0.0
        self.steps = 0

    def _division(self, start: float, end: float) -> tuple[int, float]:
        (count,) = step_counts([start, end], self._dt)
        # A size that differs from the last only by the rounding of the times would cost new factorizations.
        if abs(count * self._last_size - (end - start)) > 4 * math.ulp(max(abs(start), abs(end))):
            self._last_size = (end - start) / count
        return count, self._last_size

    def _accept(self, psi: np.ndarray, t: float) -> np.ndarray:
        self.steps += 1
        norms = column_norms(psi)
        if not np.all((norms > 0) & (norms < np.inf)):
            raise FloatingPointError(
                f"the norm of the state became {norms[np.argmin((norms > 0) & (norms < np.inf))]} at t = {t:g}: "
                "use a smaller dt, or normalise=True if the evolution is not unitary"
            )
        return psi / norms if self._normalise else psi

    def cross(self, psi: np.ndarray, start: float, end: float) -> np.ndarray:
        count, size = self._division(start, end)
        for k in range(count):
            psi = self._accept(self._stepper.step(psi, start + k * size, size), start + (k + 1) * size)
        return psi


class AdaptiveSteps(FixedSteps):
    """Compare each step with two of half the length, and allow it its share in time of the tolerance."""

    def __init__(self, stepper: Stepper, tolerance: float, duration: float, longest: float, *, normalise: bool) -> None:
        super().__init__(stepper, min(longest, duration / 8), normalise=normalise)
        self._tolerance, self._duration, self._longest = tolerance, duration, longest

    def cross(self, psi: np.ndarray, start: float, end: float) -> np.ndarray:
        step, order, t = self._stepper.step, self._stepper.order, start
        while t < end:
            count, size = self._division(t, end)
            fine = step(step(psi, t, size / 2), t + size / 2, size / 2)
            with np.errstate(all="ignore"):
                difference = np.max(column_norms(fine - step(psi, t, size)) / column_norms(fine))
            # High orders take steps too long for their asymptotic ratio of 2^order to be trusted.
            error = difference / (2 ** min(order, 4) - 1) if np.isfinite(difference) else np.inf
            allowed = max(self._tolerance * size / self._duration, _ROUNDING)
            scale = 0.9 * (allowed / max(error, 1e-300)) ** (1 / order)
            if error <= allowed:
                t = end if count == 1 else t + size
                psi = self._accept(fine, t)
                if scale > 1.3:  # a small change is not worth new factorizations
                    self._dt = min(max(self._dt, size * min(scale, 4)), self._longest)
            else:
                self._dt = size * max(scale, 0.1)
            self._check_progress(t, at_floor=error > allowed == _ROUNDING)
        return psi

    def _check_progress(self, t: float, *, at_floor: bool) -> None:
        needed = self._duration / self._dt
        if (
            self.steps > _MAX_STEPS
            or self._dt < 1e-13 * max(abs(t), self._duration)
            or (self._stepper.generator.is_constant and (needed > _MAX_STEPS or (at_floor and needed > 1e4)))
        ):
            raise ToleranceError(
                f"the tolerance {self._tolerance:g} needs steps of {self._dt:.1e} at t = {t:g}: use a scheme of "
                "higher order or a larger tolerance, and declare the jumps of H(t) as breakpoints"
            )


def column_norms(psi: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.sqrt(np.einsum("ij,ij->j", psi.real, psi.real) + np.einsum("ij,ij->j", psi.imag, psi.imag))
