"""What a run returns, raises and warns."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from vmcfid import Estimate, State

from .._physics.frame import Frame
from .position import Position

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class AccuracyError(RuntimeError):
    """A compression failed. `run` holds all results up to the last finished step."""

    def __init__(self, message: str, run: Run | None = None) -> None:
        super().__init__(message)
        self.run = run


@dataclass(frozen=True, eq=False)
class Series:
    """A mean and its standard error at each output time."""

    mean: np.ndarray
    error: np.ndarray

    @classmethod
    def _of(cls, estimates: Sequence[Estimate]) -> Series:
        return cls(np.array([e.mean for e in estimates]), np.array([e.error for e in estimates]))


@dataclass(frozen=True)
class Compression:
    """One substep. `t` is the time at the end of its step.

    `substep` counts from 0, and is −1 in a trial that an adaptive step threw away.
    """

    t: float
    substep: int
    infidelity_before: float
    infidelity_after: float
    iterations: int
    damping: float
    seconds: float


class Comparison(NamedTuple):
    """With the state vectors, at one time."""

    total: float
    integration: float
    optimization: float
    expect: dict[str, float]


class Measurement(NamedTuple):
    t: float
    expect: dict[str, Estimate]
    energy: Estimate
    infidelity_estimate: float
    exact: Comparison | None = None


class Event(NamedTuple):
    """A finished step with the gates after it, and its measurement if it ends on an output time."""

    position: Position
    compressions: list[Compression]
    measurement: Measurement | None = None
    is_steady: bool = True  # H did not change, and no gate acted
    noise_floor: float = 0.0  # what took the place of an adaptive tolerance that was too small
    stray_weight: float = 0.0


@dataclass(frozen=True, eq=False)
class Exact:
    """A run beside two state vectors, at each output time: the exact one, and the ideal one of the scheme.

    Attributes:
        total: The infidelity between the network and the exact state.
        integration: That between the ideal and the exact state, which is the error of the time step.
        optimization: That between the network and the ideal state, which is the error of the fits.
        expect: Each observable in the exact state.
    """

    total: np.ndarray
    integration: np.ndarray
    optimization: np.ndarray
    expect: dict[str, np.ndarray]

    @classmethod
    def _of(cls, rows: Sequence[Comparison]) -> Exact:
        total, integration, optimization = np.array([row[:3] for row in rows]).T
        expect = {name: np.array([row.expect[name] for row in rows]) for name in rows[0].expect}
        return cls(total, integration, optimization, expect)


@dataclass(frozen=True, eq=False, repr=False)
class Snapshot:
    """A state with its history in brief. Given as a start, it carries `infidelity_estimate` and the chains on.

    Attributes:
        state: The state.
        t: Its time.
        infidelity_estimate: As in `Run`.
        compressions: Those of the latest step.
        expect: The observables, if this is an output time.
        energy: ⟨H⟩, if it was measured.
    """

    state: State
    t: float
    infidelity_estimate: float
    compressions: tuple[Compression, ...]
    expect: dict[str, Estimate]
    energy: Estimate | None
    _position: Position

    @classmethod
    def _of(cls, event: Event, **more: Any) -> Self:
        at, measured = event.position, event.measurement
        expect, energy = (measured.expect, measured.energy) if measured else ({}, None)
        state = at.frame.wrap(at.state)
        return cls(state, at.t, at.infidelity_estimate, tuple(event.compressions), expect, energy, at, **more)

    def __repr__(self) -> str:
        energy = f"energy = {self.energy}, " if self.energy else ""
        return f"{type(self).__name__}(t = {self.t:g}, {energy}infidelity_estimate = {self.infidelity_estimate:.2g})"


@dataclass(frozen=True, eq=False)
class Run:
    """The result of `evolve`, `run_job` or `load`.

    Attributes:
        times: The output times that were reached.
        expect: Each observable at those times. Its error bars count the sampling of the measurement only.
        energy: ⟨H(t)⟩ at those times.
        infidelity_estimate: The infidelity that the compressions may have built up, sin²(Σ arcsin √Iₖ).
            It leaves out the error of the time step.
        compressions: One entry for each substep.
        state: The state after the last finished step.
        state_time: The time of `state`. It lies between output times only if the run was cut short.
        states: The state at each output time, if the run kept them.
        exact: The comparison with state vectors, if the run made it.
    """

    times: np.ndarray
    expect: dict[str, Series]
    energy: Series
    infidelity_estimate: np.ndarray
    compressions: tuple[Compression, ...]
    state: State
    state_time: float
    states: tuple[State, ...] = ()
    exact: Exact | None = None
    _position: Position | None = field(default=None, kw_only=True)

    @classmethod
    def _of(
        cls,
        measurements: Sequence[Measurement],
        compressions: Sequence[Compression],
        last: Position,
        states: Sequence[State],
    ) -> Run:
        comparisons = [m.exact for m in measurements if m.exact]
        return cls(
            np.array([m.t for m in measurements]),
            {name: Series._of([m.expect[name] for m in measurements]) for name in measurements[0].expect},
            Series._of([m.energy for m in measurements]),
            np.array([m.infidelity_estimate for m in measurements]),
            tuple(compressions),
            last.frame.wrap(last.state),
            last.t,
            tuple(states),
            Exact._of(comparisons) if comparisons else None,
            _position=last,
        )

    @property
    def energy_drift(self) -> Series:
        """The energy less its first value. Exact dynamics in real time keeps it zero while H is constant."""
        error = np.hypot(self.energy.error, self.energy.error[0]) * (self.times > self.times[0])
        return Series(self.energy.mean - self.energy.mean[0], error)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """The observables with their error bars, above the infidelities. Saved to `path`, if given."""
        from .plot import plot  # which needs this module

        return plot(self, path)

    def __repr__(self) -> str:
        values = [f"{name} = {Estimate(s.mean[-1], s.error[-1])}" for name, s in self.expect.items()]
        values.append(f"infidelity_estimate = {self.infidelity_estimate[-1]:.2g}")
        values += [f"true infidelity = {self.exact.total[-1]:.2g}"] if self.exact else []
        return f"Run(at t = {self.times[-1]:g}: {', '.join(values)})"


def as_position(name: str, start: Any) -> Position:
    """From whatever may stand for a state."""
    if isinstance(start, Snapshot | Run):
        return start._position or as_position(name, start.state)
    state = State.from_netket(start) if hasattr(start, "hilbert") else start
    if not isinstance(state, State):
        raise TypeError(
            f"{name} must be a vmcfid.State, a Snapshot or a Run, got {type(start).__name__}: "
            "product_state and fitted_state make one"
        )
    frame, rotated = Frame.unwrap(state)
    return Position(rotated, frame)
