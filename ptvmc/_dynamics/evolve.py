"""The entry points for Python callers: a whole run, one step, and gates."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

import productexp
import vmcfid
from vmcfid import PauliSum, State

from .._networks.symmetry import check_model
from .._physics.factors import DEFAULT_SCHEME
from .._physics.gates import Gate, checked_gates
from .._physics.hamiltonian import Hamiltonian, is_real, observable
from .._physics.plan import Layer, Plan, checked_layers
from .exact import Mode
from .results import AccuracyError, Compression, Event, Measurement, Run, Snapshot, as_position
from .solver import Observable, Solver, same_time
from .stepper import (
    DEFAULT_MAX_STEP_INFIDELITY,
    Fitter,
    Sampler,
    Stepper,
    checked_key,
    default_sampler,
)
from .watch import Callback, warn_once, with_callback, with_progress

Start = State | Snapshot | Run


def evolve(
    H: Any,
    psi0: Start,
    times: Sequence[float] | np.ndarray,
    *,
    dt: float | None = None,
    tolerance: float | None = None,
    scheme: str | productexp.Scheme = DEFAULT_SCHEME,
    sampler: Sampler | None = None,
    key: jax.Array | None = None,
    observables: Mapping[str, Any] | None = None,
    observable_sampler: Sampler | None = None,
    gates: Mapping[float, Iterable[Gate]] | None = None,
    breakpoints: Sequence[float] = (),
    mode: Mode = "real",
    centred: bool = True,
    optimizer: vmcfid.Optimizer | None = None,
    max_step_infidelity: float = DEFAULT_MAX_STEP_INFIDELITY,
    exact: bool = False,
    keep_states: bool = False,
    callback: Callback | None = None,
    progress: bool = False,
) -> Run:
    """|ψ(t)⟩ = exp(−iH(t − times[0])) |psi0⟩, with the state kept in the form of its network.

    Args:
        H: A Hermitian Pauli sum or NetKet operator. Or a list of terms to be summed, each such an operator or a
            pair (operator, coefficient), where the coefficient may be a `Schedule` or any real function of t.
        psi0: The state at `times[0]`. A `Run` or a `Snapshot` also hands on its `infidelity_estimate`.
        times: Increasing output times. Each is hit exactly.
        dt: The longest time step.
        tolerance: Adapt the steps, so that each has this error relative to the norm. Give this, `dt`, or both.
        scheme: A scheme of `productexp`, or its name.
        sampler: For the compressions. By default `vmcfid.Metropolis`, with as many samples as a job would take.
        key: The source of all randomness. Only `FullSum` needs none.
        observables: Hermitian operators or connected correlations to measure at the output times.
        observable_sampler: For those measurements. By default `sampler`.
        gates: For each of some times, the gates to apply then. They come before a measurement at that time.
        breakpoints: Times at which a function in H, or its slope, jumps. No step crosses one.
        mode: "imaginary" gives exp(−Ht).
        centred: Subtract its mean from the generator of each step. False gives the paper's plain schemes.
        optimizer: By default a natural gradient that stops sooner than that of `vmcfid.compress`.
        max_step_infidelity: A compression that ends above this has failed.
        exact: Evolve state vectors alongside, for `Run.exact`. Up to 20 sites.
        keep_states: Keep the state at every output time, in `Run.states`.
        callback: Gets a `Snapshot` of the start and after each step. It ends the run by raising StopIteration.
        progress: Show a progress bar.

    Raises:
        AccuracyError: A compression failed. The results up to then are in its `run`.
    """
    outputs, longest = _checked_steps(times, dt, tolerance)
    position = as_position("psi0", psi0)._replace(t=outputs[0])
    n_sites, sampler = position.state.n_sites, sampler or default_sampler(position.state)
    measuring = observable_sampler or sampler
    fitter = Fitter(sampler, checked_key(key, sampler, measuring), optimizer, max_step_infidelity)
    stepper = Stepper(Hamiltonian.of(H, n_sites, breakpoints), productexp.scheme(scheme), mode, centred, fitter)
    layers, measured = _layers_within(gates, outputs, n_sites), _checked_observables(observables, n_sites)
    solver = Solver(stepper, longest, tolerance, layers, measured, measuring, exact)

    first = solver.start(Event(solver.prepared(position), []))
    events = warn_once(itertools.chain([first], solver.advance(first.position, outputs)), stepper, None)
    events = with_progress(with_callback(events, callback), outputs[0], outputs[0], outputs[-1], progress)
    return _collect(events, keep_states)


def _collect(events: Iterable[Event], keep_states: bool) -> Run:
    measurements: list[Measurement] = []
    compressions: list[Compression] = []
    states: list[State] = []
    try:
        for event in events:
            last = event.position
            compressions += event.compressions
            if event.measurement:
                measurements.append(event.measurement)
                states += [last.frame.wrap(last.state)] if keep_states else []
    except AccuracyError as error:
        error.run = Run._of(measurements, compressions, last, states)
        raise
    return Run._of(measurements, compressions, last, states)


def _check_positive(name: str, value: Any) -> None:
    if not (is_real(value) and value > 0):
        raise ValueError(f"{name} must be a positive number, got {value!r}")


def _checked_steps(times: Any, dt: float | None, tolerance: float | None) -> tuple[list[float], float]:
    if dt is None and tolerance is None:
        raise ValueError("give a time step dt, or a tolerance")
    if tolerance is not None:
        _check_positive("tolerance", tolerance)
    productexp.step_counts(times, 1.0 if dt is None else dt)
    return [float(t) for t in times], math.inf if dt is None else dt


def _layers_within(gates: Any, outputs: list[float], n_sites: int) -> tuple[Layer, ...]:
    layers, ends = checked_layers(gates, n_sites), (outputs[0], outputs[-1])
    for t, _ in layers:
        if not (ends[0] <= t <= ends[1] or any(same_time(t, end) for end in ends)):
            raise ValueError(f"there are gates at t = {t:g}, but the run goes from {ends[0]:g} to {ends[1]:g}")
    return layers


def _checked_observables(observables: Any, n_sites: int) -> dict[str, Observable]:
    if not isinstance(observables, Mapping | None):
        raise TypeError(f'observables must be a mapping such as {{"X": operator}}, got {type(observables).__name__}')
    return {name: observable(name, operator, n_sites) for name, operator in (observables or {}).items()}


def step(
    H: Any,
    psi: Start,
    dt: float,
    *,
    t: float | None = None,
    scheme: str | productexp.Scheme = DEFAULT_SCHEME,
    sampler: Sampler | None = None,
    key: jax.Array | None = None,
    mode: Mode = "real",
    centred: bool = True,
    optimizer: vmcfid.Optimizer | None = None,
    max_step_infidelity: float = DEFAULT_MAX_STEP_INFIDELITY,
) -> Snapshot:
    """One time step from t, with no measurement and no regard for break points. See `evolve` for the arguments.

    Pass the result to the next call, with the same key: it carries the time, the chains and the number of the
    step. By default t is the time of `psi`, or 0 for a bare state.
    """
    _check_positive("dt", dt)
    position = as_position("psi", psi)
    sampler = sampler or default_sampler(position.state)
    position = position if t is None else position._replace(t=float(t))
    fitter = Fitter(sampler, checked_key(key, sampler), optimizer, max_step_infidelity)
    stepper = Stepper(Hamiltonian.of(H, position.state.n_sites), productexp.scheme(scheme), mode, centred, fitter)
    position = Solver(stepper, dt, None, (), {}, sampler, exact=False).prepared(position)
    return Snapshot._of(Event(*stepper.step(position, position.t + dt)))


def apply_gates(
    gates: Gate | Iterable[Gate],
    psi: Start,
    *,
    sampler: Sampler | None = None,
    key: jax.Array | None = None,
    optimizer: vmcfid.Optimizer | None = None,
    max_step_infidelity: float = DEFAULT_MAX_STEP_INFIDELITY,
) -> Snapshot:
    """Apply a circuit, first gate first. See `evolve` for the other arguments.

    Clifford gates on one site, and gates that are diagonal in the frame of the network, are exact. Any other gate
    is cut into short turns, each of which is a compression.
    """
    position = as_position("psi", psi)
    sampler = sampler or default_sampler(position.state)
    n_sites = position.state.n_sites
    layer = Layer(position.t, checked_gates(gates, n_sites))
    nothing = Hamiltonian.of(PauliSum({}, n_sites), n_sites)
    plan = Plan.of(nothing, productexp.scheme(DEFAULT_SCHEME), [layer], position.frame)
    check_model(position.state, plan.to_follow(position.state.generators), needs_phases=False)
    # Exact gates draw no samples, and so need no key.
    fitter = Fitter(sampler, checked_key(key, *[sampler][: plan.gate_compressions]), optimizer, max_step_infidelity)
    return Snapshot._of(Event(*fitter.apply_gates((position, []), layer.gates)))
