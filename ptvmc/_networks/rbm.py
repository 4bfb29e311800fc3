"""The restricted Boltzmann machine."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from flax import linen

from .convolution import product
from .network import Network, NetworkModel, check_counts, split, sum_log_cosh


class RBM(Network):
    """log ψ = Σᵢ fieldᵢ xᵢ + Σⱼ log cosh(biasⱼ + Σᵢ weightsⱼᵢ xᵢ), with complex parameters and no symmetry.

    Each hidden unit starts coupled to one site, in pairs whose effects cancel. A new network is then
    exactly |+x…+x⟩, and unlike one with zero weights it can move towards any pair correlation.

    Attributes:
        lattice: Only its number of sites matters.
        density: Hidden units for each site.
    """

    density: int = 4

    @linen.nowrap
    def _settle(self) -> None:
        check_counts(self, "density")

    @linen.nowrap
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        n_sites = self.lattice.n_sites
        return {"weights": (self.density * n_sites, n_sites), "bias": (self.density * n_sites,), "field": (n_sites,)}

    @linen.nowrap
    def _initial(self, key: jax.Array, name: str, shape: tuple[int, ...]) -> jax.Array:
        if name == "field":
            return jnp.zeros(shape, jnp.complex128)
        # Each unit has a partner with the opposite bias on the same site, and their product is constant.
        n_sites, pairs = self.lattice.n_sites, self.density // 2
        values = jax.random.uniform(key, (self.density - pairs, n_sites), minval=0.3, maxval=0.6) + 0j
        if name == "bias":
            return jnp.concatenate([values[:pairs], -values[:pairs], 0 * values[pairs:]]).ravel()
        return (jnp.concatenate([values[:pairs], values])[..., None] * jnp.eye(n_sites)).reshape(shape)

    @linen.nowrap
    def _model(self) -> NetworkModel:
        return RBMModel(self)


@dataclass(frozen=True, repr=False)
class RBMModel(NetworkModel):
    network: RBM
    has_single_precision = True

    @property
    def products(self) -> int:
        return 2 * self.network.n_parameters + 500 * self.activations

    @property
    def activations(self) -> int:
        return 2 * self.network.density * self.network.lattice.n_sites

    def prepare(self, parameters: Any, dtype: Any) -> Any:
        return {name: split(values, dtype) for name, values in parameters.items()}

    def _angles(self, weights: Any, x: jax.Array) -> jax.Array:
        return product(weights["weights"], x.T.astype(weights["bias"].dtype)) + weights["bias"][..., None]

    def log_amplitude(self, weights: Any, configurations: jax.Array) -> jax.Array:
        field = product(weights["field"], configurations.T.astype(weights["field"].dtype))
        return jax.lax.complex(*field) + sum_log_cosh(*self._angles(weights, configurations))

    def jacobian(self, parameters: Any, configurations: jax.Array, dtype: Any) -> Any:
        slopes = jnp.tanh(jax.lax.complex(*self._angles(self.prepare(parameters, dtype), configurations))).T
        x = configurations.astype(slopes.dtype)
        return {"weights": slopes[:, :, None] * x[:, None], "bias": slopes, "field": x}

    def __repr__(self) -> str:
        return f"RBM({self.network.density})"
