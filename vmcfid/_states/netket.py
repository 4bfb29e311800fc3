"""Accept NetKet's states and operators. NetKet is never imported here: whoever has its objects has done so."""

from __future__ import annotations

import copy
import functools
import operator
from typing import Any

import jax
import numpy as np
import scipy

from .basis import all_configurations, indices
from .model import FunctionModel
from .pauli import PauliSum, check_operator
from .state import State

_MAX_PROBED_SITES = 12


def _is_netket(value: Any) -> bool:
    return any(cls.__module__.partition(".")[0] == "netket" for cls in type(value).__mro__)


def _n_sites(hilbert: Any) -> int:
    if type(hilbert).__name__ != "Spin" or set(hilbert.shape) != {2}:
        raise ValueError(f"the Hilbert space {hilbert} is not supported: only netket.hilbert.Spin(1/2, N) is")
    if hilbert.constrained:
        raise ValueError(
            f"the constrained Hilbert space {hilbert} is not supported: build the model on Spin(1/2, N), and "
            "sample with vmcfid.Metropolis(magnetization=...)"
        )
    if np.asarray(hilbert.local_states).tolist() != [1, -1]:
        raise ValueError(f"the Hilbert space {hilbert} with inverted ordering is not supported")
    return int(hilbert.size)


def as_state(name: str, state: Any) -> State:
    if isinstance(state, State):
        return state
    if _is_netket(state):
        return state_from_netket(state)
    raise TypeError(
        f"{name} must be a vmcfid.State, got {type(state).__name__}: use State.from_vector or State.from_module"
    )


def state_from_netket(state: Any) -> State:
    if not all(hasattr(state, name) for name in ("hilbert", "parameters", "_apply_fun")):
        raise TypeError(f"expected a NetKet MCState or FullSumState, got {type(state).__name__}")
    n_sites, apply, constants = _n_sites(state.hilbert), state._apply_fun, jax.device_get(dict(state.model_state))

    def function(parameters: Any, x: jax.Array) -> Any:
        return apply({"params": parameters, **constants}, x)

    model = FunctionModel(function, object() if constants else apply, type(state.model).__name__)
    return State._checked(model, state.parameters, n_sites)


def state_to_netket(state: State, like: Any) -> Any:
    original = state_from_netket(like)
    if jax.tree.map(np.shape, original.parameters) != jax.tree.map(np.shape, state.parameters):
        raise ValueError(f"the NetKet state has other parameters than {state}: it must have the same model")
    if np.any(state.angles):
        raise ValueError("the state has a factor from apply_exponential, which the NetKet model cannot hold")
    result = copy.copy(like)
    result.parameters = jax.tree.map(jax.numpy.asarray, state.parameters)
    return result


def as_operator(name: str, value: Any, n_sites: int) -> PauliSum:
    value = operator_from_netket(value) if _is_netket(value) else value
    check_operator(name, value, n_sites)
    return value


def operator_from_netket(value: Any) -> PauliSum:
    if not hasattr(value, "hilbert"):
        raise TypeError(f"expected a NetKet operator, got {type(value).__name__}")
    n_sites, kinds = _n_sites(value.hilbert), {cls.__name__ for cls in type(value).__mro__}
    if "PauliStringsBase" in kinds:
        total: dict[str, complex] = {}
        for letters, weight in zip(value.operators, np.asarray(value.weights).tolist(), strict=True):
            string = _string(str(letters))
            total[string] = total.get(string, 0) + weight
        return PauliSum(total, n_sites)
    if "SumOperator" in kinds:
        parts = zip(np.asarray(value.coefficients).tolist(), value.operators, strict=True)
        return sum((weight * operator_from_netket(part) for weight, part in parts), PauliSum({}, n_sites))
    if "ProductOperator" in kinds:
        return complex(value.coefficient) * functools.reduce(
            operator.matmul, map(operator_from_netket, value.operators)
        )
    for method in ("to_pauli_strings", "to_local_operator", "collect"):
        if hasattr(value, method) and (simpler := getattr(value, method)()) is not value:
            return operator_from_netket(simpler)
    if not hasattr(value, "get_conn_padded") or n_sites > _MAX_PROBED_SITES:
        raise ValueError(
            f"a {type(value).__name__} on {n_sites} sites cannot be written as a Pauli sum: "
            "give it as a LocalOperator or as PauliStrings"
        )
    return _probed(value, n_sites)


def _string(letters: str) -> str:
    return " ".join(f"{letter}{site}" for site, letter in enumerate(letters) if letter != "I") or "I"


def _probed(value: Any, n_sites: int) -> PauliSum:
    """From ⟨x|O|x′⟩ on all x. Entries are summed, so padding, repeats and their order do not matter."""
    x = all_configurations(n_sites)
    connected, elements = map(np.asarray, value.get_conn_padded(x))
    rows, slots = np.nonzero(elements)
    flips, band = np.unique(indices(connected[rows, slots]) ^ rows, return_inverse=True)
    bands = np.zeros((len(flips), len(x)), complex)
    np.add.at(bands, (band, rows), elements[rows, slots])
    # Within one set of flipped sites, the strings are the Walsh functions of x.
    weights = bands @ scipy.linalg.hadamard(len(x), float) / len(x)
    terms = {}
    for k, signed in zip(*np.nonzero(np.abs(weights) > 1e-14 * np.abs(weights).max(initial=0)), strict=True):
        letters = "".join("IZXY"[2 * (f < 0) + (s < 0)] for f, s in zip(x[flips[k]], x[signed], strict=True))
        terms[_string(letters)] = weights[k, signed] * 1j ** letters.count("Y")
    return PauliSum(terms, n_sites)
