"""What the built-in networks share."""

from __future__ import annotations

import math
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen

import vmcfid

from .._physics.lattice import Lattice

_FACTORS_A_LOGARITHM = 8  # few enough that their product stays within 32 bits


class Symmetry(NamedTuple):
    """ψ(sign × x[image]) = ψ(x) for all parameters."""

    name: str
    image: tuple[int, ...]
    sign: int = 1
    option: str = ""  # the flag of the network that asks for it

    @classmethod
    def flip(cls, n_sites: int, option: str = "") -> Symmetry:
        return cls("the flip of all spins", tuple(range(n_sites)), -1, option)

    @classmethod
    def translations(cls, lattice: Lattice, by: int = 1, option: str = "") -> list[Symmetry]:
        return [cls("translations", tuple(image), 1, option) for image in lattice._translations(by)]


class Network(linen.Module):
    """A Flax module on a lattice that starts as exactly |+x…+x⟩, and brings its own kernels."""

    lattice: Lattice

    def __post_init__(self) -> None:
        if not isinstance(self.lattice, Lattice):
            raise TypeError(f"lattice must be a ptvmc.Lattice, got {self.lattice!r}")
        self._settle()
        super().__post_init__()

    @linen.nowrap
    def _settle(self) -> None:
        """Check the settings, and fill in their defaults."""

    @linen.nowrap
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        raise NotImplementedError

    @linen.nowrap
    def _initial(self, rng: np.random.Generator, name: str, shape: tuple[int, ...]) -> np.ndarray:
        raise NotImplementedError

    @linen.nowrap
    def _draw(self, key: jax.Array, name: str, shape: tuple[int, ...]) -> Any:
        """By NumPy, as XLA takes seconds to compile the generators of a few small arrays."""

        def drawn(seed: Any) -> np.ndarray:
            return self._initial(np.random.default_rng(np.asarray(seed)), name, shape)

        seed = jax.random.key_data(key)
        if not isinstance(seed, jax.core.Tracer):
            return drawn(seed)
        like = jax.ShapeDtypeStruct(shape, drawn([0]).dtype)
        return jax.pure_callback(drawn, like, seed, vmap_method="sequential")

    @linen.nowrap
    def _model(self) -> NetworkModel:
        raise NotImplementedError

    @linen.nowrap
    def _symmetries(self) -> list[Symmetry]:
        return []

    @linen.nowrap
    def as_model(self) -> vmcfid.Model:
        """The kernels through which `vmcfid` evaluates and differentiates this network."""
        return self.clone(parent=None, name=None)._model()

    @property
    def n_parameters(self) -> int:
        """The number of weights. A complex one counts once."""
        return sum(map(math.prod, self._shapes().values()))

    @linen.compact
    def _weights(self) -> dict[str, Any]:
        return {name: self.param(name, self._draw, name, shape) for name, shape in self._shapes().items()}

    def __call__(self, configurations: jax.Array) -> jax.Array:
        n_sites = self.lattice.n_sites
        if configurations.shape[-1] != n_sites:
            raise ValueError(f"the lattice has {n_sites} sites, but the input has shape {configurations.shape}")
        parameters, model = self._weights(), self._model()
        flat = configurations.reshape(-1, n_sites)
        return model.log_amplitude(model.prepare(parameters, jnp.float64), flat).reshape(configurations.shape[:-1])


class NetworkModel(vmcfid.Model):
    network: Any

    @property
    def products(self) -> int:
        """Real multiplications, or as much work, for one configuration."""
        raise NotImplementedError

    @property
    def activations(self) -> int:
        """Numbers that a backward pass holds for one configuration."""
        raise NotImplementedError


def is_count(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) > 0


def check_counts(network: Network, *names: str) -> None:
    for name in names:
        if not is_count(getattr(network, name)):
            raise ValueError(f"{name} must be a positive integer, got {getattr(network, name)!r}")


def check_grid(network: Network) -> None:
    if network.lattice._listed is not None:
        raise ValueError(f"a {type(network).__name__} needs a chain or a grid: on a list of bonds, use an RBM")


def split(values: jax.Array, dtype: Any) -> jax.Array:
    return jnp.stack([values.real, values.imag]).astype(dtype)


def sum_log_cosh(re: jax.Array, im: jax.Array) -> jax.Array:
    """Σ log cosh(re + i im) over the first axis, up to multiples of 2πi, without overflow.

    Complex logarithms are the slow part, so several factors share one.
    """
    sign = jnp.where(re < 0, -1, 1).astype(re.dtype)  # unlike abs, this has the right derivative at zero
    decay = jnp.exp(-2 * sign * re)
    factors = jax.lax.complex((1 + decay) / 2 * jnp.cos(im), sign * (1 - decay) / 2 * jnp.sin(im))
    factors = jnp.pad(factors, [(0, -len(re) % _FACTORS_A_LOGARITHM), (0, 0)], constant_values=1)
    groups = math.prod(jnp.split(factors, _FACTORS_A_LOGARITHM))
    return (sign * re).sum(axis=0) + jnp.log(groups).sum(axis=0)
