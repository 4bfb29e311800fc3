"""The paper's CNN as a user would write it, with flax.linen.Conv. It is the peer's model."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from flax import linen

jax.config.update("jax_enable_x64", True)


class PlainCNN(linen.Module):
    """On a periodic square lattice, times exp(angle × ΣZZ)."""

    length: int
    kernel: int
    channels: tuple[int, ...] = (5, 4, 3)
    starts_flat: bool = False

    @linen.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        spins = x.reshape(-1, self.length, self.length, 1).astype(float)
        h = spins
        for layer, count in enumerate(self.channels):
            options: dict[str, Any] = {"padding": "CIRCULAR", "use_bias": layer > 0, "param_dtype": complex}
            start = linen.initializers.xavier_normal()
            z = linen.Conv(count, (self.kernel,) * 2, kernel_init=start, name=f"layer_{layer}", **options)(h)
            s = z * z
            h = s * (1 / 2 + s * (s / 45 - 1 / 12)) if layer == 0 else z * (1 + s * (2 * s / 15 - 1 / 3))
        output = self.param(
            "output", linen.initializers.normal(0 if self.starts_flat else 0.01), (self.channels[-1],), complex
        )
        angle = self.param("angle", linen.initializers.zeros, (), complex)
        bonds = (spins * (jnp.roll(spins, 1, 1) + jnp.roll(spins, 1, 2))).sum(axis=(1, 2, 3))
        return (h.sum(axis=(1, 2)) @ output / math.sqrt(self.length**2) + angle * bonds).reshape(x.shape[:-1])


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
