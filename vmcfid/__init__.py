"""Fidelities between variational quantum states by Monte Carlo, and state compression.

Importing this package turns on 64-bit JAX.
"""

import jax

from ._estimators.correlation import Connected
from ._estimators.estimate import Estimate, SamplingWarning
from ._estimators.expect import expect
from ._estimators.infidelity import infidelity
from ._fitting.compress import Fit, compress
from ._fitting.damping import LevenbergMarquardt, PIControl
from ._fitting.first_order import LBFGS, Optax
from ._fitting.gradient import Gradient, infidelity_gradient
from ._fitting.natural_gradient import NaturalGradient
from ._fitting.problem import Batch, Iteration, Optimizer, Problem
from ._fitting.stochastic import StochasticNaturalGradient
from ._sampling.samplers import ExactSampling, FullSum, Metropolis, WarmStart
from ._states.model import Model
from ._states.native import describe_kernels
from ._states.pauli import PauliSum
from ._states.stack import Stack, StackLayer
from ._states.state import State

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
    "Stack",
    "StackLayer",
    "State",
    "StochasticNaturalGradient",
    "WarmStart",
    "compress",
    "describe_kernels",
    "expect",
    "infidelity",
    "infidelity_gradient",
]
