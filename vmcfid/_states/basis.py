"""The order of the basis: index 0 is all up, and site 0 is the most significant."""

from typing import Any

import numpy as np


def place_values(n_sites: int) -> np.ndarray:
    return 1 << np.arange(n_sites - 1, -1, -1, dtype=np.int64)


def indices(configurations: Any) -> Any:
    """Positions in a state vector, for NumPy or JAX configurations."""
    return ((configurations < 0) * place_values(configurations.shape[-1])).sum(axis=-1)


def from_indices(index: np.ndarray, n_sites: int) -> np.ndarray:
    configurations = np.empty((len(index), n_sites), np.int8)
    for site, value in enumerate(place_values(n_sites)):
        configurations[:, site] = np.where(index & value, -1, 1)
    return configurations


def all_configurations(n_sites: int) -> np.ndarray:
    return from_indices(np.arange(2**n_sites), n_sites)
