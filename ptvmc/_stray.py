"""Weight that a network has put where no Markov chain goes. No sampled check can see it."""

import numpy as np

import vmcfid

from ._position import Position
from ._stepper import Sampler

_CHEAP = 64  # configurations for each sample, up to which the whole vector costs no more than a step
_UNLIKELY = 20  # chance alone gives this many times the weight of one chain once in e²⁰


def affords_search(sampler: Sampler, n_sites: int, *, has_vectors: bool = False) -> bool:
    if not isinstance(sampler, vmcfid.Metropolis) or sampler.magnetization is not None:
        return False
    return has_vectors or 2**n_sites <= _CHEAP * sampler.n_samples


def stray_weight(position: Position) -> float:
    """That of the configurations which are likelier than any that a chain is on, if it is too large to be chance."""
    chains = position.warm_start.chains if position.warm_start else None
    if chains is None:
        return 0.0
    weights = np.abs(position.state.to_vector()) ** 2
    visited = np.ravel_multi_index(tuple((chains < 0).T), (2,) * chains.shape[1])
    stray = float(weights[weights > weights[visited].max() * (1 + 1e-6)].sum())
    return stray if stray > _UNLIKELY / len(chains) else 0.0
