"""Complex convolutions over tables of neighbours: the kind of network that the native kernels run."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .checks import check_integer
from .model import Model


def _index_table(name: str, table: Any, axes: int, lowest: int = -1) -> np.ndarray:
    array = np.asarray(table)
    if array.ndim != axes or array.size == 0 or array.dtype.kind not in "iu":
        raise ValueError(f"{name} must be a table of integers with {axes} axes, got {array.dtype} {array.shape}")
    if array.min() < lowest or array.max() >= 2**31:
        raise ValueError(f"{name} must hold numbers from {lowest} to 2³¹ − 1, got {array.min()} to {array.max()}")
    array = array.astype(np.int32)
    array.flags.writeable = False
    return array


@dataclass(frozen=True, eq=False, repr=False)
class StackLayer:
    """h′[s] = activation(z[s]), where z[s] = scale × (bias[s] + Σₖ h[sources[s, k]] @ kernel[taps[s, k]]).

    `kernel` and `bias` hold the places of their weights in the vector of parameters. Weights with the same place
    are tied, and the place −1 stands for zero.

    Attributes:
        sources: For each site, its neighbours in the layer below, or −1 for none. Shape (sites, neighbours).
        kernel: Shape (taps, channels below, channels).
        taps: Which matrix of the kernel serves each neighbour. By default neighbour k has matrix k.
        bias: Shape (sites, channels), or (1, channels) for the same on all sites. By default there is none.
        activation: The real coefficients of a polynomial, the constant first. The last layer has none.
        residual: Add h[s] to h′[s].
    """

    sources: Any
    kernel: Any
    _: KW_ONLY
    taps: Any = None
    bias: Any = None
    scale: float = 1.0
    activation: Sequence[float] = ()
    residual: bool = False

    def __post_init__(self) -> None:
        sources, kernel = _index_table("sources", self.sources, 2), _index_table("kernel", self.kernel, 3)
        settled: dict[str, Any] = {"sources": sources, "kernel": kernel, "residual": bool(self.residual)}
        taps = [np.arange(sources.shape[1])] if self.taps is None else self.taps
        for name, table, shape in (
            ("taps", _index_table("taps", taps, 2, 0), sources.shape),
            ("bias", _index_table("bias", [[-1]] if self.bias is None else self.bias, 2), self._shape),
        ):
            if any(have not in (1, want) for have, want in zip(table.shape, shape, strict=True)):
                raise ValueError(f"{name} must have the shape {shape}, got {table.shape}")
            settled[name] = np.broadcast_to(table, shape)
        if settled["taps"].max() >= len(kernel):
            raise ValueError(f"the neighbours need {settled['taps'].max() + 1} taps, but the kernel has {len(kernel)}")
        settled["activation"] = tuple(map(float, self.activation))
        if not all(map(math.isfinite, (self.scale, *settled["activation"]))):
            raise ValueError(f"scale and activation must be finite, got {self.scale!r} and {self.activation!r}")
        for name, value in settled.items():
            object.__setattr__(self, name, value)

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self.sources), np.shape(self.kernel)[2]


@dataclass(frozen=True, eq=False, repr=False)
class Stack(Model):
    """log ψ = o₀ + Σₘ log(1 + oₘ), where the heads o₀, o₁, … are the channels of the last layer.

    The first layer reads the spins, as one channel. The last has one site and no activation. The parameters are one
    complex vector. On a CPU a stack runs on the native kernels, which recompute only what a flipped spin can reach.
    """

    n_sites: int
    layers: Sequence[StackLayer]
    has_single_precision = True

    def __post_init__(self) -> None:
        check_integer("n_sites", self.n_sites)
        object.__setattr__(self, "layers", tuple(self.layers))
        if not self.layers or not all(isinstance(layer, StackLayer) for layer in self.layers):
            raise TypeError(f"layers must be a list of one or more vmcfid.StackLayer, got {self.layers!r}")
        below = self.n_sites, 1
        for number, layer in enumerate(self.layers):
            needed = int(layer.sources.max()) + 1, layer.kernel.shape[1]
            if needed[0] > below[0] or needed[1] != below[1]:
                raise ValueError(f"layer {number} reads (sites, channels) = {needed}, but below it are {below}")
            if layer.residual and layer._shape != below:
                raise ValueError(f"layer {number} is residual, so it must keep the shape {below}, got {layer._shape}")
            if not layer.activation and number < len(self.layers) - 1:
                raise ValueError(f"layer {number} needs an activation: the identity is (0, 1)")
            below = layer._shape
        if below[0] != 1 or layer.activation or layer.residual:
            raise ValueError("the last layer holds the heads: it must have one site, no activation and no residual")

    @cached_property
    def n_parameters(self) -> int:
        """The length of the vector of parameters."""
        return 1 + max(int(places.max()) for layer in self.layers for places in (layer.kernel, layer.bias))

    @cached_property
    def _is_even(self) -> bool:
        """Whether ψ(−x) = ψ(x) for all parameters."""
        first = self.layers[0]
        return bool(first.activation) and not (any(first.activation[1::2]) or first.residual or first.bias.max() >= 0)

    def as_stack(self) -> Stack:
        return self

    def prepare(self, parameters: Any, dtype: Any) -> Any:
        if jnp.shape(parameters) != (self.n_parameters,):
            raise ValueError(f"the stack takes a vector of {self.n_parameters} parameters, got {jnp.shape(parameters)}")
        padded = jnp.append(parameters, 0).astype(np.result_type(dtype, np.complex64))
        return [(layer.scale * padded[layer.kernel], layer.scale * padded[layer.bias]) for layer in self.layers]

    def log_amplitude(self, weights: Any, configurations: jax.Array) -> jax.Array:
        h = configurations[..., None].astype(weights[0][0].dtype)
        for layer, (kernel, bias) in zip(self.layers, weights, strict=True):
            neighbours = jnp.pad(h, [(0, 0), (0, 1), (0, 0)])[:, layer.sources]
            z = bias + jnp.einsum("bski,skio->bso", neighbours, kernel[layer.taps], precision="highest")
            value = jnp.polyval(jnp.array(layer.activation[::-1], z.dtype), z) if layer.activation else z
            h = h + value if layer.residual else value
        return log_of_heads(jnp, h[:, 0].T)

    def __repr__(self) -> str:
        return f"Stack({','.join(str(layer._shape[1]) for layer in self.layers)})"


def log_of_heads(xp: Any, heads: Any) -> Any:
    """log ψ, from heads along the first axis, with `xp` NumPy or its JAX twin."""
    total = heads[0]
    for head in heads[1:]:
        total = total + xp.log(xp.where(head == -1, 1e-10, 1 + head))  # zero by rounding: its slope must stay finite
    return total
