"""Weight that a network has put where no Markov chain goes. No sampled check can see it."""

import numpy as np

import vmcfid

from .position import Position
from .stepper import Sampler

_CHEAP = 64  # configurations for each sample, up to which the whole vector costs no more than a step
_UNLIKELY = 20  # chance alone passes the limits once in e²⁰
_LAG = 0.25  # the chains ran before the last factors, and so may be off by this much


def affords_search(sampler: Sampler, n_sites: int, *, has_vectors: bool = False) -> bool:
    if not isinstance(sampler, vmcfid.Metropolis) or sampler.magnetization is not None:
        return False
    return has_vectors or 2**n_sites <= _CHEAP * sampler.n_samples


def stray_weight(position: Position) -> float:
    """How much more weight than chains lies above some level of |ψ|², if that is too much to be chance."""
    chains = position.warm_start.chains if position.warm_start else None
    if chains is None:
        return 0.0
    weights = np.abs(position.state.to_vector()) ** 2
    visited = np.sort(weights[np.ravel_multi_index(tuple((chains < 0).T), (2,) * chains.shape[1])])
    weights.sort()
    levels, count = visited * (1 + 1e-6), len(visited)
    share_above = 1 - np.searchsorted(visited, levels, "right") / count
    excess = 1 - np.cumsum(weights)[np.searchsorted(weights, levels, "right") - 1] - share_above
    by_chance = np.where(share_above == 0, _UNLIKELY / count, max(_LAG, np.sqrt(_UNLIKELY / 2 / count)))
    return float(np.max(excess / (1 - share_above), where=excess > by_chance, initial=0.0))
