"""Fidelities between variational quantum states by Monte Carlo, and state compression.

Importing this package turns on 64-bit JAX.
"""

import jax

from ._compress import Fit, Iteration, compress
from ._estimate import Estimate, SamplingWarning
from ._expect import expect
from ._gradient import infidelity_gradient
from ._infidelity import infidelity
from ._model import Model
from ._natural_gradient import NaturalGradient
from ._pauli import PauliSum
from ._samplers import FullSum, Metropolis, WarmStart
from ._state import State

jax.config.update("jax_enable_x64", True)

__all__ = [
    "Estimate",
    "Fit",
    "FullSum",
    "Iteration",
    "Metropolis",
    "Model",
    "NaturalGradient",
    "PauliSum",
    "SamplingWarning",
    "State",
    "WarmStart",
    "compress",
    "expect",
    "infidelity",
    "infidelity_gradient",
]
