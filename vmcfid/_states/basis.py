"""The order of the basis: index 0 is all up, and site 0 is the most significant."""

from typing import Any

import numpy as np


def place_values(n_sites: int) -> np.ndarray:
    return 1 << np.arange(n_sites - 1, -1, -1, dtype=np.int64)


def indices(configurations: Any) -> Any:
    """Positions in a state vector, for NumPy or JAX configurations."""
    return ((configurations < 0) * place_values(configurations.shape[-1])).sum(axis=-1)


def from_indices(index: np.ndarray, n_sites: int) -> np.ndarray:
    """For up to 32 sites."""
    bits = np.unpackbits(index.astype(">u4").view(np.uint8).reshape(-1, 4), axis=1)[:, 32 - n_sites :]
    return 1 - 2 * bits.view(np.int8)


def all_configurations(n_sites: int) -> np.ndarray:
    return from_indices(np.arange(2**n_sites), n_sites)


def is_worth_listing(n_sites: int, lookups: int) -> bool:
    """Whether to evaluate every configuration once, rather than this many flipped ones."""
    # The list is in 64 bits and has no local updates, so each entry costs as much as a few flips.
    return n_sites <= 20 and 3 * 2**n_sites <= lookups
