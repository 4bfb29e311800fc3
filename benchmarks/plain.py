"""The peer's models, as a user would write them in Flax."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen

jax.config.update("jax_enable_x64", True)


def _activation(z: jax.Array, layer: int) -> jax.Array:
    s = z * z
    return s * (1 / 2 + s * (s / 45 - 1 / 12)) if layer == 0 else z * (1 + s * (2 * s / 15 - 1 / 3))


class PlainCNN(linen.Module):
    """The paper's CNN with flax.linen.Conv, on a periodic square lattice, times exp(angle × ΣZZ)."""

    length: int
    kernel: int
    channels: tuple[int, ...] = (5, 4, 3)

    @linen.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        spins = x.reshape(-1, self.length, self.length, 1).astype(float)
        h = spins
        for layer, count in enumerate(self.channels):
            options: dict[str, Any] = {"padding": "CIRCULAR", "use_bias": layer > 0, "param_dtype": complex}
            start = linen.initializers.xavier_normal()
            z = linen.Conv(count, (self.kernel,) * 2, kernel_init=start, name=f"layer_{layer}", **options)(h)
            h = _activation(z, layer)
        output = self.param("output", linen.initializers.normal(0.01), (self.channels[-1],), complex)
        angle = self.param("angle", linen.initializers.zeros, (), complex)
        bonds = (spins * (jnp.roll(spins, 1, 1) + jnp.roll(spins, 1, 2))).sum(axis=(1, 2, 3))
        return (h.sum(axis=(1, 2)) @ output / math.sqrt(self.length**2) + angle * bonds).reshape(x.shape[:-1])


class GatheredCNN(linen.Module):
    """The same function with 3×3 kernels as matrix products, which XLA runs and differentiates much faster on a CPU.

    It starts as |+x…+x⟩.
    """

    length: int
    channels: tuple[int, ...]

    @linen.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        grid = np.arange(self.length**2).reshape(self.length, -1)
        table = np.stack([np.roll(grid, (a, b), (0, 1)).ravel() for a in (0, 1, -1) for b in (0, 1, -1)], axis=1)
        spins = x.reshape(-1, grid.size).astype(float)
        h = spins[..., None]
        for layer, count in enumerate(self.channels):
            start = linen.initializers.normal((2 / 9 / (h.shape[-1] + count)) ** 0.5)
            dense = linen.Dense(count, use_bias=layer > 0, param_dtype=complex, kernel_init=start)
            h = _activation(dense(h[:, table].reshape(*spins.shape, -1)), layer)
        output = self.param("output", linen.initializers.zeros, (self.channels[-1],), complex)
        angle = self.param("angle", linen.initializers.zeros, (), complex)
        bonds = (spins * (spins[:, table[:, 1]] + spins[:, table[:, 3]])).sum(axis=1)
        return (h.sum(axis=1) @ output / self.length + angle * bonds).reshape(x.shape[:-1])


class Jastrow(linen.Module):
    """log ψ = Σ weight[i − j] xᵢxⱼ on a periodic square lattice. It starts as |+x…+x⟩."""

    length: int

    @linen.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        places = np.indices((self.length,) * 2).reshape(2, -1, 1)
        apart = np.abs(places - places.swapaxes(1, 2))
        near, far = np.sort(np.minimum(apart, self.length - apart), axis=0)
        _, kinds = np.unique(near * self.length + far, return_inverse=True)
        weights = self.param("weights", linen.initializers.zeros, (int(kinds.max()),), complex)
        return jnp.sum(x * (x @ jnp.append(0, weights)[kinds.reshape(near.shape)]), axis=-1)


def to_plain(state: Any) -> dict[str, Any]:
    """The parameters for a state of ptvmc.CNN whose one generator is −ΣZZ."""
    ours = jax.device_get(state.parameters)
    plain = {"output": ours["output"][0], "angle": -state.angles[0]}
    for name, value in ours.items():
        if name != "output":
            kind, layer = name.split("_")
            plain.setdefault(f"layer_{layer}", {})[kind] = value if kind == "kernel" else value[0]
    return plain


def from_plain(plain: dict[str, Any], like: Any) -> Any:
    ours = {"output": plain["output"][None]}
    for name in like.parameters.keys() - {"output"}:
        kind, layer = name.split("_")
        ours[name] = plain[f"layer_{layer}"][kind].reshape(like.parameters[name].shape)
    return like.with_parameters(ours).apply_exponential(like.generators[0], -plain["angle"] - like.angles[0])
