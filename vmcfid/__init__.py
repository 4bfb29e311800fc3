"""Fidelities between variational quantum states by Monte Carlo, and state compression.

Importing this package turns on 64-bit JAX.
"""

import jax

from ._compress import Fit, compress
from ._correlation import Connected
from ._damping import LevenbergMarquardt, PIControl
from ._estimate import Estimate, SamplingWarning
from ._expect import expect
from ._first_order import LBFGS, Optax
from ._gradient import Gradient, infidelity_gradient
from ._infidelity import infidelity
from ._model import Model
from ._natural_gradient import NaturalGradient
from ._pauli import PauliSum
from ._problem import Batch, Iteration, Optimizer, Problem
from ._samplers import ExactSampling, FullSum, Metropolis, WarmStart
from ._state import State
from ._stochastic import StochasticNaturalGradient

jax.config.update("jax_enable_x64", True)

__all__ = [
    "LBFGS",
    "Batch",
    "Connected",
    "Estimate",
    "ExactSampling",
    "Fit",
    "FullSum",
    "Gradient",
    "Iteration",
    "LevenbergMarquardt",
    "Metropolis",
    "Model",
    "NaturalGradient",
    "Optax",
    "Optimizer",
    "PIControl",
    "PauliSum",
    "Problem",
    "SamplingWarning",
    "State",
    "StochasticNaturalGradient",
    "WarmStart",
    "compress",
    "expect",
    "infidelity",
    "infidelity_gradient",
]
