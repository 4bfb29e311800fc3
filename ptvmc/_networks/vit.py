"""The Vision Transformer with factored attention of Viteritti, Rende and Becca, as the paper uses it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen

from .network import Network, NetworkModel, Symmetry, check_counts, check_grid, sum_log_cosh


class ViT(Network):
    """log ψ = Σ log cosh(b + Wz), with complex b and W, where z sums the encoded patches over √patches.

    Each encoder layer is attention with weights that depend on the positions alone, and then a feed-forward
    network with GELU. Both have a layer norm before them and a skip connection around them. All parameters are
    real numbers. W starts at zero, so a new network is exactly |+x…+x⟩.

    The paper's (2,12,6,4;6) is `ViT(lattice, 2, 12, 6, 4, 6)`.

    Attributes:
        lattice: A chain or a grid.
        patch: The width of a patch along each axis. It must divide every side of the lattice.
        heads: The number of attention heads.
        head_size: The features of each head. A patch has heads × head_size.
        expansion: The hidden size of the feed-forward network, over that of a patch.
        layers: The number of encoder layers.
        translation_invariant: Under shifts by whole patches. If false, every patch has its own attention weights
            and embedding bias. By default it is true on a periodic lattice.
    """

    patch: int = 1
    heads: int = 4
    head_size: int = 3
    expansion: int = 2
    layers: int = 2
    translation_invariant: bool | None = None

    @linen.nowrap
    def _settle(self) -> None:
        check_grid(self)
        check_counts(self, "patch", "heads", "head_size", "expansion", "layers")
        if any(side % self.patch for side in self.lattice.shape):
            raise ValueError(f"patch = {self.patch} must divide every side of the lattice {self.lattice.shape}")
        if self.translation_invariant is None:
            self.translation_invariant = self.lattice.periodic

    @property
    def _grid(self) -> tuple[int, ...]:
        return tuple(side // self.patch for side in self.lattice.shape)

    @linen.nowrap
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        patches, width = math.prod(self._grid), self.heads * self.head_size
        own, hidden = 1 if self.translation_invariant else patches, self.expansion * width
        shapes: dict[str, tuple[int, ...]] = {"embedding": (self.lattice.n_sites // patches, width)}
        shapes["position"] = (own, width)
        for layer in range(self.layers):
            shapes[f"attention_{layer}"] = (self.heads, own, patches)
            matrices = {
                "value": (width, width),
                "merge": (width, width),
                "up": (width, hidden),
                "down": (hidden, width),
            }
            for name, shape in matrices.items():
                shapes |= {f"{name}_{layer}": shape, f"{name}_bias_{layer}": shape[1:]}
        return shapes | {"output": (2, width, width), "output_bias": (2, width, 1)}

    @linen.nowrap
    def _initial(self, rng: np.random.Generator, name: str, shape: tuple[int, ...]) -> np.ndarray:
        if name in ("position", "output_bias"):  # zero would hide features from the first step
            deviation = 0.5
        elif name == "output" or "bias" in name:
            return np.zeros(shape)
        else:
            deviation = shape[-1 if name.startswith("attention") else 0] ** -0.5
        return deviation * rng.normal(size=shape)

    @linen.nowrap
    def _model(self) -> NetworkModel:
        return ViTModel(self)

    @linen.nowrap
    def _symmetries(self) -> list[Symmetry]:
        if not self.translation_invariant:
            return []
        return Symmetry.translations(self.lattice, self.patch, "translation_invariant")


def _normalised(h: jax.Array) -> jax.Array:
    """A layer norm without a scale and a shift, which the matrix after it would absorb."""
    h -= h.mean(axis=-1, keepdims=True)
    return h * jax.lax.rsqrt((h * h).mean(axis=-1, keepdims=True) + 1e-6)


@dataclass(frozen=True, repr=False)
class ViTModel(NetworkModel):
    network: ViT
    has_single_precision = True

    @property
    def products(self) -> int:
        network = self.network
        patches, width = math.prod(network._grid), network.heads * network.head_size
        return (
            network.layers * patches * width * (2 * width * (1 + network.expansion) + patches) + 40 * self.activations
        )

    @property
    def activations(self) -> int:
        network = self.network
        features = math.prod(network._grid) * network.heads * network.head_size
        return network.layers * features * (6 + 3 * network.expansion)

    def prepare(self, parameters: Any, dtype: Any) -> Any:
        weights, grid = {name: jnp.asarray(values, dtype) for name, values in parameters.items()}, self.network._grid
        if self.network.translation_invariant:
            places = np.indices(grid).reshape(len(grid), -1)
            offsets = np.ravel_multi_index(tuple(places[:, None] - places[:, :, None]), grid, mode="wrap")
            weights |= {name: values[:, 0, offsets] for name, values in weights.items() if "attention" in name}
        return weights

    def log_amplitude(self, weights: Any, configurations: jax.Array) -> jax.Array:
        network, batch = self.network, len(configurations)
        axes = len(network._grid)

        def times(subscripts: str, name: str, h: jax.Array) -> jax.Array:
            return jnp.einsum(subscripts, weights[name], h, precision="highest")

        def dense(name: str, layer: int, h: jax.Array) -> jax.Array:
            return jnp.matmul(h, weights[f"{name}_{layer}"], precision="highest") + weights[f"{name}_bias_{layer}"]

        x = configurations.reshape(batch, *(size for count in network._grid for size in (count, network.patch)))
        x = x.transpose(0, *range(1, 2 * axes, 2), *range(2, 2 * axes + 1, 2)).astype(weights["output"].dtype)
        h = times("sf,bps->bpf", "embedding", x.reshape(batch, -1, network.patch**axes)) + weights["position"]
        for layer in range(network.layers):
            values = dense("value", layer, _normalised(h)).reshape(batch, -1, network.heads, network.head_size)
            h += dense("merge", layer, times("hpq,bqhf->bphf", f"attention_{layer}", values).reshape(h.shape))
            h += dense("down", layer, jax.nn.gelu(dense("up", layer, _normalised(h))))
        z = h.sum(axis=1) / math.sqrt(h.shape[1])
        return sum_log_cosh(*times("ckf,bf->ckb", "output", z) + weights["output_bias"])

    def __repr__(self) -> str:
        n = self.network
        return f"ViT({n.patch},{n.heads},{n.head_size},{n.expansion};{n.layers})"
