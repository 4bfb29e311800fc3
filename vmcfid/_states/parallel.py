"""Compiled loops over chunks of samples, shared among all devices.

Arrays with one entry a sample live on the host. They are cut into equal chunks, each device loops over its
share, and so the memory of a network follows the chunk size.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec


@cache
def _own_mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), ("samples",))


def _mesh() -> Any:
    """JAX allows no other mesh while one is set globally, as importing NetKet does."""
    ambient = jax.sharding.get_abstract_mesh()
    return _own_mesh() if ambient.empty else ambient


def _shared_out() -> PartitionSpec:
    return PartitionSpec(_mesh().axis_names)


def on_one_device(array: jax.Array) -> jax.Array:
    """One copy of a result that all devices hold, so that they do not all repeat the work on it."""
    return array.addressable_data(0) if jax.sharding.get_abstract_mesh().empty else array


def default_chunk_size() -> int:
    # A CPU is fastest while a chunk's activations stay in its cache; a GPU needs a large batch to be busy.
    return 128 if jax.default_backend() == "cpu" else 4096


def amplitude_chunk_size(n_sites: int) -> int:
    """For amplitudes in 64 bits."""
    # Larger chunks of a large system leave the cache, and XLA splits them among cores that other devices are using.
    return 32 if n_sites > 20 and jax.default_backend() == "cpu" else default_chunk_size()


def to_chunks(array: Any, chunk_size: int | None, *, zero_padding: bool = False) -> np.ndarray:
    """Reshape to (chunks, size, ...), with as many chunks for each device. Pads with the last row or 0."""
    array = np.asarray(array)
    devices = _mesh().size
    share = -(-len(array) // devices)
    count = -(-share // (chunk_size or default_chunk_size()))
    size = -(-share // count)
    padding = [(0, devices * count * size - len(array))] + [(0, 0)] * (array.ndim - 1)
    padded = np.pad(array, padding) if zero_padding else np.pad(array, padding, mode="edge")
    return padded.reshape(devices * count, size, *array.shape[1:])


def from_chunks(chunks: Any, length: int) -> Any:
    """Undo `to_chunks` for every array of a pytree, on the host."""
    return jax.tree.map(lambda array: np.asarray(array).reshape(-1, *array.shape[2:])[:length], chunks)


def map_chunks(function: Callable[[Any, Any], Any], shared: Any, chunks: Any) -> Any:
    """`function(shared, chunk)` for every chunk."""

    def on_device(shared: Any, chunks: Any) -> Any:
        return jax.lax.map(lambda chunk: function(shared, chunk), chunks)

    result = _shard(on_device, _shared_out())(shared, chunks)
    if jax.process_count() > 1:  # every host needs all of it
        result = jax.lax.with_sharding_constraint(result, NamedSharding(_mesh(), PartitionSpec()))
    return result


def sum_chunks(function: Callable[[Any, Any], tuple[Any, Any]], shared: Any, chunks: Any) -> tuple[Any, Any]:
    """For `function(shared, chunk) -> (term, extra)`: the sum of the terms, and the extra of every chunk."""
    traced_once = jax.jit(function)

    def on_device(shared: Any, chunks: Any) -> tuple[Any, Any]:
        def add(total: Any, chunk: Any) -> tuple[Any, Any]:
            term, extra = traced_once(shared, chunk)
            return jax.tree.map(jnp.add, total, term), extra

        term, _ = jax.eval_shape(traced_once, shared, jax.tree.map(lambda array: array[0], chunks))
        total, extras = jax.lax.scan(add, jax.tree.map(lambda t: jnp.zeros(t.shape, t.dtype), term), chunks)
        # XLA aborts if it finds that one of the sums is a constant, as for a weight that has no derivative.
        return jax.lax.psum(jax.lax.optimization_barrier(total), _mesh().axis_names), extras

    return _shard(on_device, (PartitionSpec(), _shared_out()))(shared, chunks)


def _shard(function: Callable[[Any, Any], Any], out_specs: Any) -> Callable[[Any, Any], Any]:
    in_specs = (PartitionSpec(), _shared_out())
    return jax.shard_map(function, mesh=_mesh(), in_specs=in_specs, out_specs=out_specs, check_vma=False)
