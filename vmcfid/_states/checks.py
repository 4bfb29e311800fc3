"""Checks of arguments that several modules share."""

import numbers
from typing import Any

import jax
import numpy as np

MAX_DENSE_SITES = 26


def check_integer(name: str, value: Any, minimum: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}")


def check_fraction(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) <= 1:
        raise ValueError(f"{name} must be a number above 0 and at most 1, got {value!r}")


def check_positive(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be a positive number, got {value!r}")


def check_choice(name: str, value: Any, known: tuple[str, ...]) -> None:
    if value not in known:
        raise ValueError(f"{name} must be one of {', '.join(known)}, got {value!r}")


def check_dense(n_sites: int, what: str) -> None:
    if n_sites > MAX_DENSE_SITES:
        raise ValueError(f"{what} needs all 2^{n_sites} configurations; the limit is {MAX_DENSE_SITES} sites")


def as_key(key: Any) -> jax.Array:
    """A typed JAX key, from a typed one or from `jax.random.PRNGKey`."""
    if isinstance(key, jax.Array | np.ndarray):
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and isinstance(key, jax.Array):
            if key.shape == ():
                return key
        elif key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(jax.numpy.asarray(key))
    raise TypeError(f"key must be one JAX random key, such as jax.random.key(0), got {key!r}")
