"""What a run returns, raises and warns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vmcfid import Estimate, State


class AccuracyWarning(UserWarning):
    """The run goes on, but its curve may be off by more than its error bars."""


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
    """One substep. `t` is the time at the end of its step, and `substep` counts from 0."""

    t: float
    substep: int
    infidelity_before: float
    infidelity_after: float
    iterations: int
    damping: float
    seconds: float


class Measurement(NamedTuple):
    t: float
    expect: dict[str, Estimate]
    energy: Estimate
    infidelity_estimate: float


@dataclass(frozen=True, eq=False)
class Run:
    """The result of `evolve`, `run_job` or `load`.

    Attributes:
        times: The output times that were reached.
        expect: Each observable at those times. Its error bars count the sampling of the measurement only.
        energy: ⟨H⟩ at those times, which exact dynamics would keep constant.
        infidelity_estimate: The infidelity that the compressions may have built up, sin²(Σ arcsin √Iₖ).
            It leaves out the error of the time step.
        compressions: One entry for each substep.
        state: The state after the last finished step.
        state_time: The time of `state`. It lies between output times only if the run was cut short.
        states: The state at each output time, if the run kept them.
    """

    times: np.ndarray
    expect: dict[str, Series]
    energy: Series
    infidelity_estimate: np.ndarray
    compressions: tuple[Compression, ...]
    state: State
    state_time: float
    states: tuple[State, ...] = ()

    @classmethod
    def _of(
        cls,
        measurements: Sequence[Measurement],
        compressions: Sequence[Compression],
        state: State,
        state_time: float,
        states: Sequence[State],
    ) -> Run:
        return cls(
            np.array([m.t for m in measurements]),
            {name: Series._of([m.expect[name] for m in measurements]) for name in measurements[0].expect},
            Series._of([m.energy for m in measurements]),
            np.array([m.infidelity_estimate for m in measurements]),
            tuple(compressions),
            state,
            state_time,
            tuple(states),
        )

    def __repr__(self) -> str:
        values = [f"{name} = {Estimate(s.mean[-1], s.error[-1])}" for name, s in self.expect.items()]
        values.append(f"infidelity_estimate = {self.infidelity_estimate[-1]:.2g}")
        return f"Run(at t = {self.times[-1]:g}: {', '.join(values)})"
