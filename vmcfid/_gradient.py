"""The gradient of the infidelity."""

from typing import Any

import jax

from ._coordinates import fitted, unpack
from ._infidelity import Target
from ._least_squares import LeastSquares, inner
from ._pauli import PauliSum
from ._samplers import Sampler, checked_key
from ._state import State


def infidelity_gradient(
    psi: State,
    phi: State,
    *,
    U: PauliSum | None = None,
    V: PauliSum | None = None,
    sampler: Sampler,
    key: jax.Array | None = None,
) -> Any:
    """∂I/∂Re θ + i ∂I/∂Im θ for the infidelity I of V|ψ⟩ and U|φ⟩, shaped like `psi.parameters`.

    It points uphill for real and complex parameters alike. The estimator is ∇cmc on samples of ψ, with the
    fidelity that multiplies it taken from the same samples.
    """
    target = Target.checked(psi, phi, U, V)
    samples = sampler._draw(psi, checked_key(sampler, key), None, 1.0, target.on_phi)
    problem = LeastSquares(psi, target, sampler, samples.x)
    problem.lagged = False
    u, v = problem.start.u, problem.v
    overlap = inner(u, v)
    gradient = -2 * problem.linearise(problem.start).adjoint(overlap.conjugate() * (v - overlap * u))
    return unpack(gradient, fitted(psi), problem.holomorphic)[0]
