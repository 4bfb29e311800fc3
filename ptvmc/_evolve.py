"""The entry point for Python callers."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

import productexp
import vmcfid
from vmcfid import PauliSum, State

from ._frame import Frame
from ._results import AccuracyError, Compression, Measurement, Run
from ._solver import Sampler, Solver
from ._symmetry import check_symmetries
from ._watch import warn_once, with_progress

DEFAULT_SCHEME = "S-PPE-3"
DEFAULT_MAX_STEP_INFIDELITY = 1e-2


def evolve(
    H: PauliSum,
    psi0: State,
    times: Sequence[float] | np.ndarray,
    *,
    dt: float,
    scheme: str | productexp.Scheme = DEFAULT_SCHEME,
    sampler: Sampler | None = None,
    key: jax.Array | None = None,
    observables: Mapping[str, PauliSum] | None = None,
    observable_sampler: Sampler | None = None,
    centred: bool = True,
    optimizer: vmcfid.Optimizer | None = None,
    max_step_infidelity: float = DEFAULT_MAX_STEP_INFIDELITY,
    keep_states: bool = False,
    progress: bool = False,
) -> Run:
    """|ψ(t)⟩ = exp(−iH(t − times[0])) |psi0⟩, with the state kept in the form of its network.

    Args:
        H: A Hermitian Pauli sum.
        psi0: The state at `times[0]`, from `product_state` or an earlier run.
        times: Increasing output times. Each is hit exactly.
        dt: The longest time step.
        scheme: A scheme of `productexp`, or its name.
        sampler: For the compressions. By default `vmcfid.Metropolis(4096)`.
        key: The source of all randomness. Only `FullSum` needs none.
        observables: Hermitian operators to measure at the output times.
        observable_sampler: For those measurements. By default `sampler`.
        centred: Subtract its mean from the generator of each step. False gives the paper's plain schemes.
        optimizer: By default a natural gradient that stops sooner than that of `vmcfid.compress`.
        max_step_infidelity: A compression that ends above this has failed.
        keep_states: Keep the state at every output time, in `Run.states`.
        progress: Show a progress bar.

    Raises:
        AccuracyError: A compression failed. The results up to then are in its `run`.
    """
    productexp.step_counts(times, dt)
    outputs = [float(t) for t in times]
    frame, state = _checked_start(H, psi0)
    solver = make_solver(
        frame,
        H,
        dt=dt,
        scheme=scheme,
        centred=centred,
        max_step_infidelity=max_step_infidelity,
        sampler=sampler,
        observables=observables,
        observable_sampler=observable_sampler,
        optimizer=optimizer,
        key=key,
    )
    check_symmetries(state, solver.H)

    first = last = solver.start(state, outputs[0])
    assert first.measurement is not None
    events = warn_once(solver.advance(first.position, outputs), first.measurement.energy, H)
    measurements: list[Measurement] = []
    compressions: list[Compression] = []
    states: list[State] = []

    def so_far() -> Run:
        return Run._of(measurements, compressions, frame.wrap(last.position.state), last.position.t, states)

    try:
        for last in itertools.chain([first], with_progress(events, outputs[0], outputs[0], outputs[-1], progress)):
            compressions += last.compressions
            if last.measurement:
                measurements.append(last.measurement)
                states += [frame.wrap(last.position.state)] if keep_states else []
    except AccuracyError as error:
        error.run = so_far()
        raise
    return so_far()


def _checked_start(H: Any, psi0: Any) -> tuple[Frame, State]:
    if not isinstance(psi0, State):
        raise TypeError(f"psi0 must be a vmcfid.State, such as product_state returns, got {type(psi0).__name__}")
    _check_hermitian("H", H, psi0.n_sites)
    return Frame.unwrap(psi0)


def _check_hermitian(name: str, operator: Any, n_sites: int) -> None:
    if not isinstance(operator, PauliSum):
        raise TypeError(f"{name} must be a vmcfid.PauliSum, got {type(operator).__name__}")
    if operator.n_sites != n_sites:
        raise ValueError(f"{name} acts on {operator.n_sites} sites, but psi0 has {n_sites}")
    if not operator.is_hermitian:
        raise ValueError(f"{name} must be Hermitian, but it has a complex coefficient")


def product_scheme(name: str | productexp.Scheme) -> productexp.Scheme:
    scheme = productexp.scheme(name)
    if scheme.kind != "product":
        raise ValueError(f"{scheme.name} runs on state vectors only: use an LPE, PPE, S-LPE or S-PPE scheme")
    return scheme


def make_solver(
    frame: Frame,
    H: PauliSum,
    *,
    scheme: str | productexp.Scheme,
    dt: float,
    centred: bool,
    sampler: Sampler | None,
    optimizer: vmcfid.Optimizer | None,
    max_step_infidelity: float,
    observables: Mapping[str, PauliSum] | None,
    observable_sampler: Sampler | None,
    key: jax.Array | None,
) -> Solver:
    """Fill in the defaults, and turn the operators into the frame of the network."""
    sampler = sampler or vmcfid.Metropolis()
    observable_sampler = observable_sampler or sampler
    exact = isinstance(sampler, vmcfid.FullSum)
    if key is None and exact and isinstance(observable_sampler, vmcfid.FullSum):
        key = jax.random.key(0)  # nothing is drawn from it
    if not isinstance(key, jax.Array):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), got {key!r}")
    # Each compression starts next to its target, where slow progress is not worth its Jacobians.
    optimizer = optimizer or vmcfid.NaturalGradient(
        min_gain=0.2, target_infidelity=1e-15 if exact else 1e-10, max_rounds=3
    )
    for name, operator in (observables or {}).items():
        _check_hermitian(f"the observable {name!r}", operator, H.n_sites)
    rotated = {name: frame.rotate(operator) for name, operator in (observables or {}).items()}
    return Solver(
        frame.rotate(H),
        product_scheme(scheme),
        dt,
        centred,
        sampler,
        optimizer,
        max_step_infidelity,
        rotated,
        observable_sampler,
        key,
    )
