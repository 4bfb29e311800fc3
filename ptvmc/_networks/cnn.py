"""The complex convolutional network of Gravina, Savona and Vicentini."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen

import vmcfid

from .convolution import Convolution, product
from .network import Network, NetworkModel, Symmetry, check_counts, check_grid, is_count, split

_Pair = tuple[jax.Array, jax.Array]
# The start of the series of log cosh z for the first layer, and of its derivative for the others.
_FIRST_ACTIVATION, _LATER_ACTIVATION = (0, 0, 1 / 2, 0, -1 / 12, 0, 1 / 45), (0, 1, 0, -1 / 3, 0, 2 / 15)


class CNN(Network):
    """log ψ = Σ over sites and channels of output × h / √sites, where h is the last of the layers.

    The first layer is z²/2 − z⁴/12 + z⁶/45 of a convolution of the spins, and each later one is
    z − z³/3 + 2z⁵/15 of a convolution of the one before. The output weights start at zero, so a new network
    is exactly |+x…+x⟩.

    Attributes:
        lattice: Its edges are those of the convolutions.
        channels: The number of channels of each layer.
        kernel: The width of the kernels along each axis.
        translation_invariant: If false, the biases and output weights differ from site to site.
            By default it is true on a periodic lattice.
        flip_symmetric: If true, the first layer has no bias, which makes ψ(−x) = ψ(x).
        nodes: Multiply ψ by 1 + Σ linear × h / √sites. An exponential alone cannot take an amplitude through zero,
            which the dynamics of a small system often does.
    """

    channels: Sequence[int] = (5, 4, 3)
    kernel: int = 3
    translation_invariant: bool | None = None
    flip_symmetric: bool = True
    nodes: bool = False

    @linen.nowrap
    def _settle(self) -> None:
        check_grid(self)
        if not (isinstance(self.channels, Sequence) and self.channels and all(map(is_count, self.channels))):
            raise ValueError(f"channels must be a list of positive integers, got {self.channels!r}")
        check_counts(self, "kernel")
        if self.translation_invariant is None:
            self.translation_invariant = self.lattice.periodic
        self.channels = tuple(self.channels)

    @linen.nowrap
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        window = CNNModel(self).convolution.kernel_shape
        sites = 1 if self.translation_invariant else self.lattice.n_sites
        shapes: dict[str, tuple[int, ...]] = {}
        for layer, (before, after) in enumerate(pairwise((1, *self.channels))):
            shapes[f"kernel_{layer}"] = (*window, before, after)
            if layer > 0 or not self.flip_symmetric:
                shapes[f"bias_{layer}"] = (sites, after)
        return shapes | dict.fromkeys(CNNModel(self).heads, (sites, self.channels[-1]))

    @linen.nowrap
    def _initial(self, rng: np.random.Generator, name: str, shape: tuple[int, ...]) -> np.ndarray:
        if name.startswith("kernel"):  # Xavier's scale
            deviation = math.sqrt(2 / (math.prod(shape[:-2]) * (shape[-2] + shape[-1])))
        elif name == "bias_0":  # zero would hide the odd features from the first step
            deviation = 0.3
        else:
            return np.zeros(shape, complex)
        return deviation / math.sqrt(2) * (rng.normal(size=shape) + 1j * rng.normal(size=shape))

    @linen.nowrap
    def _model(self) -> NetworkModel:
        return CNNModel(self)

    @linen.nowrap
    def _symmetries(self) -> list[Symmetry]:
        symmetries = [Symmetry.flip(self.lattice.n_sites, "flip_symmetric")] if self.flip_symmetric else []
        if self.translation_invariant and self.lattice.periodic:
            symmetries += Symmetry.translations(self.lattice, 1, "translation_invariant")
        return symmetries


def _times(left: _Pair, right: _Pair) -> _Pair:
    return left[0] * right[0] - left[1] * right[1], left[0] * right[1] + left[1] * right[0]


def _activation(z: jax.Array, layer: int) -> jax.Array:
    low, middle, high = _FIRST_ACTIVATION[2::2] if layer == 0 else _LATER_ACTIVATION[1::2]
    square = z[0] * z[0] - z[1] * z[1], 2 * z[0] * z[1]
    re, im = _times(square, (high * square[0] + middle, high * square[1]))
    return jnp.stack(_times((re + low, im), square if layer == 0 else (z[0], z[1])))


def _batch_first(pair: jax.Array) -> jax.Array:
    return jnp.moveaxis(jax.lax.complex(pair[0], pair[1]), -1, 0)


def _linear_factor(heads: jax.Array) -> jax.Array:
    factor = jax.lax.complex(1 + heads[2], heads[3])
    return jnp.where(factor == 0, 1e-10, factor)  # zero by rounding: its derivative must stay finite


def _log_amplitude(heads: jax.Array) -> jax.Array:
    exponent = jax.lax.complex(heads[0], heads[1])
    return exponent + jnp.log(_linear_factor(heads)) if len(heads) > 2 else exponent


@dataclass(frozen=True, repr=False)
class CNNModel(NetworkModel):
    network: CNN
    has_single_precision = True

    @property
    def convolution(self) -> Convolution:
        return Convolution(self.network.lattice.shape, self.network.lattice.periodic, self.network.kernel)

    @property
    def heads(self) -> tuple[str, ...]:
        return ("output", "linear") if self.network.nodes else ("output",)

    @property
    def products(self) -> int:
        return sum(self.convolution.products(*pair) for pair in pairwise((1, *self.network.channels)))

    def native_products(self, *, of_flip: bool) -> int:
        """Those of the native kernels, for a whole configuration or for the sites that one flip reaches."""
        window, shape, total = self.convolution.kernel_shape, self.network.lattice.shape, 0
        for layer, (before, after) in enumerate(pairwise((1, *self.network.channels))):
            reach = (min(n, 1 + layer * (k - 1)) if of_flip else n for n, k in zip(shape, window, strict=True))
            total += 4 * math.prod(reach) * math.prod(window) * before * after
        return total

    @property
    def activations(self) -> int:
        return 12 * self.network.lattice.n_sites * sum(self.network.channels)

    def as_stack(self) -> vmcfid.Stack:
        return _stack(self)

    def prepare(self, parameters: Any, dtype: Any) -> Any:
        layers = []
        for layer in range(len(self.network.channels)):
            bias = parameters.get(f"bias_{layer}")
            blocks = self.convolution.blocks(parameters[f"kernel_{layer}"], dtype)
            layers.append((blocks, None if bias is None else split(bias, dtype)[..., None]))
        n_sites = self.network.lattice.n_sites
        rows = []
        for head in self.heads:
            output = jnp.broadcast_to(parameters[head], (n_sites, self.network.channels[-1])) / math.sqrt(n_sites)
            rows += [split(output.conj(), dtype), split(1j * output.conj(), dtype)]
        return layers, jnp.stack(rows).reshape(len(rows), -1)

    def _forward(self, weights: Any, x: jax.Array, nudges: Any = None) -> tuple[jax.Array, list[jax.Array]]:
        """(Re, Im) of each head, and every layer's input. `nudges` adds to each layer before its activation."""
        layers, output = weights
        features = [x.T.astype(output.dtype)[None, :, None]]
        for layer, (blocks, bias) in enumerate(layers):
            z = self.convolution.apply(blocks, features[-1])
            z = z if bias is None else z + bias
            features.append(_activation(z if nudges is None else z + nudges[layer], layer))
        return product(output, features[-1].reshape(-1, len(x))), features

    def log_amplitude(self, weights: Any, configurations: jax.Array) -> jax.Array:
        return _log_amplitude(self._forward(weights, configurations)[0])

    def jacobian(self, parameters: Any, configurations: jax.Array, dtype: Any) -> Any:
        """One backward pass for the whole batch, then a correlation of its signals with each layer's input."""
        weights, n_sites = self.prepare(parameters, dtype), self.network.lattice.n_sites

        def real_part(nudges: Any) -> tuple[jax.Array, Any]:
            heads, features = self._forward(weights, configurations, nudges)
            return _log_amplitude(heads).real.sum(), (heads, features)

        def pooled(pair: jax.Array) -> jax.Array:
            return _batch_first(pair.sum(axis=1, keepdims=True) if self.network.translation_invariant else pair)

        nudges = [jnp.zeros((2, n_sites, count, len(configurations)), dtype) for count in self.network.channels]
        # By Cauchy–Riemann, the gradient of the real part is the conjugate of the complex derivative.
        signals, (heads, features) = jax.grad(real_part, has_aux=True)(nudges)
        rows = {"output": pooled(features[-1]) / math.sqrt(n_sites)}
        if self.network.nodes:
            rows["linear"] = rows["output"] / _linear_factor(heads)[:, None, None]
        for layer, signal in enumerate(signals):
            rows[f"kernel_{layer}"] = _batch_first(self.convolution.correlate(signal, features[layer]))
            if f"bias_{layer}" in parameters:
                rows[f"bias_{layer}"] = pooled(signal).conj()
        return rows

    def __repr__(self) -> str:
        return f"CNN({','.join(map(str, self.network.channels))};{self.network.kernel})"


@lru_cache(maxsize=16)
def _stack(model: CNNModel) -> vmcfid.Stack:
    places, start, n_sites = {}, 0, model.network.lattice.n_sites
    for name, shape in sorted(model.network._shapes().items()):  # the order of the leaves
        places[name] = start + np.arange(math.prod(shape)).reshape(shape)
        start += math.prod(shape)
    layers, neighbours = [], model.convolution.neighbours()
    for layer in range(len(model.network.channels)):
        kernel, bias = places[f"kernel_{layer}"], places.get(f"bias_{layer}")
        activation = _LATER_ACTIVATION if layer else _FIRST_ACTIVATION
        layers.append(
            vmcfid.StackLayer(neighbours, kernel.reshape(-1, *kernel.shape[-2:]), bias=bias, activation=activation)
        )
    heads, sites = np.stack([places[head] for head in model.heads], axis=-1), np.arange(n_sites)[None]
    layers.append(vmcfid.StackLayer(sites, heads, taps=sites % len(heads), scale=n_sites**-0.5))
    return vmcfid.Stack(n_sites, layers)
