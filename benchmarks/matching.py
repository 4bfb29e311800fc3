"""State matching from a random start with default settings, and one step with very many parameters."""

from argparse import Namespace
from typing import Any

import numpy as np
from scipy.sparse.linalg import expm_multiply

from .harness import isolated


def quench_problem(shape: tuple[int, int], channels: tuple[int, ...], t: float, seed: int = 0) -> tuple[Any, Any]:
    """A new CNN, and the exact state at time t of the quench to h = 0.3044."""
    import jax

    import ptvmc
    import vmcfid

    lattice = ptvmc.Lattice(shape)
    H = lattice.operator({"ZZ": -1, "X": -0.3044}).to_sparse()
    target = vmcfid.State.from_vector(expm_multiply(-1j * t * H, np.ones(H.shape[0])))
    return vmcfid.State.from_module(ptvmc.CNN(lattice, channels), lattice.n_sites, key=jax.random.key(seed)), target


def true_infidelity(psi: Any, phi: Any) -> float:
    left, right = psi.to_vector(), phi.to_vector()
    return float(np.sum(np.abs(left - right * np.sum(right.conj() * left)) ** 2))


def match(length: int, samples: int | None) -> str:
    import jax

    import vmcfid

    psi, phi = quench_problem((length, length), (10, 10, 10, 10), 0.5)
    sampler = vmcfid.Metropolis(samples) if samples else vmcfid.FullSum()
    fit = vmcfid.compress(psi, phi, sampler=sampler, key=jax.random.key(0))
    return f"true infidelity {true_infidelity(fit.state, phi):.1e}, from {fit.history[-1].round + 1} sets: {fit}"


def wide_step() -> str:
    import jax
    import jax.numpy as jnp

    import vmcfid

    def rbm(weights: Any, x: Any) -> Any:
        return jnp.log(jnp.cosh(x @ weights)).sum(axis=1)

    weights = np.random.default_rng(0).normal(0, 1e-3, (20, 10_000, 2)).view(complex)[..., 0]
    psi, U = vmcfid.State.from_function(rbm, weights, 20), vmcfid.PauliSum({"I": 1, "Z0 Z1": 0.02j}, 20)
    sampler = vmcfid.Metropolis(1024, burn_in=1)
    optimizer = vmcfid.StochasticNaturalGradient(learning_rate=0.5, damping=1e-6, iterations=1)
    fit = vmcfid.compress(psi, psi, U=U, sampler=sampler, key=jax.random.key(0), optimizer=optimizer)
    return f"{psi.n_parameters} complex parameters, infidelity {fit.initial_infidelity:.1e} → {fit.infidelity}"


def report(arguments: Namespace) -> None:
    for label, call in (
        ("one step, 1024 samples", (wide_step,)),
        ("3×3, full sums", (match, 3, None)),
        ("4×4, 4096 samples", (match, 4, 4096)),
    ):
        result = isolated(*call)
        print(f"{label}: {result.value}; {result.seconds:.0f} s, {result.gigabytes:.1f} GB", flush=True)
