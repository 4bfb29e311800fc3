"""Optimizers that need no matrix of derivatives: those of optax, and L-BFGS."""

from __future__ import annotations

import itertools
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._states.checks import check_choice, check_integer
from .._states.coordinates import coordinate_count, fitted, pack, shifted, unpack
from .._states.state import State
from .gradient import GRADIENTS
from .least_squares import sampled_infidelity
from .problem import Batch, Problem


@dataclass(frozen=True)
class Optax:
    """An optax optimizer, with new samples for each step. It sees the pytree (parameters, angles).

    Attributes:
        transformation: Such as `optax.adam(1e-3)`. One with a line search gets the infidelity on the samples.
        iterations: The number of steps.
        gradient: "cmc", "smc" or "cv-smc".
    """

    transformation: Any
    _: KW_ONLY
    iterations: int = 1000
    gradient: str = "cmc"

    def __post_init__(self) -> None:
        check_integer("iterations", self.iterations)
        check_choice("gradient", self.gradient, GRADIENTS)

    def minimise(self, problem: Problem) -> State:
        import optax

        transformation, state = optax.with_extra_args_support(self.transformation), problem.start

        @jax.jit
        def update(gradient: Any, memory: Any, values: Any, value: Any, data: Any) -> Any:
            extra = {"value": value, "grad": gradient, "value_fn": lambda values: sampled_infidelity(values, *data)}
            return transformation.update(gradient, memory, values, **extra)

        memory = transformation.init(fitted(state))
        for _ in range(self.iterations):
            batch = problem.sample(state)
            holomorphic, values = batch._fit.holomorphic, fitted(state)
            gradient = unpack(batch.gradient(self.gradient), values, holomorphic)
            changes, memory = update(gradient, memory, values, batch.infidelity(), batch._fit.as_arrays())
            step = np.asarray(pack(changes, holomorphic))
            problem.record(batch.infidelity(step))
            state = batch.moved(step)
        return state


def _relative_infidelity(step: jax.Array, data: Any) -> jax.Array:
    start, arrays = data
    values = fitted(arrays[0])
    return sampled_infidelity(jax.tree.map(jnp.add, values, unpack(step, values, False)), *arrays) / start


@dataclass(frozen=True, kw_only=True)
class LBFGS:
    """jaxopt's L-BFGS on the infidelity of one set of samples, started again on each new set.

    Attributes:
        rounds: The number of sets of samples.
        iterations: The most iterations on each.
        history_size: The number of past steps that stand in for the Hessian.
    """

    rounds: int = 5
    iterations: int = 50
    history_size: int = 20

    def __post_init__(self) -> None:
        for name in ("rounds", "iterations", "history_size"):
            check_integer(name, getattr(self, name))

    def minimise(self, problem: Problem) -> State:
        state = problem.start
        for _ in range(self.rounds):
            state = self._round(problem, problem.sample(state))
        return state

    def _round(self, problem: Problem, batch: Batch) -> State:
        from .jaxopt import lbfgs

        best, start, data = batch.state, batch.infidelity(), batch._fit.as_arrays()
        if start < 1e-28:
            return best
        lowest, size = 1.0, coordinate_count(best, False)
        points = lbfgs(_relative_infidelity, (start, data), size, self.history_size)
        for step, value in itertools.islice(points, self.iterations):
            if not value < lowest:  # the line search has found nothing lower
                break
            best, lowest = shifted(batch.state, step, False), value
            problem.record(value * start)
        return best
