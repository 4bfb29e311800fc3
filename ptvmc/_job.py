"""A job: the keys of the file, their defaults and limits, and the objects that they describe."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

import jax

import vmcfid
from vmcfid import PauliSum, State

from ._cnn import CNN
from ._evolve import DEFAULT_MAX_STEP_INFIDELITY, DEFAULT_SCHEME, make_solver, product_scheme
from ._frame import Frame, product_state
from ._job_text import JobError, Section, blamed_on, read_toml
from ._lattice import Lattice
from ._solver import Sampler, Solver
from ._symmetry import check_network, keeps_spin_flip, keeps_translations

MAX_SITES = 4096
MAX_FULL_SUM_SITES = 24
MAX_SAMPLES = 2**24
MAX_TERMS = 50_000
MAX_OBSERVABLES = 2_000
MAX_STEPS = 10_000_000
MAX_PARAMETERS = 19_999

JobSource = str | os.PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Job:
    """A checked job. Reading one allocates nothing large and starts no device."""

    table: dict[str, Any]  # the file, with every default filled in
    lattice: Lattice
    frame: Frame
    H: PauliSum
    observables: dict[str, PauliSum]
    network: CNN
    sampler: Sampler
    observable_sampler: Sampler

    @classmethod
    def read(cls, source: JobSource) -> Job:
        tables = ("observables", "lattice", "hamiltonian", "initial", "evolution", "ansatz", "sampling", "output")
        top = Section("", dict(source) if isinstance(source, Mapping) else read_toml(Path(source)), tables)
        lattice = _lattice(top)
        H = _hamiltonian(top, lattice)
        frame = _initial(top, lattice)
        _evolution(top)
        network = _ansatz(top, lattice, frame.rotate(H))
        samplers = _sampling(top, lattice)
        top.section("output", ("keep_states",), optional=True).flag("keep_states", False)
        observables = read_observables(top.raw("observables"), lattice)
        top.keep("observables", list(observables))
        return cls(top.resolved, lattice, frame, H, observables, network, *samplers)

    @property
    def t_end(self) -> float:
        return self.table["evolution"]["t_end"]

    def outputs(self, after: float) -> Iterator[float]:
        """The output times that follow `after`: the multiples of output_every, and t_end."""
        every = Decimal(repr(self.table["evolution"]["output_every"]))  # so that 3 × 0.1 is 0.3
        count = int(Decimal(repr(after)) / every)
        while (t := float(count * every)) < self.t_end - 1e-9 * float(every):
            if t > after + 1e-9 * float(every):
                yield t
            count += 1
        if self.t_end > after:
            yield self.t_end

    def _key(self, purpose: int) -> jax.Array:
        return jax.random.fold_in(jax.random.key(self.table["sampling"]["seed"]), purpose)

    def initial_state(self) -> State:
        """In the frame of the network."""
        return product_state(self.network, "+x", key=self._key(0))

    def solver(self) -> Solver:
        evolution = self.table["evolution"]
        return make_solver(
            self.frame,
            self.H,
            dt=evolution["dt"],
            scheme=evolution["scheme"],
            centred=evolution["centred"],
            max_step_infidelity=evolution["max_step_infidelity"],
            sampler=self.sampler,
            observables=self.observables,
            observable_sampler=self.observable_sampler,
            optimizer=None,
            key=self._key(1),
        )


def _lattice(top: Section) -> Lattice:
    section = top.section("lattice", ("shape", "periodic"))
    shape = section.integers("shape", most=3, high=MAX_SITES)
    if math.prod(shape) > MAX_SITES:
        raise JobError(f"lattice.shape gives {math.prod(shape):,} sites; the limit is {MAX_SITES:,}")
    return Lattice(shape, section.flag("periodic"))


def _hamiltonian(top: Section, lattice: Lattice) -> PauliSum:
    section = top.section("hamiltonian", None)
    if not section.table:
        raise JobError("hamiltonian has no terms")
    count = 0
    for term, value in section.table.items():
        if isinstance(value, dict):
            raise JobError(f"{section.field(term)}: coefficients that depend on time are not supported")
        section.number(term, positive=False)
        with blamed_on(section.field(term)):
            count += len(lattice._strings(term))
        if count > MAX_TERMS:
            raise JobError(f"hamiltonian has more Pauli strings than the limit of {MAX_TERMS:,}")
    with blamed_on("hamiltonian"):
        return lattice.operator(section.resolved)


def _initial(top: Section, lattice: Lattice) -> Frame:
    section = top.section("initial", ("state",))
    with blamed_on("initial.state"):
        frame = Frame.along(section.raw("state"), lattice.n_sites)
    section.keep("state", frame.axes[0] if len(set(frame.axes)) == 1 else list(frame.axes))
    return frame


def _evolution(top: Section) -> None:
    section = top.section("evolution", ("t_end", "dt", "output_every", "scheme", "centred", "max_step_infidelity"))
    t_end, dt = section.number("t_end"), section.number("dt")
    shortest = min(dt, section.number("output_every", dt))
    if t_end > MAX_STEPS * shortest:
        field = "dt" if shortest == dt else "output_every"
        raise JobError(f"evolution.t_end over evolution.{field} is above the limit of {MAX_STEPS:,} steps")
    with blamed_on("evolution.scheme"):
        section.keep("scheme", product_scheme(section.raw("scheme", DEFAULT_SCHEME)).name)
    section.flag("centred", True)
    if section.number("max_step_infidelity", DEFAULT_MAX_STEP_INFIDELITY) > 1:
        raise section.refuse("max_step_infidelity", "at most 1")


def _ansatz(top: Section, lattice: Lattice, rotated: PauliSum) -> CNN:
    keys = ("kind", "channels", "kernel", "translation_invariant", "flip_symmetric")
    section = top.section("ansatz", keys, optional=True)
    section.choice("kind", ("cnn",), "cnn")
    network = CNN(
        lattice,
        tuple(section.integers("channels", [5, 4, 3], most=16, high=1024)),
        section.integer("kernel", 3, high=MAX_SITES),
        section.flag("translation_invariant", lattice.periodic and keeps_translations([rotated], lattice)),
        section.flag("flip_symmetric", keeps_spin_flip([rotated])),
    )
    with blamed_on("ansatz"):
        check_network(network, rotated)
    if network.n_parameters > MAX_PARAMETERS:
        raise JobError(
            f"ansatz.channels and ansatz.kernel give {network.n_parameters:,} parameters; "
            f"the limit is {MAX_PARAMETERS:,}"
        )
    return network


def _sampling(top: Section, lattice: Lattice) -> tuple[Sampler, Sampler]:
    keys = ("method", "samples", "observable_samples", "sweep_size", "mixed_precision", "seed")
    section = top.section("sampling", keys, optional=True)
    section.integer("seed", 0, low=0, high=2**63 - 1)
    if section.choice("method", ("metropolis", "full"), "metropolis") == "full":
        if lattice.n_sites > MAX_FULL_SUM_SITES:
            raise JobError(f'sampling.method = "full" takes {MAX_FULL_SUM_SITES} sites at most, not {lattice.n_sites}')
        return vmcfid.FullSum(), vmcfid.FullSum()
    samples = section.integer("samples", 4096, low=16, high=MAX_SAMPLES)
    measured = section.integer("observable_samples", samples, low=16, high=MAX_SAMPLES)
    sweep_size = section.integer("sweep_size", lattice.n_sites, high=100 * MAX_SITES)
    mixed = section.flag("mixed_precision", True)
    # A short sweep may do for the fits, but error bars are smaller with a whole one.
    return (
        vmcfid.Metropolis(samples, sweep_size=sweep_size, mixed_precision=mixed),
        vmcfid.Metropolis(measured, sweep_size=max(sweep_size, lattice.n_sites), mixed_precision=mixed),
    )


def read_observables(names: Any, lattice: Lattice) -> dict[str, PauliSum]:
    if isinstance(names, str) or not isinstance(names, Sequence) or not all(isinstance(n, str) for n in names):
        raise JobError(f'observables must be a list such as ["X", "ZZ", "Z0 Z5"], got {str(names)[:80]}')
    if not 0 < len(names) <= MAX_OBSERVABLES:
        raise JobError(f"observables must have 1 to {MAX_OBSERVABLES:,} entries, got {len(names):,}")
    observables: dict[str, PauliSum] = {}
    for name in (" ".join(name.upper().split()) for name in names):
        if name in observables:
            raise JobError(f"observables lists {name!r} twice")
        with blamed_on("observables"):
            observables[name] = lattice.average(name)
    return observables
