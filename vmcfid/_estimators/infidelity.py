"""Estimators of the infidelity between V|ψ⟩ and U|φ⟩.

With x from |Vψ|², y from |Uφ|² and A = Uφ(x) Vψ(y) / (Vψ(x) Uφ(y)), the fidelity is ⟨Re A + c (|A|² − 1)⟩.
"smc" pairs each x with one y, and "cmc" with all. The plain forms have c = 0.
"""

from __future__ import annotations

import math
import numbers
from typing import Any, NamedTuple

import jax
import numpy as np

from .._sampling.samplers import Sampler, checked_key
from .._states.checks import check_choice
from .._states.state import largest
from .estimate import Estimate, by_chain, estimate, stuck_error
from .target import Side, Target

ESTIMATORS = ("smc", "cmc", "cv-smc", "cv-cmc")
CONTROL = -0.5  # the optimal control coefficient as the states meet


class Terms(NamedTuple):
    """Each sample's share in the weighted means over (x, y). Each field sums to its mean."""

    weight: np.ndarray
    ratio: np.ndarray  # A
    square: np.ndarray  # |A|²
    support: np.ndarray  # 1 where neither state is zero

    def fidelity(self, control: float) -> np.ndarray:
        # ⟨|A|²⟩ is 1 only if the states have the same zeros. In general it is the mean of `support`.
        return self.ratio.real + control * (self.square.real - self.support.real)


def _factors(own: np.ndarray, other: np.ndarray, owner: str) -> tuple[np.ndarray, float]:
    """One side's factor in each of the terms, and the log of the scale that was taken out of other/own."""
    own_scale = largest(own, owner)
    other_scale = own_scale if np.all(other.real == -np.inf) else largest(other, "a state")
    shared = (own.real > -np.inf) & (other.real > -np.inf)
    own, other = np.exp(own - own_scale), np.exp(other - other_scale)
    weight = np.abs(own) ** 2
    return np.stack([weight, own.conj() * other, shared * np.abs(other) ** 2, shared * weight]), other_scale - own_scale


def terms(of_psi: Side, of_phi: Side, *, paired: bool) -> tuple[Terms, Terms]:
    """The terms by x, and the same by y. A full sum always takes every pair."""
    first, scale_1 = _factors(of_psi.divided(of_psi.transformed), of_psi.divided(of_psi.target), "V|psi>")
    second, scale_2 = _factors(of_phi.divided(of_phi.target), of_phi.divided(of_phi.transformed), "U|phi>")
    first *= math.exp(min(scale_1 + scale_2, 100.0)) ** np.array([[0], [1], [2], [0]])
    if paired and of_psi.samples.chains is not None:
        by_x = by_y = first * second
    else:
        by_x, by_y = first * second.sum(axis=1, keepdims=True), second * first.sum(axis=1, keepdims=True)
    total = by_x[0].real.sum()
    if total == 0:
        raise FloatingPointError("no pair of samples has any weight: use more samples, or a cmc estimator")
    return Terms(*by_x / total), Terms(*by_y / total)


def estimated(
    of_psi: Side, of_phi: Side, estimator: str = "cv-cmc", control: float = CONTROL, *, same_chains: bool = False
) -> Estimate:
    paired, control = estimator.endswith("smc"), control if estimator.startswith("cv") else 0.0
    by_x, by_y = terms(of_psi, of_phi, paired=paired)
    fidelity = float(by_x.fidelity(control).sum())
    on_x, on_y = (part.fidelity(control) - fidelity * part.weight.real for part in (by_x, by_y))
    if paired or same_chains:
        influences = [by_chain(on_x if paired else on_x + on_y, of_psi.samples)]
    else:
        influences = [by_chain(on_x, of_psi.samples), by_chain(on_y, of_phi.samples)]
    # At c = −½ the estimate is a sum of squares, which only rounding can take below zero.
    mean = max(1 - fidelity, 0.0) if control == CONTROL else 1 - fidelity
    return estimate(mean, influences, max(stuck_error(of_psi.samples), stuck_error(of_phi.samples)))


def check_control(control: Any) -> None:
    if not isinstance(control, numbers.Real) or not math.isfinite(control):
        raise ValueError(f"control must be a real number, got {control!r}")


def infidelity(
    psi: Any,
    phi: Any,
    *,
    U: Any = None,
    V: Any = None,
    estimator: str = "cv-cmc",
    control: float = CONTROL,
    reweight: bool = True,
    sampler: Sampler,
    key: jax.Array | None = None,
) -> Estimate:
    """1 − |⟨ψ|V†U|φ⟩|² / (⟨ψ|V†V|ψ⟩ ⟨φ|U†U|φ⟩), from `sampler.n_samples` samples of each state.

    Args:
        psi, phi: Each a `State`, or a NetKet state.
        U, V: Each a `PauliSum` or a NetKet operator, unitary or not. None is the identity.
        estimator: "smc", "cmc", "cv-smc" or "cv-cmc". The last two resolve small infidelities. For distant
            states their error bars are large, and "cmc" is better.
        control: The coefficient c of the control variate.
        reweight: Sample the bare states, with weights for U and V. If false, sample U|φ⟩ and V|ψ⟩, which
            costs a sum over the connected configurations for every move.
    """
    psi, target = Target.checked(psi, phi, U, V, reweight)
    check_choice("estimator", estimator, ESTIMATORS)
    check_control(control)
    return estimated(*target.both_sides(psi, sampler, checked_key(sampler, key)), estimator, control)
