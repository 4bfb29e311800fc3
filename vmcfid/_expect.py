"""Expectation values."""

from collections.abc import Mapping

import jax
import numpy as np

from ._connected import local_values
from ._estimate import Estimate, by_chain, estimate, stuck_error
from ._netket import as_operator, as_state
from ._pauli import PauliSum
from ._samplers import Sampler, WarmStart, check_sector, check_warm_start, checked_key
from ._state import State, log_amplitudes, normalised
from ._table import Table


def expect(
    psi: State,
    observables: Mapping[str, PauliSum],
    *,
    sampler: Sampler,
    key: jax.Array | None = None,
    warm_start: WarmStart | None = None,
) -> dict[str, Estimate]:
    """⟨ψ|O|ψ⟩/⟨ψ|ψ⟩ for each Hermitian observable, from one set of samples.

    With the `warm_start` of the fit that made `psi`, the chains discard a quarter of the usual burn-in.
    """
    psi = as_state("psi", psi)
    check_warm_start(warm_start, psi.n_sites)
    key = checked_key(sampler, key)
    if not isinstance(observables, Mapping):
        raise TypeError(f'observables must be a mapping such as {{"X": operator}}, got {observables!r}')
    observables = {name: as_operator(f"the observable {name!r}", o, psi.n_sites) for name, o in observables.items()}
    for name, operator in observables.items():
        if not operator.is_hermitian:
            raise ValueError(f"the observable {name!r} is not Hermitian: its coefficients must be real")
    if not observables:
        return {}

    table = Table.of(*observables.values())
    samples = sampler._draw(psi, key, warm_start.chains if warm_start else None, moved=0.25)
    check_sector(sampler, table, samples)
    own = log_amplitudes(psi, samples.x, sampler.chunk_size)
    weights = np.abs(normalised(own, "the state")) ** 2
    if samples.chains is not None:  # these were drawn with that weight already
        weights = np.isfinite(own.real) / np.isfinite(own.real).sum()
    values = sampler._reduce(local_values, psi, table, samples.x, own)
    if not np.all(np.isfinite(values)):
        raise FloatingPointError("the state has an amplitude that is NaN or infinite next to a sample")

    floors = 2 * stuck_error(samples) * np.abs(table.coefficients).sum(axis=1)
    estimates = {}
    for name, column, floor in zip(observables, values.T, floors, strict=True):
        mean = float(np.sum(weights * column))
        estimates[name] = estimate(mean, [by_chain(weights * (column - mean), samples)], float(floor))
    return estimates
