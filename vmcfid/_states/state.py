"""A wave function with its parameters."""

from __future__ import annotations

import cmath
import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen

from .basis import all_configurations, indices
from .checks import as_key, check_dense, check_integer
from .model import FunctionModel, Model, VectorModel
from .native import Native
from .orbits import orbits
from .parallel import amplitude_chunk_size, from_chunks, map_chunks, to_chunks
from .pauli import PauliSum, check_operator
from .stack import log_of_heads
from .table import signs, site_table
from .threads import map_rows


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class State:
    """log ψ(x) = model(parameters, x) + Σⱼ angles[j] · generators[j](x). Immutable, and a pytree.

    The generators are the diagonal operators that `apply_exponential` has applied.
    A compression fits the angles together with the parameters.
    """

    model: Model = field(metadata={"static": True})
    parameters: Any
    n_sites: int = field(metadata={"static": True})
    generators: tuple[PauliSum, ...] = ()
    angles: Any = field(default_factory=lambda: np.zeros(0, complex))

    @classmethod
    def from_vector(cls, vector: Any) -> State:
        """The state with these 2^n amplitudes. Its parameters are their logarithms."""
        vector = np.asarray(vector, complex)
        if vector.ndim == 2 and vector.shape[1] == 1:
            vector = vector[:, 0]
        if vector.ndim != 1 or len(vector) < 2 or len(vector).bit_count() != 1:
            raise ValueError(f"vector must have 2^n entries for n spins, got shape {vector.shape}")
        if not np.all(np.isfinite(vector)) or not np.any(vector):
            raise ValueError("vector must be finite and not zero")
        with np.errstate(divide="ignore"):
            return cls(VectorModel(), np.log(vector), len(vector).bit_length() - 1)

    @classmethod
    def from_module(cls, module: Any, n_sites: int, *, key: jax.Array | None = None) -> State:
        """A Flax linen module, which `key` initialises, or an NNX module with the parameters that it has."""
        check_integer("n_sites", n_sites)
        if isinstance(module, linen.Module):
            x = np.ones((3, n_sites), np.int8)
            variables = dict(jax.jit(lambda key: module.init(key, jnp.asarray(x)))(as_key(key)))
            parameters = variables.pop("params", {})
            model = module.as_model() if hasattr(module, "as_model") else FunctionModel.of_linen(module, variables)
            return cls._checked(model, parameters, n_sites)
        from flax import nnx

        if not isinstance(module, nnx.Module):
            raise TypeError(f"module must be a Flax linen or NNX module, got {type(module).__name__}")
        return cls._checked(*FunctionModel.of_nnx(module), n_sites)

    @classmethod
    def from_function(cls, function: Callable[[Any, jax.Array], Any], parameters: Any, n_sites: int) -> State:
        """log ψ = function(parameters, configurations), for any pytree of real or complex parameters."""
        check_integer("n_sites", n_sites)
        name = getattr(function, "__name__", type(function).__name__)
        return cls._checked(FunctionModel(function, function, name), parameters, n_sites)

    @classmethod
    def from_netket(cls, state: Any) -> State:
        """The wave function of a NetKet `MCState` or `FullSumState` on spins ½."""
        from .netket import state_from_netket

        return state_from_netket(state)

    def to_netket(self, like: Any) -> Any:
        """A copy of the NetKet state `like`, which must have the same model, with these parameters."""
        from .netket import state_to_netket

        return state_to_netket(self, like)

    @classmethod
    def _checked(cls, model: Model, parameters: Any, n_sites: int) -> State:
        """With parameters widened to 64 bits."""
        parameters = jax.tree.map(
            lambda leaf: np.asarray(leaf, complex if np.iscomplexobj(leaf) else float), parameters
        )
        x = jax.ShapeDtypeStruct((3, n_sites), jnp.int8)
        output = jax.eval_shape(lambda p, x: model.log_amplitude(model.prepare(p, jnp.float64), x), parameters, x)
        if output.shape != (3,):
            raise ValueError(
                f"the model must return one log-amplitude a configuration: expected shape (3,) for an "
                f"input of shape {x.shape}, got {output.shape}"
            )
        return cls(model, parameters, int(n_sites))

    @property
    def n_parameters(self) -> int:
        """How many numbers a compression fits. A complex number counts once."""
        return sum(np.size(leaf) for leaf in jax.tree.leaves((self.parameters, self.angles)))

    def with_parameters(self, parameters: Any) -> State:
        """The same model with other parameters."""
        return dataclasses.replace(self, parameters=parameters)

    def apply_exponential(self, generator: PauliSum, angle: complex = 1.0) -> State:
        """exp(angle × generator)|ψ⟩, exactly, for a generator made of Z strings."""
        check_operator("generator", generator, self.n_sites)
        if stray := generator.off_diagonal_part().terms:
            raise ValueError(f"generator must be diagonal, but holds {next(iter(stray))!r}: use compress")
        if not cmath.isfinite(angle):
            raise ValueError(f"angle must be finite, got {angle!r}")
        generators, angles = list(self.generators), np.array(self.angles)
        # Generators with the same strings share a place, so that changing couplings compile nothing.
        place = next((k for k, known in enumerate(generators) if known._strings == generator._strings), None)
        if place is None:
            generators, angles = [*generators, generator], np.append(angles, angle)
        elif generators[place] == generator:
            angles[place] += angle
        elif angle:
            total = angles[place] * generators[place] + angle * generator
            angles[place] = max(total._coefficients, key=abs)
            generators[place] = total / angles[place] if angles[place] else generator
        return dataclasses.replace(self, generators=tuple(generators), angles=angles)

    def log_amplitude(self, configurations: Any) -> jax.Array:
        """The unnormalised log ψ of configurations of ±1 with shape (batch, n_sites)."""
        shape = np.shape(configurations)
        if len(shape) != 2 or shape[1] != self.n_sites:
            raise ValueError(f"configurations must have shape (batch, {self.n_sites}), got {shape}")
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((self, configurations))):
            return evaluate(self, prepare(self, jnp.float64), jnp.asarray(configurations, jnp.int8))
        x = np.asarray(configurations)
        if not np.all((x == 1) | (x == -1)):
            raise ValueError(
                f"configurations must hold +1 (up) and -1 (down), got the values {np.unique(x)[:4]}; "
                "bits with 0 for up convert as 1 - 2 * bits"
            )
        return jnp.asarray(log_amplitudes(self, x.astype(np.int8)) if len(x) else np.zeros(0, complex))

    def to_vector(self) -> np.ndarray:
        """The normalised state vector. Index 0 is all up, and site 0 is the most significant."""
        check_dense(self.n_sites, "to_vector")
        return normalised(all_log_amplitudes(self), "the state")

    def __repr__(self) -> str:
        return f"State({self.model!r}, n_sites={self.n_sites}, n_parameters={self.n_parameters})"


