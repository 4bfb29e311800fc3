"""The order of the basis: index 0 is all up, and site 0 is the most significant."""

from typing import Any

import numpy as np


def place_values(n_sites: int) -> np.ndarray:
    return 1 << np.arange(n_sites - 1, -1, -1, dtype=np.int64)


def indices(configurations: Any) -> Any:
    """Positions in a state vector, for NumPy or JAX configurations."""
    values = place_values(configurations.shape[-1])
    if isinstance(configurations, np.ndarray):
        return np.einsum("...i,i", configurations < 0, values)
    return ((configurations < 0) * values).sum(axis=-1)


def from_indices(index: np.ndarray, n_sites: int) -> np.ndarray:
    """For up to 32 sites."""
    bits = np.unpackbits(index.astype(">u4").view(np.uint8).reshape(-1, 4), axis=1)[:, 32 - n_sites :]
    return 1 - 2 * bits.view(np.int8)


def all_configurations(n_sites: int) -> np.ndarray:
    return from_indices(np.arange(2**n_sites), n_sites)
