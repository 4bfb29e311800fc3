"""The fitted numbers of a state as one flat vector: complex if the model is holomorphic, real otherwise."""

import dataclasses
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .model import Model
from .state import State


def fitted(state: State) -> tuple[Any, Any]:
    return state.parameters, state.angles


def with_fitted(state: State, values: tuple[Any, Any]) -> State:
    return dataclasses.replace(state, parameters=values[0], angles=values[1])


def pack(tree: Any, holomorphic: bool, batch: tuple[int, ...] = ()) -> jax.Array:
    """Flatten a pytree like `fitted(state)`, keeping the leading axes `batch`."""
    parts = []
    for leaf in jax.tree.leaves(tree):
        flat = leaf.reshape(*batch, int(np.prod(leaf.shape[len(batch) :])))
        parts += [flat] if holomorphic or not jnp.iscomplexobj(leaf) else [flat.real, flat.imag]
    return jnp.concatenate(parts, axis=-1)


def unpack(vector: Any, like: Any, holomorphic: bool) -> Any:
    """Undo `pack`."""
    leaves, structure = jax.tree.flatten(like)
    parts, start = [], 0
    for leaf in leaves:
        part, start = vector[start : start + leaf.size], start + leaf.size
        if np.iscomplexobj(leaf) and not holomorphic:
            part, start = part + 1j * vector[start : start + leaf.size], start + leaf.size
        parts.append(part.reshape(leaf.shape))
    return jax.tree.unflatten(structure, parts)


def coordinate_count(state: State, holomorphic: bool) -> int:
    return sum(
        leaf.size * (2 if np.iscomplexobj(leaf) and not holomorphic else 1) for leaf in jax.tree.leaves(fitted(state))
    )


def shifted(state: State, step: np.ndarray, holomorphic: bool) -> State:
    values = fitted(state)
    change = unpack(step, values, holomorphic)
    return with_fitted(state, jax.tree.map(lambda a, b: np.asarray(a) + b, values, change))


def is_holomorphic(state: State) -> bool:
    leaves, structure = jax.tree.flatten(state.parameters)
    if not all(np.iscomplexobj(leaf) for leaf in leaves):
        return False
    if state.model.as_stack() is not None:
        return True
    return _obeys_cauchy_riemann(state.model, structure, tuple(leaf.shape for leaf in leaves), state.n_sites)


@lru_cache(maxsize=64)
def _obeys_cauchy_riemann(model: Model, structure: Any, shapes: tuple[Any, ...], n_sites: int) -> bool:
    # At random parameters: at the state's own, zero weights could hide a conjugation behind them.
    # A wrong "no" only costs time, as the real form holds for every model.
    rng = np.random.default_rng(0)

    def random_tree(scale: float) -> Any:
        sizes = [scale / np.sqrt(max(1, np.prod(shape[:-1]))) for shape in shapes]
        pairs = zip(sizes, shapes, strict=True)
        return structure.unflatten([s * (rng.normal(size=n) + 1j * rng.normal(size=n)) for s, n in pairs])

    @jax.jit
    def derivative(point: Any, direction: Any, x: jax.Array) -> jax.Array:
        def value(parameters: Any) -> jax.Array:
            return model.log_amplitude(model.prepare(parameters, jnp.float64), x).astype(complex)

        return jax.jvp(value, (point,), (direction,))[1]

    point, direction = random_tree(0.3), random_tree(1.0)
    x = rng.choice(np.array([1, -1], np.int8), (16, n_sites))
    along = np.asarray(derivative(point, direction, x))
    across = np.asarray(derivative(point, jax.tree.map(lambda leaf: 1j * leaf, direction), x))
    return bool(np.all(np.isfinite(along)) and np.all(np.abs(across - 1j * along) <= 1e-9 * np.abs(along)))