def normalised(log_values: np.ndarray, owner: str) -> np.ndarray:
    values = np.exp(log_values - largest(log_values, owner))
    return values / np.sqrt(np.sum(np.abs(values) ** 2))


def largest(log_values: np.ndarray, owner: str) -> float:
    """The largest real part, which a caller subtracts so that exp cannot overflow."""
    top = log_values.real.max()
    if top == -np.inf:
        raise FloatingPointError(f"{owner} is zero on every configuration that was evaluated")
    if not np.isfinite(top) or not np.all(np.isfinite(log_values.imag)):
        raise FloatingPointError(f"{owner} has an amplitude that is NaN or infinite")
    return float(top)


def prepare(state: State, dtype: Any) -> tuple[Any, jax.Array]:
    """The weights for `evaluate`: the model's, and the real and imaginary coefficient of each Z string."""
    terms = [angle * g._coefficients for angle, g in zip(state.angles, state.generators, strict=True)]
    exponent = jnp.concatenate([jnp.zeros(0, complex), *terms])
    return state.model.prepare(state.parameters, dtype), jnp.stack([exponent.real, exponent.imag]).astype(dtype)


def string_sites(state: State) -> np.ndarray:
    return site_table([string for generator in state.generators for string in generator._strings], state.n_sites)


def diagonal_value(state: State, exponent: jax.Array, x: jax.Array) -> jax.Array:
    if exponent.size == 0:
        return jnp.zeros(len(x), complex)
    products = signs(x, string_sites(state), exponent.dtype)
    return jax.lax.complex(*jnp.matmul(exponent, products, precision="highest")).astype(complex)


def evaluate(state: State, weights: tuple[Any, jax.Array], x: jax.Array) -> jax.Array:
    """log ψ on one chunk, inside compiled code. Only the structure of `state` is read."""
    return state.model.log_amplitude(weights[0], x).astype(complex) + diagonal_value(state, weights[1], x)


@jax.jit
def _log_amplitudes(state: State, chunks: jax.Array) -> jax.Array:
    return map_chunks(lambda weights, x: evaluate(state, weights, x), prepare(state, jnp.float64), chunks)


def log_amplitudes(state: State, x: np.ndarray, chunk_size: int | None = None) -> np.ndarray:
    """log ψ in 64 bits for any number of configurations."""
    if (found := orbits(state, len(x))) and len(found.members) < len(x):
        return _each_log_amplitude(state, found.members, chunk_size)[found.classes[indices(x)]]
    return _each_log_amplitude(state, x, chunk_size)


def _each_log_amplitude(state: State, x: np.ndarray, chunk_size: int | None) -> np.ndarray:
    if isinstance(state.model, VectorModel) and not state.generators:
        return np.asarray(state.parameters, complex)[indices(x)]
    if native := Native.of(state):
        plan, weights = native.plan(), native.weights(np.float64)
        return map_rows(lambda rows: log_of_heads(np, plan.heads(weights, x[rows])), len(x), chunk_size)
    chunks = to_chunks(x, chunk_size or amplitude_chunk_size(state.n_sites))
    return from_chunks(_log_amplitudes(state, chunks), len(x))


def all_log_amplitudes(state: State, chunk_size: int | None = None) -> np.ndarray:
    if found := orbits(state, 2**state.n_sites):
        return _each_log_amplitude(state, found.members, chunk_size)[found.classes]
    return _each_log_amplitude(state, all_configurations(state.n_sites), chunk_size)
