"""The loop over steps, gates and measurements."""

from __future__ import annotations

import bisect
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

import vmcfid
from vmcfid import Connected, PauliSum

from .._networks.symmetry import check_model
from .._physics.factors import Diagonal
from .._physics.frame import Frame
from .._physics.plan import Layer, Plan
from . import exact as _exact
from .adaptive import Adaptive, next_time
from .position import MEASURE, Position, angle_of
from .results import AccuracyError, Event, Measurement
from .stepper import Sampler, Stepper, with_diagonals
from .stray import affords_search, stray_weight

Observable = PauliSum | Connected | None
"""None stands for H(t)."""

_STRAINED = 1e-6  # a step infidelity from which a network may blow up before the next output
_ENERGY = " energy"  # no job can give an observable this name


def same_time(first: float, second: float) -> bool:
    """Up to rounding, as between 0.3 and the fourth of `linspace(0, 1, 11)`."""
    return math.isclose(first, second, rel_tol=1e-13, abs_tol=1e-15)


@dataclass(frozen=True, eq=False)
class Solver:
    stepper: Stepper
    dt: float
    tolerance: float | None
    layers: tuple[Layer, ...]
    observables: dict[str, Observable]
    observable_sampler: Sampler
    exact: bool
    _rotated: dict[Frame, dict[str, Observable]] = field(default_factory=dict)

    def prepared(self, position: Position) -> Position:
        """Check the model, and give the state every generator that it will need, so that nothing compiles twice."""
        stepper = self.stepper
        if self.exact and getattr(stepper.fitter.sampler, "magnetization", None) is not None:
            raise ValueError("exact compares whole vectors, but a sampler with a magnetization fits one sector only")
        plan = Plan.of(stepper.H, stepper.scheme, self.layers, position.frame, position.t)
        check_model(position.state, plan.to_follow(position.state.generators), needs_phases=stepper.mode == "real")
        state = with_diagonals(position.state, (Diagonal(generator, 0) for generator in plan.diagonal))
        vectors = _exact.first_vectors(position) if self.exact else None
        if vectors and position.intended:  # the error of a fitted start is now known
            error = _exact.vector_infidelity(state.to_vector(), vectors.ideal)
            position = position._replace(angle=max(position.angle, angle_of(error)))
        return position._replace(state=state, vectors=vectors, intended=None)

    def start(self, event: Event) -> Event:
        """The first gates and the first measurement, for a position that is prepared."""
        return self._finish(event, at_stop=True, is_output=True)

    def advance(self, position: Position, outputs: Iterable[float]) -> Iterator[Event]:
        """Step through the output times that lie ahead, hitting each exactly, and each break point and gate too."""
        for output in outputs:
            while position.t < output:
                stop = self._next_stop(position.t, output)
                if self.tolerance is None:
                    event = Event(*self.stepper.step(position, next_time(position.t, stop, self.dt)))
                else:
                    event = Adaptive(self.stepper, self.tolerance, self.dt).step(position, stop)
                event = event._replace(is_steady=self._is_steady(position.t, event.position.t))
                event = self._finish(event, at_stop=event.position.t == stop, is_output=event.position.t == output)
                position = event.position
                yield event

    @cached_property
    def _stops(self) -> list[float]:
        return sorted({*self.stepper.H.breakpoints, *(layer.t for layer in self.layers)})

    def _next_stop(self, t: float, output: float) -> float:
        ahead = (self._stops[k] for k in range(bisect.bisect(self._stops, t), len(self._stops)))
        stop = next((stop for stop in ahead if not same_time(stop, t)), output)
        return output if stop > output or same_time(stop, output) else stop

    def _is_steady(self, start: float, end: float) -> bool:
        first, *others = (self.stepper.H.weights(float(t)) for t in np.linspace(start, end, 4))
        return all(weights == first for weights in others)

    def _finish(self, event: Event, *, at_stop: bool, is_output: bool) -> Event:
        """Apply the gates of this time, look for a blow-up, and measure."""
        t, fitter, moved = event.position.t, self.stepper.fitter, (event.position, event.compressions)
        gates = [gate for layer in self.layers if same_time(layer.t, t) for gate in layer.gates] if at_stop else []
        try:
            position, compressions = fitter.apply_gates(moved, gates) if gates else moved
            is_due = is_output or any(c.infidelity_after > _STRAINED for c in compressions)
            is_cheap = affords_search(fitter.sampler, position.state.n_sites, has_vectors=self.exact)
            stray = stray_weight(position) if is_due and is_cheap else 0.0
            position = position._replace(angle=max(position.angle, angle_of(stray)))
            measurement = self.measure(position) if is_output else None
        except FloatingPointError as error:
            raise AccuracyError(f"the state at t = {t:g} is lost: {error}") from error
        return Event(position, compressions, measurement, event.is_steady and not gates, event.noise_floor, stray)

    def measure(self, position: Position) -> Measurement:
        frame = position.frame
        if frame not in self._rotated:
            self._rotated.clear()
            self._rotated[frame] = {name: o and frame.rotate(o) for name, o in self.observables.items()}
        H = self.stepper.hamiltonian(frame).at(position.t)
        observables: dict[str, Any] = {name: o or H for name, o in self._rotated[frame].items()}
        values = vmcfid.expect(
            position.state,
            {**{name: observables[name] for name, o in self.observables.items() if o}, _ENERGY: H},
            sampler=self.observable_sampler,
            key=position.key(self.stepper.fitter.key, MEASURE),
            warm_start=position.warm_start,
        )
        expect = {name: values[name if o else _ENERGY] for name, o in self.observables.items()}
        exact = _exact.compare(position.state, position.vectors, observables) if position.vectors else None
        return Measurement(position.t, expect, values[_ENERGY], position.infidelity_estimate, exact)
