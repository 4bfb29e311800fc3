"""The whole state vector as a network."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen

from .network import Network, NetworkModel

_MAX_SITES = 14


class FullVector(Network):
    """One complex amplitude for each configuration, for checks with `vmcfid.FullSum` on up to 14 sites.

    It can hold any state, so a run with it has the error of the time step alone. Unlike the logarithms of
    `vmcfid.State.from_vector`, its amplitudes pass through zero freely.
    """

    @linen.nowrap
    def _settle(self) -> None:
        if self.lattice.n_sites > _MAX_SITES:
            raise ValueError(f"a full vector takes {_MAX_SITES} sites at most, not {self.lattice.n_sites}")

    @linen.nowrap
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return {"amplitudes": (2**self.lattice.n_sites,)}

    @linen.nowrap
    def _initial(self, rng: np.random.Generator, name: str, shape: tuple[int, ...]) -> np.ndarray:
        return np.full(shape, shape[0] ** -0.5, complex)

    @linen.nowrap
    def _model(self) -> NetworkModel:
        return FullVectorModel(self)


@dataclass(frozen=True, repr=False)
class FullVectorModel(NetworkModel):
    network: FullVector
    products = 2000
    activations = 2

    def log_amplitude(self, weights: Any, configurations: jax.Array) -> jax.Array:
        index = ((configurations < 0) << jnp.arange(configurations.shape[1])[::-1]).sum(axis=1)
        # The offset keeps the derivative at an exact zero finite.
        return jnp.log(jnp.asarray(weights["amplitudes"])[index] + 1e-40)

    def __repr__(self) -> str:
        return "FullVector"
