"""Output times, and the steps between them."""

import math
import numbers
from typing import Any

import numpy as np


def checked_times(times: Any, name: str = "times") -> np.ndarray:
    array = np.asarray(times)
    if array.ndim != 1 or len(array) == 0 or array.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be a non-empty list of real numbers, got {times!r}")
    array = array.astype(float)
    if not np.all(np.isfinite(array)):
        raise ValueError(f"{name} must be finite, got {array[~np.isfinite(array)][0]}")
    if len(backwards := np.flatnonzero(np.diff(array) <= 0)):
        k = backwards[0]
        raise ValueError(f"times must increase, but times[{k}] = {array[k]} and times[{k + 1}] = {array[k + 1]}")
    return array


def check_positive(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive number, got {value!r}")


def step_counts(times: Any, dt: float) -> list[int]:
    """For each interval between `times`, the fewest equal steps that are no longer than `dt`."""
    check_positive("dt", dt)
    # The slack keeps rounding in `times` from adding a step.
    return [max(1, math.ceil(span / dt * (1 - 1e-9))) for span in np.diff(checked_times(times))]
