"""Estimators of the gradient of the infidelity."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from .._estimators.infidelity import CONTROL, check_control, terms
from .._estimators.target import Side, Target
from .._sampling.samplers import Sampler, checked_key
from .._states.checks import check_choice
from .._states.coordinates import fitted, is_holomorphic, unpack
from .._states.state import State
from .jacobian import Jacobian

GRADIENTS = ("smc", "cmc", "cv-smc")
_GROUPS = 32


@dataclass(frozen=True, eq=False)
class Gradient:
    """∂I/∂Re θ + i ∂I/∂Im θ, which points uphill for real and complex parameters alike.

    Attributes:
        mean: Shaped like the parameters.
        error: The standard error of each entry, as a real number: for a complex entry, that of its modulus.
        signal_to_noise: |mean|/error, averaged over the entries.
    """

    mean: Any
    error: Any
    signal_to_noise: float


def _as_residual(jacobian: Jacobian, coefficients: np.ndarray) -> np.ndarray:
    """The r with 2 O†r = ∇ Re Σ coefficients × log Vψ."""
    u = jacobian.u
    return np.divide(coefficients, 2 * u, out=np.zeros_like(u), where=np.abs(u) > 1e-150).conj()


def descent(
    psi: State, target: Target, sampler: Sampler, sides: tuple[Side, Side], estimator: str, control: float = CONTROL
) -> tuple[Jacobian, np.ndarray | None, np.ndarray]:
    """O on the samples of ψ; the r for which −∇I/2 = O†r, if there is one; and −∇I/2."""
    V = None if target.V is None else target.on_psi
    jacobian = Jacobian.on(sides[0], psi, V, sampler)
    by_x, by_y = terms(*sides, paired=estimator != "cmc")
    if estimator != "cv-smc":  # ∇F = 2 Re ⟨ΔJ(x) A*⟩
        residual = _as_residual(jacobian, 2 * (by_x.ratio - by_x.ratio.sum() * by_x.weight).conj())
        return jacobian, residual, jacobian.adjoint(residual)
    # ∇F = Re ⟨2 ΔF J(x) + (A + 2c|A|²)(J(y) − J(x))⟩
    fidelity, on_y = by_x.fidelity(control), Jacobian.on(sides[1], psi, V, sampler)
    of_x = 2 * (fidelity - fidelity.sum() * by_x.weight) - by_x.ratio - 2 * control * by_x.square
    of_y = by_y.ratio + 2 * control * by_y.square
    return jacobian, None, jacobian.adjoint(_as_residual(jacobian, of_x)) + on_y.adjoint(_as_residual(on_y, of_y))


def infidelity_gradient(
    psi: Any,
    phi: Any,
    *,
    U: Any = None,
    V: Any = None,
    estimator: str = "cmc",
    control: float = CONTROL,
    reweight: bool = True,
    sampler: Sampler,
    key: jax.Array | None = None,
) -> Gradient:
    """The gradient of `infidelity` with respect to `psi.parameters`, by "smc", "cmc" or "cv-smc".

    The error bars come from the spread between 32 groups of chains.
    """
    psi, target = Target.checked(psi, phi, U, V, reweight)
    check_choice("estimator", estimator, GRADIENTS)
    check_control(control)
    of_psi, of_phi = target.both_sides(psi, sampler, checked_key(sampler, key))

    def gradient(sides: tuple[Side, Side]) -> Any:
        half = descent(psi, target, sampler, sides, estimator, control)[2]
        return unpack(-2 * half, fitted(psi), is_holomorphic(psi))[0]

    mean = gradient((of_psi, of_phi))
    if of_psi.samples.chains is None:
        return Gradient(mean, jax.tree.map(lambda leaf: np.zeros(leaf.shape), mean), np.inf)
    chains = len(of_psi.samples.chains)
    size = max(1, chains // _GROUPS)
    groups = [slice(first, first + size) for first in range(0, chains - size + 1, size)]
    parts = [gradient((of_psi.of_chains(group), of_phi.of_chains(group))) for group in groups]
    error = jax.tree.map(lambda *leaves: np.std(leaves, axis=0, ddof=1) * np.sqrt(size / chains), *parts)
    signal, noise = (np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]) for tree in (mean, error))
    return Gradient(
        mean, error, float(np.mean(np.abs(signal[noise > 0]) / noise[noise > 0])) if noise.any() else np.inf
    )
