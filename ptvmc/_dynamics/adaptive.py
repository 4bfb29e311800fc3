"""Time steps that follow a tolerance: two half steps are kept, and a whole one beside them measures their error."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

import productexp
import vmcfid

from .._physics.factors import compressed_part
from .._physics.hamiltonian import local_scale
from .position import CONTROL, Position, angle_of
from .results import AccuracyError, Compression, Event
from .stepper import Stepper

_ROUNDING = 1e-7  # the smallest angle between states that an infidelity resolves
_STRONGEST = 0.6  # of dt × the off-diagonal terms on a site: beyond it, trials are costly and seldom kept
_FAILURES = 3
_TRIALS = 20


def next_time(t: float, stop: float, longest: float) -> float:
    """The end of the first of the fewest equal steps to `stop`."""
    (count,) = productexp.step_counts([t, stop], min(longest, stop - t))
    return stop if count == 1 else t + (stop - t) / count


class _Trial(NamedTuple):
    end: Position
    kept: list[Compression]
    probe: list[Compression]
    error: float  # of the two half steps
    noise: float  # what the compressions alone would show as that error


@dataclass(frozen=True, eq=False)
class Adaptive:
    stepper: Stepper
    tolerance: float
    longest: float

    def step(self, position: Position, stop: float) -> Event:
        """One accepted step towards `stop`."""
        span, failures = self._first_span(position, stop), 0
        discarded: list[Compression] = []
        before: tuple[float, float] | None = None  # the span and the error of the last rejected trial
        for _ in range(_TRIALS):
            t = next_time(position.t, stop, span)
            taken = t - position.t
            try:
                trial = self._trial(position, t)
            except AccuracyError:
                if (failures := failures + 1) == _FAILURES:
                    raise
                span = taken / 4
                continue
            allowed = max(self.tolerance, 2 * trial.noise)
            scale = 0.85 * (allowed / max(trial.error, 1e-300)) ** (1 / (self.stepper.order + 1))
            # An error near the noise that a shorter step did not cure is noise too.
            stubborn = before and 10 * trial.noise > trial.error > before[1] * (taken / before[0]) ** 1.5
            discarded += trial.probe
            if trial.error <= allowed or stubborn:
                floor = max(allowed, trial.error)
                proposal = min(taken * scale, 3 * span)
                if floor > self.tolerance:  # shorter steps would only add noise
                    proposal = before[0] if before and stubborn else max(proposal, span)
                thrown = [replace(c, t=t, substep=-1) for c in discarded]
                kept = [replace(c, t=t, substep=k) for k, c in enumerate(trial.kept)]
                end = trial.end._replace(next_dt=proposal)
                return Event(end, thrown + kept, noise_floor=floor * (floor > self.tolerance))
            discarded += trial.kept
            before, span = (taken, trial.error), taken * max(scale, 0.1)
            if span < 1e-12 * max(abs(t), stop - position.t):
                break
        raise AccuracyError(
            f"no step from t = {position.t:g} meets the tolerance {self.tolerance:g}: raise it, and declare the "
            "jumps of H(t) as breakpoints"
        )

    def _first_span(self, position: Position, stop: float) -> float:
        H, scheme = self.stepper.hamiltonian(position.frame), self.stepper.scheme
        span = min(position.next_dt, self.longest)
        while True:
            reach = min(span, stop - position.t)
            parts = (compressed_part(H.at(position.t + share * reach), scheme) for share in (0.01, 0.5, 0.99))
            if reach * max((local_scale(X) for X in parts if X), default=0.0) <= _STRONGEST:
                return span
            span = 0.7 * reach

    def _trial(self, position: Position, t: float) -> _Trial:
        step, fitter = self.stepper.step, self.stepper.fitter
        whole, probe = step(position._replace(vectors=None), t)
        middle, first = step(position, (position.t + t) / 2)
        end, second = step(middle, t)
        key, sampler = position.key(fitter.key, CONTROL), fitter.sampler.for_checks()
        try:
            apart = angle_of(vmcfid.infidelity(end.state, whole.state, sampler=sampler, key=key).mean)
        except FloatingPointError as error:
            raise AccuracyError(f"the step to t = {t:g} failed: {error}") from error
        # Errors of the fits that add up coherently are common to both states, so only their squares add here.
        noise = math.sqrt(_ROUNDING**2 + np.sum([c.infidelity_after for c in probe + first + second]))
        # High orders take steps too long for their asymptotic ratio of 2^order to be trusted.
        ratio = 2 ** min(self.stepper.order, 4) - 1
        return _Trial(end, first + second, probe, math.sqrt(max(apart**2 - noise**2, 0.0)) / ratio, noise / ratio)
