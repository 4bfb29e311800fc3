"""Fit one state to another, and judge the fit on samples that it has not seen."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax

from .._estimators.estimate import Estimate
from .._estimators.target import Target
from .._sampling.samplers import Sampler, WarmStart, check_warm_start, checked_key
from .._states.checks import check_fraction
from .._states.state import State
from .first_order import Optax
from .natural_gradient import OVERFITTED, NaturalGradient
from .problem import Iteration, Optimizer, Problem


@dataclass(frozen=True, eq=False)
class Fit:
    """The result of `compress`.

    Attributes:
        state: The fitted state.
        infidelity: Its infidelity, on samples that were not fitted.
        converged: The optimizer finished, and `infidelity` is at most `max_infidelity`.
        message: Why the fit failed, with the likely remedy, or "converged".
        initial_infidelity: The infidelity of the start, on the first set of samples.
        history: One entry for each update.
        warm_start: Pass it to the next compression of a nearby state, to skip the burn-in.
    """

    state: State
    infidelity: Estimate
    converged: bool
    message: str
    initial_infidelity: float
    history: tuple[Iteration, ...]
    warm_start: WarmStart

    def __repr__(self) -> str:
        return f"Fit(infidelity {self.infidelity} after {len(self.history)} iterations: {self.message})"


def compress(
    psi: Any,
    phi: Any,
    *,
    U: Any = None,
    V: Any = None,
    sampler: Sampler,
    key: jax.Array | None = None,
    optimizer: Any = None,
    max_infidelity: float = 1e-2,
    reweight: bool = True,
    warm_start: WarmStart | None = None,
) -> Fit:
    """Fit the parameters of ψ so that V|ψ⟩ ≈ U|φ⟩, up to norm and phase.

    Check `converged` on the result: a fit that fails is returned, with its reason in `message`.
    A start or a target that is NaN raises FloatingPointError.

    Args:
        psi, phi, U, V, reweight: As for `infidelity`.
        optimizer: An `Optimizer` or an optax optimizer. By default `NaturalGradient()`.
        max_infidelity: A fit that ends above this has failed.
        warm_start: That of an earlier fit, whose state is close to ψ and φ.
    """
    psi, target = Target.checked(psi, phi, U, V, reweight)
    check_fraction("max_infidelity", max_infidelity)
    check_warm_start(warm_start, psi.n_sites)
    if psi.n_parameters == 0:
        raise ValueError("psi has no parameters to fit")
    problem = Problem(psi, target, sampler, checked_key(sampler, key), max_infidelity, warm_start)
    try:
        state = _as_optimizer(optimizer).minimise(problem)
    except FloatingPointError as error:
        if problem._last_good is None:
            raise
        state = problem._last_good
        problem.fail(f"{error}: the last good parameters are kept. Use more damping or a smaller learning rate")

    checked, check_chains = problem._check(state)
    history = tuple(problem._history)
    failure = problem._failure or _failure(checked, history[-1].infidelity if history else 0.0, max_infidelity)
    warm_start = WarmStart(problem._chains, check_chains, problem._damping)
    return Fit(state, checked, not failure, failure or "converged", problem._initial_infidelity, history, warm_start)


def _as_optimizer(optimizer: Any) -> Optimizer:
    if optimizer is None:
        return NaturalGradient()
    if isinstance(optimizer, Optimizer):
        return optimizer
    if hasattr(optimizer, "init") and hasattr(optimizer, "update"):
        return Optax(optimizer)
    raise TypeError(f"optimizer must have a method minimise(problem), or come from optax, got {optimizer!r}")


def _failure(checked: Estimate, fitted: float, max_infidelity: float) -> str | None:
    worst = max(checked.mean, fitted)
    if worst <= max_infidelity:
        return None
    reached = f"the infidelity {worst:.2g} is above {max_infidelity:g}"
    if checked.mean > OVERFITTED * fitted > 0:
        return f"{reached}, though only {fitted:.2g} on the fitted samples: use more samples"
    return f"{reached}: the model is too small for the target, or starts too far from it"
