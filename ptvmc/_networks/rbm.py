"""The restricted Boltzmann machine."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen

from .convolution import product
from .network import Network, NetworkModel, check_counts, split, sum_log_cosh

_RATIOS_A_LOGARITHM = 4  # few enough that their product stays within 32 bits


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
    def _initial(self, rng: np.random.Generator, name: str, shape: tuple[int, ...]) -> np.ndarray:
        if name == "field":
            return np.zeros(shape, complex)
        # Each unit has a partner with the opposite bias on the same site, and their product is constant.
        n_sites, pairs = self.lattice.n_sites, self.density // 2
        values = rng.uniform(0.3, 0.6, (self.density - pairs, n_sites)) + 0j
        if name == "bias":
            return np.concatenate([values[:pairs], -values[:pairs], 0 * values[pairs:]]).ravel()
        return (np.concatenate([values[:pairs], values])[..., None] * np.eye(n_sites)).reshape(shape)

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
        return {name: split(values, dtype) for name, values in parameters.items()} | {"wide": parameters}

    def _angles(self, weights: Any, x: jax.Array) -> jax.Array:
        return product(weights["weights"], x.T.astype(weights["bias"].dtype)) + weights["bias"][..., None]

    def log_amplitude(self, weights: Any, configurations: jax.Array) -> jax.Array:
        field = product(weights["field"], configurations.T.astype(weights["field"].dtype))
        return jax.lax.complex(*field) + sum_log_cosh(*self._angles(weights, configurations))

    def local_layers(self, weights: Any, configurations: jax.Array) -> Any:
        """exp(±θ)/(2 cosh θ) of each hidden unit. An update then needs no exponential for each sample."""
        wide = weights["wide"]  # in 32 bits, cosh θ would have no digits near a zero
        angles = configurations @ wide["weights"].T + wide["bias"]
        is_positive = angles.real > 0
        decay = jnp.exp(jnp.where(is_positive, -2, 2) * angles)
        shares = [jnp.where(side, 1, decay) / (1 + decay) for side in (is_positive, ~is_positive)]
        return [share.astype(jnp.result_type(weights["bias"].dtype, 1j)) for share in shares]

    def local_update(self, weights: Any, layers: Any, configurations: jax.Array, sites: jax.Array) -> Any:
        (rising, falling), spins = layers, jnp.take(configurations, sites, axis=1, mode="fill", fill_value=0)
        columns, fields = (
            jax.lax.complex(*jnp.take(weights[name], sites, axis=-1, mode="clip")) for name in ("weights", "field")
        )
        for k in range(len(sites)):  # a spin x moves θ by −2x × its column
            spin, up, down = spins[:, k, None], jnp.exp(-2 * columns[:, k]), jnp.exp(2 * columns[:, k])
            rising *= jnp.where(spin == 0, 1, jnp.where(spin > 0, up, down))
            falling *= jnp.where(spin == 0, 1, jnp.where(spin > 0, down, up))
        ratios = rising + falling  # of cosh θ
        padded = jnp.pad(ratios, [(0, 0), (0, -ratios.shape[1] % _RATIOS_A_LOGARITHM)], constant_values=1)
        change = jnp.log(math.prod(jnp.split(padded, _RATIOS_A_LOGARITHM, axis=1))).sum(axis=1)
        return change - 2 * (spins * fields).sum(axis=1), [rising / ratios, falling / ratios]

    def jacobian(self, parameters: Any, configurations: jax.Array, dtype: Any) -> Any:
        slopes = jnp.tanh(jax.lax.complex(*self._angles(self.prepare(parameters, dtype), configurations))).T
        x = configurations.astype(slopes.dtype)
        return {"weights": slopes[:, :, None] * x[:, None], "bias": slopes, "field": x}

    def __repr__(self) -> str:
        return f"RBM({self.network.density})"
