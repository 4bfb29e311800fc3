"""What vmcfid needs from a wave function, and the two kinds that it brings."""

from __future__ import annotations

import abc
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from flax import linen

from ._basis import indices


class Model(abc.ABC):
    """A parametrized wave function. Subclass it to give a network its own fast kernels.

    Instances must be hashable, and equal instances share compiled code: a frozen dataclass does both.
    A Flax module hands its `Model` to `State.from_module` through a method `as_model()`.
    """

    has_single_precision: ClassVar[bool] = False
    """Whether `prepare` and `jacobian` accept `dtype=float32`. They always accept float64."""

    def prepare(self, parameters: Any, dtype: Any) -> Any:
        """The weights that `log_amplitude` takes. Work done here is done once for all chunks."""
        return parameters

    @abc.abstractmethod
    def log_amplitude(self, weights: Any, configurations: jax.Array) -> jax.Array:
        """log ψ, with shape (batch,)."""

    def jacobian(self, parameters: Any, configurations: jax.Array, dtype: Any) -> Any:
        """∂log ψ/∂parameters, with a leading batch axis on every leaf. Used for holomorphic models only."""

        def real_part(parameters: Any, x: jax.Array) -> jax.Array:
            return self.log_amplitude(self.prepare(parameters, dtype), x[None])[0].real

        return jax.vmap(jax.grad(real_part), (None, 0))(parameters, configurations)


@dataclass(frozen=True)
class VectorModel(Model):
    """One log-amplitude for every configuration."""

    def log_amplitude(self, weights: Any, configurations: jax.Array) -> jax.Array:
        return jnp.asarray(weights)[indices(configurations)]


class LinenModel(Model):
    """A Flax linen module. Its `params` are fitted, and its other collections stay as they are."""

    def __init__(self, module: linen.Module, constants: dict[str, Any]) -> None:
        self.module = module
        self.constants = constants
        self._identity: Any = object() if constants else module
        try:
            hash(self._identity)
        except TypeError:  # a list among its fields: still usable, but compiled anew for each state
            self._identity = object()

    def log_amplitude(self, weights: Any, configurations: jax.Array) -> Any:
        return self.module.apply({"params": weights, **self.constants}, configurations)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LinenModel) and self._identity == other._identity

    def __repr__(self) -> str:
        return type(self.module).__name__
