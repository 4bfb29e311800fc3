"""What vmcfid needs from a wave function, and the two kinds that it brings."""

from __future__ import annotations

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
from flax import linen

from .basis import indices

if TYPE_CHECKING:
    from .stack import Stack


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

        return per_sample(lambda x: jax.grad(real_part)(parameters, x), configurations)

    def local_layers(self, weights: Any, configurations: jax.Array) -> Any:
        """What `local_update` needs to know of each configuration, with a leading batch axis on every leaf.

        With None, the default, each flipped configuration is evaluated anew. A model with exact zeros must keep to
        that, as log ψ has no finite change there.
        """
        return None

    def local_update(
        self, weights: Any, layers: Any, configurations: jax.Array, sites: jax.Array
    ) -> tuple[jax.Array, Any]:
        """The change of log ψ when `sites` flip in every configuration, and the layers after that.

        `sites` is a vector of distinct site numbers, which may be padded with the number of sites.
        """
        raise NotImplementedError(f"{self!r} has local_layers, so it needs local_update too")

    def as_stack(self) -> Stack | None:
        """The same function as a `Stack`, if it is one, so that it runs on the native kernels.

        The stack's vector is the leaves of the parameters, flattened and joined. Return the same object each time.
        """
        return None


def per_sample(gradient: Callable[[jax.Array], Any], configurations: jax.Array) -> Any:
    """vmap, unless that would batch the gradient of a convolution on a CPU: its cost grows as the batch squared."""
    if jax.default_backend() == "cpu" and "conv_general_dilated" in str(jax.make_jaxpr(gradient)(configurations[0])):
        return jax.lax.map(gradient, configurations)
    return jax.vmap(gradient)(configurations)


@dataclass(frozen=True)
class VectorModel(Model):
    """One log-amplitude for every configuration."""

    def log_amplitude(self, weights: Any, configurations: jax.Array) -> jax.Array:
        return jnp.asarray(weights)[indices(configurations)]


class FunctionModel(Model):
    """function(parameters, configurations). Models with equal `identity` share compiled code."""

    def __init__(self, function: Callable[[Any, jax.Array], Any], identity: Any, name: str) -> None:
        self._function, self._name = function, name
        try:
            hash(identity)
        except TypeError:  # such as a module with a list among its fields: compiled anew for each state
            identity = object()
        self._identity = identity

    @classmethod
    def of_linen(cls, module: linen.Module, constants: dict[str, Any]) -> FunctionModel:
        """Its `params` are fitted, and its other collections stay as they are."""

        def function(parameters: Any, x: jax.Array) -> Any:
            return module.apply({"params": parameters, **constants}, x)

        return cls(function, object() if constants else module, type(module).__name__)

    @classmethod
    def of_nnx(cls, module: Any) -> tuple[FunctionModel, Any]:
        """The model, and the module's `nnx.Param` variables. Its other variables stay as they are."""
        from flax import nnx

        graph, parameters, *rest = nnx.split(module, nnx.Param, ...)

        def function(parameters: Any, x: jax.Array) -> Any:
            return nnx.merge(graph, parameters, *rest, copy=True)(x)

        return cls(function, object() if any(rest) else graph, type(module).__name__), parameters

    def log_amplitude(self, weights: Any, configurations: jax.Array) -> Any:
        return self._function(weights, configurations)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FunctionModel) and self._identity == other._identity

    def __repr__(self) -> str:
        return self._name
