"""The infidelity between V|ψ⟩ and U|φ⟩."""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np

from ._estimate import Estimate, chain_sums, standard_error, stuck_error
from ._pauli import PauliSum, check_operator
from ._samplers import Sampler, Samples, amplitudes, checked_key
from ._state import State, check_state, largest
from ._table import Table

_CONTROL = -0.5  # the optimal control coefficient as the states meet


class Target(NamedTuple):
    """The fixed side of a comparison. U is the first operator of `on_phi`, and V the last of `on_psi`."""

    phi: State
    V: PauliSum | None
    on_phi: Table
    on_psi: Table

    @classmethod
    def checked(cls, psi: State, phi: State, U: PauliSum | None, V: PauliSum | None) -> Target:
        check_state("psi", psi)
        check_state("phi", phi)
        if psi.n_sites != phi.n_sites:
            raise ValueError(f"psi has {psi.n_sites} sites, but phi has {phi.n_sites}")
        for name, operator in (("U", U), ("V", V)):
            if operator is not None:
                check_operator(name, operator, psi.n_sites)
        identity = PauliSum({"I": 1}, psi.n_sites)
        if V is None:
            return cls(phi, V, Table.of(U or identity), Table.of(identity))
        both = Table.of(U or identity, V)
        return cls(phi, V, both, both)


class Side(NamedTuple):
    """On samples of one state: logs of its own amplitudes and the other state's, over √density."""

    samples: Samples
    own: np.ndarray
    other: np.ndarray


def divided(log_values: np.ndarray, log_density: np.ndarray) -> np.ndarray:
    """log(value/√density). A chain that has not yet left a zero of its density gets no weight."""
    return log_values - np.where(log_density == -np.inf, np.inf, log_density / 2)


def side(psi: State, target: Target, sampler: Sampler, samples: Samples, *, of_psi: bool) -> Side:
    fitted = amplitudes(sampler, psi, target.on_psi, samples.x)
    fixed = amplitudes(sampler, target.phi, target.on_phi, samples.x)
    density = fitted.density if of_psi else fixed.density
    u, v = divided(fitted.transformed[:, -1], density), divided(fixed.transformed[:, 0], density)
    return Side(samples, u, v) if of_psi else Side(samples, v, u)


def _moments(side: Side, owner: str) -> tuple[np.ndarray, np.ndarray, float]:
    """Means of r, |r|² and [r ≠ 0] for r = other/own, each sample's influence on them, and log r's scale."""
    own_scale = largest(side.own, owner)
    other_scale = own_scale if np.all(side.other.real == -np.inf) else largest(side.other, "a state")
    own, other = np.exp(side.own - own_scale), np.exp(side.other - other_scale)
    weight = np.abs(own) ** 2
    shared = (side.own.real > -np.inf) & (side.other.real > -np.inf)
    terms = np.stack([own.conj() * other, shared * np.abs(other) ** 2, shared * weight]) / weight.sum()
    means = terms.sum(axis=1)
    return means, terms - means[:, None] * weight / weight.sum(), other_scale - own_scale


def cv_cmc(first: Side, second: Side, *, same_chains: bool = False) -> Estimate:
    """1 − Re ⟨r⟩⟨1/r⟩′ − c (⟨|r|²⟩⟨|1/r|²⟩′ − 1), with ⟨⟩ over V|ψ⟩ and ⟨⟩′ over U|φ⟩.

    The last 1 is the mean of the control variate only if the states have the same zeros. Its true value,
    the product of the weights that each has on the other's support, stands in its place.
    """
    means_1, influence_1, scale_1 = _moments(first, "V|psi>")
    means_2, influence_2, scale_2 = _moments(second, "U|phi>")
    scale = np.exp(min(scale_1 + scale_2, 100.0))
    factors = np.array([scale, _CONTROL * scale**2, -_CONTROL])
    fidelity = np.sum(factors * means_1 * means_2).real
    shares_1 = chain_sums(((factors * means_2)[:, None] * influence_1).real.sum(axis=0), first.samples)
    shares_2 = chain_sums(((factors * means_1)[:, None] * influence_2).real.sum(axis=0), second.samples)
    if same_chains:
        error = standard_error(shares_1 + shares_2)
    else:
        error = float(np.hypot(standard_error(shares_1), standard_error(shares_2)))
    error = max(error, stuck_error(first.samples), stuck_error(second.samples))
    return Estimate(max(float(1 - fidelity), 0.0), error)


def infidelity(
    psi: State,
    phi: State,
    *,
    U: PauliSum | None = None,
    V: PauliSum | None = None,
    estimator: str = "cv-cmc",
    sampler: Sampler,
    key: jax.Array | None = None,
) -> Estimate:
    """1 − |⟨ψ|V†U|φ⟩|² / (⟨ψ|V†V|ψ⟩ ⟨φ|U†U|φ⟩). U and V need not be unitary, and None is the identity.

    Each bare state is sampled `sampler.n_samples` times, and weights account for U and V. The estimator is
    made for states that are close: for distant ones its error bar is large, and the mean may pass 1.
    """
    target = Target.checked(psi, phi, U, V)
    if estimator != "cv-cmc":
        raise ValueError(f"estimator must be 'cv-cmc', got {estimator!r}")
    psi_key, phi_key = jax.random.split(checked_key(sampler, key))
    of_psi = sampler._draw(psi, psi_key, None, 1.0, target.on_psi)
    of_phi = sampler._draw(phi, phi_key, None, 1.0, target.on_phi)
    return cv_cmc(side(psi, target, sampler, of_psi, of_psi=True), side(psi, target, sampler, of_phi, of_psi=False))
