"""Expectation values."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .._sampling.connected import local_values, plain_local_values
from .._sampling.samplers import Sampler, WarmStart, check_sector, check_warm_start, checked_key
from .._states.netket import as_operator, as_state
from .._states.pauli import PauliSum
from .._states.state import State, normalised
from .._states.table import Table
from .correlation import Connected
from .estimate import Estimate, by_chain, estimate, stuck_error


def expect(
    psi: State,
    observables: Mapping[str, PauliSum | Connected],
    *,
    sampler: Sampler,
    key: jax.Array | None = None,
    warm_start: WarmStart | None = None,
    bounded: bool = True,
) -> dict[str, Estimate]:
    """⟨ψ|O|ψ⟩/⟨ψ|ψ⟩ for each Hermitian observable or `Connected` correlation, from one set of samples.

    Args:
        warm_start: That of the fit that made `psi`. The chains then discard a quarter of the usual burn-in.
        bounded: Use an estimator that has no outliers near zeros of ψ. The usual one, with False, is far more
            precise close to an eigenstate of the observable.
    """
    psi = as_state("psi", psi)
    check_warm_start(warm_start, psi.n_sites)
    key = checked_key(sampler, key)
    if not isinstance(observables, Mapping):
        raise TypeError(f'observables must be a mapping such as {{"X": operator}}, got {observables!r}')
    if not observables:
        return {}
    operators, columns = _operators(observables, psi.n_sites)

    table = Table.of(*operators)
    samples = sampler._draw(psi, key, warm_start.chains if warm_start else None, moved=0.25)
    check_sector(sampler, table, samples)
    own, values = sampler._reduce(local_values if bounded else plain_local_values, psi, table, samples.x)
    weights = np.abs(normalised(own, "the state")) ** 2
    if samples.chains is not None:  # these were drawn with that weight already
        weights = np.isfinite(own.real) / np.isfinite(own.real).sum()
    if not np.all(np.isfinite(values)):
        raise FloatingPointError("the state has an amplitude that is NaN or infinite next to a sample")

    means = np.array([np.sum(weights * column) for column in values.T])
    floors = 2 * stuck_error(samples) * np.abs(table.coefficients).sum(axis=1)
    estimates = {}
    for k, (name, pairs) in enumerate(zip(observables, columns, strict=True)):
        mean, deviations = means[k], values[:, k] - means[k]
        if pairs is not None:  # the product of means, and its change to first order
            mean -= np.mean(means[pairs].prod(axis=1))
            slopes = np.bincount(pairs.ravel(), means[pairs[:, ::-1]].ravel(), len(means)) / len(pairs)
            deviations -= values @ slopes - means @ slopes
        estimates[name] = estimate(float(mean), [by_chain(weights * deviations, samples)], float(floors[k]))
    return estimates


def _operators(observables: Mapping[str, Any], n_sites: int) -> tuple[list[PauliSum], list[np.ndarray | None]]:
    """One operator for each observable, and after those the factors of the correlations, with their places."""
    operators: list[PauliSum] = []
    factors: dict[Any, tuple[int, PauliSum]] = {}
    columns: list[np.ndarray | None] = []
    for name, observable in observables.items():
        pairs = None
        if isinstance(observable, Connected):
            observable, own, pairs = observable._parts
            places = [factors.setdefault(tuple(factor._pairs()), (len(factors), factor))[0] for factor in own]
            pairs = len(observables) + np.array(places)[pairs]
        operator = as_operator(f"the observable {name!r}", observable, n_sites)
        if not operator.is_hermitian:
            raise ValueError(f"the observable {name!r} is not Hermitian: its coefficients must be real")
        operators.append(operator)
        columns.append(pairs)
    return operators + [factor for _, factor in factors.values()], columns
