"""Integrate dψ/dt = −iHψ, or another linear equation, on state vectors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from . import _catalogue
from ._control import AdaptiveSteps, FixedSteps, column_norms
from ._generator import Generator
from ._guard import StabilityGuard
from ._operators import Operator, is_qobj
from ._scheme import Scheme
from ._stepper import Stepper
from ._times import check_positive, checked_times

Mode = Literal["real", "imaginary", "generator"]


@dataclass(frozen=True, eq=False)
class Result:
    """The result of `evolve`.

    Attributes:
        times: The output times.
        states: The state at each, along the first axis. Empty if `keep_states` was false.
        final_state: The state at the last time.
        expect: ⟨ψ|O|ψ⟩/⟨ψ|ψ⟩ at each time, and for each column of a block. Real if O is Hermitian.
        scheme: The scheme that was used.
        steps: The number of time steps.
    """

    times: np.ndarray
    states: np.ndarray
    final_state: np.ndarray
    expect: dict[str, np.ndarray]
    scheme: Scheme
    steps: int

    def __repr__(self) -> str:
        return (
            f"Result({self.scheme.name}, {self.steps} steps from t = {self.times[0]:g} to {self.times[-1]:g}, "
            f"{len(self.states)} states, observables {list(self.expect)})"
        )


def _columns(name: str, psi: Any, size: int) -> np.ndarray:
    try:
        array = np.array(psi.full() if is_qobj(psi) else psi, complex)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of numbers or a Qobj, got {type(psi).__name__}") from error
    if array.ndim not in (1, 2) or len(array) != size or not array.size:
        raise ValueError(f"{name} must have shape ({size},) or ({size}, columns) to match H, got {array.shape}")
    array = array.reshape(size, -1)
    if not np.all(np.isfinite(array)) or not np.all(np.any(array, axis=0)):
        raise ValueError(f"{name} must be finite and not zero, but it is NaN, infinite or zero")
    return array


def _shaped(columns: np.ndarray) -> np.ndarray:
    return columns[..., 0] if columns.shape[-1] == 1 else columns


def _observables(observables: Mapping[str, Any] | None, size: int) -> dict[str, Operator]:
    if not isinstance(observables, Mapping | None):
        raise TypeError(f'observables must be a mapping such as {{"mx": mx}}, got {type(observables).__name__}')
    operators = {name: Operator(f"the observable {name!r}", value) for name, value in (observables or {}).items()}
    for operator in operators.values():
        if operator.size != size:
            raise ValueError(f"{operator.name} must have shape {(size, size)}, got {operator.matrix.shape}")
    return operators


def _mean(operator: Operator, psi: np.ndarray) -> np.ndarray:
    value = np.einsum("ij,ij->j", psi.conj(), operator @ psi) / column_norms(psi) ** 2
    return value.real if operator.is_hermitian else value


def evolve(
    H: Any,
    psi0: Any,
    times: Sequence[float] | np.ndarray,
    *,
    scheme: str | Scheme = "LPE-12",
    dt: float | None = None,
    tolerance: float | None = None,
    observables: Mapping[str, Any] | None = None,
    keep_states: bool = True,
    mode: Mode = "real",
    centred: bool = False,
    normalise: bool = False,
    breakpoints: Sequence[float] = (),
    check_stability: bool = True,
) -> Result:
    """ψ(t) = exp(−iH(t − times[0])) psi0.

    Args:
        H: An array, a sparse matrix, a `LinearOperator` or a `Qobj`. Or a list of terms to be summed, each
            such an operator or a pair (operator, function of t).
        psi0: The state at `times[0]`: a vector, or a block with one state in each column.
        times: Increasing output times. Each is hit exactly.
        scheme: A `Scheme` or its name.
        dt: The longest time step.
        tolerance: The error allowed in the final state, relative to its norm. Give this, `dt`, or both.
        observables: Operators to measure at the output times.
        keep_states: If false, only the final state is kept.
        mode: "imaginary" gives exp(−Ht), and "generator" gives exp(Ht).
        centred: Subtract the mean of the generator in each step, and put its phase back afterwards.
        normalise: Scale the state to norm 1 after each step.
        breakpoints: Times at which a coefficient or its slope jumps. No step crosses one.
        check_stability: Raise `StabilityError` if a fixed `dt` would amplify part of the spectrum.
    """
    generator, scheme, outputs = Generator(H, mode), _catalogue.scheme(scheme), checked_times(times)
    psi, operators = _columns("psi0", psi0, generator.size), _observables(observables, generator.size)
    duration = float(outputs[-1] - outputs[0])
    control = _control(generator, scheme, duration, dt, tolerance, centred, normalise, check_stability)
    breaks = checked_times(np.unique(breakpoints), "breakpoints") if np.size(breakpoints) else np.zeros(0)

    states = np.empty((len(outputs) if keep_states else 0, *psi.shape), complex)
    expect: dict[str, list[np.ndarray]] = {name: [] for name in operators}
    psi = psi / column_norms(psi) if normalise else psi
    for k, (start, end) in enumerate(pairwise([outputs[0], *outputs])):
        for left, right in pairwise([start, *breaks[(breaks > start) & (breaks < end)], end] if k else []):
            psi = control.cross(psi, float(left), float(right))
        states[k : k + 1] = psi
        for name, operator in operators.items():
            expect[name].append(_mean(operator, psi))
    series = {name: _shaped(np.array(values)) for name, values in expect.items()}
    return Result(outputs, _shaped(states), _shaped(psi), series, scheme, control.steps)


def _control(
    generator: Generator,
    scheme: Scheme,
    duration: float,
    dt: float | None,
    tolerance: float | None,
    centred: bool,
    normalise: bool,
    check_stability: bool,
) -> FixedSteps:
    if dt is not None:
        check_positive("dt", dt)
    if tolerance is not None:
        check_positive("tolerance", tolerance)
        stepper = Stepper(generator, scheme, centred=centred, guard=None)  # an unstable step fails the error test
        return AdaptiveSteps(stepper, tolerance, duration, dt or np.inf, normalise=normalise)
    if dt is None:
        raise ValueError("give a time step dt, or a tolerance")
    guard = StabilityGuard(scheme, duration) if check_stability else None
    return FixedSteps(Stepper(generator, scheme, centred=centred, guard=guard), dt, normalise=normalise)


def step(
    H: Any, psi: Any, dt: float, *, scheme: str | Scheme, t: float = 0.0, mode: Mode = "real", centred: bool = False
) -> np.ndarray:
    """One step of the scheme from time t, exactly as its formula says: with no check of stability.

    The arguments are those of `evolve`, which is faster for many steps as it keeps its factorizations.
    """
    check_positive("dt", dt)
    generator = Generator(H, mode)
    stepper = Stepper(generator, _catalogue.scheme(scheme), centred=centred, guard=None)
    result = stepper.step(_columns("psi", psi, generator.size), t, dt)
    if not np.all(np.isfinite(result)):
        raise FloatingPointError(f"the step with dt = {dt:g} gave NaN or overflowed")
    return _shaped(result)
