"""A state on the native kernels."""

from __future__ import annotations

from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from .._native.kernels import Plan
from .._native.library import Library, library
from .pauli import String
from .stack import Stack
from .table import site_table

if TYPE_CHECKING:
    from .state import State

NO_FLIPS = np.zeros((0, 1), np.int32)


class _Layout(NamedTuple):
    """What follows from the stack and the Z strings alone."""

    places: np.ndarray  # of each weight, among the parameters and then the angles
    scales: np.ndarray  # of the weights of the stack
    strings: np.ndarray
    is_even: bool  # ψ(−x) = ψ(x)


@lru_cache(maxsize=16)
def _layout(stack: Stack, generators: tuple[tuple[String, ...], ...]) -> _Layout:
    tables = [(table.ravel(), layer.scale) for layer in stack.layers for table in (layer.kernel, layer.bias)]
    angles = [np.full(len(strings), stack.n_parameters + k) for k, strings in enumerate(generators)]
    places = np.concatenate([table for table, _ in tables] + angles).astype(np.int32)
    scales = np.concatenate([np.full(len(table), scale) for table, scale in tables])
    strings = [string for strings in generators for string in strings]
    is_even = stack._is_even and all(len(string) % 2 == 0 for string in strings)
    return _Layout(places, scales, site_table(strings, stack.n_sites), is_even)


@lru_cache(maxsize=16)
def _plan(found: Library, stack: Stack, generators: Any, flips: bytes, longest: int, for_derivatives: bool) -> Plan:
    sites = np.frombuffer(flips, np.int32).reshape(-1, longest)
    return Plan(found, stack.n_sites, stack.layers, _layout(stack, generators).strings, sites, for_derivatives)


class Native:
    """The weights of a state, diagonal factors included, in the form that the kernels take."""

    def __init__(self, state: State, stack: Stack) -> None:
        self._key = library(), stack, tuple(generator._strings for generator in state.generators)
        layout = _layout(*self._key[1:])
        values = np.concatenate([*map(np.ravel, jax.device_get(jax.tree.leaves(state.parameters))), state.angles, [0j]])
        self.columns, self.is_even = len(values) - 1, layout.is_even
        if (stack.n_sites, stack.n_parameters) != (state.n_sites, self.columns - len(state.generators)):
            raise ValueError(
                f"{state.model!r} is a stack of {stack.n_sites} sites and {stack.n_parameters} parameters, but the "
                f"state has {state.n_sites} and {self.columns - len(state.generators)}"
            )
        self.ties = layout.places, np.concatenate([layout.scales, *(g._coefficients for g in state.generators)])
        with np.errstate(all="ignore"):  # the amplitudes show a NaN, and their callers report it
            self._weights = self.ties[1] * values[layout.places]

    @classmethod
    def of(cls, state: State) -> Native | None:
        """None if the state must run in JAX."""
        stack = state.model.as_stack()
        return None if stack is None or library().handle is None else cls(state, stack)

    def weights(self, dtype: Any) -> np.ndarray:
        with np.errstate(over="ignore"):
            return self._weights.astype(np.result_type(dtype, np.complex64))

    def plan(self, flips: np.ndarray = NO_FLIPS, *, for_derivatives: bool = False, once: bool = False) -> Plan:
        """For sets of flipped sites, padded with `n_sites`. A plan that is used `once` is not kept."""
        make = _plan.__wrapped__ if once else _plan
        return make(*self._key, flips.astype(np.int32).tobytes(), flips.shape[1], for_derivatives)


def describe_kernels(state: State) -> str:
    """What evaluates this state: "native (avx512)" or the like, or "JAX" with the reason."""
    if state.model.as_stack() is None:
        return f"JAX ({state.model!r} has no native kernels)"
    handle, note = library()
    return f"{'JAX' if handle is None else 'native'} ({note})"
