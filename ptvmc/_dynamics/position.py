"""Where a run stands. Everything here is in the frame of the network."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from vmcfid import State, WarmStart

from .._physics.frame import Frame


class Vectors(NamedTuple):
    """The state vectors that `exact` carries along: the true one, and that of the scheme without any fit."""

    exact: np.ndarray
    ideal: np.ndarray


class Position(NamedTuple):
    """All that the next step needs."""

    state: State
    frame: Frame
    t: float = 0.0
    steps: int = 0
    angle: float = 0.0  # Σ arcsin √I over the compressions so far
    fitted_angle: float = 0.0  # the same on the samples that were fitted
    warm_start: WarmStart | None = None
    next_dt: float = math.inf  # what the control of an adaptive run proposes
    vectors: Vectors | None = None
    intended: Callable[[], np.ndarray] | None = None  # the vector that a fitted start stands for

    @property
    def infidelity_estimate(self) -> float:
        return math.sin(min(self.angle, math.pi / 2)) ** 2

    def key(self, key: jax.Array, purpose: int) -> jax.Array:
        # Keys follow from the number of the step, so a restart repeats an unbroken run.
        return jax.random.fold_in(jax.random.fold_in(key, self.steps), purpose)


STEP, CENTRE, MEASURE, GATES, CONTROL, START = range(6)
"""The purposes of keys."""


def angle_of(infidelity: float) -> float:
    return math.asin(math.sqrt(min(max(infidelity, 0.0), 1.0)))
